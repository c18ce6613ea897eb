"""The power flow of OpenDSS itself: the reference for a circuit, and the way to run its own controls."""

import copy

import numpy as np

from voltvar.grid.circuit import (
    Stepped,
    controlled_elements,
    engine_of,
    network_commands,
    pairs_of,
    source_commands,
    stepped_of,
)
from voltvar.grid.perturbation import scale_lines
from voltvar.grid.solver.power_flow import Solution
from voltvar.grid.solver.reference import DifferencedFlow
from voltvar.grid.steppers import Steppers
from voltvar.opendss.elements import tap_changer
from voltvar.opendss.engine import TOLERANCE_PU
from voltvar.opendss.syntax import command
from voltvar.runtime.types import Array, Net


class OpenDSSFlow(DifferencedFlow):
    """One solution a scenario."""

    def __init__(self, net: Net, tolerance_pu: float = TOLERANCE_PU) -> None:
        self._net, self._steppers, self._tolerance_pu = copy.deepcopy(net), Steppers.of(net), tolerance_pu
        self._stepped = stepped_of(net)
        self._start()
        circuit, pairs = self._engine.circuit, pairs_of(net)
        number = {node: at for at, node in enumerate(circuit.AllNodeNames)}
        self._bus = np.repeat(np.arange(len(pairs)), [*map(len, pairs)])
        self._nodes = np.array([[number.get(node, -1) for node in pair] for own in pairs for pair in own])
        self._weight = 1 / (1e3 * net.bus.base_kv.to_numpy(float) * [*map(len, pairs)])[self._bus]
        self._sources = {name: rows.bus.to_numpy() for name, rows in net.ext_grid.groupby("name")}
        self._drawing = []
        for kind, interface, kilo in (("load", "Loads", 1e3), ("plant", "Generators", -1e3)):
            index = {name: at for at, name in enumerate(getattr(circuit, interface).AllNames, 1)}
            own = net.bus.element[net.bus.kind == kind]
            self._drawing.append(
                (interface, kilo, own.index.to_numpy(), [index[name.partition(".")[2]] for name in own])
            )

    def _start(self) -> None:
        self._engine = engine_of([*network_commands(self._net), "set controlmode=off", "makebuslist"])
        moving, controlled = {each.element for each in self._stepped}, controlled_elements(self._engine)
        self._engine.run(*(command("disable", [("", name)]) for name in controlled if controlled[name] not in moving))
        self._controlled = set(controlled.values())
        self._source, self._position = np.nan, np.full(len(self._steppers), np.nan)

    def solve(self, p_mw: Array, q_mvar: Array, source: Array | None = None, position: Array | None = None) -> Solution:
        results = np.full((3, *np.atleast_2d(p_mw).shape), np.nan)
        sources = np.broadcast_to(1.0 if source is None else source, results.shape[1])
        positions = np.atleast_2d(self._steppers.start if position is None else position)
        for row, demand in enumerate(zip(np.atleast_2d(p_mw), np.atleast_2d(q_mvar), strict=True)):
            if np.isfinite(demand).all() and self.converges(*demand, sources[row], positions[row % len(positions)]):
                results[:2, row], results[2, row] = self._powers(), self.voltages()
        return Solution(*results.reshape(3, *np.shape(p_mw)))

    def converges(self, p_mw: Array, q_mvar: Array, source: float, position: Array) -> bool:
        self._set(p_mw, q_mvar, source, position)
        if not (solved := self._engine.solve(self._tolerance_pu)):
            self._start()  # its voltages would be the next solution's start
        return solved

    def voltages(self) -> Array:
        volts = np.append(np.asarray(self._engine.circuit.AllBusVolts).view(complex), 0)[self._nodes]
        return np.bincount(self._bus, self._weight * np.abs(volts[:, 0] - volts[:, 1]))

    def settled(self, p_mw: Array, q_mvar: Array, source: float, position: Array, hour: float = 0.0) -> Array:
        """The position at which the circuit's own `RegControl`s and `CapControl`s come to rest, from this one.

        `hour` is what their clocks show. It goes on past 24, since a control remembers when it last switched.
        """
        self._set(p_mw, q_mvar, source, position)
        # A `CapControl` takes its bank to be off only if its switch is open, whatever its steps are.
        for each, steps_on in zip(self._stepped, self._steppers.of_elements(position), strict=True):
            if each.steps and not steps_on and each.element in self._controlled:
                self._engine.run(command("open", [("", each.element), ("", "1")]))
        self._engine.circuit.Solution.dblHour = hour
        self._engine.run("set controlmode=static")
        solved = self._engine.solve(1e-6)
        self._engine.run("set controlmode=off")
        own = [self._position_of(each) for each in self._stepped]
        for each, steps_on in zip(self._stepped, own, strict=True):
            if each.steps and not steps_on:  # everywhere else, its steps alone say whether a bank is on
                self._engine.run(command("close", [("", each.element), ("", "1")]))
        found = self._steppers.clip(self._steppers.from_elements(np.array(own)))
        if not solved:
            self._start()
        elif not np.allclose(own, self._steppers.of_elements(position)):
            self._position = np.nan * position
        return found if solved else position

    def _position_of(self, each: Stepped) -> float:
        if each.winding:
            return (tap_changer(self._engine, each.element, each.winding).tap - each.middle_tap) / each.tap_step
        circuit = self._engine.circuit
        circuit.Capacitors.Name = each.element.partition(".")[2]
        return 0.0 if circuit.ActiveCktElement.IsOpen(1, 0) else float(np.sum(circuit.Capacitors.States))

    def with_line_scale(self, line_scale: Array) -> "OpenDSSFlow":
        return OpenDSSFlow(scale_lines(self._net, line_scale))

    def _set(self, p_mw: Array, q_mvar: Array, source: float, position: Array) -> None:
        if source != self._source:
            self._engine.run(*source_commands(self._net, source))
        changed = np.flatnonzero(self._steppers.of_elements(position) != self._steppers.of_elements(self._position))
        self._engine.run(*(self._stepped[at].command(self._steppers.of_elements(position)[at]) for at in changed))
        self._source, self._position = source, np.array(position)
        for interface, kilo, buses, indices in self._drawing:
            own = getattr(self._engine.circuit, interface)
            for index, kw, kvar in zip(
                indices, (kilo * p_mw[buses]).tolist(), (kilo * q_mvar[buses]).tolist(), strict=True
            ):
                own.idx = index
                own.kW = kw  # which changes kvar, so it comes first
                own.kvar = kvar

    def _powers(self) -> Array:
        circuit, found = self._engine.circuit, np.zeros((2, len(self._net.bus)))
        for interface, _, buses, indices in self._drawing:
            for bus, index in zip(buses, indices, strict=True):
                getattr(circuit, interface).idx = index
                found[:, bus] = np.reshape(circuit.ActiveCktElement.Powers, (-1, 2)).sum(axis=0)
        for name, buses in self._sources.items():
            circuit.SetActiveElement(name)
            at_phases, at_star = np.reshape(circuit.ActiveCktElement.Powers, (2, -1, 2))
            found[:, buses] = at_phases.T
            found[:, buses[0]] += at_star.sum(axis=0)
        return found / -1e3
