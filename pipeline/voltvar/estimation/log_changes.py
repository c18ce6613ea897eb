"""What a log's own quick changes say about a repair.

A cloud, a large load or a tap's move shows in several columns in the same quarter-hour, in directions that physics
fixes. That holds in any season and whatever the shape of the days, so it is evidence that owes nothing to the history.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from voltvar.estimation.instants import NUDGE, Instants, resting_controls
from voltvar.estimation.logged import spread_rows
from voltvar.readers.logs.log import Log
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior

_MOST_ROWS = 1500  # in more, any slight mismatch of the model would count as proof
_TAILS = 6.0  # Student's degrees of freedom
_QUICK_SHARE = 0.4  # of the demand's variance: that of its second difference, if steps have a correlation of 0.9
_NOISE_GAIN = 6.0  # a second difference has 1 + 4 + 1 times the variance of a meter's noise
_LEAST_DROOP = 0.3  # how strongly a set point must move against its voltage, as a correlation, to be under droop
_SMOOTH_PU = 1e-3  # a voltage whose second differences are smaller shows only the shape of its day
_LEAST_SCATTER = 25.0  # added to the gains' sum of squares, so that changes far below the meters' noise prove nothing


class QuickChanges:
    """The second differences of a log's readings, less what its controls explain."""

    def __init__(self, instants: Instants, grid: Posterior) -> None:
        by_hidden = np.nan_to_num(instants.by_hidden(grid))
        covariance = _QUICK_SHARE * by_hidden.T @ by_hidden + _NOISE_GAIN * np.diag(np.square(instants.noise))
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._by_control = _by_control(instants, grid)

    def preference(self, one: Log, other: Log) -> float:
        """By how many standard errors the changes fit together better in one version of a log than in the other."""
        changes = self._of(one), self._of(other)
        missing = np.isnan(changes[0] + changes[1])
        ours, theirs = (surprise(whitened(np.where(missing, np.nan, each), self._whiten)) for each in changes)
        return _standard_score(theirs - ours)

    def timing(self, one: Log, other: Log, columns: tuple[int, ...]) -> float:
        """The same, for two versions that differ in those columns' clock.

        Only how they go with the other columns counts. Their own size is the same at any time, and would blur that.
        """
        table = one.table.copy()
        table[:, columns] = 0.0
        rest = self._of(replace(one, table=table))
        moved = self._of(one) - self._of(other)
        missing = np.isnan(moved)
        rest, moved = (whitened(np.where(missing, np.nan, each), self._whiten) for each in (rest, moved))
        gain = -2 * (rest * moved).sum(axis=1)
        return _standard_score(_TAILS * np.arcsinh(gain / _TAILS))  # a few large steps do not decide

    def _of(self, log: Log) -> Array:
        return _second_differences(log, log.table[:, log.is_reading] - log.controls @ self._by_control)


def droop_preference(one: Log, other: Log) -> float:
    """By how many standard errors the set points answer their own buses' voltages better in one version of a log.

    Droop answers even its meter's noise, which no model of the grid expects, and which ties the two columns together.
    Only devices that show droop in `one` count. Without any, there is no preference, and the result is −∞.
    """
    feeder, gains = one.feeder, []
    voltages = feeder.metering.positions("vm_pu")[feeder.device_bus]
    for pair in zip(voltages, feeder.places.setpoint_mvar, strict=True):
        if not np.isin(pair, one.places).all():
            continue
        columns = np.searchsorted(one.places, pair)
        ours, theirs = (_opposition(log, columns) for log in (one, other))
        if ours.mean() > _LEAST_DROOP and not np.array_equal(ours, theirs):
            gains.append(ours - theirs)
    return _standard_score(np.sum(gains, axis=0)) if gains else -np.inf


def _opposition(log: Log, columns: Array) -> Array:
    """For each row, how a voltage and a set point change against each other. The mean is minus their correlation."""
    change_pu, change_mvar = np.nan_to_num(_second_differences(log, log.table[:, columns])).T
    usual_pu = np.sqrt(np.square(change_pu).mean() + _SMOOTH_PU**2)
    usual_mvar = np.sqrt(np.square(change_mvar).mean()) + 1e-12
    return -change_pu * change_mvar / (usual_pu * usual_mvar)


def _second_differences(log: Log, values: Array) -> Array:
    """Of values with a row for each of the log's steps, where three steps follow one another."""
    is_unbroken = log.times[2:] - log.times[:-2] == pd.Timedelta(minutes=30)
    return np.diff(values, 2, axis=0)[spread_rows(np.flatnonzero(is_unbroken), _MOST_ROWS)]


def _standard_score(gain: Array) -> float:
    return float(gain.sum() / np.sqrt(np.square(gain).sum() + _LEAST_SCATTER))


def _by_control(instants: Instants, grid: Posterior) -> Array:
    """The readings' slopes by each set point and position, at the mean demand."""
    feeder = instants.setting.feeder
    steppers = feeder.steppers
    one_step = np.where(steppers.start < steppers.highest, 1.0, -1.0) * (steppers.lowest < steppers.highest)
    moves = np.append(NUDGE * feeder.half_range_mvar, one_step)
    tried = resting_controls(feeder) + np.vstack([np.diag(moves), np.zeros(len(moves))])
    *moved, unmoved = instants.at_mean_demand(tried).predicted(grid, np.zeros((len(tried), instants.n_hidden)))
    return np.nan_to_num(np.array(moved) - unmoved) / np.where(moves == 0, 1.0, moves)[:, None]


def surprise(residual: Array) -> Array:
    """For each row of whitened errors, less a constant: −2 times its log probability under Student's distribution."""
    return (_TAILS + residual.shape[1]) * np.log(_TAILS + np.square(residual).sum(axis=1))


def whitened(error: Array, whiten: Array) -> Array:
    """The errors times `whiten`. A missing one is taken to be what the others in its row say."""
    missing, precision = np.isnan(error), whiten @ whiten.T
    error = np.where(missing, 0.0, error)
    partly = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    patterns, pattern = np.unique(missing[partly], return_inverse=True, axis=0)
    for number, lost in enumerate(patterns):
        rows = partly[pattern == number]
        error[np.ix_(rows, lost)] = -np.linalg.solve(precision[np.ix_(lost, lost)], precision[lost] @ error[rows].T).T
    return error @ whiten
