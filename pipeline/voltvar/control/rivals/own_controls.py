"""What feeders have today: a dead band for each tap changer and bank, with the devices on the droop curve."""

from itertools import product
from typing import Literal

import numpy as np

from voltvar.control.rivals.baselines import Droop
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions, Demand
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement

_ROUNDS, _WARM_UP_STEPS = 40, 8
_FIRST_TRIED = np.linspace(0.3, 0.9, 5), (0.25, 0.4, 0.6), (0.2, 0.4, 0.6), (0.4, 0.8)
_SEARCH_STEP, _LAST_STEP, _SEARCHES, _OWN_MIDDLES = 0.08, 0.008, 24, 6
_VIOLATION_WEIGHT, _EXCESS_WEIGHT = 2000.0, 2.0  # in mean losses: per p.u., and per budget overdrawn


class OwnControls:
    """A stepper moves while its bus is outside its band: taps before banks, one at a time, and never back in a step."""

    settles: Literal[True] = True

    def __init__(self, feeder: Feeder, model: PowerFlow, band_pu: Array) -> None:
        self._feeder, self._droop, self.band_pu = feeder, Droop(feeder, model), band_pu
        steppers, idle = feeder.steppers, np.zeros((len(feeder.steppers), feeder.n_buses))
        ends = (np.where(np.eye(len(steppers)), end, steppers.start) for end in (steppers.lowest, steppers.highest))
        low, high = (Conditions(feeder, idle, idle, position=end).solve(model, 0 * feeder.min_q_mvar) for end in ends)
        self._raises = np.sign(np.diag((high.vm_pu - low.vm_pu)[:, steppers.bus]))
        self.position = self._began = steppers.start
        self._hour: float | None = None

    def decide(self, measurement: Measurement) -> Array:
        assert measurement.position is not None
        if measurement.hour != self._hour:
            self._hour, self._began = measurement.hour, measurement.position
        now = measurement.vm_pu, measurement.setpoint_mvar, measurement.position, self._began
        setpoint_mvar, self.position, _ = self.answer(*now, self.band_pu)
        return setpoint_mvar

    def answer(
        self, vm_pu: Array, setpoint_mvar: Array, position: Array, began: Array, band_pu: Array
    ) -> tuple[Array, Array, Array]:
        """The set points, the position, and whether all is at rest. Each argument may have rows."""
        steppers, moved_mvar = self._feeder.steppers, self._droop.moved(vm_pu, setpoint_mvar)
        at_rest = self._droop.is_at_rest(moved_mvar, setpoint_mvar)
        below, above = band_pu[..., 0, :] - vm_pu[..., steppers.bus], vm_pu[..., steppers.bus] - band_pu[..., 1, :]
        way = self._raises * (1.0 * (below > 0) - (above > 0))
        way *= (steppers.clip(position + way) != position) & (way * (position - began) >= 0)
        urge = np.where(way != 0, np.maximum(below, above) + steppers.is_tap, 0.0)
        first = np.arange(len(steppers)) == urge.argmax(axis=-1)[..., None]
        return moved_mvar, position + way * first * at_rest[..., None], at_rest & ~way.any(axis=-1)


def tuned_own_controls(feeder: Feeder, model: PowerFlow, grid: PowerFlow, demand: Demand, days: Array) -> OwnControls:
    """With the net's own bands. The others come from a pattern search on these days of `grid`.

    It looks for the least objective with no violation and no more moves than the budget.
    """
    steppers, rule = feeder.steppers, OwnControls(feeder, model, feeder.steppers.band_pu)
    if not (unset := np.isnan(steppers.band_pu[0])).any():
        return rule
    # A setting has a middle for each of few steppers, or else for each kind, and then a width for each kind.
    kind = 1 - steppers.is_tap
    middle = np.arange(len(steppers)) if len(steppers) <= _OWN_MIDDLES else kind
    width, size = middle.max() + 1 + kind, middle.max() + 3
    lowest_pu, span_pu = (
        feeder.min_vm_pu[feeder.limited].max(),
        np.median((feeder.max_vm_pu - feeder.min_vm_pu)[feeder.limited]),
    )

    def bands(settings: Array) -> Array:
        ends = settings[:, None, middle] + np.array([[-0.5], [0.5]]) * np.abs(settings[:, None, width])
        return np.where(unset, lowest_pu + span_pu * ends, steppers.band_pu)

    def best_of(settings: Array) -> Array:
        objective_mw, loss_mw, violation_pu, moves = _played(rule, feeder, grid, demand, days, bands(settings))
        excess = _EXCESS_WEIGHT * np.maximum(moves / feeder.moves_per_day - 1, 0)
        cost = objective_mw / np.nanmin(loss_mw) + _VIOLATION_WEIGHT * violation_pu + excess
        return settings[np.nan_to_num(cost, nan=np.inf).argmin()]

    first = np.zeros((len(tried := list(product(*_FIRST_TRIED))), size))
    for row, (tap_middle, tap_width, bank_middle, bank_width) in zip(first, tried, strict=True):
        row[middle[unset]], row[width[unset]] = (
            np.where(kind, *pair)[unset] for pair in ((bank_middle, tap_middle), (bank_width, tap_width))
        )
    best, step = best_of(np.unique(first, axis=0)), _SEARCH_STEP
    ways = np.eye(size)[np.unique([middle[unset], width[unset]])]
    ends = np.unique(
        np.vstack([np.eye(size)[middle[unset]] / 2 + sign * np.eye(size)[width[unset]] for sign in (1, -1)]), axis=0
    )
    for _ in range(_SEARCHES):
        before, best = best, best_of(best + step * np.vstack([0 * best, ways, -ways, ends, -ends]))
        if (step := step / 2 if np.array_equal(before, best) else step) < _LAST_STEP:
            break
    return OwnControls(feeder, model, bands(best[None])[0])


def _played(rule: OwnControls, feeder: Feeder, grid: PowerFlow, demand: Demand, days: Array, bands: Array) -> Array:
    """Each band's mean objective, loss, violation and moves a day. Days run side by side, each after another's end."""
    steps = np.tile(np.hstack([np.roll(days, 1, axis=0)[:, -_WARM_UP_STEPS:], days]), (len(bands), 1))
    band_pu, sums = np.repeat(bands, len(days), axis=0), np.zeros((4, len(steps)))
    setpoint_mvar, position = (
        np.tile(each, (len(steps), 1)) for each in (feeder.device_set.idle, feeder.steppers.start)
    )
    for number, step in enumerate(steps.T):
        now, began, rows = Conditions.of(feeder, demand, step), position.copy(), np.arange(len(steps))
        solved = np.empty((3, len(steps), feeder.n_buses))
        for _ in range(_ROUNDS):
            solved[:, rows] = now.select(rows).at(position[rows]).solve(grid, setpoint_mvar[rows])
            state = solved[2, rows], setpoint_mvar[rows], position[rows], began[rows], band_pu[rows]
            setpoint_mvar[rows], position[rows], at_rest = rule.answer(*state)
            if not len(rows := rows[~at_rest]):
                break
        if number >= _WARM_UP_STEPS:
            solution, moves = Solution(*solved), np.abs(position - began) @ feeder.steppers.wear * days.shape[1]
            sums += now.objective_mw(solution), solution.loss_mw, feeder.violation_pu(solution.vm_pu), moves
    return sums.reshape(4, len(bands), -1).mean(axis=2) / days.shape[1]
