"""What an engine's circuit consists of, as plain values. A node is named as in `bus.1`, and ground by an empty name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from voltvar.opendss.engine import Engine
from voltvar.opendss.script import BRANCHES
from voltvar.runtime.types import Array

_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 0.0254e-3, 1e-5, 1e-6)  # by the engine's number for a unit
_OPEN_SIEMENS = 1e-11


class Branch(NamedTuple):
    name: str  # with its class
    nodes: list[str]  # terminal by terminal
    terminals: int
    phases: int
    admittance: Array  # in siemens


class Shunt(NamedTuple):
    """A load or a generator."""

    name: str
    pairs: list[tuple[str, str]]
    base_kv: float  # across a pair


def node_bases_kv(engine: Engine) -> dict[str, float]:
    return {f"{bus.Name}.{node}": bus.kVBase for bus in engine.circuit.Buses for node in bus.Nodes}


def nodes_of(element: Any) -> list[str]:
    buses, size = [name.partition(".")[0].lower() for name in element.BusNames], element.NumConductors
    return [f"{buses[at // size]}.{node}" if node else "" for at, node in enumerate(element.NodeOrder)]


def branch(name: str, element: Any) -> Branch:
    nodes = nodes_of(element)
    admittance = np.asarray(element.Yprim).view(complex).reshape(len(nodes), len(nodes)).T
    return Branch(name, nodes, element.NumTerminals, element.NumPhases, admittance)


def branches(engine: Engine, kinds: tuple[str, ...] = BRANCHES) -> list[Branch]:
    """As the last solution, or `rebuild`, left them."""
    return [branch(f"{kind}.{name}", element) for kind in kinds for name, element in engine.each(kind)]


def shunts(engine: Engine, kind: str) -> Iterator[tuple[Shunt, Any]]:
    for name, element in engine.each(kind):
        nodes, phases, kv = nodes_of(element), element.NumPhases, float(element.Properties("kv").Val)
        delta = element.Properties("conn").Val.lower() in ("delta", "ll")
        pairs = [(nodes[at], nodes[(at + 1) % len(nodes)] if delta else nodes[-1]) for at in range(phases)]
        yield Shunt(f"{kind}.{name}", pairs, kv / 3**0.5 if phases in (2, 3) and not delta else kv), element


def lengths_km(engine: Engine) -> dict[str, float]:
    """A length without a unit counts as km."""
    return {f"line.{line.Name}": line.Length * _KM[line.Units] for line in engine.circuit.Lines}


def links(each: Branch) -> Iterator[tuple[str, str]]:
    """The pairs of nodes that one conductor, or one leg of a transformer, joins."""
    size = len(each.nodes) // each.terminals
    winds = each.name.startswith(("transformer", "autotrans"))
    for terminal in range(1, each.terminals):
        for conductor in range(size if each.phases == 1 or not winds else each.phases):
            first, second = conductor, terminal * size + conductor
            if winds and not (each.nodes[first] and (each.phases > 1 or conductor == 0)):
                first = 0
            if each.nodes[first] and each.nodes[second] and abs(each.admittance[first, second]) > _OPEN_SIEMENS:
                yield each.nodes[first], each.nodes[second]


def source_voltages(engine: Engine) -> Iterator[tuple[Branch, Array, float]]:
    """Each source's impedance, the voltages behind it at 1 p.u., and its `pu`. The circuit must be solved."""
    for name, element in engine.each("vsource"):
        own, pu = branch(f"vsource.{name}", element), float(element.Properties("pu").Val)
        at, into = (np.asarray(each).view(complex)[: own.phases] for each in (element.Voltages, element.Currents))
        yield own, (at - np.linalg.solve(own.admittance[: own.phases, : own.phases], into)) / pu, pu
