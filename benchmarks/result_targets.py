"""The targets of the published results, and whether the rows of a sweep meet them.

A missed target is reported and published all the same, since the docs are to say where the controller loses.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from result_tables import ALLOWED_SHARE, CIRCUITS, FEEDERS


@dataclass(frozen=True)
class Target(ABC):
    """The scores that a method is to reach on one scenario and feeder, as means over the seeds."""

    scenario: str
    feeder: str
    method: str
    reference: ClassVar[str]  # The method that it is measured against.

    @abstractmethod
    def limits(self, reference: pd.Series) -> dict[str, float]:
        """The highest value that each score may have, given the scores of the reference."""


@dataclass(frozen=True)
class NearOptimum(Target):
    """The method comes within a gap of the optimum, and violates the voltage limits hardly more than it does."""

    gap_percent: float
    extra_violation_pu: float
    reference = "optimum"

    def limits(self, reference: pd.Series) -> dict[str, float]:
        return {"gap_percent": self.gap_percent, "violation_pu": reference.violation_pu + self.extra_violation_pu}


@dataclass(frozen=True)
class KeepsBudget(Target):
    """The method is out of limits for at most this share of the time longer than the optimum."""

    share: float = ALLOWED_SHARE
    reference = "optimum"

    def limits(self, reference: pd.Series) -> dict[str, float]:
        return {"share_out_of_limits": reference.share_out_of_limits + self.share}


@dataclass(frozen=True)
class BeatsRetuning(Target):
    """The method loses no more than the retuned local controls."""

    reference = "tuned_settings"

    def limits(self, reference: pd.Series) -> dict[str, float]:
        return {"gap_percent": reference.gap_percent}


_MOVING = (*(("utility", feeder) for feeder in (*FEEDERS, *CIRCUITS)), ("utility+switched", "case33bw"))
TARGETS: tuple[Target, ...] = (
    *(NearOptimum("ideal", feeder, "alsac", gap_percent=0.05, extra_violation_pu=1e-6) for feeder in FEEDERS),
    *(NearOptimum("ideal", feeder, "alsac_actor_only", gap_percent=0.3, extra_violation_pu=5e-5) for feeder in FEEDERS),
    *(NearOptimum("ideal", feeder, "alsac_online", gap_percent=0.3, extra_violation_pu=3e-5) for feeder in FEEDERS),
    *(NearOptimum("ideal", feeder, "alsac_local", gap_percent=1, extra_violation_pu=1e-5) for feeder in FEEDERS),
    NearOptimum("ideal", "case33bw", "alsac_paper_gamma", gap_percent=1, extra_violation_pu=1e-5),
    NearOptimum("field", "case33bw", "alsac", gap_percent=1, extra_violation_pu=1e-5),
    NearOptimum("field", "case69", "alsac", gap_percent=4, extra_violation_pu=2e-5),
    NearOptimum("field", "case118zh", "alsac", gap_percent=2.5, extra_violation_pu=5e-5),
    *(kind(scenario, feeder, "alsac") for scenario, feeder in _MOVING for kind in (KeepsBudget, BeatsRetuning)),
)


def verdict(target: Target, results: pd.DataFrame) -> str:
    """Whether the target is met or missed, and why it is missed. A failed step of any method there is a miss."""
    rows = results[(results.scenario == target.scenario) & (results.feeder == target.feeder)]
    means = rows.groupby("method").mean(numeric_only=True)
    if absent := [method for method in (target.method, target.reference) if method not in means.index]:
        return f"not run (no rows of {' or '.join(absent)})"

    scores = means.loc[target.method]
    limits = target.limits(means.loc[target.reference])
    misses = [
        f"{name} is {scores[name]:.3g} and may be {limit:.3g}"
        for name, limit in limits.items()
        if not scores[name] <= limit  # A score that is NaN misses too.
    ]
    misses += [f"{method} has failed steps" for method in means.index[means.failed_steps > 0]]
    return f"missed ({'; '.join(misses)})" if misses else "met"


def target_report(results: pd.DataFrame) -> str:
    """A line for each target, with its verdict."""
    return "\n".join(
        f"{each.scenario} {each.feeder} {each.method} against {each.reference}: {verdict(each, results)}"
        for each in TARGETS
    )
