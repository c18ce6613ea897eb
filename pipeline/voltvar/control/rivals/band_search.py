"""The tuning of `own_controls`: a pattern search for the dead bands that the user's net does not give."""

from functools import partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.rivals.own_controls import OwnControls
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.goal import Goal
from voltvar.grid.limits import Limits
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array

# The search starts from the best combination of these, which are shares of the range between the voltage limits.
_TAP_MIDDLES = tuple(np.linspace(0.3, 0.9, 5))
_TAP_WIDTHS = (0.25, 0.4, 0.6)
_BANK_MIDDLES = (0.2, 0.4, 0.6)
_BANK_WIDTHS = (0.4, 0.8)
_FIRST_STRIDE = 0.08
_LAST_STRIDE = 0.008
_MOST_SEARCHES = 24
_MOST_OWN_MIDDLES = 6  # with more taps and banks than this, those of one kind share a middle

_MOST_ROUNDS = 40  # for the controls to come to rest in one step
_WARM_UP_STEPS = 8  # are played before each day, and not scored
_VIOLATION_WEIGHT = 2000.0  # in mean losses, per p.u.
_EXCESS_WEIGHT = 2.0  # in mean losses, per budget of moves overdrawn


class Shares(NamedTuple):
    """Each tap's and bank's band, as shares of the range between the voltage limits."""

    middle: Array
    width: Array

    def moved(self, direction: Self, stride: float) -> Self:
        return type(self)(self.middle + stride * direction.middle, self.width + stride * direction.width)


class Scores(NamedTuple):
    objective_mw: Array
    loss_mw: Array
    violation_pu: Array
    moves_per_day: Array


def tuned_own_controls(feeder: Feeder, model: PowerFlow, grid: PowerFlow, demand: Demand, days: Array) -> OwnControls:
    """Keep the net's own bands, and search for the others on these days of `grid`.

    The search looks for the least objective with no violation and no more moves than the budget.
    """
    steppers = feeder.steppers
    rule = OwnControls(feeder, model, steppers.band_pu)
    is_unset = np.isnan(rule.band_pu.lowest)
    if not is_unset.any():
        return rule
    bands_of = partial(_bands_pu, feeder.goal, rule.band_pu)

    def best_of(candidates: list[Shares]) -> Shares:
        stacked = Shares(*map(np.array, zip(*candidates, strict=True)))
        scores = _played(rule, grid, demand, days, bands_of(stacked))
        return candidates[_costs(feeder.goal, scores).argmin()]

    best = best_of(_first_candidates(steppers.is_tap, is_unset))
    directions = _directions(steppers, is_unset)
    stride = _FIRST_STRIDE
    for _ in range(_MOST_SEARCHES):
        found = best_of([best, *(best.moved(direction, stride) for direction in directions)])
        if found is best:
            stride /= 2
        best = found
        if stride < _LAST_STRIDE:
            break
    return OwnControls(feeder, model, bands_of(best))


def _bands_pu(goal: Goal, given_pu: Limits, shares: Shares) -> Limits:
    """The bands that are given, and for the others those that the shares stand for."""
    lowest_pu = goal.vm_limits_pu.lowest[goal.limited].max()
    span_pu = np.median(goal.vm_limits_pu.span[goal.limited])
    half_width = np.abs(shares.width) / 2
    is_unset = np.isnan(given_pu.lowest)
    return Limits(
        lowest=np.where(is_unset, lowest_pu + span_pu * (shares.middle - half_width), given_pu.lowest),
        highest=np.where(is_unset, lowest_pu + span_pu * (shares.middle + half_width), given_pu.highest),
    )


def _first_candidates(is_tap: Array, is_unset: Array) -> list[Shares]:
    has_taps = (is_unset & is_tap).any()
    has_banks = (is_unset & ~is_tap).any()
    unused = (0.0,)
    middles = product(_TAP_MIDDLES if has_taps else unused, _BANK_MIDDLES if has_banks else unused)
    widths = product(_TAP_WIDTHS if has_taps else unused, _BANK_WIDTHS if has_banks else unused)
    return [
        Shares(np.where(is_tap, tap_middle, bank_middle), np.where(is_tap, tap_width, bank_width))
        for (tap_middle, bank_middle), (tap_width, bank_width) in product(middles, widths)
    ]


def _directions(steppers: Steppers, is_unset: Array) -> list[Shares]:
    """The search may move a middle, a width or one end of a band, either way. Those of one kind share a width."""
    kinds = [kind for kind in (is_unset & steppers.is_tap, is_unset & ~steppers.is_tap) if kind.any()]
    alone = np.eye(len(steppers), dtype=bool)[is_unset]
    groups = list(alone) if len(steppers) <= _MOST_OWN_MIDDLES else kinds

    still = np.zeros(len(steppers))
    middles = [Shares(1.0 * group, still) for group in groups]
    widths = [Shares(still, 1.0 * kind) for kind in kinds]
    ends = [
        Shares(group / 2, sign * kind)
        for group, kind, sign in product(reversed(groups), kinds, (-1.0, 1.0))
        if (group & kind).any()
    ]

    def both_ways(directions: list[Shares]) -> list[Shares]:
        return directions + [Shares(-each.middle, -each.width) for each in directions]

    return both_ways(middles + widths) + both_ways(ends)


def _costs(goal: Goal, scores: Scores) -> Array:
    """Each candidate's cost in mean losses. It is infinite where a power flow failed."""
    overdrawn = np.maximum(scores.moves_per_day / goal.moves_per_day - 1, 0)
    objective = scores.objective_mw / np.nanmin(scores.loss_mw)
    cost = objective + _VIOLATION_WEIGHT * scores.violation_pu + _EXCESS_WEIGHT * overdrawn
    return np.nan_to_num(cost, nan=np.inf)


def _played(rule: OwnControls, grid: PowerFlow, demand: Demand, days: Array, candidates_pu: Limits) -> Scores:
    """The mean scores of each candidate. All run side by side, with a row for each candidate and day."""
    feeder = rule.feeder
    n_candidates = len(candidates_pu.lowest)
    n_days, steps_a_day = days.shape
    warm_up = np.roll(days, 1, axis=0)[:, -_WARM_UP_STEPS:]  # the end of another day
    steps = np.tile(np.hstack([warm_up, days]), (n_candidates, 1))
    band_pu = Limits(*(np.repeat(end, n_days, axis=0) for end in candidates_pu))
    setpoint_mvar = np.tile(feeder.device_set.idle, (len(steps), 1))
    position = np.tile(feeder.steppers.start, (len(steps), 1))

    scored = []
    for number, step in enumerate(steps.T):
        now = Conditions.of(feeder, demand, step)
        began = position
        state, setpoint_mvar, position = _settled(rule, grid, now.at(began), setpoint_mvar, band_pu)
        if number >= _WARM_UP_STEPS:
            moves = np.abs(position - began) @ feeder.steppers.wear
            violation_pu = feeder.goal.violation_pu(state.vm_pu)
            objective_mw = now.objective_mw(state) + now.curtailed_mw(setpoint_mvar)
            scored.append(Scores(objective_mw, state.loss_mw, violation_pu, moves * steps_a_day))

    def mean(by_step: tuple[Array, ...]) -> Array:
        by_day = np.sum(by_step, axis=0).reshape(n_candidates, n_days)
        return by_day.mean(axis=1) / steps_a_day

    return Scores(*map(mean, zip(*scored, strict=True)))


def _settled(
    rule: OwnControls, grid: PowerFlow, now: Conditions, setpoint_mvar: Array, band_pu: Limits
) -> tuple[Solution, Array, Array]:
    """The state, the set points and the positions of each row, once its controls have come to rest."""
    began = now.positions
    position = began.copy()
    setpoint_mvar = now.executed(setpoint_mvar)
    state = Solution(*(np.empty(now.p_mw.shape) for _ in Solution._fields))
    moving = np.arange(len(position))
    for _ in range(_MOST_ROUNDS):
        here = now.select(moving).at(position[moving])
        solved = here.solve(grid, setpoint_mvar[moving])
        for of_all, of_moving in zip(state, solved, strict=True):
            of_all[moving] = of_moving
        own_band_pu = Limits(band_pu.lowest[moving], band_pu.highest[moving])
        answer = rule.answer(
            solved.vm_pu, setpoint_mvar[moving], position[moving], began[moving], own_band_pu, here.device_p_mw
        )
        setpoint_mvar[moving] = answer.setpoint_mvar
        position[moving] = answer.position
        moving = moving[~answer.at_rest]
        if not len(moving):
            break
    return state, setpoint_mvar, position
