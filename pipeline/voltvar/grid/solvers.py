"""The choice between the two power-flow solvers."""

from typing import Literal

from voltvar._types import Net
from voltvar.grid.batched import BatchedFlow, can_model
from voltvar.grid.power_flow import PowerFlow
from voltvar.grid.reference import PandapowerFlow


def make_power_flow(net: Net, solver: Literal["auto", "pandapower"] = "auto") -> PowerFlow:
    """The batched solver if it models everything in `net`, and pandapower's otherwise."""
    if solver == "auto" and can_model(net):
        return BatchedFlow.from_net(net)
    return PandapowerFlow(net)
