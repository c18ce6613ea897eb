"""What a controller gains over each alternative, in the terms of an operator."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from voltvar.evaluation.scoring import VIOLATING_PU, Trace
from voltvar.history.series import STEPS_PER_DAY

HOURS_PER_YEAR = 8760


@dataclass(frozen=True)
class Comparison:
    """Our controller against another, with the test days scaled to a year.

    Energy is over the steps that neither failed. `doubt_mwh` is half of the 95% interval that the
    spread between the days gives, and NaN for a single day.
    """

    saved_mwh: float
    doubt_mwh: float
    saved_percent: float
    our_violation_pu: float
    their_violation_pu: float
    our_hours: float  # with a violation
    their_hours: float
    verdict: str

    @classmethod
    def of(cls, ours: Trace, theirs: Trace, tolerance_pu: float) -> Self:
        """Mean violations within `tolerance_pu` count as equal, and so do losses within the doubt."""
        both = ~(ours.failed | theirs.failed)
        saved_mw = np.where(both, theirs.objective_mw - ours.objective_mw, 0).reshape(-1, STEPS_PER_DAY).mean(axis=1)
        days, saved_mwh = len(saved_mw), HOURS_PER_YEAR * float(saved_mw.mean())
        doubt_mw = stdtrit(days - 1, 0.975) * saved_mw.std(ddof=1) / np.sqrt(days) if days > 1 else np.nan
        doubt_mwh, violations_pu = HOURS_PER_YEAR * float(doubt_mw), [t.violation_pu.mean() for t in (ours, theirs)]
        words = (f"{way} {'energy' if ours.saves_energy else 'loss'}" for way in ("less", "about the same", "more"))
        loss = _three_ways(saved_mwh, np.nan_to_num(doubt_mwh), *words)
        safety = _three_ways(violations_pu[1] - violations_pu[0], tolerance_pu, "safer", "as safe", "less safe")
        hours = [HOURS_PER_YEAR * float(np.mean(trace.violation_pu > VIOLATING_PU)) for trace in (ours, theirs)]
        saved_percent = 100 * STEPS_PER_DAY * saved_mw.sum() / theirs.objective_mw[both].sum() if both.any() else np.nan
        our_pu, their_pu = map(float, violations_pu)
        return cls(saved_mwh, doubt_mwh, saved_percent, our_pu, their_pu, hours[0], hours[1], f"{safety}, {loss}")

    @property
    def removed_percent(self) -> float | None:
        """The share of their violation that we do not have. `None` if they have none."""
        return 100 * (1 - self.our_violation_pu / self.their_violation_pu) if self.their_violation_pu > 1e-9 else None

    @property
    def we_gain(self) -> bool:
        """Safety comes first: a loss that is bought with violations is no gain."""
        return self.verdict.startswith(("safer", "as safe, less"))


def _three_ways(lead: float, tolerance: float, ahead: str, level: str, behind: str) -> str:
    return ahead if lead > tolerance else behind if lead < -tolerance else level
