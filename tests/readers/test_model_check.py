"""The study's model is the user's grid: on files that are easily misread, and on random nets."""

import copy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, run_timeseries

from grids import random_net
from voltvar.commands.main import main
from voltvar.config import GridParams
from voltvar.errors import InputError
from voltvar.export import runtime
from voltvar.export.card import make_card
from voltvar.grid import Feeder, make_power_flow, perturb
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.reference import PandapowerFlow, branch_loss_mw
from voltvar.grid.solver.regulated import RegulatedFlow
from voltvar.readers.grids.characteristics import settle_curves
from voltvar.readers.grids.check import check_model
from voltvar.readers.grids.ignored import ignored_taps, unread_power
from voltvar.readers.grids.model import build_model, true_feeder
from voltvar.readers.grids.source import SourceGrid, read_grid_file
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.prepare import prepare

INPUTS, PARAMS = Path(__file__).parents[1] / "inputs", GridParams(substation_vm_pu=None)


def read(name):
    return read_grid_file(INPUTS / name, PARAMS)


def peak(model):
    loads, plants = (
        table.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(model.net.bus.index, fill_value=0).to_numpy(float).T
        for table in (model.loads, model.sgens)
    )
    return loads - plants


@pytest.fixture(scope="module")
def mixed():
    grid = SourceGrid(random_net(0), "random.json", [])
    return grid, build_model(grid, "random", PARAMS)


@pytest.mark.parametrize(
    ("name", "load_mw", "loss_mw"),
    [
        ("asymmetric_load.json", 1.7, 0.0150242),
        ("coupled_substations.json", 4.0, 0.1043288),
        ("warm_lines.json", 4.0, 0.1268996),
        ("tap_dependent_impedance.json", 3.6, 0.0354283),
        ("switch_z.json", 3.6, 0.0664807),
        ("slack_first_off.m", 3.6, 0.0356316),
    ],
)
def test_the_file_and_its_model_give_the_right_load_and_loss(name, load_mw, loss_mw):
    summary, model = (grid := read(name)).summary(), build_model(grid, "a", PARAMS)
    flow = make_power_flow(model.net)
    assert isinstance(flow, BatchedFlow)
    assert [summary["load_mw"], model.net.load.p_mw.sum()] == pytest.approx([load_mw] * 2)
    assert [summary["loss_mw"], flow.solve(*peak(model)).loss_mw] == pytest.approx([loss_mw] * 2, abs=1e-7)


def test_a_wards_admittance_does_not_follow_the_history(tmp_path, capsys):
    main(["init", str(tmp_path), f"--grid={INPUTS / 'ward.json'}", f"--history={INPUTS / 'feeder_head.csv'}"])
    prepare(study := Study.open(tmp_path), Recording())
    assert capsys.readouterr().out.count("at the peak and at light load: the model agrees") == 2
    setting = Setting.load(study)
    lightest = setting.history.profiles.filter(like="Feeder head").to_numpy().argmin()
    assert setting.model.solve(*setting.demand.at(lightest)).loss_mw == pytest.approx(0.0258770, abs=1e-7)


def test_a_tap_that_pandapower_ignores_is_named_with_its_effect(mixed):
    (note,) = read("tap_without_changer_type.json").notes
    assert "tap_changer_type" in note and "to 1.0533 p.u." in note
    net = copy.deepcopy(mixed[0].net)
    assert not ignored_taps(net)
    net.trafo3w[["tap_dependency_table", "tap_pos", "tap_changer_type"]] = False, 2, None
    assert "'trafo3w 0'" in ignored_taps(net)[0]


def test_a_step_that_its_table_lacks_is_refused(mixed):
    (net := copy.deepcopy(mixed[0].net)).trafo["tap_pos"] = 7
    with pytest.raises(InputError, match=r"a\.json: trafo 0 stands at step 7"):
        settle_curves(net, "a.json")


def test_a_table_of_power_that_is_not_read_is_named(mixed):
    net = copy.deepcopy(mixed[0].net)
    net["chargers"], net["owners"] = pd.DataFrame({"bus": [3], "p_kw": [22.0]}), pd.DataFrame({"bus": [3]})
    (note,) = unread_power(net)
    assert "`chargers`" in note


def test_a_range_of_nothing_makes_no_device():
    model = build_model(read("no_reactive_range.json"), "a", PARAMS)
    assert not model.devices and model.sgens.q_mvar.tolist() == [0]


def test_a_cases_negative_load_and_its_offline_generator_at_a_held_bus(tmp_path):
    text = (INPUTS / "slack_first_off.m").read_text().replace("5 1 1.5 0.525", "5 1 -0.5 -0.2")
    text = text.replace("4 1 0.9", "4 2 0.9").replace("4 0.6 0", "4 9 0 1 -1 0.9 10 0 5 0;\n4 0.6 0")
    (tmp_path / "a.m").write_text(text)
    model = build_model(grid := read_grid_file(tmp_path / "a.m", PARAMS), "a", PARAMS)
    assert grid.solve(grid.net) and grid.net.res_bus.vm_pu[4] == pytest.approx(1.02)
    assert [device.bus for device in model.devices] == [4] and peak(model)[:, 4].tolist() == [-0.5, -0.2]


@pytest.mark.parametrize(("seed", "solver"), [(1, RegulatedFlow), (2, PandapowerFlow)])
def test_random_nets_of_every_kind_of_element(tmp_path, seed, solver):
    pp.to_json(net := random_net(seed, facts=solver is PandapowerFlow), str(tmp_path / "a.json"))
    grid, params = read_grid_file(tmp_path / "a.json", PARAMS), GridParams(substation_vm_pu=1.01)
    pp.runpp(net, numba=False)
    assert grid.summary()["loss_mw"] == pytest.approx(branch_loss_mw(net), abs=1e-6)
    *changes, agreement = check_model(grid, model := build_model(grid, "a", params), params)
    assert "at the peak and at light load" in agreement and isinstance(make_power_flow(model.net), solver)
    assert len(changes) == 2 + seed % 2 and all("moves the loss by" in change for change in changes)


@pytest.mark.parametrize("fault", ["a lost load", "lost options", "a ward that follows the load"])
def test_a_wrong_conversion_is_refused(fault):
    model = build_model(grid := read("warm_lines.json" if "options" in fault else "ward.json"), "a", PARAMS)
    if fault == "a lost load":
        model = replace(model, loads=model.loads.iloc[1:])
    elif fault == "lost options":
        model.net.user_pf_options.clear()
    else:  # exact at the peak
        grid.solve(grid.net)
        model.loads.loc[model.loads.kind == "ward", "q_mvar"] = grid.net.res_ward.q_mvar[0]
        model.net.ward["qz_mvar"] = 0.0
    with pytest.raises(InputError, match=f"at {'light load' if 'ward' in fault else 'the peak'} the model is not"):
        check_model(grid, model, PARAMS)


def test_both_solvers_agree_on_the_true_grid_where_voltages_are_held(mixed):
    grid, model = mixed
    true = perturb(true_feeder(grid, Feeder.from_net(model.net), PARAMS).net, 0, 1.2, 0.2)
    assert true.gen.equals(model.net.gen) and true.user_pf_options == model.net.user_pf_options
    fast, slow, demand = make_power_flow(true), PandapowerFlow(true), peak(model)
    batch = demand[:, None] * np.array([[1], [0.1], [np.nan]])
    np.testing.assert_allclose(fast.solve(*batch), slow.solve(*batch), atol=1e-6)
    buses = Feeder.from_net(true).device_bus[:1]
    for ours, differenced in zip(fast.linearise(*demand, buses)[:3], slow.linearise(*demand, buses), strict=False):
        np.testing.assert_allclose(ours, differenced, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("kind", ["gen", "gen on a card without `others`", "storage", "asymmetric_sgen"])
def test_the_exported_controller_moves_any_kind_of_device(monkeypatch, kind):
    net, table = (grid := read("generator_as_device.json")).net, kind.split()[0]
    if table != "gen":
        net.gen = net.gen.iloc[:0]
        getattr(pp, f"create_{table}")(net, 4, *[0.3, 1.0][: 1 + (table == "storage")], scaling=0.5)
    device = {"bus": 4, "sgens": [0], "min_q_mvar": -1, "max_q_mvar": 1}
    feeder = Feeder.from_net(build_model(grid, "a", GridParams(devices=[device])).net)
    card = make_card(
        feeder,
        {
            "a.onnx": SimpleNamespace(
                devices=[0], readings=[], content=b"", steps=False, memory=None, takes_report=False
            )
        },
    )
    if "without" in kind:
        del card["models"][0]["outputs"][0]["elements"][0]["others"]
    seen = []
    export = SimpleNamespace(
        card=card, steppers=[], decide=lambda measurement: seen.append(measurement) or np.array([0.25])
    )
    monkeypatch.setattr(runtime, "ExportedController", lambda folder: export)
    ConstControl(net, table, "scaling", [0], [0], DFData(pd.DataFrame([0.5, 0.8])))
    runtime.VoltVarController(net, "export")
    run_timeseries(net, range(2), verbose=False, numba=False)
    load = net.res_load[net.load.bus == 4].sum()
    assert load.q_mvar - net.res_bus.q_mvar[4] == pytest.approx(0.25)
    assert seen[1].p_mw[4] + load.p_mw == pytest.approx(0.8 * {"gen": 1, "storage": -0.3}.get(table, 0.3))
