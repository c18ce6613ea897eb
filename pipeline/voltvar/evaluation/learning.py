"""What learning really did to the grid, day by day, beside the optimum of the same days."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from voltvar.evaluation.scoring import Trace, trace_optimum
from voltvar.grid.optimise.planning import free_optimum
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions
from voltvar.simulation.true_grid import TrueGrid

COLUMNS = ["day", "loss_mw", "gap_percent", "violation_pu", "failed_steps", "optimum_loss_mw", "optimum_violation_pu"]


class LearningScorer:
    """Methods that learn on the same days share the optimum of those days."""

    def __init__(self, grid: TrueGrid) -> None:
        self._grid, self._solver = grid, grid.feeder.power_flow()
        self._optima: dict[bytes, Trace] = {}

    def score(self, days: Iterable[Transitions]) -> pd.DataFrame:
        """A row a day, for the set points that were executed, exploration included."""
        rows = []
        for number, day in enumerate(days, 1):
            optimum = self._optimum(day.step)
            executed = {"measured": day.values(after=True), "position": day.position}
            scores = Trace.of(self._grid, day.step, day.action.astype(float), **executed).scores(optimum)  # type: ignore[arg-type]
            if day.position is not None and day.previous_position is not None:
                scores["moves_per_day"] = self._grid.feeder.steppers.moves(day.position, day.previous_position[0]).sum()
            rows.append({"day": number, **scores} | {f"optimum_{k}": v for k, v in optimum.scores(optimum).items()})
        return pd.DataFrame(rows, columns=[*COLUMNS, "moves_per_day"])

    def _optimum(self, steps: Array) -> Trace:
        if self._grid.own_plant:
            return trace_optimum(self._grid, steps)
        if (key := np.asarray(steps).tobytes()) not in self._optima:
            switched, schedule = free_optimum(self._grid.conditions(steps), self._solver, tolerance=1e-4)
            self._optima[key] = Trace.of(self._grid, steps, schedule, position=switched.position)
        return self._optima[key]
