"""The state estimator: a Gaussian over the grid's state and its readings, which `fitting` learns from simulations.

Each level of load has its own Gaussian, around a mean that is quadratic in the set points and the devices' power.
The model's errors, the loads' deviations from the history and all that is not linear end up in its covariance. An
estimate is that Gaussian given the readings, so it says both what the state is and how uncertain that is.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.meters import MeterErrors
from voltvar.runtime.rows import any_of, each_row, looked_up, on_rows, side_by_side, times_looked_up, total
from voltvar.runtime.types import Array

_LEAST_PRECISION = 1e-30  # keeps a division finite


class Estimate(NamedTuple):
    """With a row for each measurement."""

    mean: Array  # of each target
    variance: Array  # of each bus's voltage, in p.u. squared
    is_missing: Array  # for each reading, like the next two: lost, implausible or left out
    distance: Array  # from what all the other readings say that it should be
    score: Array  # that distance, in standard deviations
    misfit: Array  # of all readings together. With sound meters it is about their number


class _Weighed(NamedTuple):
    weights: Array  # the readings' errors times their precision matrix
    own_precision: Array  # the diagonal of that matrix
    variance: Array


class _Gaps(NamedTuple):
    error: Array
    is_missing: Array
    level: Array


@dataclass(frozen=True, eq=False)
class Estimator:
    """Fields that end in `_at` are places among a measurement's values. Level 0 is for a load that is unknown."""

    targets: Array  # the places of what is estimated: the whole observation with few meters, or else the voltages
    level_at: Array  # the values that add up to the load
    edges: Array  # the load at which each level begins

    reading_at: Array  # for each reading, like the next five
    reading_target: Array  # which of the targets it reads
    reading_bus: Array  # of a voltage meter
    plausible: Limits
    accuracy: Array
    is_voltage: Array  # whether it is a voltage that is checked for faults

    # The mean is linear in products of two values. A place beyond the last value stands for the number 1.
    first_factor_at: Array
    second_factor_at: Array

    usual: Array  # for each level, like the next five: what stands in for a lost value
    slopes: Array  # from the products to the targets' mean
    precisions: Array  # the inverse of the readings' covariance
    gains: Array  # the covariance of the readings with the targets
    voltage_gains: Array  # the same with the voltages alone
    variances: Array  # of the voltages, given all readings

    drift_pu: Array  # for each bus, the standard deviation of its voltage's change in one step
    resting_mvar: Array  # the safest set points, if nothing is known
    meter_errors: MeterErrors | None = None  # it corrects the readings by their factors, and allows for the rest

    @classmethod
    def stored(cls, arrays: dict[str, Array]) -> Self:
        """From a checkpoint, which keeps some of the fields as rows of one table."""
        own = dict(arrays)
        own["reading_at"], own["reading_target"], own["reading_bus"], _ = own.pop("places")
        own["first_factor_at"], own["second_factor_at"] = own.pop("factors")
        lowest, highest, own["accuracy"] = own.pop("bounds")
        own["is_voltage"] = own["is_voltage"] > 0
        errors = MeterErrors(own.pop("meter_factor"), own.pop("meter_root")) if "meter_factor" in own else None
        return cls(plausible=Limits(lowest, highest), meter_errors=errors, **own)

    def arrays(self) -> dict[str, Array]:
        """For a checkpoint. Earlier releases also need each reading's place on the diagonal of a flat matrix."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        if errors := own.pop("meter_errors"):
            own["meter_factor"], own["meter_root"] = errors
        diagonal = np.flatnonzero(np.eye(self.n_readings))
        own["places"] = np.stack([own.pop("reading_at"), own.pop("reading_target"), own.pop("reading_bus"), diagonal])
        own["factors"] = np.stack([own.pop("first_factor_at"), own.pop("second_factor_at")])
        own["bounds"] = np.stack([*own.pop("plausible"), own.pop("accuracy")])
        return own | {"is_voltage": self.is_voltage.astype(float)}

    @property
    def n_readings(self) -> int:
        return len(self.reading_at)

    def estimate(self, values: Array, left_out: Array) -> Estimate:
        """From rows of measurements' values, without the readings that are `left_out`."""
        level = total(self.edges < total(values[:, self.level_at]))
        expected = self._expected(values, level)
        readings = values[:, self.reading_at]
        if self.meter_errors is not None:
            readings = readings / self.meter_errors.factor
        is_missing = left_out | ~self.plausible.hold(readings)
        error = np.where(is_missing, 0.0, readings - expected[:, self.reading_target])

        weighed = self._weighed(error, is_missing, level)
        mean = expected + times_looked_up(level, weighed.weights, self.gains)

        # A reading in use is compared with what the others say, and a missing one with the estimate.
        precision = np.maximum(weighed.own_precision, _LEAST_PRECISION)
        distance = np.where(is_missing, readings - mean[:, self.reading_target], weighed.weights / precision)
        precision_if_missing = 1 / (weighed.variance[:, self.reading_bus] + self.accuracy * self.accuracy)
        score = distance * np.sqrt(np.where(is_missing, precision_if_missing, precision))
        score = np.where(np.isfinite(score), score, 0.0)
        return Estimate(mean, weighed.variance, is_missing, distance, score, total(error * weighed.weights))

    @np.errstate(all="ignore")  # a broken meter may read anything
    def states(self, feeder: Feeder, values: Array) -> tuple[Array, Array]:
        """For each row of few meters' values: P, Q and V at every bus, and the standard deviation of each V."""
        found = self.estimate(np.asarray(values, float), left_out=np.zeros(self.n_readings, bool))
        return feeder.split_values(found.mean).observation, np.sqrt(found.variance)

    def completed(self, feeder: Feeder, values: Array) -> Array:
        """Those rows, with the estimate in place of the observation."""
        completed = np.array(values, float)
        feeder.split_values(completed).observation[:], _ = self.states(feeder, values)
        return completed

    def _expected(self, values: Array, level: Array) -> Array:
        """The targets' mean before any reading is weighed."""
        known = side_by_side(values, np.ones(level.shape))
        known = np.where(np.isfinite(known), known, looked_up(level, self.usual))
        products = known[:, self.first_factor_at] * known[:, self.second_factor_at]
        return times_looked_up(level, products, self.slopes)

    def _weighed(self, error: Array, is_missing: Array, level: Array) -> _Weighed:
        with_all = _Weighed(
            weights=times_looked_up(level, error, self.precisions),
            own_precision=looked_up(level, self._own_precisions),
            variance=looked_up(level, self.variances),
        )

        def with_gaps(gaps: _Gaps) -> _Weighed:
            return each_row(_weighed_with_gaps, gaps, self)

        return on_rows(any_of(is_missing), with_gaps, _Gaps(error, is_missing, level), otherwise=with_all)

    @cached_property
    def _own_precisions(self) -> Array:
        return np.diagonal(self.precisions, axis1=1, axis2=2).copy()


def _weighed_with_gaps(gaps: _Gaps, estimator: Estimator) -> _Weighed:
    """For one row. Its missing readings are taken out of the Gaussian one by one, and each widens the variance."""
    level = gaps.level[0]
    precision = estimator.precisions[level]
    variance = estimator.variances[level]
    remaining = 1.0 * gaps.is_missing
    for _ in range(np.sum(gaps.is_missing)):
        taken = np.argmax(remaining)
        remaining[taken] = 0.0
        column = precision[taken]
        lost = column @ estimator.voltage_gains[level]
        variance = variance + lost * lost / column[taken]
        precision = precision - column.reshape((-1, 1)) * (column / column[taken])
    return _Weighed(gaps.error @ precision, precision.diagonal(), variance)
