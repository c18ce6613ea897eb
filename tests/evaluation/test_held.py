"""The time out of limits while set points are held."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from helpers import replay_in_pandapower
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.history import History
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.held import share_out_of_limits

WINTER_EVENING = np.arange(32_228, 32_240)


def test_an_optimum_that_never_violates_is_out_of_limits_while_held_as_pandapower_finds(true_grid):
    trace = trace_optimum(true_grid, WINTER_EVENING)
    assert trace.violation_pu.max() < 1e-6 and trace.share_out_of_limits.max() > 0

    row = trace.held_violation_pu.argmax()
    first, last = (np.array(true_grid.demand.at(trace.step[row] + ahead)) for ahead in (0, 1))
    net, violations_pu = copy.deepcopy(true_grid.feeder.net), []
    for way in (1 / 6, 1 / 2, 5 / 6):
        _, vm_pu = replay_in_pandapower(net, *(first + way * (last - first)), trace.setpoint_mvar[row])
        violations_pu.append(np.maximum(np.abs(vm_pu - 1) - 0.05, 0).sum())
    assert trace.held_violation_pu[row] == pytest.approx(np.mean(violations_pu), abs=1e-6)
    assert trace.share_out_of_limits[row] == pytest.approx(np.mean(np.array(violations_pu) > 1e-4))


def test_a_plant_of_the_users_own_gets_the_same_from_its_readings(true_grid):
    solved = trace_optimum(true_grid, WINTER_EVENING)

    class Replay:
        setpoints = iter(solved.setpoint_mvar)

        def decide(self, measurement):
            return next(self.setpoints)

    measured = trace_controller(replace(true_grid, own_plant=true_grid.exact_plant), Replay(), WINTER_EVENING)
    np.testing.assert_allclose(measured.held_violation_pu[:-1], solved.held_violation_pu[:-1], rtol=0.03)
    assert measured.held_violation_pu[:-1].max() > 1e-3
    assert measured.held_violation_pu[-1] == pytest.approx(measured.violation_pu[-1])


def test_the_values_stand_where_the_next_step_is_not_known(true_grid, setting):
    kept = setting.history.profiles.iloc[np.r_[0:192, 288:384]]
    grid = replace(true_grid, history=History(kept, np.array(["test"] * 3)))
    assert grid.next_steps(np.array([0, 95, 191, 287])).tolist() == [1, 96, 191, 287]


def test_a_moment_without_a_power_flow_is_out_of_limits():
    assert share_out_of_limits(np.array([[0.0], [np.nan], [0.0]])) == pytest.approx([1 / 3])


def test_the_demand_of_a_simulated_plant_can_be_assigned(setting):
    class Heavier(SimulatedPlant):
        def measure(self, step):
            self.p_mw, self.q_mvar = (1.5 * each for each in setting.demand.at(step))
            return self.apply(np.zeros(4))

    step = int(WINTER_EVENING[0])
    measurement = Heavier(setting.feeder, setting.model, setting.demand).measure(step)
    p_mw, q_mvar = setting.demand.at(step)
    _, vm_pu = replay_in_pandapower(copy.deepcopy(setting.feeder.net), 1.5 * p_mw, 1.5 * q_mvar, 0.0)
    np.testing.assert_allclose(measurement.vm_pu, vm_pu, atol=1e-7)
