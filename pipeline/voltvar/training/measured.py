"""Scores from measurements alone, and when one counts as worse than another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.features import Features
from voltvar.control.loop import Step
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.metering import Metering
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation.held import held_voltages, is_unavoidable, share_out_of_limits

_ROUGH = 0.01  # the tolerance of an optimum, as a share of a device's half range
_CONFIDENT_STDS = 1.65  # one-sided, 95%
_LEAST_DAILY_SPREAD = 0.5  # of a daily mean. A few days may happen to agree, but days differ by at least this


def as_measured(steps: list[Step]) -> tuple[Array, Array]:
    """The readings after each step, and the loss that they add up to."""
    outcomes = np.array([step.after.observation for step in steps])
    with np.errstate(over="ignore", invalid="ignore"):  # a broken meter may read anything
        return outcomes, Metering.of(outcomes).split(outcomes).loss_mw


def positions_of(steps: Sequence[Step], when: str = "after") -> Array | None:
    return None if steps[0].after.position is None else np.array([getattr(step, when).position for step in steps])


class Outcomes(NamedTuple):
    """Of one day's steps, with a row for each."""

    readings: Array
    loss_mw: Array
    failed: Array
    moves: Array | None
    share_out_of_limits: Array | None = None  # while the set points are held, if that has a budget


def shares_out_of_limits(
    day: Conditions, model: PowerFlow, setpoint_mvar: Array, error_pu: Array | float = 0.0
) -> Array | None:
    """For each of a day's steps, on a model whose voltages are off by `error_pu`. The last step's values stand."""
    if day.feeder.goal.share_out_of_limits is None:
        return None
    steps = np.arange(len(setpoint_mvar))
    then = day.select(np.minimum(steps + 1, steps[-1]))
    return share_out_of_limits(day.feeder.violation_pu(held_voltages(model, day, then, setpoint_mvar) + error_pu))


def without_unavoidable(share: Array, day: Conditions, model: PowerFlow) -> Array:
    """Each step's share of the time out of limits, but 0 where the model's optimum breaks the limits too."""
    (out,) = np.nonzero(share)
    excused = out[is_unavoidable(day.select(out), model, _ROUGH)]
    avoidable = share.copy()
    avoidable[excused] = 0.0
    return avoidable


def budget_use(daily: Sequence[float], budget: float | None) -> float:
    """The share of a budget that these days use beyond doubt: the lower end of their mean's confidence interval."""
    if budget is None or not daily:
        return 0.0
    mean = float(np.mean(daily))
    spread = max(float(np.std(daily)), _LEAST_DAILY_SPREAD * mean)
    return max(mean - _CONFIDENT_STDS * spread / len(daily) ** 0.5, 0.0) / budget


@dataclass(frozen=True)
class MeasuredScore:
    """Means over the steps whose outcome was measured. NaN if there was none."""

    loss_mw: float
    violation_pu: float
    failed_steps: int
    drawn_mw: float = 0.0  # by the loads, if the objective has that
    moves_per_day: float = 0.0
    share_out_of_limits: float | None = None  # while set points are held. It is only worked out if it has a budget
    moves_budget_use: float = 0.0  # as `budget_use` gives it, like the next
    time_budget_use: float = 0.0

    @property
    def objective_mw(self) -> float:
        return self.loss_mw + self.drawn_mw

    @property
    def figures(self) -> dict[str, float]:
        """By name, for files and logs. A share that was not worked out is left out, so that nobody reads it as 0."""
        unknown = ("share_out_of_limits", "time_budget_use") if self.share_out_of_limits is None else ()
        return {name: value for name, value in vars(self).items() if name not in unknown}

    @classmethod
    def of(
        cls,
        days: Iterable[list[Step]],
        feeder: Feeder,
        features: Features,
        judged: Callable[[list[Step]], tuple[Array, Array]] | None = None,
    ) -> Self:
        """One day's readings are held at a time. Where they say too little, a step's state and loss are `judged`."""

        def outcomes(steps: list[Step]) -> Outcomes:
            position = positions_of(steps)
            moves = None if position is None else feeder.steppers.moves(position, steps[0].before.position)
            return Outcomes(*(judged or as_measured)(steps), np.array([s.error is not None for s in steps]), moves)

        return cls.over(map(outcomes, days), feeder, features)

    @classmethod
    def over(
        cls, days: Iterable[Outcomes], feeder: Feeder, features: Features, exact: bool = False, unavoidable: float = 0.0
    ) -> Self:
        """If the outcomes are `exact`, as a simulation's are, one that is beyond belief is a failed step.

        The `unavoidable` share of the time out of limits does not count against its budget.
        """
        losses, violations, drawn, failed = [], [], [], 0
        moves, daily_moves, daily_shares = [], [], []
        for day in days:
            believed = np.asarray(features.plausible(day.readings).all(axis=1))
            losses += day.loss_mw[believed].tolist()
            state = feeder.metering.split(day.readings[believed])
            violations += feeder.violation_pu(state.vm_pu).tolist()
            drawn += feeder.drawn_mw(state.p_mw).tolist()
            failed += int(np.sum(day.failed | (exact & ~believed)))
            if day.moves is not None:
                moves += day.moves.tolist()
                daily_moves.append(STEPS_PER_DAY * float(day.moves.mean()))
            if day.share_out_of_limits is not None:
                daily_shares.append(float(day.share_out_of_limits.mean()))
        allowed_share = feeder.goal.share_out_of_limits
        return cls(
            loss_mw=float(np.mean(losses or np.nan)),
            violation_pu=float(np.mean(violations or np.nan)),
            failed_steps=failed,
            drawn_mw=float(np.mean(drawn or np.nan)),
            moves_per_day=STEPS_PER_DAY * float(np.mean(moves or 0)),
            share_out_of_limits=float(np.mean(daily_shares)) if daily_shares else None,
            moves_budget_use=budget_use(daily_moves, feeder.goal.moves_per_day),
            time_budget_use=budget_use(daily_shares, allowed_share and allowed_share + unavoidable),
        )

    @property
    def budget_use(self) -> float:
        """Above 1, a budget is broken."""
        return max(self.moves_budget_use, self.time_budget_use)

    @property
    def broken_budget(self) -> str | None:
        if self.budget_use <= 1:
            return None
        if self.moves_budget_use > 1:
            return f"{self.moves_per_day:.1f} moves a day, which is over the budget"
        return f"{self.share_out_of_limits:.2%} of the time out of limits, which is over the budget"

    def worse_than(
        self, other: Self, tolerance_pu: float, loss_share: float = 0.0, price_mw: float = 0.0
    ) -> str | None:
        """Why this score is the worse one, if it is.

        Failed steps decide first, then a broken budget, then a violation that differs by more than `tolerance_pu`,
        then an objective that is higher by more than `loss_share` of the loss, with each move at its price.
        """
        if not np.isfinite(self.loss_mw + other.loss_mw):
            return "no measurements to show that it is as good"
        if self.failed_steps != other.failed_steps:
            more = self.failed_steps > other.failed_steps
            return f"{self.failed_steps} failed steps against {other.failed_steps}" if more else None
        if self.broken_budget or other.broken_budget:
            return self.broken_budget if self.budget_use > other.budget_use else None
        if abs(self.violation_pu - other.violation_pu) > tolerance_pu:
            more = self.violation_pu > other.violation_pu
            return f"a violation of {self.violation_pu:.2e} against {other.violation_pu:.2e} p.u." if more else None
        wear_mw = price_mw * (self.moves_per_day - other.moves_per_day) / STEPS_PER_DAY
        if not self.objective_mw + wear_mw > other.objective_mw + loss_share * abs(other.loss_mw):
            return None
        moves = f", at {self.moves_per_day:.1f} against {other.moves_per_day:.1f} moves a day," if price_mw else ""
        what = "an energy" if self.drawn_mw else "a loss"
        return f"{what} of {self.objective_mw:.5g} against {other.objective_mw:.5g} MW{moves}"
