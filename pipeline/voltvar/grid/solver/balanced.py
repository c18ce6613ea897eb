"""A pandapower net as a `Network`, from pandapower's own matrices.

A node is a row of those: closed switches fuse buses into one node, and open ones add nodes.
"""

import numpy as np
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, T_BUS
from pandapower.pypower.idx_bus import BS, CID_P, CID_Q, CZD_P, CZD_Q, GS
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from voltvar.errors import PowerFlowError
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.load_laws import zip_laws
from voltvar.grid.solver.network import GROUND, Network, Terminals
from voltvar.grid.solver.reference import run_pandapower, with_one_load_a_bus
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array, Net

_MODELLED = {"bus", "ext_grid", "line", "trafo", "trafo3w", "impedance", "shunt", "ward", "load", "sgen", "storage"}
REGULATORS = ("gen", "xward", "dcline")
SHARES = {
    "const_z_p_percent": CZD_P,
    "const_i_p_percent": CID_P,
    "const_z_q_percent": CZD_Q,
    "const_i_q_percent": CID_Q,
}


def can_model(net: Net) -> bool:
    """Whether every element in service is a slack, an admittance, a demand, or holds a voltage without limits."""
    used = {
        name: table[table.in_service.astype(bool)]
        for name, table in net.items()
        if "in_service" in getattr(table, "columns", ()) and name != "controller" and table.in_service.any()
    }
    options = net.get("user_pf_options") or {}
    fixed_power = {"gen": ["p_mw", "slack"], "ward": ["ps_mw", "qs_mvar"], "xward": ["ps_mw", "qs_mvar"]}
    slack_weights = [weight for table in used.values() for weight in table.get("slack_weight", ()) if weight > 0]
    return not (
        used.keys() - {*_MODELLED, *REGULATORS}
        or any(used[name][columns].any(axis=None) for name, columns in fixed_power.items() if name in used)
        or options.get("tdpf")
        or (options.get("enforce_q_lims") and used.keys() & {"gen", "dcline"})
        or (options.get("distributed_slack") and max(len(slack_weights), len(used.get("ext_grid", ()))) > 1)
    )


def solved_idle(net: Net) -> Net:
    """A copy without demand, which holds pandapower's matrices."""
    idle = with_one_load_a_bus(net)
    if not run_pandapower(idle):
        raise PowerFlowError(f"The power flow of {net.name!r} diverges without any load. Check its impedances.")
    return idle


def bus_nodes(solved: Net) -> Array:
    """Each bus's node, or −1 without supply."""
    return np.where(
        solved.res_bus.vm_pu.loc[solved.bus.index].notna(), solved._pd2ppc_lookups["bus"][solved.bus.index], -1
    )


def node_shares(solved: Net) -> Array:
    """Each node's `SHARES`, as fractions. pandapower applies them to all of a node's demand, generation included."""
    return solved._ppc["internal"]["bus"][:, list(SHARES.values())].real


def batched_flow(idle: Net, held_nodes: Array | tuple = ()) -> BatchedFlow:
    """With one more bus, of constant power, at each of `held_nodes`. It uses up `idle`."""
    internal, bus_node = idle._ppc["internal"], bus_nodes(idle)
    slack_bus = idle.bus.index.get_indexer(idle.ext_grid.bus[idle.ext_grid.in_service])
    slack_bus = slack_bus[bus_node[slack_bus] >= 0]
    by_node = {int(node): slack_bus[bus_node[slack_bus] == node] for node in bus_node[slack_bus]}
    shares = np.vstack([node_shares(idle)[bus_node], np.zeros((len(held_nodes), len(SHARES)))])
    bus_node = np.append(bus_node, held_nodes).astype(int)
    buses = np.flatnonzero(bus_node >= 0)
    nodes, ones = np.column_stack([bus_node[buses], np.full(len(buses), GROUND)]), np.ones(len(buses))

    in_use, (first_line, _) = internal["branch_is"], idle._pd2ppc_lookups["branch"].get("line", (0, 0))
    line_branch = np.where(in_use, np.cumsum(in_use) - 1, -1)[first_line : first_line + len(idle.line)]
    live = line_branch >= 0
    lines, line_nodes = internal["branch"].real[line_branch[live]], np.full((len(live), 2, 1), GROUND)
    impedance = np.ones((len(live), 1, 1), complex)
    line_nodes[live, :, 0] = lines[:, [F_BUS, T_BUS]]
    impedance[live, 0, 0] = (lines[:, BR_R] + 1j * lines[:, BR_X]) / internal["baseMVA"]

    fixed, steppers, changes = _admittance(internal, line_branch[live]), Steppers.of(idle), []
    slack_pu, terminals = (
        {node: internal["V"][node] for node in by_node},
        Terminals(buses, nodes, ones, zip_laws(shares[buses]), ones > 0),
    )
    for stepper in range(len(steppers)):
        changes.append(list[sparse.coo_array]())
        for position in np.arange(steppers.lowest[stepper], steppers.highest[stepper] + 1):
            steppers.set_in(idle, np.where(np.arange(len(steppers)) == stepper, position, steppers.start))
            changes[-1].append((_admittance(_pd2ppc(idle)[1], line_branch[live]) - fixed).tocoo())
    supply_bus = {node: int(buses[0]) for node, buses in by_node.items()}
    network = Network(
        len(bus_node),
        terminals,
        fixed.tocoo(),
        line_nodes,
        impedance,
        slack_pu,
        supply_bus,
        (*changes,),
        steppers.lowest,
    )
    return BatchedFlow(network, impedance, tuple(buses for buses in by_node.values() if len(buses) > 1))


def _admittance(case: dict, lines: Array) -> sparse.csr_array:
    """Y, without the series parts of these branches."""
    branches, n_nodes = case["branch"].real.copy(), len(case["bus"])
    branches[lines, BR_R] = 1e100
    start, end, nodes = branches[:, F_BUS].astype(int), branches[:, T_BUS].astype(int), np.arange(n_nodes)
    at_end, at_start, start_end, end_start = (
        case["baseMVA"] * each for each in branch_vectors(branches, len(branches))
    )
    values = np.concatenate([at_start, start_end, end_start, at_end, case["bus"][:, GS] + 1j * case["bus"][:, BS]])
    places = np.concatenate([start, start, end, end, nodes]), np.concatenate([start, end, start, end, nodes])
    return sparse.csr_array((values, places), (n_nodes, n_nodes))
