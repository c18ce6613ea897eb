"""What learning really did to the grid, day by day, beside the optimum of the same days."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from voltvar.evaluation.scoring import Trace, trace_optimum
from voltvar.grid.optimise.planning import free_optimum
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions
from voltvar.simulation.true_grid import TrueGrid

COLUMNS = ["day", "loss_mw", "gap_percent", "violation_pu", "failed_steps", "optimum_loss_mw", "optimum_violation_pu"]
LATER_COLUMNS = ["moves_per_day", "share_out_of_limits", "optimum_share_out_of_limits"]


class LearningScorer:
    """Methods that learn on the same days share the optimum of those days.

    On a circuit that is reduced or has regulators, the search is slow. There it is for the middle of each step alone,
    which is close to the mean of the three moments.
    """

    def __init__(self, grid: TrueGrid) -> None:
        self._grid, self._solver = grid, grid.feeder.power_flow()
        self._of_optimum = replace(grid, scored_at=(0.5,)) if grid.is_slow_to_optimise else grid
        self._optima: dict[bytes, Trace] = {}

    def score(self, days: Iterable[Transitions]) -> pd.DataFrame:
        """A row a day, for the set points that were executed, exploration included."""
        rows = []
        for number, day in enumerate(progress(days, "scoring the days of learning", if_slow=True), 1):
            optimum = self._optimum(day.step)
            setpoint_mvar, measured = self._grid.groups.shared(day.action.astype(float)), day.values(after=True)
            trace = Trace.of(self._grid, day.step, setpoint_mvar, measured=measured, position=day.position)
            scores = trace.held(self._grid, day.values(after=False)).scores(optimum)
            if day.position is not None and day.previous_position is not None:
                scores["moves_per_day"] = self._grid.feeder.steppers.moves(day.position, day.previous_position[0]).sum()
            rows.append({"day": number, **scores} | {f"optimum_{k}": v for k, v in optimum.scores(optimum).items()})
        return pd.DataFrame(rows, columns=[*COLUMNS, *LATER_COLUMNS])

    def _optimum(self, steps: Array) -> Trace:
        if self._grid.own_plant:
            return trace_optimum(self._grid, steps)
        if (key := np.asarray(steps).tobytes()) not in self._optima:
            grid = self._of_optimum
            self._optima[key] = trace_optimum(grid, steps[None]) if grid.reduced else self._solved(grid, steps)
        return self._optima[key]

    def _solved(self, grid: TrueGrid, steps: Array) -> Trace:
        best = [free_optimum(now, self._solver, tolerance=1e-4) for now in grid.moments(steps)]
        setpoint_mvar = np.stack([schedule for _, schedule in best])
        position = np.stack([switched.positions for switched, _ in best]) if grid.feeder.steppers else None
        return Trace.of(grid, steps, setpoint_mvar, position=position).held(grid)
