"""Which of the journal's days are compared, and their daily means."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Literal, NamedTuple, get_args

import numpy as np

from voltvar.live.verification.days import Day
from voltvar.live.verification.metered import Figures, mean_of_known
from voltvar.runtime.types import Array

Omission = Literal["shadow", "too_little_data", "partly_off", "unmatched"]
LEAST_DATA_SHARE = 0.8  # of a day's quarter-hours
_MOST_OTHER_SHARE = 0.1  # of a day, that may be of another kind than the rest
_MATCHING_DAYS = 7


class Trial(NamedTuple):
    on: list[date]
    off: list[date]
    left_out: dict[Omission, list[date]]


def trial_of(days: Mapping[date, Day]) -> Trial:
    """An on day stays in even if voltvar stood by. It does so on hard days, and leaving those out would flatter it.

    A day needs one of the other kind within a week, which leaves out the months before and after a trial.
    """
    kinds = {when: _kind(day) for when, day in days.items()}
    unmatched = [when for when in kinds if kinds[when] in ("on", "off") and not _is_matched(when, kinds)]
    kinds |= dict.fromkeys(unmatched, "unmatched")

    def of_kind(kind: str) -> list[date]:
        return [when for when in kinds if kinds[when] == kind]

    return Trial(of_kind("on"), of_kind("off"), {omission: of_kind(omission) for omission in get_args(Omission)})


def daily_means(days: Sequence[Day]) -> Figures:
    """A day's figure is corrected for the time of day of the quarter-hours that it lacks."""
    quarters = Figures(*np.stack([day.quarters for day in days], axis=1))  # each as days × quarter-hours
    return Figures(
        power_mw=_shifted_means(quarters.power_mw),
        generation_mw=_scaled_means(quarters.generation_mw),
        vm_pu=_shifted_means(quarters.vm_pu),
        out_of_limits=mean_of_known(quarters.out_of_limits, axis=1),
    )


def _shifted_means(quarters: Array) -> Array:
    """A missing quarter-hour is taken to lie as far from the usual for its time as the rest of its day does."""
    usual = mean_of_known(quarters)
    return mean_of_known(quarters - usual, axis=1) + mean_of_known(usual)


def _scaled_means(quarters: Array) -> Array:
    """Clouds take a share of the sun, so a missing quarter-hour has the same share of the usual as its day."""
    usual = mean_of_known(quarters)
    usual_when_known = np.where(np.isnan(quarters), 0.0, usual).sum(axis=1)
    share = np.nansum(quarters, axis=1) / np.where(usual_when_known, usual_when_known, 1.0)
    return share * mean_of_known(usual)


def _kind(day: Day) -> str:
    if day.share("shadow") > _MOST_OTHER_SHARE:
        return "shadow"
    if np.isfinite(day.quarters).all(axis=0).mean() < LEAST_DATA_SHARE:
        return "too_little_data"
    if day.share("off") <= _MOST_OTHER_SHARE:
        return "on"
    return "off" if day.share("off") >= 1 - _MOST_OTHER_SHARE else "partly_off"


def _is_matched(when: date, kinds: Mapping[date, str]) -> bool:
    nearby = {kinds.get(when + timedelta(days=offset)) for offset in range(-_MATCHING_DAYS, _MATCHING_DAYS + 1)}
    return {"on", "off"} <= nearby
