"""Scores from measurements alone, and when one counts as worse than another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.control.features import Features
from voltvar.control.loop import Step
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array
from voltvar.simulation.demand import Conditions, Demand


def as_measured(steps: list[Step]) -> tuple[Array, Array]:
    outcomes = np.array([step.after.observation for step in steps])
    with np.errstate(over="ignore", invalid="ignore"):  # a broken meter may read anything
        return outcomes, Metering.of(outcomes).split(outcomes).loss_mw


def as_simulated(feeder: Feeder, model: PowerFlow, demand: Demand, steps: list[Step]) -> tuple[Array, Array]:
    """In a simulation of our own, what the meters do not show is known all the same."""
    conditions = Conditions.of(feeder, demand, np.array([step.step for step in steps]))
    solution = conditions.solve(model, np.array([step.after.setpoint_mvar for step in steps]))
    return feeder.metering.read(solution), solution.loss_mw


@dataclass(frozen=True)
class MeasuredScore:
    """Means over the steps whose outcome was measured. NaN if there was none."""

    loss_mw: float
    violation_pu: float
    failed_steps: int

    @classmethod
    def of(
        cls,
        days: Iterable[list[Step]],
        feeder: Feeder,
        features: Features,
        judged: Callable[[list[Step]], tuple[Array, Array]] | None = None,
        exact: bool = False,
    ) -> Self:
        """One day's readings are held at a time. Where they say too little, each step's state and loss are `judged`.

        If those are `exact`, an outcome beyond belief is a failed step.
        """
        losses, violations, failed = [], [], 0
        for steps in days:
            outcomes, loss_mw = (judged or as_measured)(steps)
            believed = np.asarray(features.plausible(outcomes).all(axis=1))
            losses += loss_mw[believed].tolist()
            violations += feeder.violation_pu(feeder.metering.split(outcomes[believed]).vm_pu).tolist()
            failed += int(np.sum(np.array([step.error is not None for step in steps]) | (exact & ~believed)))
        means = (np.mean(losses), np.mean(violations)) if losses else (np.nan, np.nan)
        return cls(float(means[0]), float(means[1]), failed)

    def worse_than(self, other: Self, tolerance_pu: float, loss_share: float = 0.0) -> str | None:
        """Why this score is the worse one, if it is.

        Failed steps decide first, then a violation that differs by more than `tolerance_pu`, then a loss
        that is higher by more than `loss_share`.
        """
        if not np.isfinite(self.loss_mw + other.loss_mw):
            return "no measurements to show that it is as good"
        if self.failed_steps != other.failed_steps:
            more = self.failed_steps > other.failed_steps
            return f"{self.failed_steps} failed steps against {other.failed_steps}" if more else None
        if abs(self.violation_pu - other.violation_pu) > tolerance_pu:
            more = self.violation_pu > other.violation_pu
            return f"a violation of {self.violation_pu:.2e} against {other.violation_pu:.2e} p.u." if more else None
        more = self.loss_mw > other.loss_mw + loss_share * abs(other.loss_mw)
        return f"a loss of {self.loss_mw:.5g} against {other.loss_mw:.5g} MW" if more else None
