"""How a bus's customers are connected: to earth, to a neutral conductor, or between its phases."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from voltvar.grid.circuit import Circuit
from voltvar.opendss.elements import Shunt, bus_of
from voltvar.readers.circuits.topology import floating_sites

_NEUTRAL_SHARE = 0.3  # without load, a neutral has far less than this share of a phase's voltage to earth
_EARTHED_DELTA_PU = 1.4  # between 1 and √3: a delta system that is earthed at a corner has no neutral


@dataclass(frozen=True)
class Wiring:
    """The nodes of one bus that have supply."""

    phases: list[str]
    neutral: str  # empty for earth
    floats: bool  # it has neither a neutral nor a path to earth, as behind a delta winding

    @classmethod
    def of(cls, nodes: list[str], circuit: Circuit, pairs: list[tuple[str, str]], floats: bool) -> Self:
        """`pairs` are those that its loads and plants lie between.

        A neutral is told by its voltage, since scripts number it as they like. It does not count at a bus whose
        customers are all connected to earth instead.
        """
        highest_pu = max(circuit.idle_vm_pu[node] for node in nodes)
        earthed = {max(pair) for pair in pairs if "" in pair}
        low = [node for node in nodes if circuit.idle_vm_pu[node] < _NEUTRAL_SHARE * highest_pu]
        neutrals = [node for node in low if node not in earthed and highest_pu < _EARTHED_DELTA_PU]
        used = {node for pair in pairs for node in pair}
        phases = [node for node in nodes if node not in neutrals]
        phases = [node for node in phases if node.endswith((".1", ".2", ".3")) or node in used]
        returns = [node for node in neutrals if node in used] or ([] if earthed else neutrals)
        return cls(phases, returns[0] if returns else "", floats and not neutrals and len(phases) > 1)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs of nodes across which its voltage is judged."""
        if not self.floats:
            return [(node, self.neutral) for node in self.phases]
        around = list(zip(self.phases, [*self.phases[1:], self.phases[0]], strict=True))
        return around[:1] if len(around) == 2 else around


def wirings(circuit: Circuit, supplied: Iterable[str], shunts: Iterable[Shunt]) -> dict[str, Wiring]:
    """That of each bus, from the nodes that have supply and from the loads and plants."""
    nodes: dict[str, list[str]] = {}
    for node in sorted(supplied):
        nodes.setdefault(bus_of(node), []).append(node)
    pairs: dict[str, list[tuple[str, str]]] = {}
    for shunt in shunts:
        pairs.setdefault(shunt.bus, []).extend(shunt.pairs)
    floating = floating_sites(circuit)
    return {bus: Wiring.of(own, circuit, pairs.get(bus, []), bus in floating) for bus, own in nodes.items()}


def has_loose_star(shunt: Shunt, wiring: Wiring) -> bool:
    """Whether it has three phases in wye, and no current can return from its star point."""
    stars = {star for _, star in shunt.pairs}
    if len(shunt.pairs) != 3 or len(stars) != 1 or any(phase not in wiring.phases for phase, _ in shunt.pairs):
        return False
    star = stars.pop()
    return star not in (wiring.neutral, *wiring.phases) if star else wiring.floats
