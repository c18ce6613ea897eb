"""A circuit as a `Network`, from each element's admittances as OpenDSS works them out."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from voltvar.grid.circuit import (
    DRAWING,
    circuit_of,
    commands_of,
    engine_of,
    is_reduced,
    line_parts,
    pairs_of,
    position_commands,
    stepped_of,
)
from voltvar.grid.groups import spread_of
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.network import GROUND, Network, Terminals
from voltvar.grid.steppers import Steppers
from voltvar.opendss import elements
from voltvar.runtime.types import Array, Net

_REDUCED_TOLERANCE_PU = 1e-6  # far below a reduced circuit's own error, and it halves the iterations
_Block = tuple[list[str], Array]  # nodes, and the admittances between them in siemens


def unbalanced_flow(net: Net) -> BatchedFlow:
    """A source is its impedance, behind which lies a slack node for each phase."""
    circuit, steppers = circuit_of(commands_of(net)), Steppers.of(net)
    bases_kv = live_nodes(net)
    set_pu, source_blocks, slack_kv = (
        dict(zip(net.ext_grid.name, net.ext_grid.vm_pu, strict=True)),
        [],
        dict[str, complex](),
    )
    for own, volts, _ in circuit.sources:
        inner = [f"{own.name} {phase}" for phase in range(own.phases)]
        bases_kv |= {node: bases_kv[outer] for node, outer in zip(inner, own.nodes, strict=False)}
        slack_kv |= dict(zip(inner, set_pu[own.name] * volts / 1e3, strict=True))
        # Its current follows the voltage at its bus, less that of its star point, less that behind its impedance.
        signs = np.array([1, -1, -1])
        siemens = np.kron(np.outer(signs, signs), own.admittance[: own.phases, : own.phases])
        source_blocks.append((own.nodes + inner, siemens))
    number, base_kv = {node: at for at, node in enumerate(bases_kv)}, np.array([*bases_kv.values(), 0.0])

    def places(nodes: Iterable[str]) -> Array:
        return np.array([number.get(node, GROUND) for node in nodes], int)

    def matrix(blocks: Iterable[_Block]) -> sparse.coo_array:
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
        for nodes, siemens in blocks:
            at = places(nodes)
            rows, columns = np.nonzero(values := siemens * np.outer(base_kv[at], base_kv[at]))
            parts.append((at[rows], at[columns], values[rows, columns]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_array((values, (rows, columns)), (len(number), len(number)))

    stepped = branches_by_position(net)
    branches, changes = dict(circuit.branches), []
    for stepper, names in enumerate(_members(net, steppers)):
        count = int(steppers.highest[stepper] - steppers.lowest[stepper]) + 1
        branches |= {name: stepped[int(steppers.start[stepper] - steppers.lowest[stepper])][name] for name in names}
        moved = (
            [(at[name].nodes, at[name].admittance - branches[name].admittance) for name in names] for at in stepped
        )
        changes.append([*map(matrix, moved)][:count])

    lines = [branches.pop(name) for name in net.line.name[net.line.in_service]]
    width, blocks = max((len(line.nodes) // 2 for line in lines), default=1), list[_Block]()
    line_nodes, impedance = (
        np.full((len(net.line), 2, width), GROUND),
        np.tile(np.eye(width, dtype=complex), (len(net.line), 1, 1)),
    )
    for at, line in zip(np.flatnonzero(net.line.in_service), lines, strict=True):
        (series, to_ground), size = line_parts(line), len(line.nodes) // 2
        line_nodes[at, :, :size] = places(line.nodes).reshape(2, size)
        impedance[at, :size, :size] = series / base_kv[line_nodes[at]].max() ** 2
        blocks += [(line.nodes[:size], to_ground), (line.nodes[size:], to_ground)]
    fixed = matrix([*blocks, *((each.nodes, each.admittance) for each in branches.values())])

    pairs = pairs_of(net)
    bus = np.repeat(np.arange(len(pairs)), [*map(len, pairs)])
    nodes = places(node for own in pairs for pair in own for node in pair).reshape(-1, 2)
    scale, kind = base_kv[nodes].max(axis=1) / net.bus.base_kv.to_numpy(float)[bus], net.bus.kind.to_numpy()[bus]
    supply_bus = dict(zip(nodes[kind == "source", 0].tolist(), bus[kind == "source"].tolist(), strict=True))
    for own, *_ in circuit.sources:  # what a star point off earth supplies counts with the first phase
        supply_bus |= {number[star]: supply_bus[number[own.nodes[0]]] for star in own.nodes[own.phases :] if star}
    network = Network(
        len(pairs),
        Terminals(bus, nodes, scale, net.load_laws.to_numpy(float)[bus], np.isin(kind, DRAWING)),
        fixed,
        line_nodes,
        impedance,
        {number[node]: voltage / bases_kv[node] for node, voltage in slack_kv.items()},
        supply_bus,
        tuple(changes),
        steppers.lowest,
        matrix(source_blocks),
    )
    flow = BatchedFlow(network, impedance)
    if is_reduced(net):
        flow = replace(flow, tolerance_pu=_REDUCED_TOLERANCE_PU)
    if (spread := spread_of(net)) is not None:
        flow = replace(flow, spread=dict(zip(net.sgen.bus.tolist(), spread, strict=True)))
    return flow.with_line_scale(net.line[["r_ohm_per_km", "x_ohm_per_km"]].to_numpy(float).T)


def live_nodes(net: Net) -> dict[str, float]:
    """The base voltage in kV of each node that has supply, in the order in which the solver numbers them."""
    dead = set(net.dead_nodes.name)
    return {node: base for node, base in circuit_of(commands_of(net)).bases_kv.items() if node not in dead}


def branches_by_position(net: Net) -> list[dict[str, elements.Branch]]:
    """Each element that moves, at its lowest position and at each one above that."""
    steppers = Steppers.of(net)
    return _stepped_branches(commands_of(net), _commands_by_offset(net, steppers), _members(net, steppers))


def _members(net: Net, steppers: Steppers) -> tuple[tuple[str, ...], ...]:
    pairs = list(zip(steppers.members.stepper, stepped_of(net), strict=True))
    return tuple(tuple(each.element for own, each in pairs if own == stepper) for stepper in range(len(steppers)))


def _commands_by_offset(net: Net, steppers: Steppers) -> tuple[tuple[str, ...], ...]:
    """They put all steppers at once so many steps above their lowest position."""
    offsets = range(int(np.max(steppers.highest - steppers.lowest, initial=-1)) + 1)
    stepped = stepped_of(net)
    return tuple(tuple(position_commands(stepped, steppers, steppers.clip(steppers.lowest + each))) for each in offsets)


@lru_cache(2)
def _stepped_branches(
    commands: tuple[str, ...], settings: tuple[tuple[str, ...], ...], members: tuple[tuple[str, ...], ...]
) -> list[dict[str, elements.Branch]]:
    engine, found = engine_of(commands if settings else ()), list[dict[str, elements.Branch]]()
    for setting in settings:
        engine.run(*setting)
        engine.rebuild()
        found.append({})
        for name in (name for names in members for name in names):
            engine.circuit.SetActiveElement(name)
            found[-1][name] = elements.branch(name, engine.circuit.ActiveCktElement)
    return found
