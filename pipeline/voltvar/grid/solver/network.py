"""A network as the batched power flow takes it, whatever it was read from and however many phases it has."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltvar.errors import PowerFlowError
from voltvar.grid.solver.factorisation import factorised_at
from voltvar.grid.solver.load_laws import CONSTANT, LawSeries
from voltvar.grid.solver.system import BY_LAW, COLUMN, FIXED, PASSIVE, Factorised, Loads, Pattern, Stepping, System
from voltvar.runtime.types import Array

GROUND = -1


class Terminals(NamedTuple):
    """A bus draws its demand in equal parts between some pairs of nodes, and its voltage is their mean."""

    bus: Array
    nodes: Array  # terminals × 2
    scale: Array  # from the voltage across it to the bus's p.u.
    law: Array
    draws: Array  # or else it only measures


@dataclass(frozen=True, eq=False)
class Network:
    """Admittances are for powers in MVA and voltages in p.u. A bus without a terminal has no supply."""

    n_buses: int
    terminals: Terminals
    fixed: sparse.coo_array  # Y without the lines' series parts, with each stepper where it starts
    line_nodes: Array  # lines × 2 ends × conductors, with both at `GROUND` for one that is not there
    line_impedance: Array  # lines × conductors × conductors
    slack_pu: dict[int, complex]  # by node
    supply_bus: dict[int, int]  # by node: the bus that reports what the network takes in there
    changes: tuple[list[sparse.coo_array], ...] = ()  # to Y, for each stepper and each position from its lowest
    lowest_position: Array | tuple = ()
    source: sparse.coo_array | None = None  # the source's own admittance, whose loss does not count

    @cached_property
    def layout(self) -> "Layout":
        return Layout(self)


def line_admittances(impedance: Array) -> Array:
    """Each line's block of Y, over the conductors of one end and then of the other."""
    series = 1 / impedance if impedance.shape[1] == 1 else np.linalg.inv(impedance)
    return np.block([[series, -series], [-series, series]])


class Layout:
    """The order of elimination, and where each admittance goes. No impedance or position changes them."""

    def __init__(self, network: Network) -> None:
        size = network.fixed.shape[0] + 1  # the last node is ground
        ends = network.line_nodes.reshape(len(network.line_nodes), 2 * network.line_nodes.shape[2])
        line_rows, line_columns = np.broadcast_arrays(ends[:, :, None], ends[:, None])
        self._live = (line_rows != GROUND) & (line_columns != GROUND)
        source = network.source if network.source is not None else sparse.coo_array(network.fixed.shape)
        supply_bus, slack_pu = np.full(size, -1), np.zeros(size, complex)
        supply_bus[list(network.supply_bus)] = list(network.supply_bus.values())
        slack_pu[list(network.slack_pu)] = list(network.slack_pu.values())

        def keys(rows: Array, columns: Array, own: bool = True) -> Array:
            """They sort the rows of supply first, and the source's last."""
            return (np.where(own, supply_bus[rows] < 0, 2) * size + rows.astype(np.int64)) * size + columns

        moved = [np.unique(np.concatenate([keys(*each.coords) for each in changes])) for changes in network.changes]
        parts = (
            keys(*network.fixed.coords),
            keys(source.row, source.col, False),
            keys(line_rows, line_columns)[self._live],
        )
        known = np.unique(np.concatenate([*parts, *moved]))
        self._fixed, self._line_at = np.zeros(len(known), complex), np.searchsorted(known, parts[2])
        np.add.at(
            self._fixed, np.searchsorted(known, np.append(*parts[:2])), np.append(network.fixed.data, source.data)
        )
        section, rows, columns = np.unravel_index(known, (3, size, size))

        stamps, tables = [np.zeros((0, 3))], [np.zeros((0, max(map(len, network.changes), default=0)), complex)]
        for stepper, (own, changes) in enumerate(zip(moved, network.changes, strict=True)):
            tables.append(np.zeros((len(own), tables[0].shape[1]), complex))
            for position, change in enumerate(changes):
                np.add.at(tables[-1][:, position], np.searchsorted(own, keys(*change.coords)), change.data)
            about = np.tile([stepper, network.lowest_position[stepper]], (len(own), 1))
            stamps.append(np.column_stack([np.searchsorted(known, own), about]))

        self.rank, start, column, slot = _elimination(rows, columns, size, [*network.slack_pu, size - 1])
        diagonal = np.flatnonzero(column == np.repeat(np.arange(size), np.diff(start)))
        bus, nodes, scale, law, draws = network.terminals
        kind = np.where(draws, np.where((law == CONSTANT).all(axis=1), FIXED, BY_LAW), PASSIVE)
        node = np.argsort(self.rank)
        terminals = np.column_stack([bus, self.rank[nodes], kind]).astype(np.uint32)
        laws = np.column_stack([law, scale, 1 / np.bincount(bus)[bus]])
        spans = np.column_stack([start[:-1], diagonal, start[1:]]).astype(np.uint32)
        self.entries = np.column_stack([self.rank[rows], self.rank[columns], slot, section]).astype(np.int32)
        self._pivots, self._n_factors = diagonal[: size - 1 - len(network.slack_pu)], len(column)
        distinct, law_of = np.unique(law, axis=0, return_inverse=True)
        by_law = np.flatnonzero(kind == BY_LAW).astype(np.uint32)
        self._loads = Loads(terminals, laws, by_law, LawSeries.of(distinct), law_of.ravel().astype(np.uint32))
        self._pattern = Pattern(spans, column.astype(np.uint32), *_sweeps(start, column))
        self._supply_bus, self._slack_pu = supply_bus[node], slack_pu[node]
        self._stepping = Stepping(np.vstack(stamps).astype(np.int64), np.vstack(tables))

    def system(self, line_impedance: Array, tolerance_pu: float) -> System:
        """The network with these lines, factorised with the steppers where they start."""
        admittance = self._fixed.copy()
        np.add.at(admittance, self._line_at, line_admittances(line_impedance)[self._live])
        start = Factorised(admittance, np.empty(self._n_factors, complex), np.empty(len(self.rank), complex))
        system = System(
            loads=self._loads,
            pattern=self._pattern,
            entries=self.entries,
            supply_bus=self._supply_bus,
            slack_pu=self._slack_pu,
            stepping=self._stepping,
            start=start,
            tolerance_pu=tolerance_pu,
        )
        system = system._replace(start=factorised_at(np.zeros(0), system))
        if not system.start.factors[self._pivots].all():
            raise PowerFlowError("The admittance matrix has a zero pivot. Use the solver `pandapower`.")
        return system


def _sweeps(start: Array, column: Array) -> tuple[Array, Array]:
    """The entries of L, and those of U, level by level of the elimination: neighbours need not wait for each other."""
    row, level = np.repeat(np.arange(len(start) - 1), np.diff(start)), [0] * len(start)
    entries = np.column_stack([row, column, np.arange(len(column))])
    lower, upper = entries[column < row], entries[column > row]
    for later, earlier in lower[:, :2].tolist():
        level[later] = max(level[later], level[earlier] + 1)
    forward = lower[np.argsort(np.take(level, lower[:, COLUMN]), kind="stable")]
    backward = upper[np.argsort(-np.take(level, upper[:, COLUMN]), kind="stable")]
    return forward.astype(np.uint32), backward.astype(np.uint32)


def _elimination(rows: Array, columns: Array, size: int, held: list[int]) -> tuple[Array, Array, Array, Array]:
    """Each node's rank, the factors' pattern by rows, and each entry's place in it, or −1 at a node that is `held`."""
    free = np.setdiff1d(np.arange(size), held)
    inside = np.isin(rows, free) & np.isin(columns, free)
    links = sparse.csc_array((np.ones(inside.sum()), (rows[inside], columns[inside])), (size, size))[free][:, free]
    links = links + links.T
    # A matrix of that pattern in which nothing cancels. Minimum degree takes a tree from its leaves, without fill.
    factors = splu((sparse.diags_array(links.sum(axis=0) + 1e-6) - links).tocsc(), "MMD_AT_PLUS_A", 0.0)
    rank = np.empty(size, np.int64)
    rank[free], rank[held] = factors.perm_c, len(free) + np.arange(len(held))
    filled = abs(factors.L) + abs(factors.U)
    pattern = sparse.csr_array(sparse.block_diag([filled + filled.T, sparse.eye_array(len(held))]))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    keys = np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + pattern.indices
    slot = np.where(inside, np.searchsorted(keys, rank[rows] * size + rank[columns]), -1)
    return rank, pattern.indptr, pattern.indices, slot
