"""The optimum of a large circuit. It is searched for on the reduced true grid, and corrected on the whole one."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid import PowerFlow, Solution
from voltvar.grid.conditions import Conditions
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.optimise.opf import best_setpoints
from voltvar.grid.optimise.planning import Planner
from voltvar.grid.solver.power_flow import Linearisation
from voltvar.runtime.process import progress
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array
from voltvar.simulation.held import VIOLATING_PU
from voltvar.simulation.true_grid import TrueGrid

_TOLERANCE = 1e-3  # of the OPF, as a share of a device's half range
# Each correction goes so much further than the last error, since the next search meets a slightly different one.
_SLACKS_PU = (1e-4, 3e-4, 1e-3, 3e-3)
_USUAL_SLACK_PU = 2e-5


class Controls(NamedTuple):
    setpoint_mvar: Array
    position: Array | None


@dataclass(eq=False)
class _Shifted:
    """A power flow whose voltages are off by `shift_pu`, which may be changed."""

    flow: PowerFlow
    shift_pu: Array

    def solve(self, *conditions: Array) -> Solution:
        state = self.flow.solve(*conditions)
        return state._replace(vm_pu=state.vm_pu + self.shift_pu)

    def linearise(self, *conditions: Array) -> Linearisation:
        linear = self.flow.linearise(*conditions)
        return linear._replace(vm_pu=linear.vm_pu + self.shift_pu)

    def with_line_scale(self, line_scale: Array) -> Self:
        return replace(self, flow=self.flow.with_line_scale(line_scale))


class ReducedOptimum:
    """Each search starts from the last one's answer, and from the error that the reduced circuit had there."""

    def __init__(self, grid: TrueGrid, pair: Correspondence) -> None:
        self._grid, self._pair = grid, pair
        self._flow = _Shifted(pair.power_flow, np.zeros(pair.reduced.n_buses))
        self._last = Controls(pair.reduced.device_set.idle, pair.reduced.steppers.start_or_none)
        typical = pair.conditions(grid.conditions(0))
        self._planner = Planner(self._flow, typical) if pair.reduced.steppers else None

    def controls(self, days: Array) -> Controls:
        """For each moment of these days' steps, as moments × steps."""
        found = []
        for day in progress(days, "optimum", if_slow=True):
            moments = self._grid.moments(day)
            for row in range(len(day)):
                at_moments = [self._best(now.select(row)) for now in moments]
                found.append(mapped(lambda *arrays: np.stack(arrays), *at_moments))
        return mapped(lambda *arrays: np.stack(arrays, axis=1), *found)

    def _best(self, whole: Conditions) -> Controls:
        now, feeder = self._pair.conditions(whole), self._pair.reduced
        for slack_pu in (*_SLACKS_PU, _USUAL_SLACK_PU):
            self._last = self._searched(now)
            setpoint_mvar, position = self._last
            seen_pu = now.at(position).solve(self._flow, setpoint_mvar).vm_pu
            true_pu = whole.at(position).solve(self._grid.power_flow, self._pair.given_mvar(whole, setpoint_mvar)).vm_pu
            if not np.isfinite(seen_pu.sum() + true_pu.sum()):
                break
            is_beyond_help = feeder.violation_pu(seen_pu) > VIOLATING_PU
            is_done = is_beyond_help or whole.feeder.violation_pu(true_pu) < 0.1 * VIOLATING_PU
            reduced_pu = seen_pu - self._flow.shift_pu
            self._flow.shift_pu = self._shift_pu(reduced_pu, true_pu, _USUAL_SLACK_PU if is_done else slack_pu)
            if is_done:
                break
        return self._last

    def _searched(self, now: Conditions) -> Controls:
        start_mvar = now.range_mvar.clip(self._last.setpoint_mvar)
        with suppress(PowerFlowError):
            if self._planner is None:
                return Controls(best_setpoints(now, self._flow, start_mvar=start_mvar, tolerance=_TOLERANCE), None)
            return Controls(*self._planner.best(now.at(self._last.position), start_mvar, _TOLERANCE))
        return self._last._replace(setpoint_mvar=start_mvar)

    def _shift_pu(self, reduced_pu: Array, true_pu: Array, slack_pu: float) -> Array:
        """What makes each zone's rows as near to their limits as that zone's worst customer is on the whole circuit."""
        pair, limited = self._pair, self._pair.reduced.limited
        zone, rows = pair.kept_zones.of_bus[limited], pair.whole_row[limited]

        def wanted_pu(beyond_pu: Array) -> Array:
            missed_pu = pair.zones.largest(beyond_pu) - pair.kept_zones.largest(beyond_pu[pair.whole_row])
            return beyond_pu[rows] + missed_pu[zone] + slack_pu

        below_pu, above_pu = map(wanted_pu, pair.whole.goal.beyond_pu(true_pu))
        limits_pu = pair.reduced.goal.limits_at(limited)
        as_seen_pu = np.where(below_pu > above_pu, limits_pu.lowest - below_pu, limits_pu.highest + above_pu)
        shift_pu = np.zeros(len(reduced_pu))
        shift_pu[limited] = as_seen_pu - reduced_pu[limited]
        return shift_pu
