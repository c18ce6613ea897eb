"""What a controller gains over each alternative, in the terms of an operator."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from voltvar.evaluation.scoring import Trace
from voltvar.history.series import STEPS_PER_DAY
from voltvar.simulation.held import HOURS_PER_YEAR

_SHARE_DIGITS = 12  # so that equal counts of moments are equal, in whatever order they were added


@dataclass(frozen=True)
class Comparison:
    """Our controller against another, with the test days scaled to a year.

    Energy is over the steps that neither failed. `doubt_mwh` is half of the 95% interval that the
    spread between the days gives, and NaN for a single day. Violations and hours out of limits are
    of the time for which set points are held.
    """

    saved_mwh: float
    doubt_mwh: float
    saved_percent: float
    our_violation_pu: float
    their_violation_pu: float
    our_hours: float  # out of limits
    their_hours: float
    verdict: str

    @classmethod
    def of(cls, ours: Trace, theirs: Trace, tolerance_pu: float, allowed_share: float | None = None) -> Self:
        """Mean violations within `tolerance_pu` count as equal, and so do losses within the doubt.

        With an `allowed_share` of the time out of limits, that alone judges safety: two that keep it are equally safe,
        and otherwise the one that exceeds it less is safer.
        """
        both = ~(ours.failed | theirs.failed)
        saved_mw = np.where(both, theirs.objective_mw - ours.objective_mw, 0)
        daily_mw = saved_mw.reshape(-1, STEPS_PER_DAY).mean(axis=1)
        days = len(daily_mw)
        saved_mwh = HOURS_PER_YEAR * float(daily_mw.mean())
        doubt_mw = stdtrit(days - 1, 0.975) * daily_mw.std(ddof=1) / np.sqrt(days) if days > 1 else np.nan
        doubt_mwh = HOURS_PER_YEAR * float(doubt_mw)
        our_pu, their_pu = _violation_pu(ours, theirs), _violation_pu(theirs, ours)

        objective = "energy" if ours.saves_energy else "loss"
        amount = _three_ways(saved_mwh, np.nan_to_num(doubt_mwh), "less", "about the same", "more")
        if allowed_share is None:
            safety = _three_ways(their_pu - our_pu, tolerance_pu, "safer", "as safe", "less safe")
        else:
            lead = excess_share(theirs, allowed_share) - excess_share(ours, allowed_share)
            safety = _three_ways(lead, 0.0, "safer", "as safe", "less safe")
        return cls(
            saved_mwh=saved_mwh,
            doubt_mwh=doubt_mwh,
            saved_percent=100 * saved_mw.sum() / theirs.objective_mw[both].sum() if both.any() else np.nan,
            our_violation_pu=our_pu,
            their_violation_pu=their_pu,
            our_hours=HOURS_PER_YEAR * mean_share(ours),
            their_hours=HOURS_PER_YEAR * mean_share(theirs),
            verdict=f"{safety}, {amount} {objective}",
        )

    @property
    def removed_percent(self) -> float | None:
        """The share of their violation that we do not have. `None` if they have none."""
        return 100 * (1 - self.our_violation_pu / self.their_violation_pu) if self.their_violation_pu > 1e-9 else None

    @property
    def we_gain(self) -> bool:
        """Safety comes first: a loss that is bought with violations is no gain."""
        return self.verdict.startswith(("safer", "as safe, less"))


def excess_share(trace: Trace, allowed_share: float) -> float:
    """By how much its share of the time out of limits exceeds what is allowed. It is 0 for one that keeps it."""
    return round(max(mean_share(trace) - allowed_share, 0.0), _SHARE_DIGITS)


def mean_share(trace: Trace) -> float:
    return np.nan if trace.share_out_of_limits is None else float(trace.share_out_of_limits.mean())


def _violation_pu(trace: Trace, other: Trace) -> float:
    """The mean while set points are held. Where one of the two lacks that, both are judged at their decisions."""
    if trace.held_violation_pu is None or other.held_violation_pu is None:
        return float(trace.violation_pu.mean())
    return float(trace.held_violation_pu.mean())


def _three_ways(lead: float, tolerance: float, ahead: str, level: str, behind: str) -> str:
    return ahead if lead > tolerance else behind if lead < -tolerance else level
