"""What a controller would have done on a log's days, and what that would have saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.stats import t as student

from voltvar.control.loop import Controller, ControlLoop
from voltvar.estimation.instants import Instants
from voltvar.estimation.log_findings import MOST_MISFIT, errors
from voltvar.estimation.logged import instants_of
from voltvar.evaluation.load_response import EXPONENTS, responding
from voltvar.files.text import listed
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.readers.logs.log import Log
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import Posterior
from voltvar.simulation.held import held_voltages, is_followed, is_unavoidable, share_out_of_limits
from voltvar.simulation.meters import ShiftedPlant, behind_meters
from voltvar.simulation.setting import Setting

STEP_HOURS, COVERAGE = 24 / STEPS_PER_DAY, 0.9
# A share of each saving, as the standard deviation of what the draws leave out: that a season's loads stray together.
_UNMODELLED = {"energy_mwh": 0.03, "violation_pu_hours": 0.1, "hours_out_of_limits": 0.1}
_DRAWS, _DRAWN_ROWS = 32, 900
# Advice allows for at least these lasting errors, whatever the study assumes. Sensors of class 0.5 may each be off by
# half a percent, and those of one make and age may all be off the same way.
_LEAST_UNCERTAINTY = {"voltage_bias": 0.005, "shared_voltage_bias": 0.005, "power_bias": 0.015}
_LEAST_REACTIVE_SPREAD = 0.25
# The *cases* of a step are the log, the advice, and then the advice on loads of each of the `EXPONENTS`.
_LOGGED, _ADVISED = 0, 1
_PAIR, _ALL_ADVISED = slice(_ADVISED + 1), slice(_ADVISED, None)


class _Outcomes(NamedTuple):
    """Of some steps. All but the objective are of the time for which the controls are held."""

    objective_mw: Array  # cases × steps, like the next two. It is NaN where a power flow fails
    violation_pu: Array
    share_out_of_limits: Array
    steps_out: Array  # cases × buses

    @property
    def by_step(self) -> Array:
        """The first three, in the order of `_UNMODELLED`."""
        return np.stack([self.objective_mw, self.violation_pu, self.share_out_of_limits])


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

    @classmethod
    def of(cls, setting: Setting, log: Log, grid: Posterior, new_controller: Callable[[], Controller]) -> Self:
        feeder, usable = setting.feeder, np.flatnonzero(log.usable)
        instants, rng = instants_of(setting, log).select(usable), np.random.default_rng(0)
        by_hidden = np.nan_to_num(instants.by_hidden(grid))
        days = np.split(np.arange(len(usable)), np.flatnonzero(np.diff(usable // STEPS_PER_DAY)) + 1)
        logged, controller, hours = instants.controls[0], new_controller(), hour_of(usable)
        advised = logged.copy()
        for rows in days:
            hidden = (some := instants.select(rows)).explained(grid, by_hidden)
            advised[rows] = _played(some, grid, hidden, controller, hours[rows], advised[max(rows[0] - 1, 0)])

        stride = int(np.clip(len(usable) // _DRAWN_ROWS, 1, _DRAWS // 4))  # a draw has one in so many days
        sums = np.zeros((len(_UNMODELLED), 2 + len(EXPONENTS), len(usable)))
        counts, hours_out = np.zeros(len(usable)), np.zeros((2, feeder.n_buses))
        draws, failed, unavoidable = [], 0, 0
        for number in progress(range(_DRAWS), "advise"):
            drawn, controller, parts = grid.drawn(rng), new_controller(), []
            for rows in days[number % stride :: stride]:
                hidden = (some := instants.select(rows)).explained(drawn, by_hidden, rng=rng)
                own = _played(some, drawn, hidden, controller, hours[rows], advised[max(rows[0] - 1, 0)])
                now, model = some.conditions(drawn, hidden), some.model(drawn)
                parts.append(_outcomes(now, model, logged[rows], own, usable[rows]))
                if feeder.goal.share_out_of_limits is not None:
                    violates = np.flatnonzero(parts[-1].share_out_of_limits[_ADVISED] > 0)
                    unavoidable += stride * int(is_unavoidable(now.select(violates), model, tolerance=0.03).sum())
            rows, found = np.concatenate(days[number % stride :: stride]), np.dstack([each.by_step for each in parts])
            draws_of_these_days = len(range(number % stride, _DRAWS, stride))
            hours_out += STEP_HOURS * sum(each.steps_out[_PAIR] for each in parts) / draws_of_these_days
            objective_mw, *_ = found
            solved = np.isfinite(objective_mw).all(axis=0)
            failed += stride * np.sum(np.isfinite(objective_mw[_LOGGED]) & ~np.isfinite(objective_mw[_ADVISED]))
            sums[..., rows[solved]] += found[..., solved]
            counts[rows[solved]] += 1
            draws.append((rows[solved], found[..., solved].sum(axis=2)))
        means = sums / counts.clip(1)
        apart = np.stack([own - means[..., rows].sum(axis=2) for rows, own in draws], axis=1)
        totals = means.sum(axis=2)[:, None] + stride * np.sqrt(_DRAWS / (_DRAWS - stride)) * apart
        objective_mw, violation_pu, _ = means[:, _PAIR]
        return cls(
            feeder=feeder,
            times=log.times[usable],
            controls=np.stack([logged, advised]),
            objective_mw=objective_mw,
            violation_pu=violation_pu,
            totals=dict(zip(_UNMODELLED, STEP_HOURS * totals, strict=True)),
            hours_out=hours_out,
            failed_steps=round(failed / _DRAWS),
            unavoidable_hours=STEP_HOURS * unavoidable / _DRAWS,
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
        _, positions = _split_controls(self.feeder, self.controls)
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


def _played(day: Instants, grid: Posterior, hidden: Array, controller: Controller, hours: Array, start: Array) -> Array:
    """In closed loop on that grid, whose readings are shifted to be the log's under the log's controls."""
    feeder, now = day.setting.feeder, day.conditions(grid, hidden)
    error = np.full((len(day), feeder.places.size), np.nan)  # what the log does not have is not read
    error[:, feeder.places.controls] = 0.0
    error[:, day.places] = day.read - day.predicted(grid, hidden) / grid.meter_factors(day.places)
    plant = SimulatedPlant(feeder, day.model(grid), RecordedDemand(now.p_mw, now.q_mvar, now.source, now.device_p_mw))
    loop = ControlLoop(feeder, behind_meters(ShiftedPlant(plant, error), feeder, None))
    loop.restore(*_split_controls(feeder, start))
    ends = (loop.step(controller, row, hour).after for row, hour in enumerate(hours))
    return np.array([np.append(end.setpoint_mvar, [] if end.position is None else end.position) for end in ends])


def _split_controls(feeder: Feeder, controls: Array) -> list[Array]:
    """The set points, and the positions."""
    return np.split(controls, [feeder.n_devices], axis=-1)


def _outcomes(now: Conditions, model: PowerFlow, logged: Array, advised: Array, steps: Array) -> _Outcomes:
    """Of each case, from the logged and the advised controls."""
    as_logged, as_advised = Instants.under(now, logged), Instants.under(now, advised)
    logged_pu, advised_pu = (start.solve(model, told_mvar).vm_pu for start, told_mvar in (as_logged, as_advised))
    start, advised_mvar = as_advised
    on_other_loads = [(responding(start, exponent, logged_pu, advised_pu), advised_mvar) for exponent in EXPONENTS]

    following, cases = np.arange(len(steps)) + is_followed(steps), []
    for start, setpoint_mvar in [as_logged, as_advised, *on_other_loads]:
        objective_mw = start.objective_mw(start.solve(model, setpoint_mvar)) + start.curtailed_mw(setpoint_mvar)
        excursion_pu = now.feeder.excursion_pu(held_voltages(model, start, start.select(following), setpoint_mvar))
        violation_pu = excursion_pu.sum(axis=-1)
        objective_mw[np.isnan(violation_pu).any(axis=0)] = np.nan  # a failed moment fails its step
        steps_out = share_out_of_limits(excursion_pu).sum(axis=0)
        cases.append(_Outcomes(objective_mw, violation_pu.mean(axis=0), share_out_of_limits(violation_pu), steps_out))
    return _Outcomes(*map(np.stack, zip(*cases, strict=True)))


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
