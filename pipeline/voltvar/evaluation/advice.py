"""What a controller would have done on a log's days, and what that would have saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import t as student

from voltvar.control.loop import Controller
from voltvar.control.settings.settings import LocalSettings
from voltvar.estimation.instants import Instants
from voltvar.estimation.log_findings import MOST_MISFIT, errors
from voltvar.evaluation.advice_draws import STEP_HOURS, AtInstants, Case, Draw, DrawnTotals, Held, LoggedDays
from voltvar.evaluation.advice_rungs import RetunedControls, SampledOptimum, sampled_optimum
from voltvar.evaluation.load_response import EXPONENTS
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.logs.log import Log
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.held import is_unavoidable
from voltvar.simulation.setting import Setting

COVERAGE = 0.9
# A share of each saving, as the standard deviation of what the draws leave out: that a season's loads stray together.
_UNMODELLED = {"energy_mwh": 0.03, "violation_pu_hours": 0.1, "hours_out_of_limits": 0.1}
_DRAWS = 32
# Advice allows for at least these lasting errors, whatever the study assumes. Sensors of class 0.5 may each be off by
# half a percent, and those of one make and age may all be off the same way.
_LEAST_UNCERTAINTY = {"voltage_bias": 0.005, "shared_voltage_bias": 0.005, "power_bias": 0.015}
_LEAST_REACTIVE_SPREAD = 0.25
# The *cases* of a step are the log, the advice, and then the advice on loads of each of the `EXPONENTS`.
_LOGGED, _ADVISED = 0, 1
_PAIR, _ALL_ADVISED = slice(_ADVISED + 1), slice(_ADVISED, None)


@dataclass(frozen=True, eq=False)
class Alternatives:
    """The log (`today`), the retuned settings (`retuned`) and the advice (`central`), over all of the log's steps."""

    drawn_mwh: dict[str, Array]  # each draws × kinds of load: the model's, and then those of the `EXPONENTS`
    hours_out_of_limits: dict[str, float]  # at the log's instants, since local controls do not hold their set points
    logged_loss_mwh: float
    retuned_moves_per_day: float
    retuned_failed_steps: int  # at which they leave no power flow, or never come to rest
    optimum: SampledOptimum

    @property
    def energy_mwh(self) -> dict[str, float]:
        return {name: float(drawn[:, 0].mean()) for name, drawn in self.drawn_mwh.items()}

    def saving_interval_mwh(self, one: str, other: str) -> tuple[float, float]:
        """Of what the one saves against the other, for any kind of load."""
        return _interval(self.drawn_mwh[other] - self.drawn_mwh[one], _UNMODELLED["energy_mwh"])


@dataclass(frozen=True, eq=False)
class Advice:
    """For the log's usable steps. Where there is a pair, the first is of the log and the second of the advice.

    Figures are means over draws of the grid, the meters' errors and the demand, from what the log leaves open. The
    controller runs anew on each, since it would answer another grid with other set points. `controls` are those on the
    most probable one.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    controls: Array  # pair × steps × the set points and then the position
    objective_mw: Array  # pair × steps, like the next
    violation_pu: Array
    totals: dict[str, Array]  # each draws × cases
    hours_out: Array  # pair × buses
    failed_steps: int  # at which the advice leaves no power flow
    unavoidable_hours: float = 0.0  # for which the optimum is out of limits too. Only a budget of time needs them
    alternatives: Alternatives | None = None  # only with settings

    @classmethod
    def of(
        cls,
        setting: Setting,
        log: Log,
        grid: Posterior,
        new_controller: Callable[[], Controller],
        settings: LocalSettings | None = None,
    ) -> Self:
        days = LoggedDays.of(setting, log, grid, _DRAWS)
        advised = days.advised(grid, new_controller())
        tally = _Tally(days, RetunedControls(setting, settings) if settings else None)
        draws = days.draws(grid, new_controller, advised)
        for _ in progress(range(_DRAWS), "advise"):
            tally.add(next(draws))

        objective_mw, violation_pu, _ = tally.held.means[:, _PAIR]
        return cls(
            feeder=setting.feeder,
            times=log.times[days.steps],
            controls=np.stack([days.logged, advised]),
            objective_mw=objective_mw,
            violation_pu=violation_pu,
            totals=dict(zip(_UNMODELLED, tally.held.totals, strict=True)),
            hours_out=tally.hours_out,
            failed_steps=round(tally.failed_steps),
            unavoidable_hours=STEP_HOURS * tally.unavoidable_steps,
            alternatives=tally.alternatives(grid, advised) if settings else None,
        )

    def saving(self, name: str) -> tuple[float, list[float]]:
        """Of one of the `totals`, and its interval. The estimate is for the model's loads, the interval for any."""
        logged = self.totals[name][:, _LOGGED]
        low, high = _interval(logged[:, None] - self.totals[name][:, _ALL_ADVISED], _UNMODELLED[name])
        saved = logged - self.totals[name][:, _ADVISED]
        return float(saved.mean()), [low, min(high, float(logged.max()))]

    def left(self, name: str) -> tuple[float, list[float]]:
        """The same for what the advice leaves of a violation."""
        low, high = _interval(self.totals[name][:, _ALL_ADVISED], _UNMODELLED[name])
        return max(float(self.totals[name][:, _ADVISED].mean()), 0.0), [max(low, 0.0), max(high, 0.0)]

    @property
    def broken_budgets(self) -> list[str]:
        """Each budget that the advice is expected to break, as a clause."""
        goal, broken = self.feeder.goal, []
        _, moves_per_day = self.moves_per_day
        if moves_per_day > goal.moves_per_day:
            broken.append(
                f"it makes {moves_per_day:.1f} moves a day, and `grid.moves_per_day` allows {goal.moves_per_day:g}"
            )
        hours, _ = self.left("hours_out_of_limits")
        share = (hours - self.unavoidable_hours) / (STEP_HOURS * len(self.times))
        if goal.share_out_of_limits is not None and share > goal.share_out_of_limits:
            broken.append(
                f"it is out of limits for {share:.2%} of the time in which that can be avoided, and "
                f"`grid.share_out_of_limits` allows {goal.share_out_of_limits:.2%}"
            )
        return broken

    @property
    def moves_per_day(self) -> list[float]:
        _, positions = np.split(self.controls, [self.feeder.n_devices], axis=-1)
        first = positions[0, 0]
        return [STEPS_PER_DAY * float(self.feeder.steppers.moves(each, first).mean()) for each in positions]


def allowing_for_lasting_errors(setting: Setting) -> Setting:
    """With the uncertainty that advice is calibrated under: the study's own, where that is not less than usual."""
    stated = setting.params.uncertainty
    wider = {name: max(getattr(stated, name), least) for name, least in _LEAST_UNCERTAINTY.items()}
    wider["strays.reactive_spread"] = max(stated.strays.reactive_spread, _LEAST_REACTIVE_SPREAD)
    return replace(setting, params=setting.params.changed({"uncertainty": stated.changed(wider)}))


def unsupported(setting: Setting, log: Log, grid: Posterior) -> str | None:
    """Why the log supports no figure for a saving, if so."""
    if log.usable.sum() < STEPS_PER_DAY:
        return f"the log has {log.usable.sum()} steps with their readings and set points, which is less than a day"
    if not log.has_supply.all():
        return "the log lacks the substation's P or Q, so the load that the saving depends on is unknown"
    if absent := log.absent_controls:
        return (
            f"the log does not say what {listed(absent)} did, so there is nothing to compare the advice with. Add a "
            "column for each, or take it out of `grid.devices`, `grid.taps` or `grid.banks` in params.yaml"
        )
    if not (misfit := errors(setting, log, grid)["misfit"]) <= MOST_MISFIT:
        return f"the readings lie {misfit:.1f} times further from the calibrated model than their noise explains"
    return None


class _Tally:
    """Gathers the outcomes of the draws."""

    def __init__(self, days: LoggedDays, retuned: RetunedControls | None) -> None:
        self._days, self._retuned = days, retuned
        self.held = DrawnTotals(days)  # the quantities of `_UNMODELLED` × cases
        self._at_instants = DrawnTotals(days)  # those of `AtInstants` × cases, and then the settings' cases
        self.hours_out = np.zeros((2, days.instants.setting.feeder.n_buses))
        self.failed_steps = self.unavoidable_steps = self._retuned_failed_steps = self._retuned_moves = 0.0

    def add(self, draw: Draw) -> None:
        now, model = draw.now, draw.model
        logged = Case(*Instants.under(now, self._days.logged[draw.rows]))
        logged_pu = logged.solved(model).vm_pu
        cases = [logged, *Case(*Instants.under(now, draw.advised)).on_each_kind_of_load(model, logged_pu)]
        at_instants = np.stack([case.at_instants(model) for case in cases], axis=1)
        objective_mw = AtInstants(*at_instants).objective_mw
        held = Held.stacked([case.held(model, self._days.steps[draw.rows]) for case in cases])
        objective_mw[np.isnan(held.violation_pu)] = np.nan  # a failed moment fails its step

        is_solved = np.isfinite(objective_mw)
        counted = np.asarray(is_solved.all(axis=0))
        self.held.add(draw.rows, counted, np.stack([objective_mw, held.violation_pu, held.share_out_of_limits]))
        self.hours_out += STEP_HOURS * draw.weight * held.steps_out[_PAIR]
        self.failed_steps += draw.weight * np.sum(is_solved[_LOGGED] & ~is_solved[_ADVISED])
        if now.feeder.goal.share_out_of_limits is not None:
            violates = np.flatnonzero(held.share_out_of_limits[_ADVISED] > 0)
            self.unavoidable_steps += draw.weight * is_unavoidable(now.select(violates), model, tolerance=0.03).sum()
        if self._retuned:
            retuned = self._retuned_outcomes(self._retuned, draw, logged_pu, counted)
            retuned = np.where(np.isnan(retuned), at_instants[:, [_LOGGED]], retuned)  # a failed step saves nothing
            self._at_instants.add(draw.rows, counted, np.hstack([at_instants, retuned]))

    def _retuned_outcomes(self, controls: RetunedControls, draw: Draw, logged_pu: Array, counted: Array) -> Array:
        rest, moves = controls.played(draw.grid, draw.now, draw.model, draw.days)
        at_rest = Case(draw.now.at(rest.position if draw.now.feeder.steppers else None), rest.setpoint_mvar)
        cases = at_rest.on_each_kind_of_load(draw.model, logged_pu)
        outcomes = np.stack([case.at_instants(draw.model) for case in cases], axis=1)
        fails = rest.hunts | np.isnan(AtInstants(*outcomes).objective_mw[0])
        self._retuned_failed_steps += draw.weight * np.sum(fails & counted)
        self._retuned_moves += draw.weight * moves.sum()
        return outcomes

    def alternatives(self, grid: Posterior, advised: Array) -> Alternatives:
        totals = AtInstants(*self._at_instants.totals)
        n_cases = 2 + len(EXPONENTS)
        cases = {"today": slice(_ADVISED), "central": slice(_ADVISED, n_cases), "retuned": slice(n_cases, None)}
        return Alternatives(
            drawn_mwh={name: totals.objective_mw[:, own] for name, own in cases.items()},
            hours_out_of_limits={
                name: max(float(totals.is_out_of_limits[:, own][:, 0].mean()), 0.0) for name, own in cases.items()
            },
            logged_loss_mwh=float(totals.loss_mw[:, _LOGGED].mean()),
            retuned_moves_per_day=float(STEPS_PER_DAY * self._retuned_moves / len(self._days.steps)),
            retuned_failed_steps=round(self._retuned_failed_steps),
            optimum=sampled_optimum(self._days.instants, grid, self._days.by_hidden, advised),
        )


def _interval(drawn: Array, unmodelled_share: float) -> tuple[float, float]:
    """One that holds the interval of each column of draws.

    A violation grows ever faster with an error of the meters, so its draws are skewed. Their own quantiles count too.
    """
    mean = drawn.mean(axis=0)
    std = np.hypot(drawn.std(axis=0, ddof=1), unmodelled_share * mean)
    tail = (1 - COVERAGE) / 2
    half = student.ppf(1 - tail, len(drawn) - 1) * std
    ends = np.vstack([mean - half, mean + half, np.quantile(drawn, [tail, 1 - tail], axis=0)])
    return float(ends.min()), float(ends.max())
