"""A power flow whose source is not at its set voltage."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from voltvar.grid.power_flow import Linearisation, PowerFlow, Solution
from voltvar.runtime.types import Array


def at_source(flow: PowerFlow, scale: Array | float) -> PowerFlow:
    """With every substation's voltage times `scale`, which has one value, or one for each scenario."""
    return flow if isinstance(scale, float) and scale == 1 else _AtSource(flow, np.asarray(scale))


@dataclass(frozen=True, eq=False)
class _AtSource:
    flow: Any  # one of our own solvers, which all take the scale
    scale: Array

    def solve(self, p_mw: Array, q_mvar: Array) -> Solution:
        return Solution(*self.flow.solve(p_mw, q_mvar, self.scale))

    def linearise(self, p_mw: Array, q_mvar: Array, buses: Array) -> Linearisation:
        return Linearisation(*self.flow.linearise(p_mw, q_mvar, buses, self.scale))

    def with_line_scale(self, line_scale: Array) -> Self:
        return replace(self, flow=self.flow.with_line_scale(line_scale))
