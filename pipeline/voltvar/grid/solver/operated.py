"""A power flow whose source is not at its set voltage, or whose steppers are not where they start."""

from dataclasses import dataclass, replace
from typing import Any, Self

from voltvar.grid.solver.power_flow import Linearisation, PowerFlow, Solution
from voltvar.runtime.types import Array


def operated(flow: PowerFlow, source: Array | float, position: Array | None = None) -> PowerFlow:
    """With every substation's voltage times `source`. It and `position` are for all scenarios, or for each."""
    as_set = isinstance(source, float) and source == 1
    return flow if as_set and position is None else _Operated(flow, source, position)


@dataclass(slots=True, eq=False)
class _Operated:
    flow: Any  # one of our own solvers, which all take these two
    source: Array | float
    position: Array | None

    def solve(self, p_mw: Array, q_mvar: Array) -> Solution:
        solution: Solution = self.flow.solve(p_mw, q_mvar, self.source, self.position)
        return solution

    def linearise(self, p_mw: Array, q_mvar: Array, buses: Array) -> Linearisation:
        linear: Linearisation = self.flow.linearise(p_mw, q_mvar, buses, self.source, self.position)
        return linear

    def with_line_scale(self, line_scale: Array) -> Self:
        return replace(self, flow=self.flow.with_line_scale(line_scale))
