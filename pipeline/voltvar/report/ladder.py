"""The ladder from today's controls to the optimum, and the rule that recommends one of its rungs.

The recommendation is the simplest rung that is not *clearly beaten*. Safety comes first, and then the budget of moves.
Among the rungs that are left, one beats another only by a saving that is both certain and material.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from voltvar.config.params import PriceParams
from voltvar.simulation.held import HOURS_PER_YEAR

# Of today's loss. A step up the ladder takes work or equipment, which a smaller saving is not taken to pay for.
MATERIAL_SHARE = 0.05
USUAL_SHARE_OUT_OF_LIMITS = 0.01  # for a study that has no budget of its own
DAYS_PER_YEAR = HOURS_PER_YEAR / 24
# Where no rung keeps a budget, one is beaten if it exceeds it by more than so many times the least excess.
_MOST_EXCESS_RATIO = 2.0
_ROUNDING = 1e-9

Level = Literal["none", "today", "retuned", "central", "optimum"]
Fault = Literal["failed", "hours", "moves"]
_CHOICES = ("today", "retuned", "central")


@dataclass(frozen=True)
class Rung:
    """One way to run the feeder, with its figures for a year. The energy is the study's objective."""

    level: Level
    method: str
    energy_mwh: float
    hours_out_of_limits: float
    moves_per_day: float
    failed_steps: int = 0


class Saving(NamedTuple):
    """In MWh a year, with the ends of its interval. Those are NaN if nothing is known of its uncertainty."""

    mwh: float
    low_mwh: float
    high_mwh: float


@dataclass(frozen=True)
class Rule:
    """What rungs are judged by. `saving(one, other)` is the energy that the one saves against the other."""

    saving: Callable[[Rung, Rung], Saving]
    todays_loss_mwh: float
    optimum_hours: float
    share_budget: float | None
    moves_budget: float  # a day. It is infinite on a feeder without taps and banks
    prices: PriceParams

    @property
    def allowed_hours(self) -> float:
        share = USUAL_SHARE_OUT_OF_LIMITS if self.share_budget is None else self.share_budget
        return self.optimum_hours + HOURS_PER_YEAR * share

    @property
    def material_mwh(self) -> float:
        return MATERIAL_SHARE * self.todays_loss_mwh

    def excess(self, rung: Rung, budget: Fault) -> float:
        """By how much a rung exceeds the budget of hours or of moves. It is 0 if it keeps it."""
        if budget == "hours":
            excess = rung.hours_out_of_limits - self.allowed_hours
        else:
            excess = rung.moves_per_day - self.moves_budget
        return excess if excess > _ROUNDING else 0.0

    def faults(self, rungs: Sequence[Rung]) -> dict[Rung, Fault]:
        """The rungs that are beaten before any energy is counted, and on what."""
        faults: dict[Rung, Fault] = {rung: "failed" for rung in rungs if rung.failed_steps}
        budget: Fault
        for budget in ("hours", "moves"):
            excess = {rung: self.excess(rung, budget) for rung in rungs if rung not in faults}
            tolerated = _MOST_EXCESS_RATIO * min(excess.values(), default=0.0)
            faults |= {rung: budget for rung in excess if excess[rung] > tolerated}
        return faults

    def wear_mwh(self, rung: Rung) -> float:
        """The energy that costs as much as a year of its moves. It is 0 without prices."""
        if self.prices.energy_per_mwh is None or self.prices.per_move is None:
            return 0.0
        return DAYS_PER_YEAR * rung.moves_per_day * self.prices.per_move / self.prices.energy_per_mwh

    def money(self, rung: Rung) -> float | None:
        """What its energy and its moves cost in a year."""
        price = self.prices.energy_per_mwh
        return None if price is None else price * (rung.energy_mwh + self.wear_mwh(rung))

    def net_saving(self, one: Rung, other: Rung) -> Saving:
        """The saving, less the energy that would pay for the further moves."""
        further_mwh = self.wear_mwh(one) - self.wear_mwh(other)
        return Saving(*(mwh - further_mwh for mwh in self.saving(one, other)))

    def saves_clearly(self, one: Rung, other: Rung) -> bool:
        saving = self.net_saving(one, other)
        return saving.low_mwh > 0 and saving.mwh >= self.material_mwh

    def simplest_unbeaten(self, rungs: Sequence[Rung]) -> Rung | None:
        """Of rungs that begin with the simplest. There is none if the power flow fails under each."""
        faults = self.faults(rungs)
        sound = [rung for rung in rungs if rung not in faults]
        return next((rung for rung in sound if not any(self.saves_clearly(other, rung) for other in sound)), None)

    def best(self, rungs: Sequence[Rung]) -> Rung:
        """Of some that are equally simple: the cheapest of those that are not beaten on safety or moves."""
        faults = self.faults(rungs)
        sound = [rung for rung in rungs if rung not in faults]
        if not sound:
            return min(rungs, key=lambda rung: rung.failed_steps)
        return min(sound, key=lambda rung: rung.energy_mwh + self.wear_mwh(rung))


@dataclass(frozen=True)
class Ladder:
    """The `rungs` begin with the simplest. The `notes` say what they stand for, and why one is missing."""

    rungs: Sequence[Rung]
    rule: Rule
    objective: str
    notes: Sequence[str] = ()

    @property
    def today(self) -> Rung:
        return next(rung for rung in self.rungs if rung.level == "today")

    @property
    def choices(self) -> list[Rung]:
        """No control is shown only for comparison, and the optimum is a bound."""
        return [rung for rung in self.rungs if rung.level in _CHOICES]

    @property
    def recommended(self) -> Rung | None:
        return self.rule.simplest_unbeaten(self.choices)

    @property
    def has_moves(self) -> bool:
        return math.isfinite(self.rule.moves_budget)
