"""The choice between the power-flow solvers."""

from voltvar.config.params import Solver
from voltvar.grid.circuit import is_circuit
from voltvar.grid.solver.balanced import REGULATORS, batched_flow, can_model, solved_idle
from voltvar.grid.solver.circuit_flow import OpenDSSFlow
from voltvar.grid.solver.power_flow import PowerFlow
from voltvar.grid.solver.reference import PandapowerFlow
from voltvar.grid.solver.regulated import RegulatedFlow
from voltvar.grid.solver.unbalanced import unbalanced_flow
from voltvar.runtime.types import Net


def make_power_flow(net: Net, solver: Solver = "auto") -> PowerFlow:
    """The batched solver if it models everything in `net`. Otherwise, or by either name, its own tool."""
    if is_circuit(net):
        return unbalanced_flow(net) if solver == "auto" else OpenDSSFlow(net)
    if solver == "auto" and can_model(net):
        regulated = any(net[name].in_service.any() for name in REGULATORS)
        return RegulatedFlow.from_net(net) if regulated else batched_flow(solved_idle(net))
    return PandapowerFlow(net)
