"""What an engine's circuit consists of, as plain values. A node is named as in `bus.1`, and ground by an empty name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from voltvar.opendss.engine import Engine
from voltvar.opendss.script import BRANCHES
from voltvar.opendss.syntax import command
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

    @property
    def bus(self) -> str:
        return bus_of(max(self.pairs[0]))


class TapChanger(NamedTuple):
    """That of a winding of a transformer or an autotransformer, in p.u. of the winding's voltage."""

    tap: float
    lowest: float
    highest: float
    steps: int


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]


def node_bases_kv(engine: Engine) -> dict[str, float]:
    return {f"{bus.Name}.{node}": bus.kVBase for bus in engine.circuit.Buses for node in bus.Nodes}


def nodes_of(element: Any) -> list[str]:
    buses, size = [name.partition(".")[0].lower() for name in element.BusNames], element.NumConductors
    return [f"{buses[at // size]}.{node}" if node else "" for at, node in enumerate(element.NodeOrder)]


def branch(name: str, element: Any) -> Branch:
    nodes, phases = nodes_of(element), element.NumPhases
    if name.startswith("autotrans."):  # its series winding ends on the bus of its common winding
        nodes[phases : 2 * phases] = nodes[2 * phases : 3 * phases]
    admittance = np.asarray(element.Yprim).view(complex).reshape(len(nodes), len(nodes)).T
    return Branch(name, nodes, element.NumTerminals, phases, admittance)


def branches(engine: Engine, kinds: tuple[str, ...] = BRANCHES) -> list[Branch]:
    """As the last solution, or `rebuild`, left them."""
    return [branch(f"{kind}.{name}", element) for kind in kinds for name, element in engine.each(kind)]


def shunts(engine: Engine, kind: str) -> Iterator[tuple[Shunt, Any]]:
    for name, element in engine.each(kind):
        nodes, phases, kv = nodes_of(element), element.NumPhases, float(element.Properties("kv").Val)
        delta = element.Properties("conn").Val.lower() in ("delta", "ll")
        pairs = [(nodes[at], nodes[(at + 1) % len(nodes)] if delta else nodes[-1]) for at in range(phases)]
        yield Shunt(f"{kind}.{name}", pairs, kv / 3**0.5 if phases in (2, 3) and not delta else kv), element


def tap_changer(engine: Engine, name: str, winding: int) -> TapChanger:
    """`name` has its class. An autotransformer has no interface of its own in dss-python, so its text is read."""
    kind, _, own_name = name.partition(".")
    if kind == "transformer":
        own = engine.circuit.Transformers
        own.Name, own.Wdg = own_name, winding
        return TapChanger(own.Tap, own.MinTap, own.MaxTap, own.NumTaps)
    engine.run(command("edit", [("", name), ("wdg", str(winding))]))
    engine.circuit.SetActiveElement(name)
    tap, lowest, highest, steps = (
        float(engine.circuit.ActiveCktElement.Properties(key).Val) for key in ("tap", "mintap", "maxtap", "numtaps")
    )
    return TapChanger(tap, lowest, highest, int(steps))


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


def earthed_nodes(each: Branch) -> Iterator[str]:
    """The nodes that a conductor of a line or a reactor ties to earth."""
    size = len(each.nodes) // each.terminals
    if each.name.startswith(("line.", "reactor.")) and each.terminals == 2:
        for conductor in range(size):
            ends = each.nodes[conductor], each.nodes[size + conductor]
            if any(ends) and not all(ends) and abs(each.admittance[conductor, size + conductor]) > _OPEN_SIEMENS:
                yield max(ends)


def source_voltages(engine: Engine) -> Iterator[tuple[Branch, Array, float]]:
    """Each source's impedance, the voltages behind it at 1 p.u., and its `pu`. The circuit must be solved."""
    for name, element in engine.each("vsource"):
        own, pu = branch(f"vsource.{name}", element), float(element.Properties("pu").Val)
        at, star = np.asarray(element.Voltages).view(complex).reshape(2, -1)
        into = np.asarray(element.Currents).view(complex)[: own.phases]
        yield own, (at - star - np.linalg.solve(own.admittance[: own.phases, : own.phases], into)) / pu, pu
