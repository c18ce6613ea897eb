"""What a controller would have done on a log's days, and what that would have saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import t as student

from voltvar.control.loop import Controller, ControlLoop
from voltvar.estimation.instants import Instants
from voltvar.estimation.log_findings import MOST_MISFIT, errors
from voltvar.estimation.logged import instants_of
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.readers.logs.log import Log
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import Posterior
from voltvar.simulation.held import held_voltages, is_followed, share_out_of_limits
from voltvar.simulation.meters import ShiftedPlant, behind_meters
from voltvar.simulation.setting import Setting

STEP_HOURS, COVERAGE = 24 / STEPS_PER_DAY, 0.9
# A share of each saving, as the standard deviation of what the draws leave out: that a season's loads stray together.
_UNMODELLED = {"energy_mwh": 0.03, "violation_pu_hours": 0.1, "hours_out_of_limits": 0.1}
_DRAWS, _DRAWN_ROWS = 32, 900


@dataclass(frozen=True, eq=False)
class Advice:
    """For the log's usable steps. Where there is a pair, the first is of the log and the second of the advice.

    Figures are means over draws of the grid and the demand, from what the log leaves open. The controller runs anew on
    each, since it would answer another grid with other set points. `controls` are those on the most probable one.
    """

    feeder: Feeder
    times: pd.DatetimeIndex
    controls: Array  # pair × steps × the set points and then the position
    objective_mw: Array  # pair × steps, like the next
    violation_pu: Array
    totals: dict[str, Array]  # each draws × pair
    hours_out: Array  # pair × buses
    failed_steps: int  # at which the advice leaves no power flow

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
        sums, counts, hours_out = np.zeros((3, 2, len(usable))), np.zeros(len(usable)), np.zeros((2, feeder.n_buses))
        draws, failed = [], 0
        for number in progress(range(_DRAWS), "advise"):
            drawn, controller, parts = grid.drawn(rng), new_controller(), []
            for rows in days[number % stride :: stride]:
                hidden = (some := instants.select(rows)).explained(drawn, by_hidden, rng=rng)
                own = _played(some, drawn, hidden, controller, hours[rows], advised[max(rows[0] - 1, 0)])
                parts.append(_outcomes(some, drawn, hidden, [logged[rows], own], usable[rows]))
            rows, found = np.concatenate(days[number % stride :: stride]), np.dstack([each for each, _ in parts])
            hours_out += STEP_HOURS * sum(out for _, out in parts) / len(range(number % stride, _DRAWS, stride))
            solved = np.isfinite(found[0]).all(axis=0)
            failed += stride * np.sum(np.isfinite(found[0, 0]) & ~solved)
            sums[..., rows[solved]] += found[..., solved]
            counts[rows[solved]] += 1
            draws.append((rows[solved], found[..., solved].sum(axis=2)))
        means = sums / counts.clip(1)
        apart = np.stack([own - means[..., rows].sum(axis=2) for rows, own in draws], axis=1)
        totals = means.sum(axis=2)[:, None] + stride * np.sqrt(_DRAWS / (_DRAWS - stride)) * apart
        named = dict(zip(_UNMODELLED, STEP_HOURS * totals, strict=True))
        return cls(
            feeder,
            log.times[usable],
            np.stack([logged, advised]),
            means[0],
            means[1],
            named,
            hours_out,
            round(failed / _DRAWS),
        )

    def saving(self, name: str) -> tuple[float, list[float]]:
        """Of one of the `totals`, and its interval."""
        saved = self.totals[name] @ [1, -1]
        half = student.ppf((1 + COVERAGE) / 2, _DRAWS - 1) * np.hypot(
            saved.std(ddof=1), _UNMODELLED[name] * saved.mean()
        )
        return float(saved.mean()), [
            float(saved.mean() - half),
            float(min(saved.mean() + half, self.totals[name][:, 0].max())),
        ]

    @property
    def moves_per_day(self) -> list[float]:
        _, positions = _split_controls(self.feeder, self.controls)
        first = positions[0, 0]
        return [STEPS_PER_DAY * float(self.feeder.steppers.moves(each, first).mean()) for each in positions]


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
    error[:, day.places] = day.read - day.predicted(grid, hidden)
    plant = SimulatedPlant(feeder, day.model(grid), RecordedDemand(now.p_mw, now.q_mvar, now.source, now.device_p_mw))
    loop = ControlLoop(feeder, behind_meters(ShiftedPlant(plant, error), feeder, None))
    loop.restore(*_split_controls(feeder, start))
    ends = (loop.step(controller, row, hour).after for row, hour in enumerate(hours))
    return np.array([np.append(end.setpoint_mvar, [] if end.position is None else end.position) for end in ends])


def _split_controls(feeder: Feeder, controls: Array) -> list[Array]:
    """The set points, and the positions."""
    return np.split(controls, [feeder.n_devices], axis=-1)


def _outcomes(
    instants: Instants, grid: Posterior, hidden: Array, controls: list[Array], steps: Array
) -> tuple[Array, Array]:
    """For the pair: each step's objective, violation and share out of limits; and each bus's steps out of limits.

    All but the objective are of the time for which the controls are held.
    """
    now, model = instants.conditions(grid, hidden), instants.model(grid)
    then = now.select(np.arange(len(steps)) + is_followed(steps))
    found, out = [], []
    for own in controls:
        start, setpoint_mvar = instants.under(now, own)
        objective_mw = start.objective_mw(start.solve(model, setpoint_mvar))
        excursion_pu = now.feeder.excursion_pu(held_voltages(model, start, then, setpoint_mvar))
        violation_pu = excursion_pu.sum(axis=-1)
        objective_mw[np.isnan(violation_pu).any(axis=0)] = np.nan  # a failed moment fails its step
        found.append([objective_mw, violation_pu.mean(axis=0), share_out_of_limits(violation_pu)])
        out.append(share_out_of_limits(excursion_pu).sum(axis=0))
    return np.array(found).swapaxes(0, 1), np.array(out)
