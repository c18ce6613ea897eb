"""The fit of the tap changers' and banks' settings, by an evolution strategy on simulated days.

A control with a dead band moves in jumps and remembers where it stood, so there is no gradient to follow. Each
candidate plays every day on the linear models instead, and all candidates play side by side.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from cmaes import CMA

from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands, next_steps
from voltvar.control.settings.episodes import Episode
from voltvar.control.settings.linear import OUT_OF_LIMITS_PU, Controls, StepModels
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

VOLTS = 120.0  # settings are typed in on this base,
_RESOLUTION_PU = 0.1 / VOLTS  # in tenths of a volt
_SETPOINT_PU = Limits(100 / VOLTS, 135 / VOLTS)  # what common controls accept
_MOST_COMPENSATION_PU = 24 / VOLTS
_WIDEST_TAP_BAND_PU, _WIDEST_BANK_BAND_PU = 6 / VOLTS, 15 / VOLTS
_LEAST_BAND_PU = 1 / VOLTS
LEAST_BAND_STEPS = 1.5  # a band is at least so many of its own steps wide, so that no step can jump across it
_FIRST_DELAY_S, _DELAY_STEP_S = 30.0, 15.0
_FOLLOWS_SHARE = 0.5  # a tap changer lies behind another that moves its voltage by this share of its own step

_POPULATION = 20
_UNIT_PU, _BANK_UNIT_PU, _UNIT_LOG_WIDTH = 0.004, 0.01, 0.25  # what one unit of the search stands for
_MOST_ROUNDS = 40  # of moves within one step
_BLUR_PU = 5e-4  # smooths the count of the steps out of limits, which few steps decide
# A budget that is overdrawn by 1% costs so many percent of the objective, which is more than either is ever worth.
_MOVES_WEIGHT, _SHARE_WEIGHT = 2.0, 0.3


class Scores(NamedTuple):
    """An entry for each candidate."""

    objective_mw: Array
    share_out_of_limits: Array
    violation_pu: Array  # the mean of the worst bus's excursion
    moves_per_day: Array  # candidates × steppers


class _Genes(NamedTuple):
    """A candidate, in terms that hardly depend on each other. Each has an entry for each tap changer and bank."""

    level_pu: Array  # the voltage at the control's own terminals, at mean load
    log_width: Array
    active_boost_pu: Array  # what a usual swing of the active current adds to it
    reactive_boost_pu: Array


class BandSearch:
    """On linear models around an `anchor`, at which the inverters are on their curves."""

    def __init__(
        self, episodes: list[Episode], models: StepModels, anchor: Controls, curves: Curves, raising: Array
    ) -> None:
        self._feeder = feeder = episodes[0].now.feeder
        self._anchor, self._raising = anchor, raising
        self._follows = _with_inverters_following(episodes, models, anchor, curves)
        self._models = models.through(self._follows)
        self._by_step = [mapped(lambda array: array[:, step].copy(), self._models.sensed) for step in self._steps]  # noqa: B023

        own = np.arange(len(feeder.steppers))
        self._own_step = mapped(lambda slope: slope[..., feeder.n_devices + own, own], models.sensed.slopes)
        self._own_step = mapped(lambda array: np.quantile(array, [0.0, 1.0], axis=(0, 1))[:, None], self._own_step)
        self._delay_s = _delays_s(feeder, models.sensed.vm_pu.slope[..., feeder.n_devices :, :].mean(axis=(0, 1)))
        self._mean = mapped(self._weighted_mean, models.sensed.after(0 * models.hessian[..., :1, :]))
        self._swing_pu = 2 * np.sqrt(self._weighted_mean((models.sensed.active_pu.value - self._mean.active_pu) ** 2))
        self._has_current = mapped(
            lambda linear: linear, tuple(each.value.any(axis=(0, 1, 2)) for each in models.sensed)
        )

    def first_guess(self, allowed_share: float) -> Bands:
        """The best of a coarse grid, on which all tap changers are alike and so are all banks."""
        is_tap, (lowest_pu, highest_pu) = (
            self._feeder.steppers.is_tap,
            self._feeder.goal.limits_at(self._feeder.limited),
        )
        lowest_pu, span_pu = np.median(lowest_pu), np.median(highest_pu - lowest_pu)
        taps = (
            product((0.3, 0.45, 0.6, 0.75, 0.9), (2 / VOLTS, 4 / VOLTS), (0.0, 0.012)) if is_tap.any() else [(0, 1, 0)]
        )
        banks = (0.1, 0.5, 0.9) if not is_tap.all() else (0.0,)
        candidates = [
            _Genes(
                level_pu=lowest_pu + span_pu * np.where(is_tap, tap_level, bank_level),
                log_width=np.log(np.where(is_tap, tap_width_pu, span_pu / 2)),
                active_boost_pu=boost_pu * is_tap,
                reactive_boost_pu=0.0 * is_tap,
            )
            for (tap_level, tap_width_pu, boost_pu), bank_level in product(taps, banks)
        ]
        bands = self._bands(mapped(lambda *genes: np.stack(genes), *candidates))
        return _one(bands, self._costs(self.scores(bands), allowed_share).argmin())

    def improved(
        self, start: Bands, allowed_share: float, generations: int, spread: float, rng: np.random.Generator
    ) -> Bands:
        """The best candidate that CMA-ES meets, which may be the start."""
        is_tap, (_, has_active, has_reactive) = self._feeder.steppers.is_tap, self._has_current
        units = _Genes(
            level_pu=np.where(is_tap, _UNIT_PU, _BANK_UNIT_PU),
            log_width=np.full(len(is_tap), _UNIT_LOG_WIDTH),
            active_boost_pu=_UNIT_PU * has_active,
            reactive_boost_pu=_UNIT_PU * has_reactive,
        )
        origin, directions = np.array(self._genes(start)), np.diag(np.ravel(units))[np.ravel(units) > 0]
        search = CMA(np.zeros(len(directions)), spread, seed=int(rng.integers(2**31)), population_size=_POPULATION)
        best, least_cost = start, np.inf
        for _ in range(generations):
            asked = [search.ask() for _ in range(_POPULATION)]
            tried = np.array([*asked, search.mean]) @ directions
            bands = self._bands(_Genes(*(origin + tried.reshape(-1, *origin.shape)).swapaxes(0, 1)))
            costs = self._costs(self.scores(bands), allowed_share)
            search.tell(list(zip(asked, costs, strict=False)))
            if costs.min() < least_cost:
                best, least_cost = _one(bands, costs.argmin()), costs.min()
        return best

    def controls(self, bands: Bands) -> Controls:
        """Where one candidate takes the controls."""
        moves = self._positions(mapped(np.atleast_2d, bands)) - self._anchor.position[:, :, None]
        return self._anchor.moved(self._feeder, moves @ self._follows)

    def scores(self, bands: Bands) -> Scores:
        """Of candidates, which are the rows of the `bands`."""
        models, position = self._models, self._positions(bands)
        moves = position - self._anchor.position[:, :, None].astype(np.float32)
        worst_pu = models.excursions_after(moves).max(axis=-1)
        is_out = ((worst_pu - OUT_OF_LIMITS_PU) / (2 * _BLUR_PU) + 0.5).clip(0, 1)
        steps = abs(np.diff(position, axis=1, prepend=position[:, :1]))
        weight = models.weight[..., 0].astype(float)
        return Scores(
            objective_mw=np.tensordot(weight, models.objective_after(moves)),
            share_out_of_limits=np.tensordot(weight, is_out),
            violation_pu=np.tensordot(weight, worst_pu.clip(0)),
            moves_per_day=STEPS_PER_DAY * np.tensordot(weight, steps),
        )

    @property
    def _steps(self) -> range:
        return range(self._anchor.position.shape[1])

    def _positions(self, bands: Bands) -> Array:
        """Episodes × steps × candidates × steppers. Every episode starts where the feeder's file has them."""
        steppers, bands = self._feeder.steppers, mapped(np.float32, bands)
        anchor = self._anchor.position[:, :, None].astype(np.float32)
        position = np.tile(steppers.start.astype(np.float32), (len(anchor), len(bands.setpoint_pu), 1))
        path = []
        for step, model in zip(self._steps, self._by_step, strict=True):
            for _ in range(_MOST_ROUNDS):
                steps = next_steps(bands, steppers, self._raising, model.after(position - anchor[:, step]), position)
                if not steps.any():
                    break
                position += steps
            path.append(position.copy())
        return np.stack(path, axis=1)

    def _costs(self, scores: Scores, allowed_share: float) -> Array:
        """The objective as a share of the anchor's, and penalties for the budgets that are overdrawn."""
        steppers, goal = self._feeder.steppers, self._feeder.goal
        budget_use = scores.moves_per_day @ steppers.wear / goal.aimed_moves_per_day
        cap_use = scores.moves_per_day / np.maximum(goal.budget_share * steppers.max_moves_per_day, 0.1)
        too_many = np.maximum(budget_use - 1, 0) + np.maximum(cap_use - 1, 0).sum(axis=1)
        # A step that is far out counts as several, so that candidates differ even if all are out most of the time.
        time_use = np.maximum(scores.share_out_of_limits, scores.violation_pu / 0.01) / allowed_share
        objective = scores.objective_mw / self._weighted_mean(self._models.objective_mw.value)
        return objective + _MOVES_WEIGHT * too_many + _SHARE_WEIGHT * np.log(np.maximum(time_use, 1.0))

    def _genes(self, bands: Bands) -> _Genes:
        return _Genes(
            level_pu=bands.setpoint_pu + bands.drop_pu(self._mean),
            log_width=np.log(bands.bandwidth_pu),
            active_boost_pu=bands.r_pu * self._swing_pu,
            reactive_boost_pu=bands.x_pu * self._swing_pu,
        )

    def _bands(self, genes: _Genes) -> Bands:
        """The nearest settings that can be typed in, and that cannot hunt."""
        r_pu, x_pu = (
            _typed(boost_pu / (self._swing_pu + 1e-9)).clip(0, _MOST_COMPENSATION_PU) * has_current
            for boost_pu, has_current in zip(genes[2:], self._has_current[1:], strict=True)
        )
        bands = Bands(genes.level_pu, np.exp(genes.log_width), r_pu, x_pu, np.broadcast_to(self._delay_s, r_pu.shape))
        own_step_pu = abs(self._own_step.vm_pu - bands.drop_pu(self._own_step)).max(axis=0)
        least_pu = np.maximum(LEAST_BAND_STEPS * own_step_pu, _LEAST_BAND_PU) + _RESOLUTION_PU
        widest_pu = np.where(self._feeder.steppers.is_tap, _WIDEST_TAP_BAND_PU, _WIDEST_BANK_BAND_PU)
        width_pu = np.maximum(np.minimum(bands.bandwidth_pu, widest_pu), least_pu)
        return bands._replace(
            setpoint_pu=_typed(_SETPOINT_PU.clip(genes.level_pu - bands.drop_pu(self._mean))),
            bandwidth_pu=2 * _typed(width_pu / 2),  # so that both ends of the band can be typed in
        )

    def _weighted_mean(self, values: Array) -> Array:
        return np.tensordot(self._models.weight[..., 0], values[:, :, 0])


def _with_inverters_following(episodes: list[Episode], models: StepModels, anchor: Controls, curves: Curves) -> Array:
    """How the controls follow one step of each tap changer and bank, once the inverters are on their curves again."""
    devices, n_steppers = episodes[0].now.feeder.device_set, anchor.position.shape[-1]
    read_pu = models.device_pu.value[:, :, 0]
    wanted_mvar = curves.at(read_pu)
    can_follow = np.stack(
        [devices.reach_at(each.now.device_p_mw).hold(own) for each, own in zip(episodes, wanted_mvar, strict=True)]
    )
    answer = models.device_pu.slope * (can_follow * curves.slope_at(read_pu))[:, :, None]  # controls × devices
    by_device, by_stepper = np.split(answer, [len(devices.bus)], axis=2)
    settled_mvar = by_stepper @ np.linalg.inv(np.eye(len(devices.bus)) - by_device)
    return np.concatenate(
        [settled_mvar, np.broadcast_to(np.eye(n_steppers), (*read_pu.shape[:2], n_steppers, n_steppers))], axis=-1
    )


def _delays_s(feeder: Feeder, effect_pu: Array) -> Array:
    """Tap changers act from the substation outwards, and then the banks one by one, the strongest first.

    `effect_pu` has a row for each tap changer and bank: what its step does to the voltage of each.
    """
    is_tap, own_pu = feeder.steppers.is_tap, abs(np.diag(effect_pu))
    is_moved_by = (abs(effect_pu) > _FOLLOWS_SHARE * own_pu) & is_tap[:, None]
    rank = (is_moved_by & ~is_moved_by.T).sum(axis=0)
    banks = np.flatnonzero(~is_tap)
    rank[banks[np.argsort(-own_pu[banks])]] = rank[is_tap].max(initial=-1) + 1 + np.arange(len(banks))
    return _FIRST_DELAY_S + _DELAY_STEP_S * rank


def _typed(value_pu: Array) -> Array:
    return _RESOLUTION_PU * np.round(value_pu / _RESOLUTION_PU)


def _one(candidates: Bands, number: np.intp) -> Bands:
    return mapped(lambda array: np.array(array[number], float), candidates)
