"""Scores from measurements alone, and when one counts as worse than another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.control.features import Features
from voltvar.control.loop import Step
from voltvar.grid import Feeder
from voltvar.runtime.types import Array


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
        loss_mw: Callable[[Array, Array], Array] = lambda p_mw, q_mvar: p_mw.sum(axis=1),
        exact_meters: bool = False,
    ) -> Self:
        """One day's readings are held at a time. With `exact_meters`, an outcome beyond belief is a failed step."""
        losses, violations, failed = [], [], 0
        for steps in days:
            outcomes = np.array([step.after.observation for step in steps])
            believed = np.asarray(features.plausible(outcomes).all(axis=1))
            p_mw, q_mvar, vm_pu = feeder.metering.split(outcomes[believed])
            losses += loss_mw(p_mw, q_mvar).tolist()
            violations += feeder.violation_pu(vm_pu).tolist()
            failed += int(np.sum(np.array([step.error is not None for step in steps]) | (exact_meters & ~believed)))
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
