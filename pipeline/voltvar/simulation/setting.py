"""What the operator has before touching the grid."""

from dataclasses import dataclass
from functools import cached_property

from voltvar.config import Params
from voltvar.grid import Feeder, PowerFlow, make_power_flow
from voltvar.history import History
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily


@dataclass(frozen=True, eq=False)
class Setting:
    """The approximate model and the history. Nothing here knows the true grid."""

    params: Params
    feeder: Feeder
    history: History

    @cached_property
    def model(self) -> PowerFlow:
        return make_power_flow(self.feeder.net)

    @cached_property
    def demand(self) -> ProfileDemand:
        return ProfileDemand.from_net(self.feeder.net, self.history)

    @cached_property
    def family(self) -> ModelFamily:
        return ModelFamily(self.model, len(self.feeder.net.line), self.params.uncertainty)
