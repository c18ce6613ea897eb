"""Fit the state estimator to simulations of the family of models."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from voltvar.estimation.estimator import Estimator
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.grids.totals import PHASES, metered_totals
from voltvar.runtime.types import Array
from voltvar.simulation.dataset import scattered
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting

_LEVELS = (0.15, 0.35, 0.55, 0.72, 0.85, 0.94, 0.985)  # quantiles of the load
_MODELS, _ROWS, _OPTIMA = 100, 2400, 40  # in all, and for each level
_SETPOINT_NOISE, _POSITION_NOISE, _SOURCE_NOISE = (0.02, 0.25), 0.6, 0.01
_PAIRED_DEVICES, _MOST_CHECKED_BUSES = 10, 600
_BEST_ACCURACY, _OTHER_SUN_SHARE = 1e-4, 0.15
_UNKNOWN_SPLIT = 10.0  # the error in a phase's part of a total, in units of that part: so wide that it says nothing
_CHECK_LOAD_NOISE, _CHECK_BIAS, _CHECK_SETPOINT_NOISE = 0.3, 0.25, (0.05, 0.8)


def fitted_estimator(
    feeder: Feeder,
    family: ModelFamily,
    demand: ProfileDemand,
    steps: Array,
    rng: np.random.Generator,
    voltage_noise: float | None = None,
) -> Estimator:
    """With meters at every bus, only the voltages are estimated, from all powers, to check meters of this noise."""
    metering, meters, size = feeder.metering, feeder.meters, len(feeder.value_names)
    voltages, setpoints = metering.positions("vm_pu"), len(metering) + np.arange(feeder.n_devices)
    stepped = np.arange(size - len(feeder.steppers), size)
    if meters:
        at, accuracy, own_p = meters.position, meters.accuracy, meters.position[meters.position > setpoints[-1]]
        supplied = np.intersect1d(metering.positions("p_mw")[feeder.substations], at)
        level_at, targets = (
            np.append(supplied, own_p if len(supplied) else own_p[:0]),
            np.append(np.arange(len(metering)), own_p),
        )
        controls = np.append(setpoints, stepped)
        first, second = (np.triu_indices if len(controls) <= _PAIRED_DEVICES else np.diag_indices)(len(controls))
        factors = np.hstack([[controls, 0 * controls + size], [controls[first], controls[second]], [own_p, own_p]])
    else:
        at = targets = voltages
        accuracy, level_at = (
            np.full(len(at), family.uncertainty.voltage_noise if voltage_noise is None else voltage_noise),
            at[:0],
        )
        causes = np.append(np.setdiff1d(np.arange(len(metering)), voltages), stepped)
        factors = np.array([causes, 0 * causes + size])
    factors, slot = np.hstack([factors, [[size], [size]]]), np.searchsorted(targets, at)
    edges, samples, drifts, optima = _simulate(feeder, family, demand, steps, level_at, rng)
    totals = np.searchsorted(at, metered_totals(feeder))
    fitted = [
        _gaussian(
            values,
            factors,
            targets,
            slot,
            _noise(values[:, at], accuracy, totals),
            np.searchsorted(targets, voltages),
        )
        for values in samples
    ]
    usual, slopes, precisions, gains, voltage_gains, variances = (
        np.ascontiguousarray(np.stack(part)) for part in zip(*fitted, strict=True)
    )
    readings, is_voltage = np.vstack([values[:, at] for values in samples]), np.isin(at, voltages)
    room = np.where(is_voltage, 0.25, 5 * np.abs(readings).max(axis=0) + 1e-6)
    is_checked = is_voltage & (readings.min(axis=0) > 0)
    if not meters:
        is_checked &= ~np.isin(at, voltages[feeder.substations])
    first_factor_at, second_factor_at = factors
    return Estimator(
        targets=targets,
        level_at=level_at,
        edges=edges,
        reading_at=at,
        reading_target=slot,
        reading_bus=np.where(is_voltage, at - voltages[0], 0),
        plausible=Limits(readings.min(axis=0) - room, readings.max(axis=0) + room),
        accuracy=np.maximum(accuracy, _BEST_ACCURACY),
        is_voltage=is_checked,
        first_factor_at=first_factor_at,
        second_factor_at=second_factor_at,
        usual=usual if meters else np.where(np.arange(size + 1) == size, 1.0, np.nan * usual),
        slopes=slopes,
        precisions=precisions,
        gains=gains,
        voltage_gains=voltage_gains,
        variances=variances,
        drift_pu=drifts,
        resting_mvar=_resting(feeder, family, Conditions.of(feeder, demand, rng.choice(steps, _ROWS // 4)), optima),
    )


def fit_estimator(setting: Setting, family: ModelFamily, voltage_noise: float | None = None) -> Estimator | None:
    """On stage one's days. A large grid with meters at every bus has none, and so no check of its meters."""
    if not setting.feeder.meters and setting.feeder.n_buses > _MOST_CHECKED_BUSES:
        return None
    steps = setting.history.days("pretrain").ravel()
    return fitted_estimator(setting.feeder, family, setting.demand, steps, np.random.default_rng(0), voltage_noise)


def _simulate(
    feeder: Feeder, family: ModelFamily, demand: ProfileDemand, steps: Array, level_at: Array, rng: np.random.Generator
) -> tuple[Array, list[Array], Array, Array]:
    """The levels' edges, each level's sample of values, the voltages' drift, and some optimal set points.

    A row's controls are about optimal for another step of its level. So they say nothing about its load, and what the
    mean makes of them is their effect alone.
    """
    total_mw = np.concatenate([demand.at(part)[0].sum(axis=1) for part in np.array_split(steps, 50)])
    if (own_p := level_at[level_at >= len(feeder.metering)] - len(feeder.metering) - feeder.n_devices).size:
        total_mw = total_mw + demand.device_p_mw(steps)[:, own_p].sum(axis=1)  # type: ignore[index]
    ranked = steps[np.argsort(total_mw, kind="stable")]
    cuts = np.array([0, *_LEVELS, 1] if len(level_at) else [0, 1]) * len(ranked)
    groups = [ranked[int(low) : max(int(high), int(low) + 1)] for low, high in pairwise(cuts)]
    tried = [explored(Conditions.of(feeder, demand, rng.choice(group, _OPTIMA)), family.model, rng) for group in groups]
    optima = [np.hstack([best_schedule(some, family.model, 0.03), some.positions]) for some in tried]
    models, each = (
        (_MODELS, _ROWS // _MODELS) if feeder.meters else (_MODELS // 4, max(_ROWS, 12 * feeder.n_buses) * 4 // _MODELS)
    )
    rows, changes = [], []
    for _ in range(models):
        model, strayed = family.draw_with(demand, rng)
        when = np.concatenate([rng.choice(group, each) for group in groups])
        setpoints, position = np.hsplit(np.vstack([rng.choice(some, each) for some in optima]), [feeder.n_devices])
        setpoints = scattered(feeder, setpoints, *(_SETPOINT_NOISE if feeder.meters else _CHECK_SETPOINT_NOISE), rng)
        position = feeder.steppers.clip(position + _POSITION_NOISE * rng.standard_normal(position.shape))
        moments = when, when - (when % STEPS_PER_DAY > 0)
        now, earlier = (Conditions.of(feeder, strayed, at, position if feeder.steppers else None) for at in moments)
        if not feeder.meters:  # a check of the meters must bear any load, and a drift of all impedances
            model = model.with_line_scale(np.full((2, family.n_lines), np.exp(_CHECK_BIAS * rng.uniform(-1, 1))))
        changes.append(now.solve(model, setpoints).vm_pu - earlier.solve(model, setpoints).vm_pu)
        if not feeder.meters:
            noise = _CHECK_LOAD_NOISE * rng.standard_normal((2, *now.p_mw.shape))
            now = replace(now, p_mw=now.p_mw * (1 + noise[0]), q_mvar=now.q_mvar * (1 + noise[1]))
        elif (own_mw := now.device_p_mw) is not None:  # any level may meet any sun, or the squares would extrapolate
            other_mw = rng.permutation(own_mw) * rng.uniform(0.7, 1.3, own_mw.shape)
            other_mw = np.where(rng.random((len(when), 1)) < _OTHER_SUN_SHARE, other_mw, own_mw)
            now = replace(now, p_mw=now.p_mw - feeder.at_buses(other_mw - own_mw), device_p_mw=other_mw)
        rows.append(
            replace(now, source=now.source + _SOURCE_NOISE * rng.standard_normal(len(when))).values(model, setpoints)
        )
    values, change_pu, group = (
        np.vstack(rows),
        np.vstack(changes),
        np.tile(np.repeat(np.arange(len(groups)), each), models),
    )
    solved = np.isfinite(values[:, 0] + change_pu[:, 0])
    # The levels are of what the meters read, and the first has each step as often as the history does.
    typical = solved & (rng.random(len(group)) < (np.diff(cuts) / np.diff(cuts).max())[group])
    read_mw = values[:, level_at].sum(axis=1)
    edges = np.append(-np.inf, np.quantile(read_mw[typical], _LEVELS)) if len(level_at) else np.zeros(0)
    level = (edges < read_mw[:, None]).sum(axis=1)
    members = [typical, *(solved & (level == number) for number in range(1, len(edges) + 1))]
    members = [some if some.sum() > _ROWS // 4 else typical for some in members]
    return (
        edges,
        [values[some] for some in members],
        change_pu[typical].std(axis=0),
        np.vstack(optima)[:, : feeder.n_devices],
    )


def _noise(readings: Array, accuracy: Array, totals: Array) -> Array:
    """The covariance of the readings' errors. Of the three that share a total, only the sum is known."""
    mean_square = np.square(readings).mean(axis=0)
    covariance = np.diag(np.square(np.maximum(accuracy, _BEST_ACCURACY)) * mean_square + 1e-14)
    for parts in totals:
        covariance[np.ix_(parts, parts)] += (
            _UNKNOWN_SPLIT**2 * mean_square[parts].mean() * (np.eye(PHASES) - 1 / PHASES)
        )
    return covariance


def _gaussian(
    values: Array, factors: Array, targets: Array, slot: Array, noise: Array, voltages: Array
) -> tuple[Array, ...]:
    known = np.hstack([values, np.ones((len(values), 1))])
    products, wanted = known[:, factors[0]] * known[:, factors[1]], values[:, targets]
    size = np.sqrt(np.square(products).mean(axis=0)) + 1e-12
    gram = (standard := products / size).T @ standard + 1e-9 * len(values) * np.eye(len(size))
    slopes = np.linalg.solve(gram, standard.T @ wanted) / size[:, None]
    rest = (wanted - products @ slopes) / np.sqrt(max(len(values) - len(size), 1))
    gains = rest[:, slot].T @ rest
    precision = np.linalg.inv(gains[:, slot] + noise)
    explained = (gains[:, voltages] * (precision @ gains[:, voltages])).sum(axis=0)
    variance = (np.square(rest[:, voltages]).sum(axis=0) - explained).clip(1e-14)
    return known.mean(axis=0), slopes, (precision + precision.T) / 2, gains, gains[:, voltages], variance


def _resting(feeder: Feeder, family: ModelFamily, conditions: Conditions, optima: Array) -> Array:
    """Of the way from idle to twice the mean optimum, the point with the least violation, and then the least loss."""
    idle = feeder.device_set.idle
    tried = [feeder.clip(idle + share * (optima.mean(axis=0) - idle)) for share in np.linspace(0, 2, 9)]
    solved = (conditions.solve(family.model, setpoint) for setpoint in tried)
    scores = [
        (np.nan_to_num(feeder.violation_pu(each.vm_pu), nan=1e3).mean(), np.nansum(each.loss_mw)) for each in solved
    ]
    return tried[scores.index(min(scores))]
