"""A fast power flow on pandapower's admittance matrix, for nets with constant-power demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, T_BUS
from pandapower.pypower.idx_bus import BS, GS
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, splu

from voltvar.errors import PowerFlowError
from voltvar.grid import kernels
from voltvar.grid.power_flow import Linearisation, Solution
from voltvar.grid.reference import run_pandapower, voltage_dependence, with_one_load_a_bus
from voltvar.runtime.types import Array, Net

_MODELLED = {"bus", "ext_grid", "line", "trafo", "trafo3w", "impedance", "shunt", "ward", "load", "sgen", "storage"}
REGULATORS = ("gen", "xward", "dcline")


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
        or voltage_dependence(net)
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


@dataclass(frozen=True, eq=False)
class BatchedFlow:
    """Iterates V = V₀ + Y⁻¹ conj(S / V), with Y factorised once and scenarios side by side.

    A node is a row of pandapower's admittance matrix: closed switches fuse buses into one node,
    and open ones add nodes.
    """

    branches: Array  # pandapower's branch table, in p.u.
    base_mva: float
    line_branch: Array  # each line's row of `branches`, or -1
    bus_node: Array  # each bus's node, or -1 without supply
    node_shunt_mva: Array
    slack_bus: Array  # one for each node
    slack_voltage_pu: Array
    fused_slacks: tuple[Array, ...]  # the buses of the slacks that share a node, and so its supply

    @classmethod
    def from_net(cls, net: Net) -> Self:
        return cls.from_solved(solved_idle(net))

    @classmethod
    def from_solved(cls, idle: Net) -> Self:
        internal = idle._ppc["internal"]
        bus_node = idle._pd2ppc_lookups["bus"][idle.bus.index]
        bus_node = np.where(idle.res_bus.vm_pu.loc[idle.bus.index].notna(), bus_node, -1)
        in_use = internal["branch_is"]
        first_line, _ = idle._pd2ppc_lookups["branch"].get("line", (0, 0))
        slack_bus = idle.bus.index.get_indexer(idle.ext_grid.bus[idle.ext_grid.in_service])
        slack_bus = slack_bus[bus_node[slack_bus] >= 0]
        by_node = [slack_bus[bus_node[slack_bus] == node] for node in dict.fromkeys(bus_node[slack_bus])]
        slack_bus = np.array([buses[0] for buses in by_node])
        return cls(
            branches=internal["branch"].real.copy(),
            base_mva=float(internal["baseMVA"]),
            line_branch=np.where(in_use, np.cumsum(in_use) - 1, -1)[first_line : first_line + len(idle.line)],
            bus_node=bus_node,
            node_shunt_mva=internal["bus"][:, GS] - 1j * internal["bus"][:, BS],
            slack_bus=slack_bus,
            slack_voltage_pu=internal["V"][bus_node[slack_bus]],
            fused_slacks=tuple(buses for buses in by_node if len(buses) > 1),
        )

    def solve(self, p_mw: Array, q_mvar: Array, source: Array | None = None) -> Solution:
        """`source` scales the slacks' voltages. In a linear network, voltages times s go with powers times s²."""
        if source is not None:
            square = np.square(source[..., None])
            p_mw, q_mvar, vm_pu = self.solve(p_mw / square, q_mvar / square)
            return Solution(square * p_mw, square * q_mvar, source[..., None] * vm_pu)
        p_mw, q_mvar = np.ascontiguousarray(p_mw, float), np.ascontiguousarray(q_mvar, float)
        n_buses = len(self.bus_node)
        if p_mw.shape != q_mvar.shape or p_mw.shape[-1] != n_buses:
            raise ValueError(f"Expected {n_buses} values a scenario, got shapes {p_mw.shape} and {q_mvar.shape}.")
        results = np.empty((3, *p_mw.shape))
        kernels.solve(
            p_mw.reshape(-1, n_buses), q_mvar.reshape(-1, n_buses), results.reshape(3, -1, n_buses), *self._system
        )
        for first, *others in self.fused_slacks:
            share = (results[:2, ..., first] + [p_mw[..., first], q_mvar[..., first]]) / (1 + len(others))
            for bus in others:
                results[:2, ..., first] -= share
                results[:2, ..., bus] += share
        return Solution(results[0], results[1], results[2])

    def linearise(self, p_mw: Array, q_mvar: Array, buses: Array, source: Array | None = None) -> Linearisation:
        if source is not None:
            square = (scale := float(source)) ** 2
            vm_pu, slope, gradient, hessian = self.linearise(p_mw / square, q_mvar / square, buses)
            return Linearisation(scale * vm_pu, slope / scale, gradient, hessian / square)
        p_mw, q_mvar = np.ascontiguousarray(p_mw, float), np.ascontiguousarray(q_mvar, float)
        if not p_mw.shape == q_mvar.shape == self.bus_node.shape:
            raise ValueError(f"Expected {len(self.bus_node)} values, got shapes {p_mw.shape} and {q_mvar.shape}.")
        return Linearisation(*kernels.linearise(p_mw, q_mvar, self.bus_node[buses], *self._system))

    def with_line_scale(self, line_scale: Array) -> Self:
        branches = self.branches.copy()
        in_use = self.line_branch >= 0
        branches[self.line_branch[in_use], BR_R] *= line_scale[0, in_use]
        branches[self.line_branch[in_use], BR_X] *= line_scale[1, in_use]
        return replace(self, branches=branches)

    def line_jacobian(self, p_mw: Array, q_mvar: Array) -> LinearOperator:
        """From changes in the lines' log r and log x to changes in the voltages of a batch, flattened.

        It holds the load currents fixed, which is near enough to steer a fit.
        """
        system, in_use = self._system, self.line_branch >= 0
        power = kernels.injections(p_mw, q_mvar, system.bus_node, len(system.no_load_pu))
        real, imag = kernels.voltages(power, *system[1:])
        voltage, lines = real + 1j * imag, self.branches[self.line_branch[in_use]]
        incidence = sparse.csr_array(
            (
                np.repeat([1.0, -1.0], len(lines)),
                (lines[:, [F_BUS, T_BUS]].T.ravel().astype(int), np.tile(np.flatnonzero(in_use), 2)),
            ),
            shape=(len(voltage), len(in_use)),
        )
        by_log = np.zeros((2, len(in_use)), complex)  # −dy / d log r and −dy / d log x
        by_log[:, in_use] = lines[:, BR_R], 1j * lines[:, BR_X]
        by_log[:, in_use] *= self.base_mva / by_log[:, in_use].sum(axis=0) ** 2
        across = incidence.T @ voltage
        supplied = np.flatnonzero(self.bus_node >= 0)
        pick = sparse.csr_array(
            (np.ones(len(supplied)), (supplied, self.bus_node[supplied])), shape=(len(self.bus_node), len(voltage))
        )
        direction = voltage / np.abs(voltage)
        free, factors = self._factors

        def impedance_times(current: Array, transpose: str) -> Array:
            result = np.zeros_like(current)
            result[free] = factors.solve(current[free], transpose)
            return result

        def forward(change: Array) -> Array:
            current = incidence @ ((by_log * change.reshape(2, -1)).sum(axis=0)[:, None] * across)
            return (pick @ (direction.conj() * impedance_times(current, "N")).real).T.ravel()

        def backward(weights: Array) -> Array:
            adjoint = impedance_times(direction * (pick.T @ weights.reshape(len(p_mw), -1).T), "H")
            return (by_log * ((incidence.T @ adjoint).conj() * across).sum(axis=1)).real.ravel()

        return LinearOperator((p_mw.size, by_log.size), forward, backward, dtype=float)

    @cached_property
    def _admittance(self) -> sparse.csr_array:
        """Y, for powers in MVA and voltages in p.u."""
        n_nodes = len(self.node_shunt_mva)
        start, end = self.branches[:, F_BUS].astype(int), self.branches[:, T_BUS].astype(int)
        at_end, at_start, start_end, end_start = branch_vectors(self.branches, len(self.branches))
        series = sparse.csr_array(
            (
                self.base_mva * np.concatenate([at_start, start_end, end_start, at_end]),
                (np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])),
            ),
            shape=(n_nodes, n_nodes),
        )
        return (series + sparse.diags_array(self.node_shunt_mva.conj())).tocsr()

    @cached_property
    def _factors(self) -> tuple[Array, SuperLU]:
        """The nodes that are no slack, and the factors of their part of Y."""
        free = np.setdiff1d(np.arange(len(self.node_shunt_mva)), self.bus_node[self.slack_bus])
        # Minimum degree eliminates a tree from its leaves, without any fill.
        return free, splu(self._admittance[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    @cached_property
    def _system(self) -> kernels.System:
        """Everything the kernels need."""
        admittance, (free, factors) = self._admittance, self._factors
        n_nodes, slack = len(self.node_shunt_mva), self.bus_node[self.slack_bus]
        no_load_pu = np.zeros(n_nodes, complex)
        no_load_pu[slack] = self.slack_voltage_pu
        no_load_pu[free] = factors.solve(-(admittance @ no_load_pu)[free])

        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise PowerFlowError("The admittance matrix has a zero pivot. Use the solver `pandapower`.")
        node = free[np.argsort(factors.perm_c)]
        inverse_pivot = np.zeros(n_nodes, complex)
        inverse_pivot[node] = 1 / factors.U.diagonal()
        lower, upper = factors.L.tocoo(), factors.U.tocoo()  # both in column order
        below, above = np.flatnonzero(lower.row > lower.col), np.flatnonzero(upper.row < upper.col)[::-1]
        slack_rows, loss_form = admittance[slack].tocoo(), ((admittance + admittance.conj().T) / 2).tocoo()
        sections = [
            (node[lower.row[below]], node[lower.col[below]], lower.data[below]),
            (node[upper.row[above]], node[upper.col[above]], upper.data[above] * inverse_pivot[node[upper.row[above]]]),
            (self.slack_bus[slack_rows.row], slack_rows.col, slack_rows.data),
            (loss_form.row, loss_form.col, loss_form.data),
        ]
        rows, columns, values = (np.concatenate(part) for part in zip(*sections, strict=True))
        return kernels.System(
            bus_node=self.bus_node.astype(np.int64),
            no_load_pu=no_load_pu,
            inverse_pivot=inverse_pivot,
            section=np.cumsum([0] + [len(section[2]) for section in sections]),
            place=np.stack([rows, columns], axis=1).astype(np.uint32),
            value=values,
        )
