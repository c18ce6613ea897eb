import copy
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl

from grids import random_net, stepped_net
from voltvar.config import Params
from voltvar.control.ledger import Ledger, MoveRules, allowance, booked, opened, price_factor
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.own_controls import OwnControls
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.local_model import held_at, stacked
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import Planner, free_optimum
from voltvar.grid.solver.reference import branch_loss_mw
from voltvar.readers import case
from voltvar.readers.grids.source import SourceGrid, read_grid_file
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand


def modelled(net, objective="energy", **grid):
    params = Params(
        feeder="own", objective=objective, grid={"taps": "all", "banks": "all", "substation_vm_pu": None} | grid
    )
    model = case.make_model(
        net if isinstance(net, SourceGrid) else SourceGrid(copy.deepcopy(net), "own.json", []), params
    )
    feeder = Feeder.from_net(model.net)
    loads, plants = (
        table.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(model.net.bus.index, fill_value=0).to_numpy(float).T
        for table in (model.loads, model.sgens)
    )
    return Conditions(feeder, *(loads - plants), position=feeder.steppers.start, load_mw=loads[0]), model.notes


def in_rows(now, factors):
    scaled = (np.outer(factors, each) for each in (now.p_mw, now.q_mvar, now.load_mw))
    return Conditions(now.feeder, next(scaled), next(scaled), load_mw=next(scaled))


@pytest.fixture(scope="module")
def peak():
    return modelled(stepped_net())[0]


@pytest.mark.parametrize("sides", [("hv", "hv"), ("lv", "lv"), ("hv", "lv")])
def test_positions_and_voltage_dependent_loads_agree_with_the_file(sides):
    net, rng = stepped_net(sides), np.random.default_rng(0)
    now, _ = modelled(net)
    steppers, flow = now.feeder.steppers, now.feeder.power_flow()
    assert steppers.names == ["trafo 0 and trafo 1", "shunt 0", "shunt 1"] and steppers.wear.tolist() == [2, 1, 1]
    positions = np.repeat(rng.integers(steppers.lowest, steppers.highest + 1, (4, 3)), [1, 5, 1, 1], axis=0)
    batch = in_rows(now, np.ones(8)).at(positions)
    solved = batch.solve(flow, np.full((8, 1), 0.3))
    for row in (0, 3, 6, 7):
        tap, *steps = positions[row]
        net.trafo["tap_pos"], net.shunt["step"] = [tap, tap if sides[0] == sides[1] else -tap], steps
        net.sgen["q_mvar"] = 0.3
        pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=40)
        np.testing.assert_allclose(solved.vm_pu[row], net.res_bus.vm_pu.loc[net.bus.index], atol=1e-8, rtol=0)
        loss_mw = branch_loss_mw(net) + net.res_shunt.p_mw.sum()
        assert solved.loss_mw[row] == pytest.approx(loss_mw, abs=1e-7)
        assert batch.energy_mw(solved)[row] == pytest.approx(loss_mw + net.res_load.p_mw.sum(), abs=1e-7)


def test_both_solvers_follow_the_position_with_their_sensitivities(peak):
    net = random_net(1)
    net.trafo["tap_dependency_table"] = net.trafo3w["tap_dependency_table"] = False
    for now in (peak, modelled(net)[0]):
        feeder = now.feeder
        now = now.at(feeder.steppers.clip(now.position + 2))
        fast, slow, idle = feeder.power_flow(), feeder.power_flow("pandapower"), feeder.device_set.idle
        np.testing.assert_allclose(now.solve(fast, idle).vm_pu, now.solve(slow, idle).vm_pu, atol=1e-7)
        for ours, theirs in list(zip(now.linearise(fast, idle), now.linearise(slow, idle), strict=True))[:3]:
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert "trafo3w 0" in feeder.steppers.names
    with pytest.raises(ValueError, match="whole numbers"):
        now.at(now.position + 99).solve(fast, idle)


@pytest.mark.parametrize("objective", ["loss", "energy"])
def test_free_switching_finds_what_trying_every_position_does(objective):
    now = modelled(stepped_net(), objective, taps=[{"trafo": 0, "min_position": -4, "max_position": 3}])[0]
    feeder, flow, steps = now.feeder, now.feeder.power_flow(), in_rows(now, [0.2, 1.0, 0.6])

    def cost(held, setpoints):
        solved = held.solve(flow, setpoints)
        return held.objective_mw(solved) + 1e3 * feeder.violation_pu(solved.vm_pu)

    every = (steps.at(np.tile(each, (3, 1))) for each in product(range(-4, 4), range(4), range(2)))
    least = np.min([cost(held, best_schedule(held, flow, 1e-6)) for held in every], axis=0)
    np.testing.assert_allclose(cost(*free_optimum(steps, flow, 1e-6)), least, atol=2e-5)


def test_the_optimum_of_energy_lowers_the_voltage_and_that_of_loss_raises_it():
    found, net = {}, stepped_net()
    net.trafo["pfe_kw"] = 0.0
    for now in (modelled(net, objective)[0] for objective in ("loss", "energy")):
        flow = now.feeder.power_flow()
        held, setpoints = free_optimum(in_rows(now, [0.5]), flow, 1e-6)
        found[now.feeder.saves_energy] = held.solve(flow, setpoints).vm_pu[0, 1:]
    assert found[True].min() < 0.96 and found[False].max() > 1.035


def test_a_path_is_the_cheapest_of_all(peak):
    steps, planner = in_rows(peak, [0.2, 1.0, 0.9]), Planner(peak.feeder.power_flow(), peak)
    models = [planner.model(steps.select(row).at(peak.position), np.zeros(1)) for row in range(3)]
    every, price_mw = np.array(list(product(np.arange(-9.0, 10), range(4), range(2)))), 0.01

    def costs(model, positions):
        held = (held_at(each, model, planner.shape, planner.vm_limits, 0.0) for each in positions)
        return np.array([cost + planner.violation_price(price_mw) * left for cost, left, _ in held])

    wear = price_mw * peak.feeder.steppers.wear
    total = np.abs(every - peak.position) @ wear + costs(models[0], every)
    for model in models[1:]:
        total = (total + np.abs(every[:, None] - every) @ wear).min(axis=1) + costs(model, every)
    path = planner.path(stacked(models), peak.position, price_mw)
    ours = sum(costs(model, [each])[0] for model, each in zip(models, path, strict=True))
    assert ours + price_mw * peak.feeder.steppers.moves(path).sum() == pytest.approx(total.min(), abs=1e-9)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"taps": [{"trafo": 7}]}, "7, which is no trafo"),
        ({"taps": [{"trafo": 0}, {"trafo": 0}]}, "stands twice"),
        ({"taps": [{"trafo": 0, "min_position": 2, "max_position": 2}]}, "no two positions"),
        ({"banks": [{"shunt": 1}]}, "cannot be stepped"),
        ({"banks": [{"bus": 77, "step_mvar": 0.1}]}, "77, which is no bus"),
    ],
)
def test_a_wrong_list_is_refused(grid, message):
    net = stepped_net()
    net.shunt.loc[1, "in_service"] = False
    with pytest.raises(InputError, match=message):
        modelled(net, **grid)


def test_lists_limit_and_freeze_and_an_inert_tap_is_made_to_act():
    net = stepped_net()
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = None, [0, 1]
    now, notes = modelled(net, taps=[{"trafo": 1, "max_position": 4, "max_moves_per_day": 5}], banks=[])
    steppers = now.feeder.steppers
    assert (*steppers.lowest, *steppers.highest, *steppers.max_moves_per_day) == (-9, 3, 5)
    assert steppers.of_elements(np.array([3.0])).tolist() == [3, 4] and "tap_changer_type Ratio" in " ".join(notes)
    low, high = (now.at(np.array([tap])).solve(now.feeder.power_flow(), np.zeros(1)).vm_pu[1] for tap in (1, 0))
    assert high - low == pytest.approx(0.015, abs=0.002)
    assert not modelled(net, taps=[], banks=[])[0].feeder.steppers


@pytest.mark.parametrize(("write", "name"), [(pp.to_json, "own.json"), (pp.to_excel, "own.xlsx")])
def test_own_controls_take_the_nets_settings_and_settle_where_pandapower_does(tmp_path, write, name):
    net = stepped_net()
    net.trafo, net.shunt = net.trafo.iloc[:1].copy(), net.shunt.iloc[:1].copy()
    net.sgen["sn_mva"] = 1e-4
    DiscreteTapControl(net, 0, 1.03, 1.05)
    DiscreteShuntController(net, 0, 1.0, bus_index=5, tol=0.012, level=1)
    ContinuousTapControl(net, 0, 0.9, in_service=False)
    write(net, str(tmp_path / name))
    now, _ = modelled(read_grid_file(tmp_path / name, Params().grid))
    feeder, flow = now.feeder, now.feeder.power_flow()
    np.testing.assert_allclose(feeder.steppers.band_pu.T, [[1.03, 1.05], [0.988, 1.012]])
    plant = SimulatedPlant(feeder, flow, RecordedDemand(now.p_mw[None], now.q_mvar[None]))
    step = ControlLoop(feeder, plant).step(OwnControls(feeder, flow, feeder.steppers.band_pu), 0)
    pp.runpp(net, numba=False, run_control=True)
    assert step.after.position.tolist() == [net.trafo.tap_pos[0], net.shunt.step[0]] != now.position.tolist()


@pytest.mark.parametrize("has_clock", [True, False])
def test_no_sequence_of_moves_passes_a_cap(has_clock):
    feeder = modelled(stepped_net(), taps=[{"trafo": 0, "max_moves_per_day": 4}])[0].feeder
    rng, path = np.random.default_rng(0), [feeder.steppers.start]
    rules, ledger = MoveRules.of(feeder), Ledger.blank(len(feeder.steppers))
    for step in range(3 * 96):
        hour = np.array([step % 96 / 4 if has_clock else np.nan])
        ledger = opened(ledger, rules, path[-1], hour)
        allowed, factor = allowance(ledger, rules).to_hold_limits, price_factor(ledger, rules)
        path.append(rng.integers(allowed.lowest, allowed.highest + 1).astype(float))
        ledger = booked(ledger, rules, path[-1])
    assert np.abs(np.diff(path, axis=0))[:, 0].reshape(3, 96).sum(axis=1).tolist() == [4, 4, 4] and factor > 2


def test_a_stepper_that_does_not_follow_is_left_alone_and_tried_again(peak):
    rules, ledger, commands = MoveRules.of(peak.feeder), Ledger.blank(len(peak.position)), []
    for step in range(24):
        ledger = opened(ledger, rules, peak.position, np.array([step / 4]))
        commands.append(allowance(ledger, rules).to_hold_limits.clip(peak.position + np.array([1, 0, 0])))
        ledger = booked(ledger, rules, commands[-1])
    assert np.flatnonzero(np.array(commands)[:, 0]).tolist() == [0, 1, 17, 18]
