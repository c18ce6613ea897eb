"""Inverters whose reactive range follows their active power."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from voltvar.config import Device, GridParams, Params
from voltvar.control.controller.estimate import Situation
from voltvar.control.controller.proposal import Actors, Layer, propose, relu
from voltvar.control.rivals.baselines import Droop, ModelOPF
from voltvar.errors import InputError
from voltvar.files.stored import check_identity
from voltvar.grid import Feeder, benchmark_net
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.local_model import stacked
from voltvar.grid.optimise.opf import best_setpoints
from voltvar.grid.optimise.planning import Planner, free_optimum
from voltvar.readers import case
from voltvar.readers.reading import read_source
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.dataset import simulate_history
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.environment import VoltVarEnv
from voltvar.simulation.setting import Setting

INVERTER = {"min_q_mvar": -0.8, "max_q_mvar": 0.8, "peak_p_mw": 1.0, "sn_mva": 1.0}
DEVICES = [
    {"bus": 17, **INVERTER, "night_mode": False},
    {"bus": 21, **INVERTER, "priority": "watt"},
    {"bus": 30, **INVERTER, "priority": "var"},
    {"bus": 24, "min_q_mvar": 0.0, "max_q_mvar": 0.5, "night_mode": False, "priority": "watt"},
]


def feeder_with(devices):
    return Feeder.from_net(benchmark_net("case33bw", GridParams(devices=devices)))


@pytest.fixture(scope="module")
def feeder():
    return feeder_with(DEVICES)


def under(feeder, sun, load=1.0):
    made_mw = sun * np.array([1.0, 1.0, 1.0, 0.0])
    p_mw, q_mvar = load * feeder.net.load[["p_mw", "q_mvar"]].to_numpy().T
    return Conditions(feeder, p_mw - feeder.at_buses(made_mw), q_mvar, 1.0, made_mw, feeder.steppers.start_or_none)


def plant_at(now):
    demand = RecordedDemand(now.p_mw[None], now.q_mvar[None], 1.0, now.device_p_mw[None])
    return SimulatedPlant(now.feeder, now.feeder.power_flow(), demand)


@pytest.mark.parametrize(
    ("p_mw", "highest"),
    [
        (0.049, [0.0, 0.8, 0.8, 0.5]),
        (0.05, [0.2, 0.8, 0.8, 0.5]),
        (0.1, [0.4, 0.8, 0.8, 0.5]),
        (0.2, [0.8, 0.8, 0.8, 0.5]),
        (0.8, [0.8, 0.6, 0.6, 0.5]),
        (1.2, [0.8, 0.0, 0.0, 0.5]),
        (np.nan, [0.0, 0.0, 0.0, 0.5]),
        (np.inf, [0.0, 0.0, 0.0, 0.5]),
    ],
)
def test_the_range_is_that_of_ieee_1547_within_the_rating(feeder, p_mw, highest):
    found = feeder.device_set.range_at(np.full((1, 4), p_mw))
    assert found.highest[0] == pytest.approx(highest)
    assert -found.lowest[0] == pytest.approx([*highest[:3], 0.0])


def test_watt_priority_clips_and_var_priority_curtails_as_in_pandapower(feeder):
    now, told_mvar = under(feeder, 0.8), np.array([0.1, 0.8, 0.8, 0.0])
    given_mvar = now.executed(told_mvar)
    assert given_mvar == pytest.approx([0.1, 0.6, 0.8, 0.0])
    assert now.curtailed_mw(told_mvar) == pytest.approx(0.2)
    assert now.curtailed_mw(now.range_mvar.highest) == 0

    net = benchmark_net("case33bw", GridParams(devices=DEVICES))
    net.sgen["p_mw"], net.sgen["q_mvar"] = [0.8, 0.8, 0.6, 0.0], given_mvar
    pp.runpp(net, numba=False)
    assert now.solve(feeder.power_flow(), given_mvar).vm_pu == pytest.approx(net.res_bus.vm_pu, abs=1e-7)


@pytest.mark.parametrize("sun", [0.0, 0.06, 0.99])
def test_the_opfs_and_the_environment_keep_to_the_range(feeder, sun):
    now, flow = under(feeder, sun), feeder.power_flow()
    unlimited = replace(now, feeder=feeder_with([each | {"night_mode": None, "priority": None} for each in DEVICES]))
    assert not now.range_mvar.hold(best_setpoints(unlimited, flow)).all()

    best_mvar, plant = best_setpoints(now, flow), plant_at(now)
    assert now.range_mvar.hold(best_mvar).all()
    plant.apply(np.full(4, 0.5))  # at full sun, this curtails while the OPF measures
    assert ModelOPF(feeder, flow).decide(plant.measure(0)) == pytest.approx(best_mvar, abs=1e-4)

    environment = VoltVarEnv(feeder, plant, np.zeros((1, 1), int))
    environment.reset()
    environment.step(np.ones(4))
    assert plant.measure(0).setpoint_mvar == pytest.approx(now.range_mvar.highest)


def test_droop_comes_to_rest_with_a_sleeping_inverter(feeder):
    droop, plant = Droop(feeder, feeder.power_flow()), plant_at(under(feeder, 0.0))
    seen = plant.measure(0)
    for _ in range(30):
        seen = plant.apply(droop.decide(seen))
    assert seen.setpoint_mvar[0] == 0 and seen.setpoint_mvar[2] > 0.1
    assert droop.is_at_rest(droop.decide(seen), seen.setpoint_mvar)


def test_the_actor_proposes_nothing_for_a_sleeping_inverter(feeder):
    size = len(feeder.metering)
    wants_all = Layer(np.zeros((1, 1, 8)), np.array([[[9.0] * 4 + [0.0] * 4]]))
    actors = Actors(
        plausible=Limits(-9.0, 9.0),
        centre=np.zeros(size + 8),
        views=np.array([[0]]),
        projection=np.zeros((1, 1, 1)),
        hidden_layers=[],
        activation=relu,
        last_layer=wants_all,
        shortcut=np.zeros((1, 1, 8)),
        range_mvar=feeder.device_set.rated,
    )
    nothing = np.zeros((1, 4))
    night = Situation(np.zeros((1, size)), nothing, nothing, feeder.device_set.range_at(nothing), None)
    assert propose(feeder, actors, night, nothing).setpoint_mvar[0] == pytest.approx([0.0, 0.8, 0.8, 0.5])


def setting_with(**grid):
    params = Params(grid=grid, history={"pretrain_days": 1}, dataset={"passes": 1})
    source = replace(read_source("case33bw", params.grid), net=benchmark_net("case33bw", params.grid))
    return Setting(params, *case.completed(case.make_model(source, params), None, params))


def test_the_dataset_keeps_to_the_range_with_meters_at_every_bus():
    setting = setting_with(devices=DEVICES)
    (day,) = simulate_history(setting)
    range_mvar = setting.feeder.device_set.range_at(day.device_p_mw)
    assert (range_mvar.span[:, 0] == 0).any() and (range_mvar.span[:, 0] > 0).any()
    assert all(range_mvar.hold(each).all() for each in (day.previous_action, day.action, day.optimal_action))


def test_a_varying_range_brings_its_meter():
    feeder = setting_with(devices=DEVICES, meters=[{"bus": 11}]).feeder
    assert np.isin(feeder.places.device_p_mw, feeder.meters.position).tolist() == [True, True, True, False]


def test_the_planner_taps_up_where_the_inverters_sleep():
    sleepers = [{"bus": bus, **INVERTER, "sn_mva": 2.0, "night_mode": False} for bus in (17, 32, 30)]
    feeder = setting_with(devices=[*sleepers, DEVICES[-1]], transformer={}, taps="all").feeder
    flow, night = feeder.power_flow(), under(feeder, 0.0, load=0.7)
    planner = Planner(flow, night)
    models = stacked([planner.model(night, np.zeros(4))] * 2)
    rated = feeder.device_set.rated
    awake_then_asleep = Limits(*map(np.array, zip(rated, night.range_mvar, strict=True)))
    path = planner.path(models, night.position, 1.0, range_mvar=awake_then_asleep)
    assert not planner.path(models, night.position, 1.0).any()
    assert feeder.violation_pu(night.at(path[1]).solve(flow, night.range_mvar.highest).vm_pu) == 0

    rows = Conditions(feeder, night.p_mw[None], night.q_mvar[None], 1.0, night.device_p_mw[None])
    held, best_mvar = free_optimum(rows, flow, 1e-5)
    assert not best_mvar[0, :3].any() and feeder.violation_pu(held.solve(flow, best_mvar).vm_pu) < 1e-6


def test_only_a_capability_changes_the_identity(feeder, tmp_path):
    feeder.save(tmp_path / "net.json")
    assert Feeder.load(tmp_path / "net.json").identity() == feeder.identity()
    assert "capability" not in Feeder.from_net(benchmark_net("case33bw")).identity()
    other = feeder_with([DEVICES[0] | {"night_mode": True}, *DEVICES[1:]])
    with pytest.raises(InputError, match="capability"):
        check_identity("checkpoint", feeder.identity(), other.identity())


def test_a_ramp_needs_the_lack_of_a_night_mode():
    with pytest.raises(ValueError, match="night_mode: false"):
        Device(bus=1, **INVERTER, no_vars_below_mw=0.1)
