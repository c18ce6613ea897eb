"""Simulate the measurements that the state estimator is fitted to, on many members of the family of models."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.rows import joined
from voltvar.runtime.types import Array
from voltvar.simulation.dataset import scattered
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily

ROWS = 2400  # for each level of load
_LEAST_ROWS = ROWS // 4  # a level with no more than these takes the sample of all loads
_LEVELS = (0.15, 0.35, 0.55, 0.72, 0.85, 0.94, 0.985)  # the quantiles of the load at which a level begins
_OPTIMA = 40  # for each level
_POSITION_NOISE = 0.6  # in steps of a tap or bank
# Now and then it is this share of the range. The estimate is quadratic in a position, and must not extrapolate.
_WIDE_SHARE, _WIDE_CHANCE = 0.25, 0.06
_SOURCE_NOISE = 0.01

# With few meters.
_MODELS = 100
_SETPOINT_NOISE = (0.02, 0.25)  # the least and the most, as shares of the half range
_OTHER_SUN_SHARE = 0.15  # of the rows

# With meters at every bus, where the estimator only checks them.
_CHECK_MODELS = 25
_CHECK_ROWS_PER_BUS = 12
_CHECK_SETPOINT_NOISE = (0.05, 0.8)
_CHECK_LOAD_NOISE = 0.3
_CHECK_BIAS = 0.25  # of all impedances, in their logarithm


class Samples(NamedTuple):
    edges: Array  # the metered load at which each level begins
    by_level: list[Array]  # rows of measurements' values. Level 0 has all loads, each as often as the history does
    drift_pu: Array  # for each bus, the standard deviation of its voltage's change in one step
    optimal_mvar: Array  # rows of set points that are optimal at some step


class _Band(NamedTuple):
    """The steps whose load lies between two quantiles, and the optimal controls at some of them."""

    steps: Array
    optimal_mvar: Array
    position: Array


class _Draw(NamedTuple):
    """Steps of each band in turn, with controls that are about optimal for another step of that band.

    So the controls say nothing about a row's load, and what the estimator makes of them is their effect alone.
    """

    now: Conditions
    earlier: Conditions  # a step before
    setpoint_mvar: Array


class _Rows(NamedTuple):
    values: Array
    change_pu: Array  # of the voltages since the step before, under the same controls


def simulate_samples(
    feeder: Feeder, family: ModelFamily, demand: ProfileDemand, steps: Array, level_at: Array, rng: np.random.Generator
) -> Samples:
    """`level_at` has the places of the values that add up to the load. Without any, there is a single level."""
    ranked = steps[np.argsort(_load_mw(feeder, demand, steps, level_at), kind="stable")]
    cuts = np.array([0, *_LEVELS, 1] if len(level_at) else [0, 1]) * len(ranked)
    band_steps = [ranked[int(low) : max(int(high), int(low) + 1)] for low, high in pairwise(cuts)]
    bands = [_band(feeder, family.model, demand, some, rng) for some in band_steps]

    if feeder.meters:
        models, size, simulated = _MODELS, ROWS // _MODELS, _rows_to_estimate
    else:
        models, simulated = _CHECK_MODELS, _rows_to_check
        size = max(ROWS, _CHECK_ROWS_PER_BUS * feeder.n_buses) // models
    draws = progress(range(models), "state estimator", if_slow=True)
    rows = joined([simulated(feeder, family, demand, bands, size, rng) for _ in draws])
    band_of_row = np.tile(np.repeat(np.arange(len(bands)), size), models)

    observations = feeder.split_values(rows.values).observation
    is_solved = np.isfinite(observations).all(axis=1) & np.isfinite(rows.change_pu).all(axis=1)

    # Each band has as many rows, but the narrow ones are rarer in the history. The typical rows undo that.
    widths = np.diff(cuts)
    is_typical = is_solved & (rng.random(len(band_of_row)) < (widths / widths.max())[band_of_row])

    # The levels go by what the meters read, which is all that a decision knows.
    read_mw = rows.values[:, level_at].sum(axis=1)
    edges = np.append(-np.inf, np.quantile(read_mw[is_typical], _LEVELS)) if len(level_at) else np.zeros(0)
    level = (edges < read_mw[:, None]).sum(axis=1)
    members = [is_typical, *(is_solved & (level == number) for number in range(1, len(edges) + 1))]
    return Samples(
        edges=edges,
        by_level=[rows.values[own if own.sum() > _LEAST_ROWS else is_typical] for own in members],
        drift_pu=rows.change_pu[is_typical].std(axis=0),
        optimal_mvar=np.vstack([band.optimal_mvar for band in bands]),
    )


def _load_mw(feeder: Feeder, demand: ProfileDemand, steps: Array, level_at: Array) -> Array:
    """At each step: the net demand, plus what the plants make whose power counts towards the level."""
    net_mw = np.concatenate([demand.at(part)[0].sum(axis=1) for part in np.array_split(steps, 50)])
    counts = np.isin(feeder.places.device_p_mw, level_at)
    made_mw = demand.device_p_mw(steps) if counts.any() else None
    return net_mw if made_mw is None else net_mw + made_mw[:, counts].sum(axis=1)


def _band(feeder: Feeder, model: PowerFlow, demand: ProfileDemand, steps: Array, rng: np.random.Generator) -> _Band:
    tried = explored(Conditions.of(feeder, demand, rng.choice(steps, _OPTIMA)), model, rng)
    return _Band(steps, best_schedule(tried, model, 0.03), tried.positions)


def _draw(
    feeder: Feeder,
    demand: ProfileDemand,
    bands: list[_Band],
    size: int,
    setpoint_noise: tuple[float, float],
    rng: np.random.Generator,
) -> _Draw:
    steps = np.concatenate([rng.choice(band.steps, size) for band in bands])
    picks = [(band, rng.choice(_OPTIMA, size)) for band in bands]
    optimal_mvar = np.vstack([band.optimal_mvar[picked] for band, picked in picks])
    position = np.vstack([band.position[picked] for band, picked in picks])
    setpoint_mvar = scattered(feeder, optimal_mvar, *setpoint_noise, rng)
    wide_noise = np.maximum(_WIDE_SHARE * (feeder.steppers.highest - feeder.steppers.lowest), _POSITION_NOISE)
    noise = np.where(rng.random(position.shape) < _WIDE_CHANCE, wide_noise, _POSITION_NOISE)
    position = feeder.steppers.clip(position + noise * rng.standard_normal(position.shape))
    held = position if feeder.steppers else None
    earlier = np.where(steps % STEPS_PER_DAY > 0, steps - 1, steps)  # the day before may belong to another split
    return _Draw(
        Conditions.of(feeder, demand, steps, held), Conditions.of(feeder, demand, earlier, held), setpoint_mvar
    )


def _rows_to_estimate(
    feeder: Feeder, family: ModelFamily, demand: ProfileDemand, bands: list[_Band], size: int, rng: np.random.Generator
) -> _Rows:
    """On one member of the family. Any level may meet any sun, or the squares of the powers would extrapolate."""
    model, strayed = family.draw_with(demand, rng)
    draw = _draw(feeder, strayed, bands, size, _SETPOINT_NOISE, rng)
    now, made_mw = draw.now, draw.now.device_p_mw
    if made_mw is not None:
        other_mw = rng.permutation(made_mw) * rng.uniform(0.7, 1.3, made_mw.shape)
        other_mw = np.where(rng.random((len(made_mw), 1)) < _OTHER_SUN_SHARE, other_mw, made_mw)
        now = replace(now, p_mw=now.p_mw - feeder.at_buses(other_mw - made_mw), device_p_mw=other_mw)
    return _solved(model, draw, now, rng)


def _rows_to_check(
    feeder: Feeder, family: ModelFamily, demand: ProfileDemand, bands: list[_Band], size: int, rng: np.random.Generator
) -> _Rows:
    """On one member of the family. A check of the meters must bear any load, and a drift of all impedances."""
    model, strayed = family.draw_with(demand, rng)
    draw = _draw(feeder, strayed, bands, size, _CHECK_SETPOINT_NOISE, rng)
    model = model.with_line_scale(np.full((2, family.n_lines), np.exp(_CHECK_BIAS * rng.uniform(-1, 1))))
    on_p, on_q = 1 + _CHECK_LOAD_NOISE * rng.standard_normal((2, *draw.now.p_mw.shape))
    return _solved(model, draw, replace(draw.now, p_mw=draw.now.p_mw * on_p, q_mvar=draw.now.q_mvar * on_q), rng)


def _solved(model: PowerFlow, draw: _Draw, varied: Conditions, rng: np.random.Generator) -> _Rows:
    """The values are those under the `varied` conditions and a noisy source. The change is the history's own."""
    change_pu = draw.now.solve(model, draw.setpoint_mvar).vm_pu - draw.earlier.solve(model, draw.setpoint_mvar).vm_pu
    source = varied.source + _SOURCE_NOISE * rng.standard_normal(len(change_pu))
    return _Rows(replace(varied, source=source).values(model, draw.setpoint_mvar), change_pu)
