"""Fit the state estimator to simulations of the family of models."""

from typing import NamedTuple

import numpy as np

from voltvar.estimation.estimator import Estimator
from voltvar.estimation.samples import ROWS, simulate_samples
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.meters import MeterErrors
from voltvar.readers.grids.totals import PHASES, metered_totals
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily, prior_meter_errors
from voltvar.simulation.setting import Setting

_MOST_PAIRED_CONTROLS = 10  # of more, the mean has the squares alone, and no product of two different ones
MOST_CHECKED_BUSES = 600
_BEST_ACCURACY = 1e-4  # no meter is taken to be better
_UNKNOWN_SPLIT = 10.0  # the error in a phase's part of a total, in units of that part: so wide that it says nothing
_PLAUSIBLE_PU = 0.25  # how far a voltage may lie beyond those that were simulated
_PLAUSIBLE_TIMES = 5  # the same for a power, in units of the largest one


class _Design(NamedTuple):
    """What an estimator reads and estimates. The fields are those of `Estimator`, which explains them."""

    targets: Array
    level_at: Array
    reading_at: Array
    accuracy: Array
    lasting_covariance: Array  # of the readings' relative errors that are not noise
    first_factor_at: Array
    second_factor_at: Array
    unchecked_at: Array  # the voltage meters that are never held to be faulty
    has_stand_ins: bool  # whether a lost value is taken to be the usual one, or else makes the estimate unknown


class _Gaussian(NamedTuple):
    """That of one level of load."""

    usual: Array
    slopes: Array
    precision: Array
    gains: Array
    voltage_gains: Array
    variance: Array


def can_be_supervised(feeder: Feeder) -> bool:
    """Whether it gets an estimator, and with that the checks of its meters and devices."""
    return bool(feeder.meters) or feeder.n_buses <= MOST_CHECKED_BUSES


def fit_estimator(setting: Setting, family: ModelFamily, voltage_noise: float | None = None) -> Estimator | None:
    """On stage one's days. A large grid with meters at every bus has none, and so no check of its meters."""
    if not can_be_supervised(setting.feeder):
        return None
    steps = setting.history.days("pretrain").ravel()
    return fitted_estimator(setting.feeder, family, setting.demand, steps, np.random.default_rng(0), voltage_noise)


def fitted_estimator(
    feeder: Feeder,
    family: ModelFamily,
    demand: ProfileDemand,
    steps: Array,
    rng: np.random.Generator,
    voltage_noise: float | None = None,
) -> Estimator:
    """With meters at every bus, only the voltages are estimated, from all powers, to check meters of this noise."""
    noise = family.uncertainty.voltage_noise if voltage_noise is None else voltage_noise
    meter_errors = family.meter_errors(feeder)
    design = _for_few_meters(feeder, meter_errors) if feeder.meters else _for_every_bus(feeder, family, noise)
    samples = simulate_samples(feeder, family, demand, steps, design.level_at, rng)
    levels = mapped(_stacked, *(_gaussian(feeder, design, values) for values in samples.by_level))

    readings = np.vstack([values[:, design.reading_at] for values in samples.by_level])
    lowest, highest = readings.min(axis=0), readings.max(axis=0)
    is_voltage = np.isin(design.reading_at, feeder.metering.positions("vm_pu"))
    room = np.where(is_voltage, _PLAUSIBLE_PU, _PLAUSIBLE_TIMES * np.abs(readings).max(axis=0) + 1e-6)
    some_steps = Conditions.of(feeder, demand, rng.choice(steps, ROWS // 4))
    return Estimator(
        targets=design.targets,
        level_at=design.level_at,
        edges=samples.edges,
        reading_at=design.reading_at,
        reading_target=np.searchsorted(design.targets, design.reading_at),
        reading_bus=np.where(is_voltage, feeder.value_bus[design.reading_at], 0),
        plausible=Limits(lowest - room, highest + room),
        accuracy=np.hypot(design.accuracy, np.sqrt(np.diag(design.lasting_covariance).clip(0))),
        is_voltage=is_voltage & (lowest > 0) & ~np.isin(design.reading_at, design.unchecked_at),
        first_factor_at=design.first_factor_at,
        second_factor_at=design.second_factor_at,
        usual=levels.usual,
        slopes=levels.slopes,
        precisions=levels.precision,
        gains=levels.gains,
        voltage_gains=levels.voltage_gains,
        variances=levels.variance,
        drift_pu=samples.drift_pu,
        resting_mvar=_resting_mvar(family.model, some_steps, samples.optimal_mvar),
        meter_errors=meter_errors,
    )


def _for_few_meters(feeder: Feeder, errors: MeterErrors | None) -> _Design:
    """The whole observation, around a mean that is quadratic in the controls and in the plants' metered power."""
    meters, places = feeder.meters, feeder.places
    assert meters is not None
    plants_at = np.intersect1d(places.device_p_mw, meters.position)
    supply_at = np.intersect1d(feeder.metering.positions("p_mw")[feeder.substations], meters.position)
    controls_at, one_at = places.controls, _place_of_one(feeder)
    pairs = np.triu_indices if len(controls_at) <= _MOST_PAIRED_CONTROLS else np.diag_indices
    first, second = pairs(len(controls_at))
    of_noise = np.diag(np.square(meters.accuracy))
    return _Design(
        targets=np.append(places.observation, plants_at),
        level_at=np.append(supply_at, plants_at) if len(supply_at) else supply_at,
        reading_at=meters.position,
        accuracy=np.maximum(meters.accuracy, _BEST_ACCURACY),
        lasting_covariance=np.zeros_like(of_noise) if errors is None else errors.covariance - of_noise,
        # Each control, the products of two controls, the square of each plant's power, and a constant.
        first_factor_at=np.concatenate([controls_at, controls_at[first], plants_at, [one_at]]),
        second_factor_at=np.concatenate([np.full_like(controls_at, one_at), controls_at[second], plants_at, [one_at]]),
        unchecked_at=np.zeros(0, int),
        has_stand_ins=True,
    )


def _for_every_bus(feeder: Feeder, family: ModelFamily, voltage_noise: float) -> _Design:
    """The voltages, around a mean that is linear in all powers and positions."""
    voltages_at, one_at = feeder.metering.positions("vm_pu"), _place_of_one(feeder)
    powers_at = np.setdiff1d(feeder.places.observation, voltages_at)
    causes_at = np.concatenate([powers_at, feeder.places.position, [one_at]])
    return _Design(
        targets=voltages_at,
        level_at=np.zeros(0, int),
        reading_at=voltages_at,
        accuracy=np.full(len(voltages_at), max(voltage_noise, _BEST_ACCURACY)),
        lasting_covariance=prior_meter_errors(feeder, family.uncertainty, voltages_at).covariance,
        first_factor_at=causes_at,
        second_factor_at=np.full_like(causes_at, one_at),
        unchecked_at=voltages_at[feeder.substations],
        has_stand_ins=False,
    )


def _place_of_one(feeder: Feeder) -> int:
    """The estimator appends the number 1 to a measurement's values, so that a product may have a single factor."""
    return feeder.places.size


def _gaussian(feeder: Feeder, design: _Design, values: Array) -> _Gaussian:
    """Regress the targets on the products. What is left over gives their covariance, and so that of the readings."""
    known = np.hstack([values, np.ones((len(values), 1))])
    products = known[:, design.first_factor_at] * known[:, design.second_factor_at]
    wanted = values[:, design.targets]
    slopes = _regression(products, wanted)
    degrees_of_freedom = max(len(values) - len(slopes), 1)
    rest = (wanted - products @ slopes) / np.sqrt(degrees_of_freedom)

    read = np.searchsorted(design.targets, design.reading_at)
    voltages = np.searchsorted(design.targets, feeder.metering.positions("vm_pu"))
    gains = rest[:, read].T @ rest
    precision = np.linalg.inv(gains[:, read] + _meter_covariance(feeder, design, values))
    voltage_gains = gains[:, voltages]
    explained = (voltage_gains * (precision @ voltage_gains)).sum(axis=0)
    return _Gaussian(
        usual=known.mean(axis=0) if design.has_stand_ins else np.append(np.full(feeder.places.size, np.nan), 1.0),
        slopes=slopes,
        precision=(precision + precision.T) / 2,
        gains=gains,
        voltage_gains=voltage_gains,
        variance=(np.square(rest[:, voltages]).sum(axis=0) - explained).clip(1e-14),
    )


def _regression(inputs: Array, wanted: Array) -> Array:
    """Least squares, with a slight ridge for the inputs that never vary."""
    size = np.sqrt(np.square(inputs).mean(axis=0)) + 1e-12
    standard = inputs / size
    gram = standard.T @ standard + 1e-9 * len(inputs) * np.eye(len(size))
    return np.linalg.solve(gram, standard.T @ wanted) / size[:, None]


def _meter_covariance(feeder: Feeder, design: _Design, values: Array) -> Array:
    """That of the readings' errors. Of the three phases that share a total, only the sum is known."""
    mean_square = np.square(values[:, design.reading_at]).mean(axis=0)
    covariance = np.diag(np.square(design.accuracy) * mean_square + 1e-14)
    readings = values[:, design.reading_at]
    covariance += design.lasting_covariance * (readings.T @ readings) / len(readings)
    keeping_the_sum = np.eye(PHASES) - 1 / PHASES
    for parts in np.searchsorted(design.reading_at, metered_totals(feeder)):
        covariance[np.ix_(parts, parts)] += _UNKNOWN_SPLIT**2 * mean_square[parts].mean() * keeping_the_sum
    return covariance


def _stacked(*by_level: Array) -> Array:
    return np.ascontiguousarray(np.stack(by_level))


def _resting_mvar(model: PowerFlow, conditions: Conditions, optimal_mvar: Array) -> Array:
    """Of the way from idle to twice the mean optimum, the point with the least violation, and then the least loss."""
    feeder = conditions.feeder
    idle = feeder.device_set.idle

    def violation_and_loss(setpoint_mvar: Array) -> tuple[float, float]:
        solution = conditions.solve(model, setpoint_mvar)
        violation_pu = np.nan_to_num(feeder.violation_pu(solution.vm_pu), nan=1e3)
        return violation_pu.mean(), np.nansum(solution.loss_mw)

    tried = [feeder.clip(idle + share * (optimal_mvar.mean(axis=0) - idle)) for share in np.linspace(0, 2, 9)]
    return min(tried, key=violation_and_loss)
