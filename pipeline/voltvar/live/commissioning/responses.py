"""How the meters answered the steps, and how sure that is, set against the model's sensitivities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltvar.live.commissioning.expectation import Sensitivities
from voltvar.live.commissioning.stepping import Trial
from voltvar.live.field import Field
from voltvar.live.meanings import Role
from voltvar.readers.logs.matching import fitting_base, voltage_bases
from voltvar.readers.logs.places import Places
from voltvar.runtime.types import Array

SURE = 4.0  # standard errors
_VOLTAGE_NOISE_PU, _POWER_NOISE_SHARE = 0.002, 0.01  # no meter is taken to be better than this
# The standard deviations of the model's errors: of all its voltage sensitivities together, of each sensitivity by
# itself, and of each as a share of the largest of its kind.
_COMMON_ERROR, _OWN_ERROR, _CROSS_ERROR = 0.35, 0.12, 0.04
_LOAD_EXPONENT = 3.0  # a load's reactive power may follow the voltage by this power, whatever the model says


class Gain(NamedTuple):
    """The ratio of what was measured to what the model expects."""

    value: float
    error: float  # its standard error

    def admits(self, ratio: float) -> bool:
        """Whether the truth may be `ratio` times what `points.csv` says, given that the model is rough."""
        low, high = sorted((0.3 * ratio, 3.0 * ratio))
        return low - SURE * self.error <= self.value <= high + SURE * self.error

    @classmethod
    def pooled(cls, gains: Sequence["Gain"]) -> "Gain":
        weights = np.array([gain.error**-2.0 for gain in gains])
        if not weights.any():
            return UNKNOWN
        return cls(float(np.average([gain.value for gain in gains], weights=weights)), float(weights.sum() ** -0.5))


UNKNOWN = Gain(1.0, np.inf)


class Response(NamedTuple):
    """Of each meter, for one MVAr or one step of a control."""

    mean: Array
    covariance: Array


def swing(rows: Array) -> Array:
    """By how much each column was higher at a trial's second level than at its first, or NaN.

    Each row is compared with the mean of its two neighbours, so that a steady drift of load and sun drops out.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        above = rows[1:-1] - (rows[:-2] + rows[2:]) / 2
        above[1::2] *= -1
        return np.nansum(above, axis=0) / np.isfinite(above).sum(axis=0)


class Responses:
    """The *meters* are the points of voltage and of a bus's reactive power, in p.u. and MVAr.

    Their noise is learned from the `trials`. One that never changed in them says nothing, and is left out.
    """

    def __init__(self, field: Field, sensitivities: Sensitivities, trials: Sequence[Trial]) -> None:
        feeder, places = field.feeder, Places(field.feeder)
        readings = np.vstack([trial.readings for trial in trials])
        of_meters = {*feeder.metering.positions("q_mvar"), *feeder.metering.positions("vm_pu")}
        self._numbers, scales, usual = [], [], []
        for number, point in enumerate(field.points):
            own = readings[np.isfinite(readings[:, number]), number]
            if point.role is not Role.READING or point.meaning.places[0] not in of_meters or len(set(own)) < 2:
                continue
            scale = point.meaning.size
            if point.meaning.voltage:
                bases = voltage_bases(point.meaning.voltage, point.meaning.places[0], places)
                scale = 1 / bases[fitting_base(float(np.median(own)), bases) or next(iter(bases))]
            self._numbers.append(number)
            scales.append(scale)
            usual.append(scale * np.median(np.abs(own)))
        self._scale, self._usual = np.array(scales), np.array(usual)
        self.meters = [field.points[number] for number in self._numbers]
        self.is_voltage = np.array([bool(point.meaning.voltage) for point in self.meters], bool)
        self.expected = sensitivities.at_points(field.points)[:, self._numbers]  # controls × meters
        self._most_pu = np.abs(sensitivities.vm_pu_per_control).max(axis=1)

        least_mvar = _POWER_NOISE_SHARE * self._usual + 1e-3 * feeder.nominal_load_mw
        least = np.where(self.is_voltage, _VOLTAGE_NOISE_PU, least_mvar)
        changes = self._idle_changes(trials)
        seen = changes.T @ changes / len(changes)
        self._noise = seen + np.diag(np.maximum(least**2 - np.diag(seen), 0.2 * np.diag(seen)))

    def of(self, trials: Sequence[Trial]) -> Response:
        """From trials of one control. Load and sun may have been livelier during these than during the others."""
        swings = np.stack([swing(self._rows(trial)) / trial.step for trial in trials])
        weights = np.array([trial.step**2 * (len(trial.readings) - 1) / 4 for trial in trials])
        weights = weights[:, None] * np.isfinite(swings)
        total = weights.sum(axis=0) + 1e-12 * weights.max(initial=1e-6)
        liveliness = (self._idle_changes(trials) ** 2).mean(axis=0) / np.diag(self._noise)
        scale = np.sqrt(np.maximum(liveliness, 1.0) / total)
        return Response((weights * np.nan_to_num(swings)).sum(axis=0) / total, self._noise * np.outer(scale, scale))

    def covariance(self, response: Response, control: int) -> Array:
        """Of the response about what is expected, if it is that of this control."""
        common = _COMMON_ERROR * self.expected[control] * self.is_voltage
        variance = (_OWN_ERROR * self.expected[control]) ** 2 + self._stray_variance(control)
        return response.covariance + np.diag(variance) + np.outer(common, common)

    def misfit(self, response: Response, control: int) -> tuple[float, float]:
        """Its chi-square as a response of this control, and minus twice its log-likelihood."""
        covariance, residual = self.covariance(response, control), response.mean - self.expected[control]
        chi_square = float(residual @ np.linalg.solve(covariance, residual))
        return chi_square, chi_square + float(np.linalg.slogdet(covariance)[1])

    def gain(self, response: Response, control: int, among: Array | None = None) -> Gain:
        """As all meters show it, or those that `among` marks."""
        used = np.flatnonzero(np.ones(len(self.meters)) if among is None else among)
        expected, noise = self.expected[control, used], response.covariance[np.ix_(used, used)]
        weights = np.linalg.solve(noise + np.diag(self._stray_variance(control)[used]), expected)
        if (total := weights @ expected) < 1e-30:
            return UNKNOWN
        weights /= total
        return Gain(float(weights @ response.mean[used]), float(np.sqrt(weights @ noise @ weights)))

    def _stray_variance(self, control: int) -> Array:
        """Of the model's errors that are not in proportion to a meter's own sensitivity."""
        size = np.abs(self.expected[control])
        largest = np.where(self.is_voltage, self._most_pu[control], size[~self.is_voltage].max(initial=0.0))
        of_loads = _LOAD_EXPONENT * self._most_pu[control] * self._usual * ~self.is_voltage
        return (_CROSS_ERROR * largest) ** 2 + of_loads**2

    def _rows(self, trial: Trial) -> Array:
        return trial.readings[:, self._numbers] * self._scale

    def _idle_changes(self, trials: Sequence[Trial]) -> Array:
        """Between readings at the same level, scaled to the noise of one reading."""
        rows = [self._rows(trial) for trial in trials]
        return np.nan_to_num(np.vstack([each[2:] - each[:-2] for each in rows])) / np.sqrt(2)
