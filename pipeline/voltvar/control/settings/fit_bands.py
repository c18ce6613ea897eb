"""The fit of the tap changers' and banks' settings, by an evolution strategy.

A control with a dead band moves in jumps and remembers where it stood, so there is no gradient to follow.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from cmaes import CMA

from voltvar.control.settings.band_days import BandDays
from voltvar.control.settings.band_shape import VOLT_PU, BandRules, BandShape
from voltvar.control.settings.bands import Bands
from voltvar.grid import Feeder
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

# The first guess is the best combination of these. Levels are shares of the range between the voltage limits.
_TAP_LEVELS, _BANK_LEVELS = (0.3, 0.45, 0.6, 0.75, 0.9), (0.1, 0.5, 0.9)
_TAP_WIDTHS_PU, _BOOSTS_PU = (2 * VOLT_PU, 4 * VOLT_PU), (0.0, 0.012)

_GENERATIONS, _POPULATION = 30, 16
_UNIT_PU, _BANK_UNIT_PU, _UNIT_LOG_WIDTH = 0.004, 0.01, 0.25  # what one unit of the search stands for
# A budget that is overdrawn by 1% costs so many percent of the objective, which is more than either is ever worth.
_MOVES_WEIGHT, _SHARE_WEIGHT = 2.0, 0.3
_MOVES_AIM = 0.92  # of a budget. These controls keep no count of their moves, so they need room for chance
_FAR_OUT_PU = 0.01  # a step that is further out counts as several, so that hopeless candidates differ too
_LEAST_CAP = 0.1  # of moves a day, which stands in for a cap of 0


class BandSearch(NamedTuple):
    feeder: Feeder
    days: BandDays
    rules: BandRules
    allowed_share: float  # of the time out of limits

    def first_guess(self) -> Bands:
        """The best of a coarse grid, on which all tap changers are alike and so are all banks."""
        is_tap, limits_pu = self.feeder.steppers.is_tap, self.feeder.goal.limits_at(self.feeder.limited)
        lowest_pu, span_pu = np.median(limits_pu.lowest), np.median(limits_pu.span)
        shapes = [
            BandShape(
                level_pu=lowest_pu + span_pu * np.where(is_tap, tap_level, bank_level),
                log_width=np.log(np.where(is_tap, tap_width_pu, span_pu / 2)),
                active_boost_pu=np.where(is_tap, boost_pu, 0.0),
                reactive_boost_pu=np.zeros(len(is_tap)),
            )
            for tap_level, tap_width_pu, boost_pu, bank_level in product(
                _TAP_LEVELS, _TAP_WIDTHS_PU, _BOOSTS_PU, _BANK_LEVELS
            )
        ]
        candidates = self._candidates(np.unique(shapes, axis=0))
        return _one(candidates, self._costs(candidates).argmin())

    def improved(self, start: Bands, spread: float, rng: np.random.Generator) -> Bands:
        """The best candidate that CMA-ES meets. Each generation also tries its mean, which at first is the start."""
        is_tap = self.feeder.steppers.is_tap
        units = BandShape(
            level_pu=np.where(is_tap, _UNIT_PU, _BANK_UNIT_PU),
            log_width=np.full(len(is_tap), _UNIT_LOG_WIDTH),
            active_boost_pu=np.where(self.rules.has_active, _UNIT_PU, 0.0),
            reactive_boost_pu=np.where(self.rules.has_reactive, _UNIT_PU, 0.0),
        )
        origin = np.array(self.rules.shape(start))
        directions = np.diag(np.ravel(units))[np.ravel(units) > 0]
        search = CMA(np.zeros(len(directions)), spread, seed=int(rng.integers(2**31)), population_size=_POPULATION)
        best, least_cost = start, np.inf
        for _ in range(_GENERATIONS):
            asked = [search.ask() for _ in range(_POPULATION)]
            offsets = np.array([*asked, search.mean]) @ directions
            candidates = self._candidates(origin + offsets.reshape(-1, *origin.shape))
            costs = self._costs(candidates)
            search.tell(list(zip(asked, costs[:_POPULATION], strict=True)))
            if costs.min() < least_cost:
                best, least_cost = _one(candidates, costs.argmin()), costs.min()
        return best

    def _candidates(self, shapes: Array) -> Bands:
        """From candidates × the fields of a shape × steppers."""
        return self.rules.bands(BandShape(*shapes.swapaxes(0, 1)))

    def _costs(self, candidates: Bands) -> Array:
        """The logarithm of the objective, and penalties for the budgets that are overdrawn."""
        steppers, goal, scores = self.feeder.steppers, self.feeder.goal, self.days.scores(candidates)
        budget_use = scores.moves_per_day @ steppers.wear / (_MOVES_AIM * goal.aimed_moves_per_day)
        cap_use = scores.moves_per_day / np.maximum(_MOVES_AIM * steppers.max_moves_per_day, _LEAST_CAP)
        too_many = np.maximum(budget_use - 1, 0) + np.maximum(cap_use - 1, 0).sum(axis=1)
        time_use = np.maximum(scores.share_out_of_limits, scores.excursion_pu / _FAR_OUT_PU) / self.allowed_share
        too_long = np.log(np.maximum(time_use, 1.0))
        return np.log(scores.objective_mw.clip(1e-9)) + _MOVES_WEIGHT * too_many + _SHARE_WEIGHT * too_long


def _one(candidates: Bands, number: np.intp) -> Bands:
    return mapped(lambda values: np.array(values[number], float), candidates)
