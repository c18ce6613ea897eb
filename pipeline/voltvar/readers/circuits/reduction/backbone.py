"""The part of a circuit that is kept: the paths from the source to some buses, with lines in a row made one."""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from voltvar.grid.circuit import Circuit, line_parts
from voltvar.opendss.elements import Branch, bus_of, links
from voltvar.runtime.types import Array


class MergedLine(NamedTuple):
    """Lines in a row, as the conductors that run through all of them."""

    start: list[str]  # the nodes at one end
    end: list[str]
    ohm: dict[str, Array]  # each line's series impedance between those conductors

    @property
    def name(self) -> str:
        first, *others = self.ohm
        return f"{first}_and_{len(others)}_more"


class Backbone(NamedTuple):
    sites: set[str]  # the buses that are kept
    kept: list[Branch]  # the elements that stay as they are
    merged: list[MergedLine]
    folded: list[Branch]  # all others, among them the lines that were merged


def backbone_of(circuit: Circuit, wanted: Collection[str], plain_lines: Collection[str]) -> Backbone:
    """`wanted` are buses, with those of the sources. Only the `plain_lines`, with no conductor open, may be merged."""
    core = _without_dead_ends(_graph(circuit), wanted)
    sites = {site for site in core if site in wanted or core.degree[site] != 2}
    for *_, branches in core.edges(data="branches"):
        if len(branches) > 1 or branches[0].name not in plain_lines:
            sites |= {site for branch in branches for site in sites_of(branch)}

    merged = []
    for path in list(_chains(core, sites)):
        lines = [core.edges[ends]["branches"][0] for ends in pairwise(path)]
        line = _merged(path, lines)
        if line is None:
            sites |= set(path)
        else:
            merged.append(line)
    stays = {name for name, branch in circuit.branches.items() if _lies_among(branch, sites)}
    return Backbone(
        sites=sites,
        kept=[branch for name, branch in circuit.branches.items() if name in stays],
        merged=merged,
        folded=[branch for name, branch in circuit.branches.items() if name not in stays],
    )


def sites_of(branch: Branch) -> list[str]:
    return list(dict.fromkeys(bus_of(node) for node in branch.nodes if node))


def _lies_among(branch: Branch, sites: set[str]) -> bool:
    return sites.issuperset(sites_of(branch))


def _graph(circuit: Circuit) -> nx.Graph:
    """The buses that have supply. Each edge has the `branches` between its two, and an open switch makes none."""
    graph = nx.Graph()
    sources = [bus_of(own.nodes[0]) for own, *_ in circuit.sources]
    graph.add_nodes_from(sources)
    for branch in circuit.branches.values():
        for first, second in {(bus_of(first), bus_of(second)) for first, second in links(branch)}:
            if first != second:
                graph.add_edge(first, second)
                graph.edges[first, second].setdefault("branches", []).append(branch)
    supplied = set().union(*(nx.node_connected_component(graph, source) for source in sources))
    graph.remove_nodes_from([site for site in graph if site not in supplied])
    return graph


def _without_dead_ends(graph: nx.Graph, wanted: Collection[str]) -> nx.Graph:
    """It changes the graph. What is left are the paths between the wanted buses, and all loops."""
    ends = [site for site in graph if graph.degree[site] == 1 and site not in wanted]
    while ends:
        site = ends.pop()
        neighbours = list(graph[site])
        graph.remove_node(site)
        ends += [each for each in neighbours if graph.degree[each] == 1 and each not in wanted]
    return graph


def _chains(core: nx.Graph, sites: set[str]) -> Iterator[list[str]]:
    """Each path from one kept bus to the next that passes others, from the source outwards."""
    passed = set[str]()
    for start in [site for site in nx.dfs_preorder_nodes(core) if site in sites]:
        for site in core[start]:
            if site in sites or site in passed:
                continue
            path = [start, site]
            while path[-1] not in sites:
                path.append(next(each for each in core[path[-1]] if each != path[-2]))
            passed.update(path)
            yield path


def _merged(path: list[str], lines: list[Branch]) -> MergedLine | None:
    """`None` for a loop, or if no conductor runs through all the lines."""
    onwards = [_onwards(line, site) for line, site in zip(lines, path, strict=False)]
    conductors = [[node] for node in onwards[0]]  # each one's node at every bus of the path so far
    for following in onwards:
        conductors = [[*nodes, following[nodes[-1]]] for nodes in conductors if nodes[-1] in following]
    if not conductors or path[0] == path[-1]:
        return None
    ohm = {}
    for number, line in enumerate(lines):
        impedance, _ = line_parts(line)
        own = [line.nodes.index(nodes[number]) % len(impedance) for nodes in conductors]
        ohm[line.name] = impedance[np.ix_(own, own)]
    return MergedLine([nodes[0] for nodes in conductors], [nodes[-1] for nodes in conductors], ohm)


def _onwards(line: Branch, site: str) -> dict[str, str]:
    """For each of a line's nodes at this bus, the node at the conductor's other end."""
    size = len(line.nodes) // 2
    pairs = [ends for ends in zip(line.nodes[:size], line.nodes[size:], strict=True) if all(ends)]
    return {first: second for ends in pairs for first, second in (ends, ends[::-1]) if bus_of(first) == site}
