"""A switching that moves some of a circuit's load to another path, for the stress benchmark."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from voltvar.grid.circuit import circuit_of, commands_of, engine_of, line_parts, step_script
from voltvar.grid.circuit_switching import lines_of, open_lines, supply_graph
from voltvar.grid.switching import PlantReport
from voltvar.opendss.elements import bus_of
from voltvar.runtime.types import Net

_WEAKEST_ENDS = 6  # among which a new tie is looked for
_LEAST_CURRENT_SHARE = 0.1  # of the loop's largest. To open a line with less would move next to no load


class _Tie(NamedTuple):
    buses: list[str]
    phases: int
    closing: PlantReport


def load_transfers(net: Net) -> Iterator[PlantReport]:
    """Each closes a tie and opens a line of its loop. The circuit's own ties come first, and then new ones."""
    survey = _Survey(net)
    for tie in (*survey.own_ties(), *survey.new_ties()):
        if line := survey.line_to_open(tie):
            yield PlantReport({line: False}, tie.closing.switches, tie.closing.new_lines)


class _Survey:
    """A circuit's buses as a graph, and its power flow at the script's loads."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._circuit = circuit_of(commands_of(net))
        script = step_script(net, net.load.p_mw.to_numpy(), net.load.q_mvar.to_numpy(), 1.0, None, "")
        self._engine = engine_of(script.splitlines())
        node_pu = dict(zip(self._engine.circuit.AllNodeNames, self._engine.circuit.AllBusVmagPu, strict=True))

        nodes = supply_graph(self._circuit)
        self._graph = nx.Graph()
        self._graph.add_edges_from((bus_of(first), bus_of(second), own) for first, second, own in nodes.edges.data())
        self._nodes: dict[str, list[str]] = {}
        for node in sorted(nodes):
            if node.endswith((".1", ".2", ".3")):
                self._nodes.setdefault(bus_of(node), []).append(node)
        self._vm_pu = {bus: np.mean([node_pu[node] for node in own]) for bus, own in self._nodes.items()}
        self._sources = {bus_of(own.nodes[0]) for own, *_ in self._circuit.sources}

        # The lines that a plant could open. The whole circuit has none of those that a reduction has merged.
        is_own = net.line.in_service.to_numpy(bool)
        if "merged_lines" in net:
            is_own = is_own & (np.bincount(net.merged_lines.line) == 1)
        self._plain = set(net.line.name[is_own])

    def own_ties(self) -> list[_Tie]:
        """The open lines that have supply at both ends: those with most phases first, and then the weakest."""
        lines = lines_of(commands_of(self._net))
        ties = [
            _Tie(lines[name].buses, lines[name].phases, PlantReport(switches={name: True}))
            for name in open_lines(self._net)
            if all(bus in self._vm_pu for bus in lines[name].buses)
        ]
        return sorted(ties, key=lambda tie: (-tie.phases, min(self._vm_pu[bus] for bus in tie.buses)))

    def new_ties(self) -> Iterator[_Tie]:
        """Between weak ends of the three-phase lines, the farthest apart first. Each is like the longest such line."""
        lines = [self._circuit.branches[name] for name in self._net.line.name[self._net.line.in_service]]
        own_ohm = [np.diag(line_parts(line)[0]).mean() for line in lines if line.phases == 3]
        if not own_ohm:
            return
        ohm = max(own_ohm, key=abs)
        trunk = self._graph.subgraph(bus for bus, nodes in self._nodes.items() if len(nodes) == 3)
        ends = [bus for bus, degree in trunk.degree if degree == 1 and bus not in self._sources]
        weakest = sorted(ends, key=lambda bus: (self._vm_pu[bus], bus))[:_WEAKEST_ENDS]
        pairs = sorted(combinations(weakest, 2), key=lambda pair: -nx.shortest_path_length(self._graph, *pair))
        for start, end in pairs:
            if self._circuit.bases_kv[f"{start}.1"] == self._circuit.bases_kv[f"{end}.1"]:
                yield _Tie([start, end], 3, PlantReport(new_lines=[(start, end, float(ohm.real), float(ohm.imag))]))

    def line_to_open(self, tie: _Tie) -> str | None:
        """The one that carries least, of those of the tie's loop that carry some load."""
        first, second = (self._path_to_source(bus) for bus in tie.buses)
        lines = [*self._own_lines(first, second, tie.phases), *self._own_lines(second, first, tie.phases)]
        amps = {name: self._amps(name) for name in lines}
        loaded = [name for name in lines if amps[name] > _LEAST_CURRENT_SHARE * max(amps.values())]
        return min(loaded, key=amps.__getitem__).removeprefix("line.") if loaded else None

    def _path_to_source(self, bus: str) -> list[str]:
        _, path = nx.multi_source_dijkstra(self._graph, self._sources & set(self._graph), bus)
        return path[::-1]

    def _own_lines(self, path: list[str], other_path: list[str], phases: int) -> Iterator[str]:
        """From a tie's end until the paths meet. Beyond a transformer, that would be fed from the wrong side."""
        for bus, next_bus in pairwise(path):
            name = self._graph.edges[bus, next_bus]["branch"]
            if bus in other_path or not name.startswith("line.") or self._circuit.branches[name].phases != phases:
                return
            if name in self._plain:
                yield name

    def _amps(self, name: str) -> float:
        self._engine.circuit.SetActiveElement(name)
        return float(np.max(self._engine.circuit.ActiveCktElement.CurrentsMagAng[::2]))
