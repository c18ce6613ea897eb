"""A circuit with many customers, reduced and whole."""

import numpy as np
import pandas as pd
import pytest

from helpers import small_params
from voltvar.control.rivals.baselines import NoControl
from voltvar.errors import InputError
from voltvar.evaluation.crosscheck import check_against_reference
from voltvar.evaluation.rivals import own_controls
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.optimise.planning import free_optimum
from voltvar.grid.solver import load_laws as law
from voltvar.runtime.cores import results_of
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.prepare import prepare
from voltvar.workflow.prepare_true_grid import prepare_true_grid
from voltvar.workflow.stages import stages_of

POLES = 120


def script():
    """A trunk with a regulator, a bank and a PV plant. Each pole has a lateral to a split-phase transformer."""
    rng = np.random.default_rng(0)
    lines = [
        "new circuit.town basekv=12.47 pu=1.02 bus1=p0 mvasc3=200 mvasc1=200",
        "new linecode.trunk nphases=3 r1=0.4 x1=0.5 r0=0.8 x0=1.4 c1=10 c0=4 units=km",
    ]
    for pole in range(1, POLES + 1):
        start, phase = f"p{pole - 1}" + "r" * (pole == 41), pole % 3 + 1
        lines += [
            f"new line.t{pole} bus1={start} bus2=p{pole} linecode=trunk length=0.11 units=km",
            f"new line.l{pole} bus1=p{pole}.{phase} bus2=l{pole}.{phase} phases=1 r1=0.2 x1=0.1 r0=0.2 x0=0.1",
            f"new transformer.s{pole} phases=1 windings=3 buses=[l{pole}.{phase} s{pole}.1.0 s{pole}.0.2] "
            "kvs=[7.2 0.12 0.12] kvas=[37 37 37] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2 %imag=0.5",
            f"new load.h{pole} bus1=s{pole}.1.2 phases=1 kv=0.24 kw={rng.uniform(10, 30):.1f} pf=0.95 "
            + ("model=4 cvrwatts=0.7 cvrvars=2" if pole % 2 else "model=2 vminpu=0.8 vmaxpu=1.2"),
        ]
    return "\n".join(
        [
            *lines,
            "new transformer.reg phases=3 buses=[p40 p40r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001",
            "new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60",
            "new capacitor.bank bus1=p80 kvar=300 kv=12.47",
            "new pvsystem.field bus1=p105 kv=12.47 kva=600 pmpp=500",
            "set voltagebases=[12.47 0.208]",
            "calcvoltagebases",
        ]
    )


def study_of(folder, **grid):
    grid = {"substation_vm_pu": None, "taps": "all", "banks": "all", "reduce": True} | grid
    study = Study(folder, small_params(feeder="town", objective="energy", grid=grid))
    study.inputs.mkdir()
    (study.inputs / "town.dss").write_text(script())
    return study


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    study = study_of(tmp_path_factory.mktemp("town"))
    prepare(study, Recording())
    prepare_true_grid(study, Recording())
    return study


@pytest.fixture(scope="module")
def grid(town):
    return TrueGrid.load(town, Setting.load(town))


def scenarios(grid, count=40):
    rng, steppers = np.random.default_rng(1), grid.feeder.steppers
    position = steppers.clip(steppers.start + rng.integers(-4, 5, (count, len(steppers))))
    now = grid.conditions(rng.integers(30_000, size=count), position)
    return now, now.range_mvar.clip(grid.feeder.from_unit(rng.uniform(-1, 1, (count, 1))))


def test_the_reduced_circuit_is_smaller_and_has_the_whole_ones_voltages_and_energy(town, grid):
    pair, (now, setpoint_mvar) = grid.correspondence, scenarios(grid)
    assert pair.reduced.n_buses < 0.6 * pair.whole.n_buses and pair.reduced.n_lines < 0.5 * pair.whole.n_lines
    whole, small = now.solve(grid.power_flow, setpoint_mvar), pair.conditions(now)
    reduced = small.solve(pair.power_flow, setpoint_mvar)
    is_kept = pair.whole_row >= 0
    assert reduced.vm_pu[:, is_kept] == pytest.approx(whole.vm_pu[:, pair.whole_row[is_kept]], abs=1e-3)
    assert small.objective_mw(reduced) == pytest.approx(now.objective_mw(whole), rel=5e-3)
    assert town.whole.name in [path.name for path in stages_of(town.params)["prepare"].outs]


def test_each_zones_worst_customer_is_covered_even_if_another_zone_is_worse(grid):
    pair, (now, setpoint_mvar) = grid.correspondence, scenarios(grid, 200)
    assert pair.zones.size == 2
    true_pu = pair.whole.goal.beyond_pu(now.solve(grid.power_flow, setpoint_mvar).vm_pu)
    seen_pu = pair.reduced.goal.beyond_pu(pair.conditions(now).solve(pair.power_flow, setpoint_mvar).vm_pu)
    for true, seen in zip(true_pu, seen_pu, strict=True):
        assert np.quantile(pair.zones.largest(true) - pair.kept_zones.largest(seen), 0.9, axis=0).max() < 5e-4


def test_its_own_demand_is_the_whole_ones_folded(town):
    setting, whole = Setting.load(town), Feeder.load(town.whole)
    steps = np.arange(0, 30_000, 997)
    folded = Correspondence(setting.feeder, whole).conditions(
        Conditions.of(whole, type(setting.demand).of(whole, setting.history), steps)
    )
    own = Conditions.of(setting.feeder, setting.demand, steps)
    assert own.p_mw == pytest.approx(folded.p_mw, abs=1e-8) and own.q_mvar == pytest.approx(folded.q_mvar, abs=1e-8)


def test_opendss_solves_the_reduced_script_as_we_do(grid):
    pair, (now, setpoint_mvar) = grid.correspondence, scenarios(grid, 3)
    ours, theirs = (
        pair.conditions(now).solve(pair.alike.power_flow(solver), setpoint_mvar) for solver in ("auto", "opendss")
    )
    assert ours.vm_pu == pytest.approx(theirs.vm_pu, abs=1e-5)


def test_the_plant_shows_the_kept_rows_and_scores_come_from_every_customer(town, grid):
    setting, day = Setting.load(town), np.arange(960, 968)[None]
    seen = grid.plant().measure(960)
    assert np.isnan(seen.vm_pu[grid.correspondence.whole_row < 0]).all()
    assert np.isfinite(seen.vm_pu[setting.feeder.limited]).all()
    controls, plant = own_controls(grid, setting)["own_controls"]
    traces = {
        "none": trace_controller(grid, NoControl(setting.feeder), day),
        "own": trace_controller(grid, controls, day, plant),
    }
    assert traces["own"].vm_pu.shape == (8, grid.feeder.n_buses)
    assert check_against_reference(grid, traces, 2) >= 2


def test_the_optimum_holds_every_customers_limits_and_is_as_good_as_a_search_on_the_whole(grid):
    steps = np.arange(960, 1056, 6)
    found = trace_optimum(grid, steps[None])
    switched, schedule = free_optimum(grid.conditions(steps), grid.power_flow, 1e-4)
    direct = Trace.of(grid, steps, schedule, position=switched.positions)
    assert (found.violation_pu <= direct.violation_pu + 1e-4).all()
    assert found.energy_mw.mean() == pytest.approx(direct.energy_mw.mean(), rel=2e-3)


def test_a_named_meter_is_kept(tmp_path):
    study = study_of(tmp_path, meters=[{"bus": "s7", "quantity": "vm_pu"}, {"at": "substation", "quantity": "p_mw"}])
    prepare(study, Recording())
    feeder = Feeder.load(study.approximate)
    assert {"vm_pu[s7.1]", "vm_pu[s7.2]"} < set(map(feeder.value_text, feeder.meters.position))


def test_a_circuit_with_no_load_to_fold_is_refused_with_the_remedy(tmp_path):
    study = study_of(tmp_path)
    one_load = [line for line in script().splitlines() if not line.startswith("new load") or "load.h99 " in line]
    (study.inputs / "town.dss").write_text("\n".join(one_load))
    with pytest.raises(InputError, match=r"every load is kept\. Set `grid\.reduce` to false"):
        prepare(study, Recording())


def test_a_balanced_feeder_is_not_reduced(tmp_path):
    with pytest.raises(InputError, match="is for OpenDSS circuits"):
        prepare(Study(tmp_path, small_params(grid={"reduce": True})), Recording())


def test_the_solvers_series_for_a_power_of_the_voltage_is_exact(grid):
    """Each load draws what its law says at the voltage that it ends with."""
    now, setpoint_mvar = scenarios(grid)
    state, loads = now.solve(grid.power_flow, setpoint_mvar), np.arange(POLES)
    on_p, _ = law.load_factors(state.vm_pu, grid.feeder.load_laws)
    assert -state.p_mw[:, loads] == pytest.approx((now.p_mw * on_p)[:, loads], rel=1e-9)


def test_slow_jobs_come_back_in_order_and_so_does_an_error():
    tables = results_of([lambda number=number: pd.Series([number]) for number in range(5)], are_slow=True)
    assert [table.item() for table in tables] == [0, 1, 2, 3, 4]

    def refused():
        raise InputError("no such file")

    with pytest.raises(InputError, match="no such file"):
        list(results_of([refused], are_slow=True))
