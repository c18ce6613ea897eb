"""What a trial has measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
from scipy import stats

from voltvar.grid import Feeder
from voltvar.live.verification.days import Day, Days
from voltvar.live.verification.regression import CONFIDENCE, Estimate, Regression
from voltvar.live.verification.trial import Omission, daily_means, trial_of
from voltvar.runtime.types import Array
from voltvar.simulation.held import HOURS_PER_YEAR

Verdict = Literal["too_few_days", "confounded", "includes_zero", "saving", "increase"]
LEAST_DAYS = 5  # of each kind. The regression has six coefficients, which leaves four days to show the scatter
POWER = 0.8  # the chance with which a trial of the advised length shows the expected saving
_DAY_S = 86_400


@dataclass(frozen=True)
class Side:
    """Plain means over the on days, or over the off days."""

    days: int
    power_mw: float
    vm_pu: float
    share_out_of_limits: float
    moves_per_day: float
    share_in_control: float


@dataclass(frozen=True)
class Findings:
    """All of it is measured. What the days cannot tell is `None`."""

    verdict: Verdict
    quantity: Literal["loss", "energy"]
    methods: list[str]
    first_day: date | None
    last_day: date | None
    on: Side | None
    off: Side | None
    left_out: dict[Omission, list[date]]
    mostly_not_in_control: list[date]  # they are among the on days
    saving_mw: Estimate | None = None
    standard_error_mw: float | None = None
    saving_percent: Estimate | None = None
    saving_mwh_per_year: Estimate | None = None
    voltage_change_percent: Estimate | None = None
    cvr_factor: Estimate | None = None

    def days_to_show(self, saving_mw: float) -> int | None:
        """How many days in all would probably give a saving of this size an interval above zero."""
        if not (self.on and self.off and self.standard_error_mw and saving_mw > 0):
            return None
        standard_errors = stats.norm.ppf((1 + CONFIDENCE) / 2) + stats.norm.ppf(POWER)
        days = (self.on.days + self.off.days) * (standard_errors * self.standard_error_mw / saving_mw) ** 2
        return max(math.ceil(days), 2 * LEAST_DAYS)


def findings_of(days: Days, feeder: Feeder) -> Findings:
    trial, by_date = trial_of(days.by_date), days.by_date
    compared = sorted([*trial.on, *trial.off])
    plain = Findings(
        verdict="too_few_days",
        quantity="loss" if days.is_of_loss else "energy",
        methods=days.methods,
        first_day=min(compared, default=None),
        last_day=max(compared, default=None),
        on=_side([by_date[when] for when in trial.on]),
        off=_side([by_date[when] for when in trial.off]),
        left_out=trial.left_out,
        mostly_not_in_control=[when for when in trial.on if by_date[when].share("in control") < 0.5],
    )
    if min(len(trial.on), len(trial.off)) < LEAST_DAYS:
        return plain

    daily = daily_means([by_date[when] for when in compared])
    ordinals = np.array([when.toordinal() for when in compared])
    is_on = np.isin(ordinals, [when.toordinal() for when in trial.on])
    regression = Regression(ordinals, is_on, daily.generation_mw)
    if not regression.is_determined:
        return replace(plain, verdict="confounded")
    power, voltage = regression.effect(daily.power_mw), regression.effect(daily.vm_pu)
    saving_mw = _times(power.change, -1)
    power_percent = _in_percent(power.change, daily.power_mw, is_on)
    voltage_percent = _in_percent(voltage.change, daily.vm_pu, is_on)
    return replace(
        plain,
        verdict="includes_zero" if saving_mw.includes_zero else "saving" if saving_mw.value > 0 else "increase",
        saving_mw=saving_mw,
        standard_error_mw=power.standard_error,
        saving_percent=power_percent and _times(power_percent, -1),
        saving_mwh_per_year=_times(saving_mw, HOURS_PER_YEAR),
        voltage_change_percent=voltage_percent,
        cvr_factor=_cvr_factor(power_percent, voltage_percent) if feeder.saves_energy else None,
    )


def _side(days: Sequence[Day]) -> Side | None:
    if not days:
        return None
    daily = daily_means(days)
    return Side(
        days=len(days),
        power_mw=float(daily.power_mw.mean()),
        vm_pu=float(daily.vm_pu.mean()),
        share_out_of_limits=float(daily.out_of_limits.mean()),
        moves_per_day=float(_DAY_S * sum(day.moves for day in days) / sum(day.observed_s for day in days)),
        share_in_control=float(np.mean([day.share("in control") for day in days])),
    )


def _times(estimate: Estimate, factor: float) -> Estimate:
    return Estimate(factor * estimate.value, *sorted([factor * estimate.low, factor * estimate.high]))


def _in_percent(change: Estimate, daily: Array, is_on: Array) -> Estimate | None:
    """Of the mean that the same days would have had if all were off. Unmetered PV can take that below zero."""
    all_off = daily.mean() - is_on.mean() * np.array(change)
    return Estimate(*(100 * np.array(change) / all_off).tolist()) if (all_off > 0).all() else None


def _cvr_factor(energy_percent: Estimate | None, voltage_percent: Estimate | None) -> Estimate | None:
    """The one change over the other, if the voltage has clearly fallen. Its interval spans the ends of both."""
    if energy_percent is None or voltage_percent is None or voltage_percent.high >= 0:
        return None
    ratios = np.divide.outer(energy_percent, voltage_percent)
    return Estimate(energy_percent.value / voltage_percent.value, float(ratios.min()), float(ratios.max()))
