"""The choice between the power-flow solvers."""

from typing import Literal

from voltvar.grid.balanced import REGULATORS, batched_flow, can_model, solved_idle
from voltvar.grid.power_flow import PowerFlow
from voltvar.grid.reference import PandapowerFlow
from voltvar.grid.regulated import RegulatedFlow
from voltvar.runtime.types import Net


def make_power_flow(net: Net, solver: Literal["auto", "pandapower"] = "auto") -> PowerFlow:
    """The batched solver if it models everything in `net`, and pandapower's otherwise."""
    if solver == "auto" and can_model(net):
        regulated = any(net[name].in_service.any() for name in REGULATORS)
        return RegulatedFlow.from_net(net) if regulated else batched_flow(solved_idle(net))
    return PandapowerFlow(net)
