"""Stage one's validation: each validation day in closed loop, on a copy of the model of its own."""

import math
from collections.abc import Iterator

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import free_optimum
from voltvar.history.series import hour_of
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.training.closed_loop import Episodes, Handover, Trace, play, steps_of
from voltvar.training.measured import MeasuredScore, Outcomes

_SEED = 0x7A11D  # fixed, so that the scores of different training seeds can be compared
_NOISE_STREAM = 4


class FamilyValidation:
    """It draws the copies and finds their optima once, and then scores any number of controllers."""

    def __init__(self, setting: Setting) -> None:
        self._feeder = feeder = setting.feeder
        rng = np.random.default_rng(_SEED)
        count = math.ceil(setting.effort * len(setting.history.days("validation")))
        self._days: list[Episodes] = []
        objectives_mw, violations_pu = [], []
        for steps in setting.history.spread_days("validation", count):
            model, demand = setting.family.draw_with(setting.demand, rng)
            self._days.append(Episodes(model, demand, steps[:, None], hour_of(steps)[:, None], self._noise(steps)))
            conditions, best_mvar = free_optimum(Conditions.of(feeder, demand, steps), model, 1e-4)
            best = conditions.solve(model, best_mvar)
            objectives_mw.append(feeder.objective_mw(best))
            violations_pu.append(feeder.violation_pu(best.vm_pu))
        self._least_mw = float(np.nanmean(objectives_mw))
        self._least_violation_pu = float(np.nanmean(violations_pu))

    def score(self, parts: ControllerParts) -> dict[str, float]:
        feeder = self._feeder
        played = self._in_turn if parts.position_critic else self._side_by_side
        score = MeasuredScore.over(played(LearnedController(feeder, parts)), feeder, parts.features, exact=True)
        scores = {
            "loss_mw": score.loss_mw,
            "gap_percent": 100 * (score.objective_mw / self._least_mw - 1),
            "violation_pu": score.violation_pu,
            "excess_violation_pu": score.violation_pu - self._least_violation_pu,
            "failed_steps": score.failed_steps,
        }
        return scores | ({"moves_per_day": score.moves_per_day} if feeder.steppers else {})

    def _side_by_side(self, controller: LearnedController) -> Iterator[Outcomes]:
        trace, _ = play(self._feeder, controller, self._days, Handover.at_rest(self._feeder, len(self._days)))
        for number, day in enumerate(self._days):
            yield self._outcomes(day, steps_of(trace, number), self._feeder.steppers.start)

    def _in_turn(self, controller: LearnedController) -> Iterator[Outcomes]:
        """The taps, the banks and their ledger carry over from day to day. The devices start each day idle."""
        start = Handover.at_rest(self._feeder, 1)
        for day in self._days:
            trace, end = play(self._feeder, controller, [day], start)
            yield self._outcomes(day, steps_of(trace, 0), np.ravel(start.position))
            start = end._replace(setpoint_mvar=start.setpoint_mvar)

    def _outcomes(self, day: Episodes, trace: Trace, first_position: Array) -> Outcomes:
        """In a simulation of our own, what the meters do not show is known all the same."""
        conditions = Conditions.of(self._feeder, day.demand, day.steps.ravel(), trace.position)
        solution = conditions.solve(day.model, trace.setpoint_mvar)
        moves = None if trace.position is None else self._feeder.steppers.moves(trace.position, first_position)
        return Outcomes(self._feeder.metering.read(solution), solution.loss_mw, trace.unsolved, moves)

    def _noise(self, steps: Array) -> Array | None:
        """That of a feeder's few meters. It depends on the step alone."""
        if not (meters := self._feeder.meters):
            return None
        streams = (np.random.default_rng([_SEED, step, _NOISE_STREAM]) for step in steps)
        return np.array([stream.standard_normal((1, len(meters.position))) for stream in streams])
