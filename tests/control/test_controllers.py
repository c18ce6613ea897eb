from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from helpers import replay_in_pandapower, small_params
from voltvar.config.params import SafetyParams
from voltvar.control import load_controller
from voltvar.control.controller.learned import LayerOnly, LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import Droop, ModelOPF, NoControl
from voltvar.errors import InputError, PowerFlowError
from voltvar.evaluation.crosscheck import check_against_reference
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum
from voltvar.grid import benchmark_net, make_power_flow, optimal_setpoints, perturb
from voltvar.simulation import Measurement, SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.transitions import read_transitions
from voltvar.simulation.zones import zone_views
from voltvar.training.agent import Agent
from voltvar.training.scalers import fit_scalers

WINTER_EVENING, SUMMER_NOON = 20 * 96 + 72, 180 * 96 + 48


@pytest.fixture(scope="module")
def parts(pretrained_study, setting):
    learners = pretrained_study.params.learners
    return {name: ControllerParts.load(pretrained_study.learner(name).pretrained, setting.feeder) for name in learners}


def corrected(feeder, parts, proposal_mvar, seen):
    return LayerOnly(feeder, parts, proposal_mvar).decide(seen)


def without_margins(parts):
    model = replace(parts.voltage_model, move_margin=np.array(0.0))
    return replace(parts, voltage_model=model, safety=SafetyParams(margin_pu=0.0))


@pytest.fixture(params=["none", "opf_approximate", "opf_feedback", "droop", "alsac", "alsac_local", "layer_only"])
def controller(request, setting, parts):
    feeder = setting.feeder
    return {
        "none": lambda: NoControl(feeder),
        "opf_approximate": lambda: ModelOPF(feeder, setting.model, feedback=False),
        "opf_feedback": lambda: ModelOPF(feeder, setting.model, feedback=True),
        "droop": lambda: Droop(feeder, setting.model),
        "alsac": lambda: LearnedController(feeder, parts["alsac"]),
        "alsac_local": lambda: LearnedController(feeder, parts["alsac_local"]),
        "layer_only": lambda: LayerOnly(feeder, parts["alsac"]),
    }[request.param]()


@pytest.mark.parametrize("reading", [None, np.nan, np.inf, -np.inf, 1e9, 0.0])
def test_every_controller_gives_set_points_in_range(controller, true_grid, reading):
    rng, feeder, plant = np.random.default_rng(0), true_grid.feeder, true_grid.plant()
    for share in (0.02, 0.5, 1.0):
        measurement = plant.measure(WINTER_EVENING)
        if reading is not None:
            measurement.observation[rng.random(99) < share] = reading
        untouched = measurement.observation.copy()
        setpoint_mvar = controller.decide(measurement)
        assert ((feeder.min_q_mvar <= setpoint_mvar) & (setpoint_mvar <= feeder.max_q_mvar)).all()
        np.testing.assert_array_equal(measurement.observation, untouched)


def test_droop_settles_on_the_ieee_curve(setting, true_grid):
    step = ControlLoop(setting.feeder, true_grid.plant()).step(Droop(setting.feeder, setting.model), WINTER_EVENING)
    net = perturb(benchmark_net("case33bw"), 0, 1.25, 0.25)
    vm_pu = replay_in_pandapower(net, *setting.demand.at(WINTER_EVENING), step.after.setpoint_mvar)[1]
    expected_mvar = 0.44 * np.array([2.5, 2.5, 2.5, 2]) * np.clip((0.98 - vm_pu[[17, 21, 24, 32]]) / 0.06, 0, 1)
    assert expected_mvar.max() > 0.2
    np.testing.assert_allclose(step.after.setpoint_mvar, expected_mvar, atol=1e-5)


def test_the_opf_baselines_rank_as_they_must(setting, true_grid):
    day, feeder = np.arange(20 * 96, 21 * 96), setting.feeder
    optimum = trace_optimum(true_grid, day)
    exact, blind, fed = (
        trace_controller(true_grid, ModelOPF(feeder, model, feedback), day).scores(optimum)
        for model, feedback in ((true_grid.power_flow, False), (setting.model, False), (setting.model, True))
    )
    assert abs(exact["gap_percent"]) < 1e-4 and exact["violation_pu"] < 1e-8
    assert fed["violation_pu"] < blind["violation_pu"] / 5


def test_the_layers_interventions_are_counted(setting, true_grid, parts):
    trace = trace_controller(true_grid, LayerOnly(setting.feeder, parts["alsac"]), np.arange(20 * 96, 21 * 96))
    moved_mvar, scores = np.linalg.norm(trace.setpoint_mvar, axis=1), trace.scores(trace)
    assert 0 < scores["intervention_share"] == np.mean(moved_mvar > 0) < 1
    assert scores["intervention_mvar"] == pytest.approx(moved_mvar[moved_mvar > 0].mean())


def test_a_diverged_step_is_failed_and_never_safe(setting, true_grid):
    factor, load = np.array([[0.3], [30], [0.3]]), setting.feeder.net.load
    demand = RecordedDemand(factor * load.p_mw.to_numpy(), factor * load.q_mvar.to_numpy())
    grid = replace(true_grid, demand=demand, history=None)
    trace = trace_controller(grid, NoControl(grid.feeder), np.arange(3))
    scores = trace.scores(trace_optimum(grid, np.arange(3)))
    assert trace.failed.tolist() == [False, True, False] and np.isnan(trace.loss_mw[1])
    assert scores["failed_steps"] == 1 and scores["violating_share"] == pytest.approx(1 / 3)
    assert trace.share_out_of_limits.tolist() == [0, 1, 0]
    assert scores["violation_pu"] == pytest.approx(33 * 0.95 / 3) and scores["loss_mw"] == trace.loss_mw[0]


@pytest.mark.parametrize("column", ["loss_mw", "violation_pu"])
def test_the_cross_check_catches_a_wrong_score(true_grid, column):
    trace = Trace.of(true_grid, np.arange(WINTER_EVENING, WINTER_EVENING + 4), np.zeros((4, 4)))
    assert check_against_reference(true_grid, {"none": trace}, 5) == 4
    with pytest.raises(PowerFlowError, match="pandapower disagrees with the score of none"):
        check_against_reference(true_grid, {"none": replace(trace, **{column: getattr(trace, column) + 1e-5})}, 1)


@pytest.mark.parametrize("learner", ["alsac", "alsac_local"])
def test_the_compiled_policy_is_d3rlpys(pretrained_study, setting, parts, learner):
    feeder, agent = setting.feeder, Agent.load(pretrained_study.learner(learner).pretrained, setting.feeder, "cpu")
    observations = next(read_transitions(pretrained_study.transitions, feeder)).observation[::40].astype(float)
    controller = LearnedController(feeder, replace(parts[learner], safety=SafetyParams(enabled=False)))
    decided = [controller.decide(Measurement(observation, np.zeros(4))) for observation in observations]
    predicted = agent.algorithm.predict(agent.encoding(feeder).observations(np.pad(observations, ((0, 0), (0, 8)))))
    np.testing.assert_allclose(decided, feeder.from_unit(predicted), atol=1e-5)


@pytest.mark.parametrize("zone_hops", [0, 2])
def test_no_other_bus_changes_a_local_agent(pretrained_study, setting, parts, true_grid, zone_hops):
    feeder, rng, views = setting.feeder, np.random.default_rng(0), zone_views(setting.feeder, zone_hops)
    controller = load_controller(pretrained_study.learner("alsac_local").pretrained, feeder)
    if zone_hops:
        scalers = fit_scalers(setting, pretrained_study.transitions, zone_hops, rng)
        agent = Agent.create(small_params(), "alsac_local", feeder, scalers)
        agent.algorithm.modules.actor.body.weights[-1].data.normal_(std=0.1)
        controller = LearnedController(feeder, agent.parts)
    corrections = 0
    for trial in range(200):
        device, seen = trial % 4, true_grid.plant().measure(rng.integers(35136))
        seen.vm_pu[:] += rng.uniform(-0.06, 0.06)
        if trial % 5 == 0:  # also while the agent itself falls back
            seen.observation[views[device][0]] = np.nan
        answer = controller.decide(seen)[device]
        corrections += controller.correction_mvar[device] != 0
        elsewhere = rng.choice([0.97, 1.04, 0.0, -3.0, 1e9, np.nan, np.inf], 99)
        elsewhere[views[device]] = seen.observation[views[device]]
        others_mvar = np.where(np.arange(4) == device, seen.setpoint_mvar, rng.uniform(0, 2, 4))
        assert controller.decide(Measurement(elsewhere, others_mvar))[device] == answer
    assert corrections > 20


@pytest.mark.parametrize("bias", [0.75, 1.0, 1.4])
def test_the_layer_makes_wild_proposals_safe_on_a_wrong_model(setting, parts, bias):
    feeder, rng = setting.feeder, np.random.default_rng(0)
    plant = SimulatedPlant(feeder, make_power_flow(perturb(feeder.net, 1, bias, 0.1)), setting.demand)
    raw_pu, safe_pu = [], []
    for step in range(SUMMER_NOON - 48, SUMMER_NOON + 144):
        seen, proposal_mvar = plant.measure(step), feeder.from_unit(rng.uniform(-0.7, 0.7, 4))
        raw_pu.append(feeder.violation_pu(plant.apply(proposal_mvar).vm_pu))
        safe_mvar = corrected(feeder, parts["alsac"], proposal_mvar, seen)
        safe_pu.append(feeder.violation_pu(plant.apply(safe_mvar).vm_pu))
    assert np.mean(raw_pu) > 0.005 and np.mean(safe_pu) < np.mean(raw_pu) / 200


def test_the_layer_moves_as_little_as_needed(setting, parts):
    feeder, exact = setting.feeder, without_margins(parts["alsac"])
    p_mw, q_mvar = 0.75 * feeder.net.load.p_mw.to_numpy(), 0.75 * feeder.net.load.q_mvar.to_numpy()
    model, idle_mvar = exact.voltage_model, np.zeros(4)
    seen = Measurement(np.concatenate(setting.model.solve(p_mw, q_mvar)), idle_mvar)

    def vm_pu(setpoint_mvar):
        return setting.model.solve(p_mw, q_mvar - feeder.at_buses(setpoint_mvar)).vm_pu

    limits = {"type": "ineq", "fun": lambda q: 100 * (vm_pu(q) - 0.95)}
    peer = minimize(lambda q: q @ model.loss_hessian @ q, idle_mvar, constraints=limits, options={"ftol": 1e-12})
    np.testing.assert_allclose(corrected(feeder, exact, idle_mvar, seen), peer.x, atol=0.015)
    safe_mvar = optimal_setpoints(feeder, setting.model, p_mw, q_mvar) + 0.1
    assert peer.x.max() > 0.1 and (corrected(feeder, exact, safe_mvar, seen) == safe_mvar).all()


def test_rounding_in_the_last_set_points_does_not_turn_the_layer(setting, parts):
    feeder, rng = setting.feeder, np.random.default_rng(0)
    state = SimulatedPlant(feeder, setting.model, setting.demand).measure(WINTER_EVENING).observation
    controller = LayerOnly(feeder, replace(parts["alsac"], estimator=None))
    for _ in range(30):
        observation = state + np.append(np.zeros(70), np.full(29, rng.uniform(-0.05, 0.05)))
        above, below = (controller.decide(Measurement(observation, np.array([0.3, q, q, 0.5]))) for q in (1e-18, 0))
        np.testing.assert_allclose(above, below, atol=1e-7)


def test_a_state_of_another_length_is_refused(setting, parts, true_grid):
    controller = LearnedController(setting.feeder, parts["alsac"])
    with pytest.raises(InputError, match="state has the shape"):
        controller.state = controller.state[1:]
        controller.decide(true_grid.plant().measure(0))


def test_the_local_rule_keeps_its_own_bus_in_limits(setting, parts):
    exact, seen = without_margins(parts["alsac_local"]), Measurement(np.repeat([0.0, 0.0, 1.0], 33), np.zeros(4))
    seen.vm_pu[[17, 32]] = 1.06, 0.94
    corrected_mvar, model = corrected(setting.feeder, exact, np.zeros(4), seen), exact.voltage_model
    np.testing.assert_allclose(corrected_mvar * model.slope[range(4), [17, 21, 24, 32]], [-0.01, 0, 0, 0.01])


def test_bad_readings_hold_the_set_points_unless_a_trusted_voltage_objects(setting, parts, true_grid):
    controller, plant = LearnedController(setting.feeder, parts["alsac"]), true_grid.plant()
    held_mvar = np.array([0.1, 0.2, 0.3, 0.4])
    assert (controller.decide(Measurement(np.full(99, np.nan), held_mvar)) == held_mvar).all()
    seen = plant.measure(WINTER_EVENING)
    assert setting.feeder.violation_pu(seen.vm_pu) > 0.01
    seen.p_mw[5] *= 1000  # kW taken for MW
    outcome = plant.apply(controller.decide(seen))
    assert controller.fell_back and setting.feeder.violation_pu(outcome.vm_pu) == 0
