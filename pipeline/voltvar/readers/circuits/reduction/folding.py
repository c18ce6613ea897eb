"""Kron reduction: where the currents that are drawn off the backbone enter it.

With Y the admittances of the folded elements, a current I drawn at the eliminated nodes E acts on the kept nodes K
exactly like the currents −Y_KE Y_EE⁻¹ I drawn there. Loads draw power and not current, so that is turned into a share
of each load's power at a typical state. The loss in a service transformer is then part of its customers' load.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltvar.grid.circuit import Circuit, line_parts
from voltvar.opendss.elements import Branch
from voltvar.readers.circuits.reduction.backbone import Backbone
from voltvar.readers.circuits.wiring import wirings
from voltvar.runtime.types import Array

Pair = tuple[str, str]  # the nodes between which something is connected. Earth has an empty name
_LEAST_SHARE = 2e-3  # of a load. Smaller ones come from the coupling of phases, and are left out


class Folding(NamedTuple):
    pairs: list[Pair]  # of the backbone's nodes
    across_kv: Array  # the voltage across each at the typical state, as a phasor
    shares: sparse.csr_array  # pairs × the folded loads: the complex share of each one's power
    idle_siemens: Array  # for each pair: the folded lines' charging, and the transformers' draw without load


def folding_of(
    circuit: Circuit, backbone: Backbone, loads: list[list[Pair]], typical_kv: Mapping[str, complex]
) -> Folding:
    """`loads` has the pairs of each load that is folded, and `typical_kv` the voltage of each node with supply."""
    touched = {node for branch in backbone.kept for node in branch.nodes}
    touched |= {node for line in backbone.merged for node in line.start + line.end}
    kept = [node for node in typical_kv if node in touched]
    number = {node: at for at, node in enumerate([*kept, *(node for node in typical_kv if node not in touched)])}
    voltage_kv = np.array([typical_kv[node] for node in number])

    pairs = [pair for wiring in wirings(circuit, kept, []).values() for pair in wiring.pairs]
    across = _incidence(pairs, number)
    to_pairs = np.linalg.pinv(across[: len(kept)].toarray()) @ _to_kept(_admittance(backbone.folded, number), len(kept))
    across_kv = across.T @ voltage_kv

    of_loads = _incidence([pair for own in loads for pair in own], number)
    load_of_pair = np.repeat(np.arange(len(loads)), [len(own) for own in loads])
    ka_per_mva = 1 / (np.bincount(load_of_pair)[load_of_pair] * (of_loads.T @ voltage_kv))
    drawn_ka = of_loads @ sparse.csr_array((ka_per_mva.conj(), (np.arange(len(load_of_pair)), load_of_pair)))
    shares = across_kv[:, None] * (to_pairs @ drawn_ka).conj()
    return Folding(pairs, across_kv, _largest(shares), to_pairs @ _idle_ka(backbone, number, voltage_kv) / across_kv)


def _incidence(pairs: list[Pair], number: Mapping[str, int]) -> sparse.csr_array:
    """Nodes × pairs: 1 at a pair's first node, and −1 at its second."""
    entries = [
        (sign, number[node], column)
        for column, pair in enumerate(pairs)
        for sign, node in zip((1.0, -1.0), pair, strict=True)
        if node
    ]
    signs, rows, columns = zip(*entries, strict=True)
    return sparse.csr_array((signs, (rows, columns)), (len(number), len(pairs)))


def _admittance(branches: Iterable[Branch], number: Mapping[str, int]) -> sparse.csc_array:
    rows, columns, siemens = [], [], []
    for branch in branches:
        live = [at for at, node in enumerate(branch.nodes) if node in number]
        places = np.array([number[branch.nodes[at]] for at in live], int)
        rows.append(np.repeat(places, len(places)))
        columns.append(np.tile(places, len(places)))
        siemens.append(branch.admittance[np.ix_(live, live)].ravel())
    coordinates = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.concatenate(siemens), coordinates), (len(number), len(number)))


def _to_kept(admittance: sparse.csc_array, n_kept: int) -> Array:
    """Kept nodes × all nodes: where a current that is drawn at each node is drawn in its stead."""
    eliminated = splu(admittance[n_kept:, n_kept:].tocsc())
    through = eliminated.solve(admittance[:n_kept, n_kept:].T.toarray(), "T").T
    return np.hstack([np.eye(n_kept), -through])


def _idle_ka(backbone: Backbone, number: Mapping[str, int], voltage_kv: Array) -> Array:
    """What the folded elements draw at each node without any load.

    Off the backbone that follows from their admittances. A merged line has its series part still, and only adds its
    charging.
    """
    merged = {name for line in backbone.merged for name in line.ohm}
    lines = [branch for branch in backbone.folded if branch.name in merged]
    off_backbone = [branch for branch in backbone.folded if branch.name not in merged]
    charging = [line._replace(admittance=np.kron(np.eye(2), line_parts(line)[1])) for line in lines]
    admittance = _admittance([*off_backbone, *charging], number).tocsr()

    on_backbone = {node for branch in [*backbone.kept, *lines] for node in branch.nodes}
    is_held = np.array([node in on_backbone for node in number])
    idle_kv = voltage_kv * is_held
    idle_kv[~is_held] = splu(admittance[~is_held][:, ~is_held].tocsc()).solve(-(admittance @ idle_kv)[~is_held])
    return (admittance @ idle_kv) * is_held


def _largest(shares: Array) -> sparse.csr_array:
    """Without the smallest shares. What they held goes to the others, so that each load keeps its power."""
    large = shares * (abs(shares) >= _LEAST_SHARE)
    return sparse.csr_array(large + (shares - large).sum(axis=0) * abs(large) / abs(large).sum(axis=0))
