"""The true grid. Only the plant, the optimum and the scoring are built from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from voltvar.config.params import TrueGridParams
from voltvar.grid import Feeder, PowerFlow, Solution, make_power_flow
from voltvar.runtime.types import Array
from voltvar.simulation import Plant, SimulatedPlant
from voltvar.simulation.demand import Demand
from voltvar.simulation.meters import metered


@dataclass(frozen=True, eq=False)
class TrueGrid:
    """With `own_plant`, `feeder` is only the model, and the plant's measurements are all that is known."""

    feeder: Feeder
    demand: Demand
    params: TrueGridParams
    own_plant: Callable[[], Plant] | None = None

    @cached_property
    def power_flow(self) -> PowerFlow:
        """The solver that `true_grid.solver` asks for."""
        return make_power_flow(self.feeder.net, self.params.solver)

    def solve(self, steps: Array, setpoint_mvar: Array) -> Solution:
        p_mw, q_mvar = self.demand.at(steps)
        return self.power_flow.solve(p_mw, q_mvar - self.feeder.at_buses(setpoint_mvar))

    def exact_plant(self) -> SimulatedPlant:
        return SimulatedPlant(self.feeder, self.power_flow, self.demand)

    def plant(self, stream: int = 0) -> Plant:
        """The grid behind its meters. Plants of one `stream` have the same measurement errors."""
        if self.own_plant:
            return self.own_plant()
        return metered(self.exact_plant(), self.params.meters, (self.params.seed, stream))
