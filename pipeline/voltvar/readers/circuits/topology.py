"""How a circuit's nodes hang together."""

from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx

from voltvar.grid.circuit import Circuit
from voltvar.opendss.elements import Branch, bus_of, earthed_nodes, links


class Place(NamedTuple):
    phase: int  # that feeds it, from 1
    distance_km: float
    parent: str


def places(circuit: Circuit, lengths_km: dict[str, float]) -> dict[str, Place]:
    """Of each node that has supply, from the sources outward. A neutral has phase 0.

    It counts as supplied if it meets a live winding or a source, or runs from earth to a bus that has supply.
    """
    graph, found = nx.Graph(), dict[str, Place]()
    for each in circuit.branches.values():
        graph.add_edges_from(links(each), km=lengths_km.get(each.name, 0.0))
    starts = {node: at + 1 for own, *_ in circuit.sources for at, node in enumerate(own.nodes[: own.phases])}
    while starts:
        graph.add_nodes_from(starts)
        found |= {node: Place(phase, 0.0, "") for node, phase in starts.items()}
        for parent, node in (edge for start in starts for edge in nx.bfs_edges(graph, start)):
            found.setdefault(
                node, Place(found[parent].phase, found[parent].distance_km + graph[parent][node]["km"], parent)
            )
        starts = {
            node: 0
            for each in circuit.branches.values()
            if not each.name.startswith("line") and _is_live(each, found)
            for node, row in zip(each.nodes, each.admittance, strict=True)
            if node and node not in found and abs(row).max() > 1e-11
        }
        starts = starts or dict.fromkeys(_unreached_neutrals(circuit, graph, found), 0)
    return found


def _unreached_neutrals(circuit: Circuit, graph: nx.Graph, found: dict[str, Place]) -> Iterator[str]:
    """One node of each conductor that has no supply yet, is earthed or is a source's star, and passes a live bus."""
    stars = [node for own, *_ in circuit.sources for node in own.nodes[own.phases :] if node]
    earthed = [node for each in circuit.branches.values() for node in earthed_nodes(each)]
    live_buses, seen = {*map(bus_of, found)}, set(found)
    for node in (*stars, *earthed):
        if node not in seen:
            conductor = nx.node_connected_component(graph, node) if node in graph else {node}
            seen |= conductor
            if not live_buses.isdisjoint(map(bus_of, conductor)):
                yield node


def _is_live(each: Branch, found: dict[str, Place]) -> bool:
    size = len(each.nodes) // each.terminals
    whole = all(node in found for node in each.nodes[: each.phases])
    return whole and (each.name.startswith("transformer") or abs(each.admittance[:size, size:]).max(initial=0) > 1e-11)


def floating_sites(circuit: Circuit) -> set[str]:
    """The buses that no source and no winding ties to ground, as behind a delta winding."""
    graph, grounded = nx.Graph(), {own.nodes[0].rpartition(".")[0] for own, *_ in circuit.sources}
    for each in circuit.branches.values():
        size = len(each.nodes) // each.terminals
        ends = [each.nodes[first : first + size] for first in range(0, len(each.nodes), size)]
        sites = [bus_of(end[0] or max(end)) for end in ends]
        graph.add_nodes_from(sites)
        if each.name.startswith("autotrans"):  # its two sides are one conductor
            graph.add_edge(sites[0], sites[1])
        if not each.name.startswith(("transformer", "autotrans")):
            graph.add_edges_from((sites[0], site) for site in sites[1:] if site)
            continue
        for at, (site, end) in enumerate(zip(sites, ends, strict=True)):
            own = each.admittance[size * at : size * (at + 1), size * at : size * (at + 1)]
            in_wye = (abs(own[:-1, -1]) > 1e-11).any()  # a delta winding leaves its last conductor unused
            if in_wye and ("" in end or not end[-1].endswith((".1", ".2", ".3"))):
                grounded.add(site)
    return {site for part in nx.connected_components(graph) if not part & grounded for site in part}
