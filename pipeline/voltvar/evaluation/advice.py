"""What a controller would have done on a log's days, and what that would have saved."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import t as student

from voltvar.control.loop import Controller, ControlLoop
from voltvar.estimation.instants import Instants
from voltvar.estimation.log_findings import MOST_MISFIT, errors
from voltvar.estimation.logged import instants_of
from voltvar.evaluation.scoring import VIOLATING_PU
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.readers.logs.log import Log
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import Posterior
from voltvar.simulation.meters import ShiftedPlant, behind_meters
from voltvar.simulation.setting import Setting

STEP_HOURS, COVERAGE = 24 / STEPS_PER_DAY, 0.9
# A share of each saving, as the standard deviation of what the draws leave out: that a season's loads stray together.
_UNMODELLED = {"energy_mwh": 0.03, "violation_pu_hours": 0.1, "hours_out_of_limits": 0.1}
_DRAWS, _VALUES_A_PIECE, _DRAWN_ROWS = 40, 300_000, 2000


@dataclass(frozen=True, eq=False)
class Advice:
    """For the log's usable steps. Where there is a pair, the first is of the log and the second of the advice.

    Figures are means over draws of the grid and the demand, from what the log leaves open.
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
    def of(cls, setting: Setting, log: Log, grid: Posterior, controller: Controller) -> Self:
        feeder, usable = setting.feeder, np.flatnonzero(log.usable)
        instants, rng = instants_of(setting, log).select(usable), np.random.default_rng(0)
        by_hidden = np.nan_to_num(instants.by_hidden(grid))
        controls = np.stack([instants.controls[0], _advised(instants, usable, grid, by_hidden, controller)])
        stride = int(np.clip(len(usable) // _DRAWN_ROWS, 1, _DRAWS // 4))  # a draw has one in so many days
        day, draws = np.unique(usable // STEPS_PER_DAY, return_inverse=True)[1], []
        sums, counts, hours_out, failed = (
            np.zeros((3, 2, len(day))),
            np.zeros(len(day)),
            np.zeros((2, feeder.n_buses)),
            0,
        )
        for number in progress(range(_DRAWS), "advise"):
            drawn, rows = grid.drawn(rng), np.flatnonzero(day % stride == number % stride)
            parts = [
                _outcomes(instants.select(part), drawn, by_hidden, controls[:, part], rng)
                for part in _pieces(rows, feeder)
            ]
            found = np.concatenate([each for each, _ in parts], axis=2)
            hours_out += stride * STEP_HOURS / _DRAWS * sum(out for _, out in parts)
            solved = np.isfinite(found[0]).all(axis=0)
            failed += stride * np.sum(np.isfinite(found[0, 0]) & ~solved)
            sums[..., rows[solved]] += found[..., solved]
            counts[rows[solved]] += 1
            draws.append((rows[solved], found[..., solved].sum(axis=2)))
        means = sums / counts.clip(1)
        apart = np.stack([own - means[..., rows].sum(axis=2) for rows, own in draws], axis=1)
        totals = means.sum(axis=2)[:, None] + stride * np.sqrt(_DRAWS / (_DRAWS - stride)) * apart
        named = dict(zip(_UNMODELLED, STEP_HOURS * totals, strict=True))
        return cls(feeder, log.times[usable], controls, means[0], means[1], named, hours_out, round(failed / _DRAWS))

    def saving(self, name: str) -> tuple[float, list[float]]:
        """Of one of the `totals`, and its interval."""
        saved = self.totals[name] @ [1, -1]
        half = student.ppf((1 + COVERAGE) / 2, _DRAWS - 1) * np.hypot(
            saved.std(ddof=1), _UNMODELLED[name] * saved.mean()
        )
        return float(saved.mean()), [float(saved.mean() + way * half) for way in (-1, 1)]

    @property
    def moves_per_day(self) -> list[float]:
        first, positions = self.controls[0, 0, self.feeder.n_devices :], self.controls[..., self.feeder.n_devices :]
        return [STEPS_PER_DAY * float(self.feeder.steppers.moves(each, first).mean()) for each in positions]


def unsupported(setting: Setting, log: Log, grid: Posterior) -> str | None:
    """Why the log supports no figure for a saving, if so."""
    feeder = setting.feeder
    matters = np.append(feeder.half_range_mvar > 1e-3, np.ones(len(feeder.steppers), bool))
    supply = [
        np.isin(feeder.metering.positions(each)[feeder.substations], log.places).all() for each in ("p_mw", "q_mvar")
    ]
    if log.usable.sum() < STEPS_PER_DAY:
        return f"the log has {log.usable.sum()} steps with their readings and set points, which is less than a day"
    if not all(supply):
        return "the log lacks the substation's P or Q, so the load that the saving depends on is unknown"
    if (absent := matters & ~np.isin(log.control_places, log.places)).any():
        name = [*feeder.devices.name, *feeder.steppers.names][absent.argmax()]
        return f"the log does not say what {str(name)!r} did, so there is nothing to compare the advice with"
    if not (misfit := errors(setting, log, grid)["misfit"]) <= MOST_MISFIT:
        return f"the readings lie {misfit:.1f} times further from the calibrated model than their noise explains"
    return None


def _pieces(rows: Array, feeder: Feeder) -> list[Array]:
    return np.array_split(rows, min(len(rows) * feeder.n_buses // _VALUES_A_PIECE + 1, max(len(rows), 1)))


def _advised(instants: Instants, steps: Array, grid: Posterior, by_hidden: Array, controller: Controller) -> Array:
    """In closed loop on the calibrated model, whose readings are shifted to be the log's under the log's controls."""
    feeder, model, chosen = instants.setting.feeder, instants.model(grid), list[Array]()
    for rows in _pieces(np.arange(len(instants)), feeder):
        some = instants.select(rows)
        now = some.conditions(grid, hidden := some.explained(grid, by_hidden))
        parts = feeder.split_values(error := np.zeros((len(rows), len(feeder.value_names))))
        parts.observation[:] = parts.device_p_mw[:] = np.nan
        error[:, some.places] = some.read - some.predicted(grid, hidden)
        demand = RecordedDemand(now.p_mw, now.q_mvar, now.source, now.device_p_mw)
        plant = ShiftedPlant(SimulatedPlant(feeder, model, demand), error)
        loop = ControlLoop(feeder, behind_meters(plant, feeder, None))
        setpoint_mvar, position = np.hsplit(chosen[-1] if chosen else some.controls[0][0], [feeder.n_devices])
        loop.restore(setpoint_mvar, position if feeder.steppers else None)
        for row, step in enumerate(steps[rows]):
            after = loop.step(controller, row, hour_of(step)).after
            chosen.append(np.append(after.setpoint_mvar, [] if after.position is None else after.position))
    return np.array(chosen)


def _outcomes(
    instants: Instants, grid: Posterior, by_hidden: Array, controls: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For the pair: each step's objective, violation and whether it has one; and each bus's steps out of limits."""
    now, model = instants.conditions(grid, instants.explained(grid, by_hidden, rng=rng)), instants.model(grid)
    found, out = [], []
    for own in controls:
        held, setpoint_mvar = instants.under(now, own)
        excursion_pu = now.feeder.excursion_pu((solved := held.solve(model, setpoint_mvar)).vm_pu)
        out.append((excursion_pu > VIOLATING_PU).sum(axis=0))
        found.append([held.objective_mw(solved), violation_pu := excursion_pu.sum(axis=1), violation_pu > VIOLATING_PU])
    return np.array(found).swapaxes(0, 1), np.array(out)
