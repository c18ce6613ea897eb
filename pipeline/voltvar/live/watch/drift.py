"""The alarm for a model that has drifted from the readings.

The estimator gives each reading a *score*: its distance from what the model makes of all the other readings, in
standard deviations. Noise and passing loads average out of that within days, and a changed line or load does not.
The controller hands back once two scores stay beyond 3 for a few hours. This alarm takes far smaller ones over days.
The constants were set with `benchmarks/live_drift.py`.
"""

from collections import deque
from contextlib import suppress
from pathlib import Path

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.estimation.meter_faults import MeterMemory, screened
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.live.champions import Champion
from voltvar.live.journal import last_steps
from voltvar.live.service import Status
from voltvar.live.watch.facts import Drift
from voltvar.readers.logs.places import Places
from voltvar.runtime.types import Array

_WINDOW_STEPS = 3 * STEPS_PER_DAY
_LEAST_STEPS = 2 * STEPS_PER_DAY  # of a reading, before its mean counts
_REPLAYED_STEPS = 2 * _WINDOW_STEPS  # more than one window, so that an alarm that is about to clear is still known
_LARGEST_SCORE = 4.0  # so that a few hours of anything, such as a switching, cannot raise the alarm
# The mean score that counts as drift. A power's follows the weather, and so needs more.
_VOLTAGE_BOUND, _POWER_BOUND = 0.9, 1.2
_LASTING_STDS = 2.5
_CLEARS_BELOW = 0.7  # of the bound, so that the alarm does not flicker


class Scores:
    """One estimator's scores over the last days. A reading that is missing, frozen or grossly wrong has none."""

    def __init__(self, estimator: Estimator, expects_lasting_errors: bool) -> None:
        self._estimator, self._expects_lasting_errors = estimator, expects_lasting_errors
        self._meters = MeterMemory.blank(estimator.n_readings)
        self.rows = deque[Array](maxlen=_WINDOW_STEPS)

    @np.errstate(all="ignore")  # a broken meter may read anything
    def add(self, values: Array) -> None:
        """A step that lacks most of its readings says nothing about the model."""
        estimator = self._estimator
        if estimator.plausible.hold(values[estimator.reading_at]).mean() < 0.5:
            return
        estimate, self._meters = screened(estimator, values[None], self._meters)
        is_known = ~estimate.is_missing & np.isfinite(estimate.distance)
        if is_known.any():
            self.rows.append(np.where(is_known, estimate.score.clip(-_LARGEST_SCORE, _LARGEST_SCORE), np.nan)[0])

    def drifts(self) -> Array:
        """Each reading's mean score as a share of its bound, or NaN if it has too few."""
        drifts = np.full(self._estimator.n_readings, np.nan)
        if len(self.rows) < _LEAST_STEPS:
            return drifts
        scores = np.array(self.rows)
        has_enough = np.isfinite(scores).sum(axis=0) >= _LEAST_STEPS
        scores = scores[:, has_enough]
        bound = np.where(self._estimator.is_voltage[has_enough], _VOLTAGE_BOUND, _POWER_BOUND)
        if self._expects_lasting_errors:
            # A score has a variance of 1. What does not show over time is the estimator's allowance for them.
            lasting_std = np.sqrt(np.maximum(1 - np.nanvar(scores, axis=0), 0.0))
            bound = np.maximum(bound, _LASTING_STDS * lasting_std)
        drifts[has_enough] = abs(np.nanmean(scores, axis=0)) / bound
        return drifts


class DriftWatcher:
    """It begins with the last steps that this champion has made, as the `journal` has them."""

    def __init__(self, feeder: Feeder, champion: Champion, journal: Path) -> None:
        self._headings = Places(feeder).headings
        self._begin(champion.parts)
        with suppress(InputError):  # control must not wait for a damaged page of old records
            for values in last_steps(journal, champion.sha256, _REPLAYED_STEPS):
                self._judge(values)

    def __call__(self, status: Status) -> list[str]:
        if not _is_same(status.champion.parts.estimator, self._estimator):
            self._begin(status.champion.parts)
        if status.record.begins_step:
            self._judge(status.record.values)
        return self.alarms

    def _begin(self, parts: ControllerParts) -> None:
        self._estimator = estimator = parts.estimator
        self._scores = Scores(estimator, _expects_lasting_errors(estimator, parts.knowledge)) if estimator else None
        self.drift = Drift(score=None, hours=0.0) if estimator else None
        self.alarms: list[str] = []

    def _judge(self, values: Array) -> None:
        """The second worst reading decides, since one alone is its meter's fault."""
        if self._scores is None:
            return
        self._scores.add(values)
        drifts = self._scores.drifts()
        worst = np.argsort(-drifts)[:2]  # NaN comes last
        score = float(drifts[worst[1]]) if np.isfinite(drifts).sum() > 1 else None
        self.drift = Drift(score, hours=24 * len(self._scores.rows) / STEPS_PER_DAY)
        if score is not None and score < _CLEARS_BELOW:
            self.alarms = []
        elif score is not None and score >= 1 and not self.alarms:
            self.alarms = [self._alarm(worst)]

    def _alarm(self, worst: Array) -> str:
        """Its words stay the same for as long as it stands, so that the service announces it once."""
        assert self._estimator is not None
        names = listed([self._headings[place] for place in self._estimator.reading_at[worst]])
        return (
            f"The model has drifted from the readings of the last days, most of all at {names}. Check those meters, "
            "and whether the feeder has been switched or rebuilt. Then retrain on the service's log.csv, as "
            "docs/watching.md says."
        )


def _expects_lasting_errors(estimator: Estimator, knowledge: Knowledge | None) -> bool:
    """It does before the lines are calibrated, and if it allows for meters' errors that it does not correct."""
    if knowledge is None or knowledge.line_scale is None:
        return True
    return estimator.meter_errors is None and knowledge.uncertainty.voltage_bias > 0


def _is_same(one: Estimator | None, other: Estimator | None) -> bool:
    """A new champion that has only learned on has the estimator of the one before it."""
    if one is other or one is None or other is None:
        return one is other
    return np.array_equal(one.slopes, other.slopes) and np.array_equal(one.precisions, other.precisions)
