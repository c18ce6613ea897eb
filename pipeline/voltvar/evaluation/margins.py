"""The margin at which an OPF keeps the budget of time out of limits.

It is tuned with what the learner knows: on stage one's days, on grids drawn from the calibrated family, and through
meters that err as they are believed to. The true grid has no part in it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from voltvar.control.loop import Controller
from voltvar.control.rivals.careful import Margin
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.meters import MeterErrors
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored, free_optimum
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, held
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.lasting_errors import drawn_meter_errors
from voltvar.simulation.setting import Setting

FIRST_STDS = 2.0  # where the search for a margin starts
_STRIDE = 1.4  # the factor between two margins that it tries
_MOST_TRIES = 7
_LEAST_GAIN = 0.05  # of the time out of limits, which a wider margin must take away to be worth its loss
_LEAST_SHARE = 0.1  # of the aim. Shares are floored here, which keeps their logarithm finite

_MODELS = 32
_SINGLE_STEPS = 64  # on each model
_STRETCH_STEPS = 64  # the same, where taps and banks move
_HARD_SHARE = 0.7  # of the single steps, those that are chosen by how far idle devices would break the limits
_NEAR_PU = 0.004  # a step so near to a limit begins to count as hard
_ROUGH = 0.01  # the tolerance of the optimum, as a share of a device's half range

MakeController = Callable[[Margin], Controller]


class Outcome(NamedTuple):
    margin: Margin
    share_out_of_limits: float  # beyond that of the optimum
    objective_mw: float


class _Steps(NamedTuple):
    """Those on one copy of the model, with a row for each."""

    model: PowerFlow
    now: Conditions
    then: Conditions  # one step later
    hours: Array
    weight: Array  # which undoes the choice of steps
    meter_noise: Array
    meter_errors: MeterErrors | None
    start_mvar: Array  # the set points that a controller finds, if it starts at this step
    excused_share: Array  # of the step, for which the optimum is out of limits too


class Trials:
    """Simulated steps, on which every margin meets the same grids and the same noise.

    An OPF that leaves taps and banks alone has no past, so it is tried on single steps, and more often on the hard
    ones. One that `switches` goes through a stretch of a day, since its positions decide how near the limits are.
    """

    def __init__(self, setting: Setting, family: ModelFamily, switches: bool) -> None:
        self._feeder, self._switches = setting.feeder, switches
        self._family = family
        self._days = setting.history.days("pretrain")
        rng = np.random.default_rng(setting.params.seed)
        chance = None if switches else self._chance(setting.demand, family.draw_with(setting.demand, rng)[0])
        self._steps = []
        for _ in range(int(np.ceil(setting.effort * _MODELS))):
            model, demand = family.draw_with(setting.demand, rng)
            steps, weight = self._stretch(rng) if chance is None else self._single_steps(chance, rng)
            self._steps.append(self._prepared(model, demand, steps, weight, rng))

    @property
    def drift_pu(self) -> Array:
        """For each bus, the standard deviation of its voltage's change in one step."""
        changes_pu = [
            steps.then.solve(steps.model, steps.start_mvar).vm_pu - steps.now.solve(steps.model, steps.start_mvar).vm_pu
            for steps in self._steps
        ]
        return np.nanstd(np.vstack(changes_pu), axis=0)

    def outcome(self, make: MakeController, margin: Margin) -> Outcome:
        """The means over all of the time."""
        shares, objectives_mw = [], []
        for steps in self._steps:
            now, setpoint_mvar = self._played(steps, make, margin)
            vm_pu = held.held_voltages(steps.model, now, steps.then, setpoint_mvar)
            shares.append(held.share_out_of_limits(self._feeder.violation_pu(vm_pu)) - steps.excused_share)
            midway = now.towards(steps.then, 0.5)
            solved = midway.solve(steps.model, midway.executed(setpoint_mvar))
            objective_mw = midway.objective_mw(solved) + midway.curtailed_mw(setpoint_mvar)
            worst_mw = np.nanmax(objective_mw, initial=0.0)  # which stands in where a power flow failed
            objectives_mw.append(np.nan_to_num(objective_mw, nan=worst_mw))
        weights = [steps.weight for steps in self._steps]
        share = np.average(shares, weights=weights)
        return Outcome(margin, float(share), float(np.average(objectives_mw, weights=weights)))

    def _chance(self, demand: ProfileDemand, model: PowerFlow) -> Array:
        """For each of stage one's steps, the probability of drawing it."""
        feeder, beyond_pu = self._feeder, []
        near_limits = feeder.goal.vm_limits_pu.narrowed(_NEAR_PU)
        for day in self._days:
            vm_pu = Conditions.of(feeder, demand, day).solve(model, feeder.device_set.idle).vm_pu
            by_bus_pu = np.maximum(near_limits.lowest - vm_pu, vm_pu - near_limits.highest)
            beyond_pu.append(by_bus_pu[:, feeder.limited].max(axis=1))
        hardness = np.nan_to_num(np.concatenate(beyond_pu)).clip(1e-12)
        return (1 - _HARD_SHARE) / len(hardness) + _HARD_SHARE * hardness / hardness.sum()

    def _single_steps(self, chance: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        drawn = rng.choice(len(chance), _SINGLE_STEPS, p=chance)
        return self._days.ravel()[drawn], 1 / chance[drawn]

    def _stretch(self, rng: np.random.Generator) -> tuple[Array, Array]:
        first = rng.integers(self._days.size)
        steps = np.take(self._days, first + np.arange(_STRETCH_STEPS), mode="wrap")
        return steps, np.ones(_STRETCH_STEPS)

    def _prepared(
        self, model: PowerFlow, demand: ProfileDemand, steps: Array, weight: Array, rng: np.random.Generator
    ) -> _Steps:
        feeder = self._feeder
        # The step after midnight may belong to another split, so the day's last demand stands in for it.
        is_last = (steps + 1) % STEPS_PER_DAY == 0
        now, then = Conditions.of(feeder, demand, steps), Conditions.of(feeder, demand, steps + ~is_last)
        if self._switches:
            now = explored(now, model, rng, held=len(steps))
        violation_pu = [self._least_violation_pu(now.towards(then, way), model) for way in held.MOMENTS]
        return _Steps(
            model=model,
            now=now.at(now.positions) if feeder.steppers else now,
            then=then.at(now.position),
            hours=hour_of(steps),
            weight=weight,
            meter_noise=rng.standard_normal((len(steps), feeder.meter_set.n_noisy)),
            # Single steps may each have meters of their own, which tries far more of them.
            meter_errors=(
                drawn_meter_errors(self._family, feeder, rng) if self._switches else self._family.meter_errors(feeder)
            ),
            start_mvar=best_schedule(now, model, _ROUGH),
            excused_share=held.share_out_of_limits(np.array(violation_pu)),
        )

    def _least_violation_pu(self, now: Conditions, model: PowerFlow) -> Array:
        if self._switches:
            now, setpoint_mvar = free_optimum(now, model, _ROUGH)
        else:
            setpoint_mvar = best_schedule(now, model, _ROUGH)
        return self._feeder.violation_pu(now.solve(model, setpoint_mvar).vm_pu)

    def _played(self, steps: _Steps, make: MakeController, margin: Margin) -> tuple[Conditions, Array]:
        """The conditions at the positions that were chosen, and the set points."""
        if not self._switches:
            measured = self._measured(steps, steps.now, steps.start_mvar, slice(None))
            return steps.now, np.array([make(margin).decide(measurement) for measurement in measured])
        controller, setpoints, positions = make(margin), [steps.start_mvar[0]], [steps.now.positions[0]]
        for row in range(len(steps.hours)):
            only = slice(row, row + 1)
            now = steps.now.select(only).at(positions[-1][None])
            (measurement,) = self._measured(steps, now, setpoints[-1][None], only)
            setpoints.append(controller.decide(measurement))
            positions.append(np.array(getattr(controller, "position", positions[-1])))
        return steps.now.at(np.array(positions[1:])), np.array(setpoints[1:])

    def _measured(self, steps: _Steps, now: Conditions, setpoint_mvar: Array, rows: slice) -> list[Measurement]:
        exact = now.values(steps.model, now.executed(setpoint_mvar))
        seen = self._feeder.meter_set.metered(exact, steps.meter_noise[rows], steps.meter_errors)
        hours = steps.hours[rows]
        return [Measurement.of(values, self._feeder, hour) for values, hour in zip(seen, hours, strict=True)]


def cheapest_margin(outcome_of: Callable[[Margin], Outcome], starts: Sequence[Margin], aimed_share: float) -> Margin:
    """Each of the `starts` is scaled until it meets the aim. The one with the least objective there is chosen.

    One that meets the aim comes before one that does not.
    """
    found = [_at_aim(outcome_of, start, aimed_share) for start in starts]
    return min(found, key=lambda each: (max(each.share_out_of_limits, aimed_share), each.objective_mw)).margin


def _at_aim(outcome_of: Callable[[Margin], Outcome], start: Margin, aimed_share: float) -> Outcome:
    """Widen or narrow the margin until the aim lies between two tries.

    If no margin meets the aim, take the widest that still helped.
    """
    last = outcome_of(start)
    is_too_narrow = last.share_out_of_limits > aimed_share
    for _ in range(_MOST_TRIES - 1):
        tried = outcome_of(last.margin.times(_STRIDE if is_too_narrow else 1 / _STRIDE))
        if (tried.share_out_of_limits > aimed_share) != is_too_narrow:
            return _between(last, tried, aimed_share)
        if is_too_narrow and tried.share_out_of_limits > (1 - _LEAST_GAIN) * last.share_out_of_limits:
            break
        last = tried
    return last


def _between(first: Outcome, second: Outcome, aimed_share: float) -> Outcome:
    """The share falls about exponentially with the margin."""
    shares = np.maximum([first.share_out_of_limits, second.share_out_of_limits], _LEAST_SHARE * aimed_share)
    first_off, second_off = np.log(shares / aimed_share)
    way = float(first_off / (first_off - second_off))
    stds = first.margin.stds + way * (second.margin.stds - first.margin.stds)
    objective_mw = first.objective_mw + way * (second.objective_mw - first.objective_mw)
    return Outcome(first.margin._replace(stds=stds), aimed_share, objective_mw)
