"""The fast power flow of a net in which generators, extended wards or DC lines hold a voltage."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from voltvar.grid.solver.balanced import batched_flow, bus_nodes, solved_idle
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.power_flow import Linearisation, Solution
from voltvar.runtime.types import Array, Net

_TOLERANCE_PU, _MAX_ITERATIONS = 1e-10, 60


@dataclass(frozen=True, eq=False)
class RegulatedFlow:
    """Broyden's method on the regulators' reactive power, around a flow that has one more bus for each of them."""

    flow: BatchedFlow
    vm_pu: Array
    p_mw: Array  # as demand, like `idle_q_mvar`
    idle_q_mvar: Array
    gen_at_bus: Array  # regulators × buses: a `gen`'s power is read at its bus, and the others are network

    @classmethod
    def from_net(cls, net: Net) -> Self:
        idle = solved_idle(net)
        internal = idle._ppc["internal"]
        nodes, voltage = internal["pv"], internal["V"]
        drawn = -internal["baseMVA"] * (voltage * (internal["Ybus"] @ voltage).conj())[nodes]
        at_bus = (nodes[:, None] == bus_nodes(idle)) & net.bus.index.isin(net.gen.bus[net.gen.in_service])
        return cls(
            batched_flow(idle, nodes),
            np.abs(voltage[nodes]),
            -internal["baseMVA"] * internal["Sbus"][nodes].real,
            drawn.imag,
            at_bus / at_bus.sum(axis=1, keepdims=True).clip(1),
        )

    def solve(self, p_mw: Array, q_mvar: Array, source: Array | None = None, position: Array | None = None) -> Solution:
        solved = self._settled(np.atleast_2d(p_mw), np.atleast_2d(q_mvar), source, position)
        n_buses = self.gen_at_bus.shape[1]
        solved[1, :, :n_buses] += solved[1, :, n_buses:] @ self.gen_at_bus
        return Solution(*solved[..., :n_buses].reshape(3, *np.shape(p_mw)))

    def linearise(
        self, p_mw: Array, q_mvar: Array, buses: Array, source: Array | None = None, position: Array | None = None
    ) -> Linearisation:
        own, size = self._own, len(buses)
        held_mvar = -self._settled(p_mw[None], q_mvar[None], source, position)[1, 0, own]
        vm_pu, slope, gradient, hessian = self.flow.linearise(
            np.append(p_mw, self.p_mw), np.append(q_mvar, held_mvar), np.append(buses, own), source, position
        )
        answer = np.vstack([np.eye(size), -np.linalg.solve(slope[own, size:], slope[own, :size])])
        slope = np.ascontiguousarray(slope[: len(p_mw)] @ answer)
        return Linearisation(vm_pu[: len(p_mw)], slope, gradient @ answer, answer.T @ hessian @ answer)

    def with_line_scale(self, line_scale: Array) -> Self:
        return replace(self, flow=self.flow.with_line_scale(line_scale))

    @property
    def _own(self) -> Array:
        return np.arange(self.gen_at_bus.shape[1], self.flow.network.n_buses)

    @cached_property
    def _idle_mvar_per_pu(self) -> Array:
        idle = np.zeros(self.gen_at_bus.shape[1])
        linear = self.flow.linearise(np.append(idle, self.p_mw), np.append(idle, self.idle_q_mvar), self._own)
        return np.linalg.inv(linear.sensitivity_pu_per_mvar[self._own])

    def _settled(self, p_mw: Array, q_mvar: Array, source: Array | None, position: Array | None) -> Array:
        """The inner flow's solutions at which the regulators hold their voltages."""
        own, rows = self._own, np.arange(len(p_mw))
        p_mw = np.hstack([p_mw, np.tile(self.p_mw, (len(rows), 1))])
        q_mvar = np.hstack([q_mvar, np.tile(self.idle_q_mvar, (len(rows), 1))])
        result, inverse = np.full((3, *p_mw.shape), np.nan), np.tile(self._idle_mvar_per_pu, (len(rows), 1, 1))
        step = None
        for _ in range(_MAX_ITERATIONS):
            scale = None if source is None else np.broadcast_to(source, len(p_mw))[rows]
            where = position if position is None or position.ndim == 1 else position[rows]
            solved = np.array(self.flow.solve(p_mw[rows], q_mvar[rows], scale, where))
            error = solved[2][:, own, None] - self.vm_pu[:, None]
            if step is not None:
                weights = step.transpose(0, 2, 1) @ inverse
                left = inverse @ error
                inverse = inverse + left @ weights / (step.transpose(0, 2, 1) @ (step - left))
            size = np.abs(error).max(axis=(1, 2), initial=0.0)
            result[:, rows[size <= _TOLERANCE_PU]] = solved[:, size <= _TOLERANCE_PU]
            if not (going := size > _TOLERANCE_PU).any():
                break
            rows, inverse = rows[going], inverse[going]
            step = inverse @ error[going]
            q_mvar[np.ix_(rows, own)] += step[..., 0]
        return result
