"""The ledger of the moves of tap changers and capacitor banks, which are called steppers.

It holds them to the budget and to each one's daily cap, and notices one that does not follow its commands. A decision
calls `opened`, chooses a position within the `allowance`, and calls `booked`. Arrays may have a row for each decision.
"""

from typing import NamedTuple, Self

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.rows import total
from voltvar.runtime.types import Array

MISSED_STEPS = 2  # a stepper that has missed so many commands in a row is left alone,
_RETRY_STEPS = 16  # until the count has reached this, which is about four hours
_DAYS_TO_RAISE_PRICE = 6.0  # a surplus of so many days' budget multiplies the price of a move by e
_FREE_SURPLUS_DAYS = 1.0  # a surplus of up to so many days' budget costs no surcharge,
_DAYS_TO_RAISE_SURCHARGE = 1.5  # and so many more multiply the surcharge by e
_RESERVE = 3  # one in so many moves of a cap is kept for the limits
_NO_CAP = 1e6
_STEP_HOURS = 24 / STEPS_PER_DAY
_CLOCK_CHANGE_HOURS = 1.5  # the end of summer time turns the clock back by less, and is no new day


class Ledger(NamedTuple):
    """It starts at zero. An export's card lists the fields by these names."""

    is_open: Array  # 0 before the first decision
    clock_hour: Array
    surplus_moves: Array  # made beyond the budget, or if negative saved
    moves_today: Array  # for each stepper, like the next two
    last_position: Array
    steps_missed: Array

    @classmethod
    def blank(cls, n_steppers: int, *rows: int) -> Self:
        one, each = np.zeros((*rows, 1)), np.zeros((*rows, n_steppers))
        return cls(one, one, one, each, each, each)


class MoveRules(NamedTuple):
    """What the ledger holds the steppers to."""

    ends: Limits
    start: Array
    wear: Array  # the moves that one step counts as
    cap: Array  # the most moves in a day
    cap_without_reserve: Array
    budget_per_step: float
    most_surplus: float

    @classmethod
    def of(cls, feeder: Feeder) -> Self:
        steppers = feeder.steppers
        cap = np.minimum(steppers.max_moves_per_day, _NO_CAP)
        return cls(
            ends=Limits(steppers.lowest, steppers.highest),
            start=steppers.start,
            wear=steppers.wear,
            cap=cap,
            cap_without_reserve=cap - cap // _RESERVE,
            budget_per_step=feeder.aimed_moves_per_day / STEPS_PER_DAY,
            most_surplus=_DAYS_TO_RAISE_PRICE * feeder.moves_per_day,
        )


class Allowance(NamedTuple):
    """The positions that the steppers may take at this decision."""

    to_save: Limits  # by a move that only lowers the objective
    to_hold_limits: Limits  # by a move that takes away a violation


def opened(ledger: Ledger, rules: MoveRules, reported_position: Array, hour: Array) -> Ledger:
    """The ledger at the start of a decision. Its `last_position` is then where the steppers stand."""
    expected = np.where(ledger.is_open > 0, ledger.last_position, rules.start)
    position = np.rint(np.where(rules.ends.hold(reported_position), reported_position, expected))
    clock_hour = _clock_hour(ledger, hour)
    is_new_day = clock_hour < ledger.clock_hour - _CLOCK_CHANGE_HOURS
    return Ledger(
        is_open=np.ones(ledger.is_open.shape),
        clock_hour=clock_hour,
        surplus_moves=ledger.surplus_moves,
        moves_today=np.where(is_new_day, 0.0, ledger.moves_today),
        last_position=position,
        steps_missed=steps_missed(ledger, position),
    )


def steps_missed(ledger: Ledger, position: Array) -> Array:
    """For how many steps each stepper has not been where it was sent. The count runs on while it is left alone."""
    has_missed = (position != ledger.last_position) | (ledger.steps_missed >= MISSED_STEPS)
    counts = has_missed & (ledger.steps_missed < _RETRY_STEPS) & (ledger.is_open > 0)
    return np.where(counts, ledger.steps_missed + 1, 0.0)


def allowance(ledger: Ledger, rules: MoveRules) -> Allowance:
    follows = ledger.steps_missed < MISSED_STEPS

    def within_cap(cap: Array) -> Limits:
        left = np.maximum(cap - ledger.moves_today, 0.0) * follows
        return Limits(rules.ends.clip(ledger.last_position - left), rules.ends.clip(ledger.last_position + left))

    return Allowance(within_cap(rules.cap_without_reserve), within_cap(rules.cap))


def price_factor(ledger: Ledger, rules: MoveRules) -> Array:
    """Moves beyond the budget raise the price of the next ones, and moves that were saved lower it."""
    return np.exp(ledger.surplus_moves / rules.most_surplus)


def surcharge(ledger: Ledger, rules: MoveRules) -> Array:
    """What a saving must be beyond the price, as a factor. It holds the budget where the price alone does not."""
    surplus_days = _DAYS_TO_RAISE_PRICE * ledger.surplus_moves / rules.most_surplus
    return np.exp(np.maximum(surplus_days - _FREE_SURPLUS_DAYS, 0.0) / _DAYS_TO_RAISE_SURCHARGE)


def booked(ledger: Ledger, rules: MoveRules, position: Array) -> Ledger:
    """The ledger after the steppers are sent to this position."""
    moved = abs(position - ledger.last_position)
    surplus = ledger.surplus_moves + total(moved * rules.wear) - rules.budget_per_step
    return ledger._replace(
        surplus_moves=surplus.clip(-rules.most_surplus, rules.most_surplus),
        moves_today=ledger.moves_today + moved,
        last_position=position,
    )


def _clock_hour(ledger: Ledger, hour: Array) -> Array:
    """The time of day. If none is given, the ledger counts the steps."""
    counted = ledger.clock_hour + ledger.is_open * _STEP_HOURS
    counted = np.where(counted < 24, counted, counted - 24)
    return np.where((hour >= 0) & (hour < 24), hour, counted)
