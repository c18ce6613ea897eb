"""The choice between the power-flow solvers."""

from typing import Literal

from voltvar.grid.batched import REGULATORS, BatchedFlow, can_model
from voltvar.grid.power_flow import PowerFlow
from voltvar.grid.reference import PandapowerFlow
from voltvar.grid.regulated import RegulatedFlow
from voltvar.runtime.types import Net


def make_power_flow(net: Net, solver: Literal["auto", "pandapower"] = "auto") -> PowerFlow:
    """The batched solver if it models everything in `net`, and pandapower's otherwise."""
    if solver == "auto" and can_model(net):
        regulated = any(net[name].in_service.any() for name in REGULATORS)
        return (RegulatedFlow if regulated else BatchedFlow).from_net(net)
    return PandapowerFlow(net)
