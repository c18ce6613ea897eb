"""A log's steps as instants, each with the demand that the history would expect at its time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from voltvar.estimation.instants import Instants, root_of
from voltvar.history.series import STEPS_PER_DAY, on_clock_of
from voltvar.readers.logs.log import Log, is_downstream
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_HARMONICS, _SEASONAL_DAYS = 6, 300
_NEAR_DAYS, _WEIGHT_OF_ZERO = 4, 0.1  # the width of the days around a date, and what outweighs those further off


def instants_of(setting: Setting, log: Log) -> Instants:
    """One for each step. Only the log's usable ones can be solved."""
    expected, root = expected_profiles(setting, log.times)
    return Instants(
        setting,
        places=log.places[log.is_reading],
        accuracy=log.accuracy(setting.params.uncertainty)[log.is_reading],
        read=log.table[:, log.is_reading],
        controls=(log.controls,),
        profiles=expected,
        profile_root=root,
        loose=True,
        totals=log.totals,
    )


def expected_profiles(setting: Setting, at: pd.DatetimeIndex) -> tuple[Array, Array]:
    """What stage one's days have at these times of day, week and year, and the root of their covariance around that."""
    steps = setting.history.days("pretrain").ravel()
    times, profiles = setting.history.times(steps), setting.demand.profiles[steps].astype(float)
    seasonal = (times[-1] - times[0]).days >= _SEASONAL_DAYS
    known = _calendar(times, seasonal)
    slopes = np.linalg.solve(known.T @ known + np.eye(known.shape[1]), known.T @ (profiles - profiles.mean(axis=0)))
    rest = profiles - profiles.mean(axis=0) - known @ slopes
    at = on_clock_of(times, at)
    expected = profiles.mean(axis=0) + _calendar(at, seasonal) @ slopes
    if not seasonal:
        expected += _mean_near_date(rest, times, at)
    return expected, root_of(rest)


def _mean_near_date(rest: Array, times: pd.DatetimeIndex, at: pd.DatetimeIndex) -> Array:
    """For each time `at`, the mean of the `rest` on the days around that date, of any year. Far from all, it is zero.

    A history of less than a year is too short for a wave of the seasons. Without this, a summer's log would make the
    loads seem heavier than the history has them, and that factor would then come on top of the history's own summer.
    """
    by_day = rest.reshape(-1, STEPS_PER_DAY, rest.shape[1]).mean(axis=1)
    apart_days = abs(at.dayofyear.to_numpy()[:, None] - times.dayofyear.to_numpy()[::STEPS_PER_DAY])
    weights = np.exp(-0.5 * np.square(np.minimum(apart_days, 365 - apart_days) / _NEAR_DAYS))
    return weights @ by_day / (weights.sum(axis=1, keepdims=True) + _WEIGHT_OF_ZERO)


def from_causes(instants: Instants) -> Instants:
    """With only the powers and the substation's voltage."""
    return replace(
        instants, read=np.where(is_downstream(instants.setting.feeder, instants.places), np.nan, instants.read)
    )


def with_causes_first(instants: Instants) -> Instants:
    """The powers and the substation's voltage come before the voltages that they bring about."""
    order = np.argsort(is_downstream(instants.setting.feeder, instants.places), kind="stable")
    read = np.hstack([under_one[:, order] for under_one in np.hsplit(instants.read, len(instants.controls))])
    return replace(instants, places=instants.places[order], accuracy=instants.accuracy[order], read=read)


def spread_rows(rows: Array, count: int) -> Array:
    """At most so many of them. Chance picks, since an even stride would keep to some times of day."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:count])


def _calendar(times: pd.DatetimeIndex, seasonal: bool) -> Array:
    """The inputs of a regression on time: the harmonics of the day, by themselves, for weekends and for the seasons."""
    of_day = 2 * np.pi * (times.hour + times.minute / 60).to_numpy()[:, None] / 24 * np.arange(1, _HARMONICS + 1)
    of_year, ones = 2 * np.pi * times.dayofyear.to_numpy() / 365.25, np.ones(len(times))
    kinds = np.column_stack([ones, times.dayofweek >= 5, *[np.cos(of_year), np.sin(of_year)] * seasonal])
    return (np.column_stack([ones, np.cos(of_day), np.sin(of_day)])[:, :, None] * kinds[:, None]).reshape(len(ones), -1)
