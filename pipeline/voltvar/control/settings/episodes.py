"""The simulated steps that settings are fitted to. Each episode has its own grid, loads and errors of the sensors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily, prior_meter_errors
from voltvar.simulation.setting import Setting

# Curves have no memory, so they are fitted to single steps of many grids. Tap changers and banks need whole days.
_GRIDS, _STEPS_A_GRID = 128, 32
_LEAST_DAYS, _MOST_DAYS = 64, 160  # fewer on a feeder whose simulation costs more
_MOST_USES = 2  # of each day of a short history, on average
_STRAY_STEPS = 401  # before the loads' and the source's deviations repeat. Two days then seldom share theirs
_TOLERANCE_PU = 1e-7  # of their power flows
# Before a day come some steps from all over the year, and then an evening. They leave the tap changers and banks
# where a long operation would, and are not scored.
_PAST_STEPS, _EVENING_STEPS = 4, 4

# A budget of 1% is decided by the few steps with the lowest and the highest voltages, so those are drawn more often.
_LOWEST_SHARE, _LOWEST_CHANCE = 0.1, 0.4
_HIGHEST_SHARE, _HIGHEST_CHANCE = 0.05, 0.1
_SURVEY_STRIDE = 4  # days are ranked by their steps at each full hour


class Episode(NamedTuple):
    flow: PowerFlow
    now: Conditions  # with a row for each step
    weight: Array  # of each step in a mean over all time. The weights of all episodes add up to 1
    meter_factor: Array  # the lasting ratio of each device's reading to its voltage


def drawn_episodes(setting: Setting, family: ModelFamily, twin: PowerFlow, rng: np.random.Generator) -> list[Episode]:
    """On stage one's days, and on grids from the family. `twin` is the most probable of those."""
    feeder = setting.feeder
    steps, weights = (_days if feeder.steppers else _single_steps)(setting, twin, rng)
    episodes = []
    for own_steps, weight in zip(steps, weights / weights.sum(), strict=True):
        flow, demand, meter_factor = _drawn_grid(feeder, family, setting.demand, rng)
        episodes.append(Episode(flow, Conditions.of(feeder, demand, own_steps), weight, meter_factor))
    return episodes


def _single_steps(setting: Setting, twin: PowerFlow, rng: np.random.Generator) -> tuple[Array, Array]:
    days = setting.history.days("pretrain")
    lowest_pu, highest_pu = _idle_extremes_pu(setting, twin, days)
    chance = _chance(lowest_pu.ravel(), highest_pu.ravel())
    count = min(_GRIDS, _MOST_USES * days.size // _STEPS_A_GRID)
    drawn = _stratified(chance, count * _STEPS_A_GRID, rng).reshape(count, _STEPS_A_GRID)
    return days.ravel()[drawn], 1 / chance[drawn]


def _days(setting: Setting, twin: PowerFlow, rng: np.random.Generator) -> tuple[Array, Array]:
    days = setting.history.days("pretrain")
    lowest_pu, highest_pu = _idle_extremes_pu(setting, twin, days[:, ::_SURVEY_STRIDE])
    chance = _chance(lowest_pu.min(axis=1), highest_pu.max(axis=1))
    count = min(max(_LEAST_DAYS, int(setting.effort * _MOST_DAYS)), _MOST_USES * len(days))
    drawn = _stratified(chance, count, rng)
    past = rng.choice(days.ravel(), (count, _PAST_STEPS))
    evening = rng.choice(days, count)[:, -_EVENING_STEPS:]
    steps = np.hstack([past, evening, days[drawn]])
    is_scored = np.arange(steps.shape[1]) >= _PAST_STEPS + _EVENING_STEPS
    return steps, is_scored / chance[drawn, None]


def _idle_extremes_pu(setting: Setting, twin: PowerFlow, days: Array) -> tuple[Array, Array]:
    """The lowest and the highest voltage without control, at each of these steps. A failed one ranks as the lowest."""
    feeder, lowest_pu, highest_pu = setting.feeder, [], []
    for day in days:
        vm_pu = Conditions.of(feeder, setting.demand, day).solve(twin, feeder.device_set.idle).vm_pu[:, feeder.limited]
        lowest_pu.append(vm_pu.min(axis=1))
        highest_pu.append(vm_pu.max(axis=1))
    return np.nan_to_num(lowest_pu), np.nan_to_num(highest_pu)


def _chance(lowest_pu: Array, highest_pu: Array) -> Array:
    is_low = lowest_pu <= np.quantile(lowest_pu, _LOWEST_SHARE)
    is_high = highest_pu >= np.quantile(highest_pu, 1 - _HIGHEST_SHARE)
    evenly = (1 - _LOWEST_CHANCE - _HIGHEST_CHANCE) / len(is_low)
    return evenly + _LOWEST_CHANCE * is_low / is_low.sum() + _HIGHEST_CHANCE * is_high / is_high.sum()


def _stratified(chance: Array, count: int, rng: np.random.Generator) -> Array:
    """So many draws with these probabilities, spread evenly over the year and then shuffled."""
    levels = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(chance), levels).clip(max=len(chance) - 1))


def _drawn_grid(
    feeder: Feeder, family: ModelFamily, demand: ProfileDemand, rng: np.random.Generator
) -> tuple[PowerFlow, ProfileDemand, Array]:
    """A grid, its demand and its devices' meter factors. A calibration ties them together, so they are one draw."""
    places = feeder.metering.positions("vm_pu")[feeder.device_bus]
    own_std, shared_std = prior_meter_errors(feeder, family.uncertainty, places)
    meter_factor = 1 + own_std * rng.standard_normal(len(places)) + shared_std * rng.standard_normal()
    if family.posterior is not None:
        drawn = family.posterior.drawn(rng)
        is_fitted, _ = drawn.meter_unknowns(places)
        meter_factor = np.where(is_fitted, drawn.meter_factors(places), meter_factor)
        family = replace(family, posterior=replace(drawn, root=np.zeros((len(drawn.mean), 0))))
    flow, demand = family.draw_with(demand, rng, _STRAY_STEPS)
    return replace(flow, tolerance_pu=_TOLERANCE_PU) if isinstance(flow, BatchedFlow) else flow, demand, meter_factor
