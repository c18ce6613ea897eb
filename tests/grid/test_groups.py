"""A circuit with many small inverters, which are commanded in groups."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

from helpers import small_params
from voltvar.commands.settings import settings
from voltvar.config.scenarios import SCENARIOS, effort_settings
from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands
from voltvar.control.settings.settings import LocalSettings
from voltvar.evaluation.crosscheck import check_against_reference
from voltvar.evaluation.local_settings import trace_settings
from voltvar.evaluation.scoring import trace_optimum
from voltvar.export.card import make_card
from voltvar.export.models import OnnxModel
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.runtime.runlog import Recording
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.prepare import prepare
from voltvar.workflow.prepare_true_grid import prepare_true_grid

POLES = np.arange(1, 61)
REGULATED = POLES > 20
SLEEPS = POLES % 5 == 0
KVA = 8.0 + POLES % 7
NOON = 180 * 96 + np.arange(44, 50)


def script():
    """A trunk with a regulator and a large plant. Each pole has a split-phase transformer, a house and a PV roof."""
    lines = [
        "new circuit.roofs basekv=12.47 pu=1.02 bus1=p0 mvasc3=200 mvasc1=200",
        "new linecode.trunk nphases=3 r1=0.4 x1=0.5 r0=0.8 x0=1.4 c1=10 c0=4 units=km",
    ]
    for pole, kva in zip(POLES, KVA, strict=True):
        start, phase = f"p{pole - 1}" + "r" * int(pole == 21), pole % 3 + 1
        lines += [
            f"new line.t{pole} bus1={start} bus2=p{pole} linecode=trunk length=0.3 units=km",
            f"new transformer.s{pole} phases=1 windings=3 buses=[p{pole}.{phase} s{pole}.1.0 s{pole}.0.2] "
            "kvs=[7.2 0.12 0.12] kvas=[37 37 37] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
            f"new load.h{pole} bus1=s{pole}.1.2 phases=1 kv=0.24 kw=20 pf=0.95 model=4 cvrwatts=0.7 cvrvars=2",
            f"new pvsystem.r{pole} bus1=s{pole}.1.2 phases=1 kv=0.24 kva={kva} pmpp={0.8 * kva}",
        ]
    lines += [
        "new transformer.reg phases=3 buses=[p20 p20r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001",
        "new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60",
        "new pvsystem.field bus1=p50 kv=12.47 kva=600 pmpp=500",
    ]
    return "\n".join([*lines, "set voltagebases=[12.47 0.208]", "calcvoltagebases"])


def device(name, kva, **capability):
    most_mvar = 0.44e-3 * kva
    return {"bus": f"pvsystem.{name}", "sgens": [name], "min_q_mvar": -most_mvar, "max_q_mvar": most_mvar} | capability


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    roofs = zip(POLES, KVA.tolist(), SLEEPS, strict=True)
    devices = [device(f"r{pole}", kva, night_mode=not sleeps) for pole, kva, sleeps in roofs] + [device("field", 600)]
    grid = {"substation_vm_pu": None, "taps": "all", "reduce": True, "devices": devices}
    grid["meters"] = SCENARIOS["field"]["grid.meters"]
    params = small_params(feeder="roofs", objective="energy", grid=grid, true_grid={"moves_on": True})
    study = Study(tmp_path_factory.mktemp("roofs"), params)
    study.inputs.mkdir()
    (study.inputs / "roofs.dss").write_text(script())
    prepare(study, Recording())
    prepare_true_grid(study, Recording())
    return study


@pytest.fixture(scope="module")
def setting(study):
    return Setting.load(study)


@pytest.fixture(scope="module")
def grid(study, setting):
    return TrueGrid.load(study, setting)


@pytest.fixture(scope="module")
def fitted(setting):
    feeder = setting.feeder
    vm_pu = np.tile([0.95, 0.99, 1.0, 1.04], (feeder.n_devices, 1))
    curves = Curves(vm_pu, np.outer(feeder.max_q_mvar, [1, 0, 0, -1]))
    expected = {"share_out_of_limits": 0.0, "moves_per_day": 1.0, "loss_mw": 0.1, "objective_mw": 1.0}
    return LocalSettings(curves, Bands(*np.array([[1.02], [0.02], [0.0], [0.0], [30.0]])), expected, "stated")


def test_a_group_has_one_zone_phase_and_capability_and_the_large_plant_stays_alone(setting, grid):
    feeder, (*of_roofs, of_field) = setting.feeder, setting.feeder.groups.device
    assert (grid.feeder.n_devices, feeder.n_devices) == (61, 24)
    kinds = pd.DataFrame({"zone": REGULATED, "phase": POLES % 3, "sleeps": SLEEPS})
    assert (kinds.groupby(np.array(of_roofs)).nunique() == 1).all(axis=None)
    assert of_field not in of_roofs and feeder.control_names[of_field] == "field"
    assert feeder.groups.shared(feeder.max_q_mvar) == pytest.approx(grid.feeder.max_q_mvar, rel=1e-6)


def test_a_group_moves_the_voltages_as_its_members_do_together(setting, grid):
    pair, now = grid.correspondence, grid.conditions(NOON[0])
    is_kept, each_group_mvar = pair.whole_row >= 0, np.diag(setting.feeder.max_q_mvar)
    told_mvar = grid.groups.shared(np.vstack([0 * each_group_mvar[0], each_group_mvar]))
    idle_pu, *moved_pu = (now.solve(grid.power_flow, row).vm_pu[pair.whole_row[is_kept]] for row in told_mvar)
    slope = pair.conditions(now).linearise(pair.power_flow, setting.feeder.device_set.idle).sensitivity_pu_per_mvar
    for predicted_pu, true_pu in zip(each_group_mvar @ slope[is_kept].T, moved_pu - idle_pu, strict=True):
        assert predicted_pu == pytest.approx(true_pu, abs=0.06 * true_pu.max())


def test_the_margins_cover_what_the_groups_miss(setting, grid):
    pair, rng = grid.correspondence, np.random.default_rng(1)
    now = grid.conditions(rng.integers(30_000, size=200))
    small = pair.conditions(now)
    setpoint_mvar = small.range_mvar.clip(setting.feeder.from_unit(rng.uniform(-1, 1, (200, 24))))
    true_pu = pair.whole.goal.beyond_pu(now.solve(grid.power_flow, pair.given_mvar(now, setpoint_mvar)).vm_pu)
    seen_pu = pair.reduced.goal.beyond_pu(small.solve(pair.power_flow, setpoint_mvar).vm_pu)
    for true, seen in zip(true_pu, seen_pu, strict=True):
        assert np.quantile(pair.zones.largest(true) - pair.kept_zones.largest(seen), 0.9, axis=0).max() < 5e-4


def test_a_group_makes_the_active_power_of_all_its_members(study, setting):
    whole, steps = Feeder.load(study.whole), np.arange(0, 30_000, 997)
    of_each_mw = Conditions.of(whole, ProfileDemand.of(whole, setting.history), steps).device_p_mw
    summed_mw = pd.DataFrame(of_each_mw.T).groupby(setting.feeder.groups.device).sum().T.to_numpy()
    assert summed_mw.any() and setting.demand.device_p_mw(steps) == pytest.approx(summed_mw, abs=1e-8)


def test_the_plant_takes_a_set_point_for_each_group_and_sleeping_members_give_nothing(setting, grid):
    feeder, plant = setting.feeder, grid.plant()
    plant.measure(0)
    seen = plant.apply(feeder.max_q_mvar, feeder.steppers.start)
    assert seen.setpoint_mvar == pytest.approx(np.where(feeder.device_set.capability.sleeps, 0, feeder.max_q_mvar))
    assert np.isfinite(seen.vm_pu[feeder.device_bus]).all() and not seen.device_p_mw.any()


def test_the_optimum_is_scored_with_every_inverter_and_opendss_agrees(grid):
    trace = trace_optimum(grid, NOON[None])
    assert trace.setpoint_mvar.shape == (len(NOON), 61) and trace.setpoint_mvar.any()
    assert trace.violation_pu.max() < 1e-4
    assert check_against_reference(grid, {"optimum": trace}, 1) == 1


def test_under_tuned_settings_each_inverter_follows_its_own_voltage(setting, grid, fitted):
    trace = trace_settings(grid, setting, fitted, NOON[None])
    moment = trace.moments(grid, 0)[-1]
    vm_pu = moment.conditions.solve(grid.power_flow, moment.setpoint_mvar).vm_pu[grid.feeder.device_bus]
    wanted_mvar = grid.feeder.max_q_mvar * np.interp(vm_pu, fitted.curves.vm_pu[0], [1, 0, 0, -1])
    assert wanted_mvar.any() and not trace.failed.any()
    assert moment.setpoint_mvar == pytest.approx(moment.conditions.executed(wanted_mvar), rel=1e-3, abs=1e-6)


def test_the_settings_have_a_curve_for_each_inverter_in_its_own_units(study, setting, fitted, tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.commands.settings.settings_sheet", lambda *_: "")  # 61 figures take too long
    fitted.save(study.settings, setting.feeder)
    settings(study, Namespace(output=tmp_path))
    table = pd.read_csv(tmp_path / "settings.csv").query("setting == 'q1_mvar'").set_index("device").value
    assert table[[f"r{pole}" for pole in POLES]].to_numpy() == pytest.approx(0.44e-3 * KVA, rel=1e-5)
    assert (tmp_path / "settings.dss").read_text().count("new invcontrol.") == 61


def test_the_card_names_each_groups_inverters_and_their_shares(setting):
    model = OnnxModel(b"", [], range(24), None, takes_report=False, steps=False)
    (setpoints,) = make_card(setting.feeder, {"controller.onnx": model})["models"][0]["outputs"]
    named = []
    for each in setpoints["elements"]:
        members = each.get("members", [{"element": each["bus_name"], "share": 1.0, "max_q_mvar": each["max_q_mvar"]}])
        assert [member["share"] * each["max_q_mvar"] for member in members] == pytest.approx(
            [member["max_q_mvar"] for member in members], rel=1e-6
        )
        named += [member["element"] for member in members]
    assert sorted(named) == sorted([*(f"pvsystem.r{pole}" for pole in POLES), "pvsystem.field"])


def test_a_small_circuit_is_reduced_if_it_has_many_devices(study):
    few = study.params.changed({"grid.devices": [device("field", 600)]})
    assert effort_settings(300, study.params)["grid.reduce"] and "grid.reduce" not in effort_settings(300, few)
