"""Stage one's validation: each validation day in closed loop, on a copy of the model of its own."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import free_optimum
from voltvar.history.series import hour_of
from voltvar.runtime.rows import selected
from voltvar.runtime.types import Array
from voltvar.simulation.held import VIOLATING_PU
from voltvar.simulation.lasting_errors import simulated_meter_errors
from voltvar.simulation.setting import Setting
from voltvar.training.closed_loop import Episodes, Handover, Trace, play, steps_of
from voltvar.training.measured import MeasuredScore, Outcomes, shares_out_of_limits

_SEED = 0x7A11D  # fixed, so that the scores of different training seeds can be compared
_NOISE_STREAM = 4
_LEAST_DAYS = 12  # under a budget of time out of limits, which a few cloudy days would seem to break
_EVENING = slice(-16, None)  # four hours, in which the taps and banks find their place


class FamilyValidation:
    """It draws the copies and finds their optima once, and then scores any number of controllers."""

    def __init__(self, setting: Setting) -> None:
        self._feeder = feeder = setting.feeder
        rng = np.random.default_rng(_SEED)
        n_days = len(setting.history.days("validation"))
        count = max(
            math.ceil(setting.effort * n_days), min(_LEAST_DAYS, n_days) if feeder.goal.share_out_of_limits else 1
        )
        self._days: list[Episodes] = []
        objectives_mw, violations_pu = [], []
        for steps in setting.history.spread_days("validation", count):
            model, demand = setting.family.draw_with(setting.demand, rng)
            day = Episodes(model, demand, steps[:, None], hour_of(steps)[:, None], self._noise(steps))
            self._days.append(replace(day, meter_errors=simulated_meter_errors(setting.family, feeder, rng)))
            conditions, best_mvar = free_optimum(Conditions.of(feeder, demand, steps), model, 1e-4)
            best = conditions.solve(model, best_mvar)
            objectives_mw.append(feeder.objective_mw(best))
            violations_pu.append(feeder.violation_pu(best.vm_pu))
        self._least_mw = float(np.nanmean(objectives_mw))
        self._unavoidable_share = float(np.mean(np.array(violations_pu) > VIOLATING_PU))
        self._least_violation_pu = float(np.nanmean(violations_pu))

    def score(self, parts: ControllerParts, interim: bool = False) -> dict[str, float]:
        """An `interim` score only draws a learning curve. It is quicker with taps and banks, and then less exact."""
        feeder, controller = self._feeder, LearnedController(self._feeder, parts)
        if not parts.position_critic:
            outcomes = self._side_by_side(controller, Handover.at_rest(feeder, len(self._days)))
        elif interim:
            outcomes = self._side_by_side(controller, self._after_the_evenings_before(controller))
        else:
            outcomes = self._in_turn(controller)
        score = MeasuredScore.over(outcomes, feeder, parts.features, exact=True, unavoidable=self._unavoidable_share)
        scores = {
            "loss_mw": score.loss_mw,
            "gap_percent": 100 * (score.objective_mw / self._least_mw - 1),
            "violation_pu": score.violation_pu,
            "excess_violation_pu": score.violation_pu - self._least_violation_pu,
            "failed_steps": score.failed_steps,
        }
        if feeder.steppers:
            scores |= {"moves_per_day": score.moves_per_day, "moves_budget_use": score.moves_budget_use}
        if score.share_out_of_limits is not None:
            scores |= {"share_out_of_limits": score.share_out_of_limits, "time_budget_use": score.time_budget_use}
        return scores

    def _side_by_side(self, controller: LearnedController, start: Handover) -> Iterator[Outcomes]:
        trace, _ = play(self._feeder, controller, self._days, start)
        for number, day in enumerate(self._days):
            yield self._outcomes(day, steps_of(trace, number), selected(start, number))

    def _after_the_evenings_before(self, controller: LearnedController) -> Handover:
        """Each day's taps and banks stand where the last hours of the day before leave them. Its ledger is blank."""
        at_rest = Handover.at_rest(self._feeder, len(self._days))
        _, end = play(self._feeder, controller, [day.during(_EVENING) for day in self._days], at_rest)
        assert end.position is not None
        return at_rest._replace(position=np.vstack([self._feeder.steppers.start, end.position[:-1]]))

    def _in_turn(self, controller: LearnedController) -> Iterator[Outcomes]:
        """The taps, the banks and their ledger carry over from day to day. The devices start each day idle."""
        start = Handover.at_rest(self._feeder, 1)
        for day in self._days:
            trace, end = play(self._feeder, controller, [day], start)
            yield self._outcomes(day, steps_of(trace, 0), selected(start, 0))
            start = end._replace(setpoint_mvar=start.setpoint_mvar)

    def _outcomes(self, day: Episodes, trace: Trace, start: Handover) -> Outcomes:
        """In a simulation of our own, what the meters do not show is known all the same."""
        conditions = Conditions.of(self._feeder, day.demand, day.steps.ravel(), trace.position)
        solution = conditions.solve(day.model, trace.setpoint_mvar)
        moves = None if trace.position is None else self._feeder.steppers.moves(trace.position, start.position)
        share = shares_out_of_limits(conditions, day.model, trace.setpoint_mvar)
        return Outcomes(self._feeder.metering.read(solution), solution.loss_mw, trace.unsolved, moves, share)

    def _noise(self, steps: Array) -> Array | None:
        """That of a feeder's few meters. It depends on the step alone."""
        if not (meters := self._feeder.meters):
            return None
        streams = (np.random.default_rng([_SEED, step, _NOISE_STREAM]) for step in steps)
        return np.array([stream.standard_normal((1, len(meters.position))) for stream in streams])
