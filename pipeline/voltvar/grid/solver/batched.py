"""The fast power flow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from voltvar.grid.solver import kernels
from voltvar.grid.solver.factorisation import factorised_at
from voltvar.grid.solver.network import Network
from voltvar.grid.solver.power_flow import Linearisation, Solution
from voltvar.grid.solver.system import Factorised, System
from voltvar.runtime.types import Array

_AS_SET, _AT_START, _NO_NODES = np.ones(1), np.zeros((1, 0)), np.zeros((0, 0), complex)


@dataclass(frozen=True, eq=False)
class BatchedFlow:
    """Iterates on the loads' currents, with Y factorised once for each position and scenarios side by side."""

    network: Network
    line_impedance: Array
    fused_slacks: tuple[Array, ...] = ()  # the buses of the slacks that share a node, and so its supply
    tolerance_pu: float = 1e-10  # on the last iteration's change
    # For `linearise`, by the bus of each group of inverters: the share of its reactive power that enters at each bus.
    spread: Mapping[int, Array] = field(default_factory=dict)

    def solve(self, p_mw: Array, q_mvar: Array, source: Array | None = None, position: Array | None = None) -> Solution:
        """`source` scales the slacks' voltages. It and `position` are for all scenarios, or for each."""
        p_mw, q_mvar = _plain(p_mw), _plain(q_mvar)
        results = self._solved(p_mw, q_mvar, source, position, _NO_NODES)
        for first, *others in self.fused_slacks:
            share = (results[:2, ..., first] + [p_mw[..., first], q_mvar[..., first]]) / (1 + len(others))
            for bus in others:
                results[:2, ..., first] -= share
                results[:2, ..., bus] += share
        return Solution(results[0], results[1], results[2])

    def solve_with_phasors(
        self, p_mw: Array, q_mvar: Array, source: Array | float, position: Array | None
    ) -> tuple[Solution, Callable[[Array], Array]]:
        """For a batch of a circuit. The second gives the complex voltages in p.u. of the nodes that it is asked for."""
        rank = self.network.layout.rank
        phasors = np.empty((len(p_mw), len(rank)), complex)
        results = self._solved(_plain(p_mw), _plain(q_mvar), np.asarray(source), position, phasors)
        return Solution(*results), lambda nodes: phasors[:, rank[nodes]]

    def _solved(self, p_mw: Array, q_mvar: Array, source: Array | None, position: Array | None, nodes: Array) -> Array:
        shape, n_buses = p_mw.shape, self.network.n_buses
        if shape != q_mvar.shape or shape[-1:] != (n_buses,):
            raise ValueError(f"Expected {n_buses} values a scenario, got shapes {shape} and {q_mvar.shape}.")
        results = np.empty((3, p_mw.size // n_buses, n_buses))
        source = _AS_SET if source is None else np.array(source, float).ravel()
        batch = kernels.Batch(p_mw.reshape(-1, n_buses), q_mvar.reshape(-1, n_buses), source, results, nodes)
        positions = self._checked(position)
        if len(positions) == 1:
            kernels.solve(batch, self._factorised(positions[0]), self._system)
        elif len(positions) == len(batch.p_mw):
            kernels.solve_at_positions(batch, positions, self._system)
        else:
            raise ValueError(f"Expected one position or {len(batch.p_mw)}, got {len(positions)}.")
        return results.reshape(3, *shape)

    def linearise(
        self, p_mw: Array, q_mvar: Array, buses: Array, source: Array | None = None, position: Array | None = None
    ) -> Linearisation:
        p_mw, q_mvar, n_buses = np.array(p_mw, float), np.array(q_mvar, float), self.network.n_buses
        if not p_mw.shape == q_mvar.shape == (n_buses,):
            raise ValueError(f"Expected {n_buses} values, got shapes {p_mw.shape} and {q_mvar.shape}.")
        size = len(injections := self._injections(np.array(buses, np.int64).ravel()))
        found = np.zeros(n_buses), np.zeros((n_buses, size)), np.zeros(size), np.zeros((size, size))
        scale = 1.0 if source is None else float(source)
        state = self._factorised(self._checked(position)[0])
        kernels.linearise(p_mw, q_mvar, injections, scale, *found, state, self._system)
        return Linearisation(*found)

    def with_line_scale(self, line_scale: Array) -> Self:
        on_r, on_x = line_scale[:, :, None, None]
        return replace(self, line_impedance=on_r * self.line_impedance.real + 1j * on_x * self.line_impedance.imag)

    def line_jacobian(self, p_mw: Array, q_mvar: Array, position: Array | None = None) -> LinearOperator:
        """From changes in the lines' log r and log x to changes in the voltages of a batch, flattened.

        It holds the load currents fixed and takes one position for all, which is near enough to steer a fit.
        """
        layout, terminals = self.network.layout, self.network.terminals
        rank, state = layout.rank, self._factorised(self._checked(position)[0])
        phasors = np.empty((len(p_mw), len(rank)), complex)
        self._solved(_plain(p_mw), _plain(q_mvar), None, position, phasors)
        admittance, voltage = state.admittance, phasors.T.copy()

        def differences(first: Array, second: Array) -> sparse.csr_array:
            places = np.tile(np.arange(first.size), 2), rank[np.append(first, second)]
            return sparse.csr_array((np.repeat([1.0, -1.0], first.size), places), (first.size, len(rank)))

        lines, pairs = differences(*self.network.line_nodes.swapaxes(0, 1)), differences(*terminals.nodes.T)
        series, shape = np.linalg.inv(self.line_impedance), (*self.line_impedance.shape[:2], len(p_mw))
        current = series @ (lines @ voltage).reshape(shape)
        by_log = np.stack(
            [series @ part @ current for part in (self.line_impedance.real, 1j * self.line_impedance.imag)]
        )
        weights = terminals.scale / np.bincount(terminals.bus)[terminals.bus]
        means = sparse.csr_array((weights, (terminals.bus, np.arange(len(weights)))), (p_mw.shape[1], len(weights)))
        direction = np.exp(1j * np.angle(pairs @ voltage))
        rows, columns, slot, _ = layout.entries.T
        factors = splu(sparse.csc_array((admittance[slot >= 0], (rows[slot >= 0], columns[slot >= 0]))))

        def impedance_times(injected: Array, transpose: str) -> Array:
            result = np.zeros_like(injected)
            result[: factors.shape[0]] = factors.solve(injected[: factors.shape[0]], transpose)
            return result

        def forward(change: Array) -> Array:
            injected = lines.T @ (by_log * change.reshape(2, -1, 1, 1)).sum(axis=0).reshape(-1, len(p_mw))
            return (means @ (direction.conj() * (pairs @ impedance_times(injected, "N"))).real).T.ravel()

        def backward(wanted: Array) -> Array:
            adjoint = impedance_times(pairs.T @ (direction * (means.T @ wanted.reshape(len(p_mw), -1).T)), "H")
            return (by_log * (lines @ adjoint).conj().reshape(shape)).sum(axis=(2, 3)).real.ravel()

        return LinearOperator((p_mw.size, 2 * len(series)), forward, backward, dtype=float)

    def _injections(self, buses: Array) -> Array:
        """A row for each of these buses, with the share of its reactive power that enters at each bus."""
        injections = np.zeros((len(buses), self.network.n_buses))
        for row, bus in enumerate(buses.tolist()):
            if bus in self.spread:
                injections[row] = self.spread[bus]
            else:
                injections[row, bus] = 1.0
        return injections

    def _checked(self, position: Array | None) -> Array:
        if position is None:
            return _AT_START
        rows = np.array(position, float, ndmin=2, order="C")
        if rows.shape[1] != len(self.network.changes) or not kernels.are_positions(rows, self._ranges):
            raise ValueError(f"Positions are whole numbers from {self._ranges[0]} to {self._ranges[1]}: {position}.")
        return rows

    def _factorised(self, position: Array) -> Factorised:
        """The last one is kept, since an OPF and a plant solve at one position again and again."""
        if not len(position):
            return self._system.start
        key = position.tobytes()
        if (state := self._last_factorised.get(key)) is None:
            self._last_factorised.clear()
            self._last_factorised[key] = state = factorised_at(position, self._system)
        return state

    @cached_property
    def _last_factorised(self) -> dict[bytes, Factorised]:
        return {}

    @cached_property
    def _ranges(self) -> Array:
        lowest = np.array(self.network.lowest_position, float)
        return np.stack([lowest, lowest + [len(changes) - 1 for changes in self.network.changes]])

    @cached_property
    def _system(self) -> System:
        return self.network.layout.system(self.line_impedance, self.tolerance_pu)


def _plain(values: Array) -> Array:
    """As an array of floats that may be written to, row by row. Numba would compile the solver again for any other."""
    array = np.asarray(values, float, order="C")
    return array if array.flags.writeable else array.copy()
