"""Scores from measurements alone, and when one counts as worse than another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.features import Features
from voltvar.control.loop import Step
from voltvar.grid import Feeder
from voltvar.grid.metering import Metering
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array


def as_measured(steps: list[Step]) -> tuple[Array, Array]:
    """The readings after each step, and the loss that they add up to."""
    outcomes = np.array([step.after.observation for step in steps])
    with np.errstate(over="ignore", invalid="ignore"):  # a broken meter may read anything
        return outcomes, Metering.of(outcomes).split(outcomes).loss_mw


def positions_of(steps: Sequence[Step], when: str = "after") -> Array | None:
    return None if steps[0].after.position is None else np.array([getattr(step, when).position for step in steps])


class Outcomes(NamedTuple):
    """Of some steps, with a row for each."""

    readings: Array
    loss_mw: Array
    failed: Array
    moves: Array | None


@dataclass(frozen=True)
class MeasuredScore:
    """Means over the steps whose outcome was measured. NaN if there was none."""

    loss_mw: float
    violation_pu: float
    failed_steps: int
    drawn_mw: float = 0.0  # by the loads, if the objective has that
    moves_per_day: float = 0.0

    @property
    def objective_mw(self) -> float:
        return self.loss_mw + self.drawn_mw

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
    def over(cls, pieces: Iterable[Outcomes], feeder: Feeder, features: Features, exact: bool = False) -> Self:
        """If the outcomes are `exact`, as a simulation's are, one that is beyond belief is a failed step."""
        losses, violations, drawn, moves, failed = [], [], [], list[float](), 0
        for piece in pieces:
            believed = np.asarray(features.plausible(piece.readings).all(axis=1))
            losses += piece.loss_mw[believed].tolist()
            state = feeder.metering.split(piece.readings[believed])
            violations += feeder.violation_pu(state.vm_pu).tolist()
            drawn += feeder.drawn_mw(state.p_mw).tolist()
            moves += [] if piece.moves is None else piece.moves.tolist()
            failed += int(np.sum(piece.failed | (exact & ~believed)))
        loss, violation, load = (float(np.mean(each)) if losses else np.nan for each in (losses, violations, drawn))
        return cls(loss, violation, failed, load, STEPS_PER_DAY * float(np.mean(moves or [0])))

    def worse_than(
        self, other: Self, tolerance_pu: float, loss_share: float = 0.0, price_mw: float = 0.0
    ) -> str | None:
        """Why this score is the worse one, if it is.

        Failed steps decide first, then a violation that differs by more than `tolerance_pu`, then an
        objective that is higher by more than `loss_share` of the loss, with each move at its price.
        """
        if not np.isfinite(self.loss_mw + other.loss_mw):
            return "no measurements to show that it is as good"
        if self.failed_steps != other.failed_steps:
            more = self.failed_steps > other.failed_steps
            return f"{self.failed_steps} failed steps against {other.failed_steps}" if more else None
        if abs(self.violation_pu - other.violation_pu) > tolerance_pu:
            more = self.violation_pu > other.violation_pu
            return f"a violation of {self.violation_pu:.2e} against {other.violation_pu:.2e} p.u." if more else None
        wear_mw = price_mw * (self.moves_per_day - other.moves_per_day) / STEPS_PER_DAY
        if not self.objective_mw + wear_mw > other.objective_mw + loss_share * abs(other.loss_mw):
            return None
        moves = f", at {self.moves_per_day:.1f} against {other.moves_per_day:.1f} moves a day," if price_mw else ""
        what = "an energy" if self.drawn_mw else "a loss"
        return f"{what} of {self.objective_mw:.5g} against {other.objective_mw:.5g} MW{moves}"
