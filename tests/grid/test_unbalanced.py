import numpy as np
import pytest

from circuits import as_one_script, in_opendss, write_circuit
from voltvar.config import Params
from voltvar.errors import InputError
from voltvar.grid import Feeder, variants
from voltvar.grid.conditions import Conditions
from voltvar.readers import case
from voltvar.readers.reading import read_source

MOVING = {"taps": "all", "banks": "all", "substation_vm_pu": None}


def modelled(source, **grid):
    params = Params(feeder="own", objective="energy", grid=MOVING | grid)
    model = case.make_model(read_source(source, params.grid), params)
    feeder, demand = Feeder.from_net(model.net), np.zeros((2, len(model.net.bus)))
    demand[:, model.loads.bus] = model.loads[["p_mw", "q_mvar"]].T
    return Conditions(feeder, *demand, position=feeder.steppers.start), model


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return modelled(write_circuit(tmp_path_factory.mktemp("own")))


@pytest.mark.parametrize(
    ("name", "buses", "loss_mw", "taps", "plants"),
    [
        ("ieee13", 16, 0.1123914, [9, 6, 9], 4),
        ("ieee34", 37, 0.2735132, [14, 4, 5, 13, 13, 13], 6),
        ("ieee123", 132, 0.0959776, [6, 0, 2, 0, 10, 4, 6], 24),
    ],
)
def test_the_ieee_feeders_have_their_published_figures(name, buses, loss_mw, taps, plants):
    summary, (now, _) = read_source(name, Params().grid).summary(), modelled(name)
    assert (summary["buses"], summary["loss_mw"]) == (buses, pytest.approx(loss_mw, rel=1e-6))
    assert sorted(now.position[now.feeder.steppers.is_tap]) == sorted(taps) and now.feeder.n_devices == plants


def test_the_model_is_the_users_circuit(own):
    steady = "".join(f"edit load.{name} vminpu=0.7 vmaxpu=1.3\n" for name in ("q", "cvr", "fixed"))  # as `init` says
    (now, model), theirs = own, in_opendss(as_one_script() + steady)
    feeder, p_mw, q_mvar = now.feeder, now.p_mw.copy(), now.q_mvar.copy()
    p_mw[model.sgens.bus], q_mvar[model.sgens.bus] = [-0.3, -0.08], [0.0, -0.01]
    solved = feeder.power_flow().solve(p_mw, q_mvar)
    by_name, nodes = (
        dict(zip(feeder.bus_names, solved.vm_pu, strict=True)),
        dict(zip(theirs.AllNodeNames, theirs.AllBusVmagPu, strict=True)),
    )
    assert solved.loss_mw == pytest.approx(theirs.Losses[0] / 1e6, abs=1e-7)
    limited = feeder.bus_names[feeder.limited].tolist()
    assert limited[-5:] == ["home.1", "home.2", "works.1.2", "works.2.3", "works.3.1"] and len(limited) == 15
    assert [by_name[name] for name in limited[:-3]] == pytest.approx([nodes[name] for name in limited[:-3]], abs=1e-7)
    assert feeder.steppers.names == ["rega", "regb", "bank", "switched"] and "'load.dark'" in " ".join(model.notes)
    assert feeder.phase_layout.phase[feeder.limited[-5:-3]].tolist() == [3, 3]


def test_the_solver_is_opendss_across_taps_banks_lines_and_load_models(own):
    feeder, rng = variants.perturbed(own[0].feeder, 1, 1.25, 0.25), np.random.default_rng(0)
    steppers, rows = feeder.steppers, 14
    positions = np.repeat(rng.integers(steppers.lowest, steppers.highest + 1, (10, 4)), [5] + [1] * 9, axis=0)
    p_mw, q_mvar = (each * rng.uniform(0, 1.3, (rows, len(each))) for each in (own[0].p_mw, own[0].q_mvar))
    p_mw[:, feeder.device_bus] = -0.1
    now, setpoints = (
        Conditions(feeder, p_mw, q_mvar, rng.uniform(0.97, 1.03, rows), None, positions),
        rng.uniform(-0.03, 0.03, (rows, 2)),
    )
    fast, slow = feeder.power_flow(), feeder.power_flow("opendss")
    ours, theirs = now.solve(fast, setpoints), now.solve(slow, setpoints)
    np.testing.assert_allclose(ours, theirs, atol=1e-7, rtol=0)
    assert ours.vm_pu[:, feeder.limited].min() < 0.9 and ours.vm_pu[:, feeder.limited].max() > 1.07
    for found, differenced in list(
        zip(*(now.select(0).linearise(flow, setpoints[0]) for flow in (fast, slow)), strict=True)
    )[:3]:
        np.testing.assert_allclose(found, differenced, atol=1e-5)


def test_devices_and_meters_go_by_the_circuits_names(tmp_path):
    devices = [{"bus": bus, "min_q_mvar": -0.1, "max_q_mvar": 0.1} for bus in (650, "B2.1")]
    now, _ = modelled(master := write_circuit(tmp_path), devices=devices, limits=[{"buses": ["r"], "max_vm_pu": 1.06}])
    feeder, at = now.feeder, {name: number for number, name in enumerate(now.feeder.bus_names)}
    slope = now.linearise(feeder.power_flow(), np.zeros(2)).sensitivity_pu_per_mvar[[at[f"b2.{n}"] for n in (1, 2, 3)]]
    assert np.ptp(slope[:, 0]) < 0.3 * slope[0, 0] and slope[0, 1] > 2 * np.abs(slope[1:, 1]).max()
    assert feeder.max_vm_pu[at["r.2"]] == 1.06 and at["r.2"] in feeder.limited
    with pytest.raises(InputError, match="has the phases 3"):
        modelled(master, devices=[devices[0] | {"bus": "b3.1"}])


def test_an_element_that_cannot_be_modelled_is_named_with_its_place(tmp_path):
    master = write_circuit(tmp_path, "new isource.inject bus1=b2 amps=1")
    with pytest.raises(InputError, match=rf"Master.dss, line {len(master.read_text().splitlines())}: .*isource.inject"):
        modelled(master)
