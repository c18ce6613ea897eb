"""An unbalanced feeder: a net that holds an OpenDSS script.

Its table `circuit` has the commands. A row of `bus` is one phase of a bus or of a source, or else a whole load, plant,
regulator or bank, by its `kind`. It reads the mean voltage across its `pairs` of nodes, over `base_kv`. The rows of
`line` hold factors on each line's resistance and reactance matrices, and closed switches link the buses for `graph`.
"""

import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid.steppers import Steppers
from voltvar.opendss import elements
from voltvar.opendss.engine import Engine, EngineError
from voltvar.opendss.script import checked_commands
from voltvar.opendss.syntax import command
from voltvar.runtime.types import Array, Net

DRAWING = ("load", "plant")


class Circuit(NamedTuple):
    """What a script's network is, before any factor or position."""

    bases_kv: dict[str, float]
    branches: dict[str, elements.Branch]
    sources: list[tuple[elements.Branch, Array, float]]
    lengths: dict[str, float]  # as the script states them
    frequency_hz: float
    idle_vm_pu: dict[str, float]  # each node's voltage to earth, without load


def is_circuit(net: Net) -> bool:
    return "circuit" in net


def is_reduced(net: Net) -> bool:
    """Whether it stands for a larger circuit, as `correspondence` describes."""
    return "folded_loads" in net


def pairs_of(net: Net) -> list[list[list[str]]]:
    return [json.loads(text) for text in net.bus.pairs]


def commands_of(net: Net) -> tuple[str, ...]:
    return _checked(tuple(net.circuit.command), str(net.name))


@lru_cache(4)
def _checked(commands: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple(checked_commands(commands, f"The circuit of {name}"))


def engine_of(commands: tuple[str, ...] | list[str]) -> Engine:
    try:
        (engine := Engine()).run(*commands)
    except EngineError as error:
        raise PowerFlowError(f"OpenDSS cannot take the stored circuit: {error.args[-1]}") from error
    return engine


@lru_cache(2)
def circuit_of(commands: tuple[str, ...]) -> Circuit:
    return circuit_in(engine_of(commands))


def circuit_in(engine: Engine) -> Circuit:
    """This leaves the engine solved, with a load multiplier of 0."""
    engine.run("set loadmult=0", "solve")
    idle_vm_pu = dict(zip(engine.circuit.AllNodeNames, engine.circuit.AllBusVmagPu, strict=True))
    found = {each.name: each for each in elements.branches(engine)}
    lengths = {f"line.{line.Name}": line.Length for line in engine.circuit.Lines}
    sources = list(elements.source_voltages(engine))
    frequency_hz = engine.circuit.Solution.Frequency
    return Circuit(elements.node_bases_kv(engine), found, sources, lengths, frequency_hz, idle_vm_pu)


def controlled_elements(engine: Engine) -> dict[str, str]:
    """The element that each enabled `RegControl` and `CapControl` moves. Both go by their class and name."""
    circuit, found = engine.circuit, {}
    transformers = set(circuit.Transformers.AllNames)
    for control in circuit.RegControls:
        name = control.Transformer.lower()
        found[f"regcontrol.{control.Name}"] = f"{'transformer' if name in transformers else 'autotrans'}.{name}"
    return found | {f"capcontrol.{each.Name}": f"capacitor.{each.Capacitor.lower()}" for each in circuit.CapControls}


def line_parts(line: elements.Branch) -> tuple[Array, Array]:
    """Its series impedance, and the admittance to ground at each end."""
    size = len(line.nodes) // 2
    series = -line.admittance[:size, size:]
    return np.linalg.inv(series), line.admittance[:size, :size] - series


class Stepped(NamedTuple):
    """An element that moves: a transformer's `winding`, or with none of those a capacitor of so many `steps`."""

    element: str  # its class and name
    winding: int
    steps: int
    middle_tap: float
    tap_step: float

    def command(self, position: float) -> str:
        tap = [("wdg", str(self.winding)), ("tap", repr(float(self.middle_tap + position * self.tap_step)))]
        states = [("states", " ".join(str(int(step < position)) for step in range(self.steps)))]
        return command("edit", [("", self.element), *(tap if self.winding else states)])


def stepped_of(net: Net) -> list[Stepped]:
    """In the order of the steppers' members."""
    found = []
    for member in Steppers.of(net).members.itertuples():
        row = net[member.table].loc[member.element]
        if member.table == "shunt":
            found.append(Stepped(f"capacitor.{row['name']}", 0, int(row.max_step), 0.0, 0.0))
        else:
            element = f"{row.get('opendss_class', 'transformer')}.{row['name']}"  # older nets have no such column
            found.append(Stepped(element, int(row.winding), 0, row.middle_tap, row.tap_step_percent / 100))
    return found


def position_commands(stepped: list[Stepped], steppers: Steppers, position: Array) -> list[str]:
    return [*map(Stepped.command, stepped, steppers.of_elements(position))]


def source_commands(net: Net, factor: float) -> list[str]:
    sources = net.ext_grid.drop_duplicates("name")
    return [command("edit", [("", row.name), ("pu", repr(float(factor * row.vm_pu)))]) for row in sources.itertuples()]


def network_commands(net: Net) -> list[str]:
    """The script, and then each line that has other factors than 1."""
    found, circuit = list(commands_of(net)), circuit_of(commands_of(net))
    has_factors = (net.line.r_ohm_per_km != 1) | (net.line.x_ohm_per_km != 1)
    for row in net.line[has_factors & net.line.in_service].itertuples():
        (impedance, to_ground), length = line_parts(circuit.branches[row.name]), circuit.lengths[row.name]
        nanofarads = 1e9 * to_ground.imag / (np.pi * circuit.frequency_hz)
        matrices = {"rmatrix": row.r_ohm_per_km * impedance.real, "xmatrix": row.x_ohm_per_km * impedance.imag}
        given = [("", row.name), ("basefreq", f"{circuit.frequency_hz:g}")]
        for name, matrix in (matrices | {"cmatrix": nanofarads}).items():
            rows = (" ".join(f"{cell:.15g}" for cell in cells[: at + 1]) for at, cells in enumerate(matrix / length))
            given.append((name, " | ".join(rows)))
        found.append(command("edit", [*given, ("units", "none"), ("length", repr(length))]))
    return found


def step_script(net: Net, p_mw: Array, q_mvar: Array, source: float, position: Array | None, about: str) -> str:
    """One file that solves to a step."""
    steppers = Steppers.of(net)
    lines = [f'! "voltvar_snapshot": {" ".join(about.split())}', *network_commands(net), *source_commands(net, source)]
    lines += position_commands(stepped_of(net), steppers, steppers.start if position is None else position)
    for row, p, q in zip(net.bus.itertuples(), p_mw, q_mvar, strict=True):
        if row.kind in DRAWING:
            kilo = 1e3 if row.kind == "load" else -1e3
            lines.append(command("edit", [("", row.element), ("kw", f"{kilo * p:.15g}"), ("kvar", f"{kilo * q:.15g}")]))
    return "\n".join([*lines, "set controlmode=off tolerance=1e-9 maxiterations=300", "solve", ""])
