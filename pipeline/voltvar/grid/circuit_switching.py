"""A circuit in another switching state. Its switches are `Line`s, and go by their names without that class."""

import copy
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import pandas as pd

from voltvar.errors import InputError
from voltvar.grid.circuit import Circuit, circuit_of, commands_of, engine_of, is_reduced, pairs_of
from voltvar.grid.switching import NewLine, PlantReport, branch_key
from voltvar.opendss.elements import bus_of, links
from voltvar.opendss.syntax import command
from voltvar.runtime.types import Net

_OPEN_END = "_open"  # EPRI's scripts draw an open switch at bus 300 as a line that ends at a bus `300_open`
_PHASES = ("1", "2", "3")


class SwitchingError(InputError):
    """The model of a circuit cannot take the switching state that is reported."""


class Line(NamedTuple):
    """As a script has it, whether it is enabled or not."""

    ends: tuple[str, str]  # the terminals that it joins when it is closed, as in `54.1`
    phases: int
    is_open: bool
    is_loose: bool  # its second terminal is a bus of its own, and closing it moves that terminal

    @property
    def buses(self) -> list[str]:
        return [end.partition(".")[0] for end in self.ends]


@lru_cache(4)
def lines_of(commands: tuple[str, ...]) -> dict[str, Line]:
    """A line is open if it is disabled, has an open conductor, or ends at a bus such as `300_open` in place of 300."""
    engine = engine_of(commands)
    circuit, stated = engine.circuit, {}
    circuit.SetActiveClass("line")
    for name in circuit.ActiveClass.AllNames if circuit.ActiveClass.Count else ():
        circuit.SetActiveElement(f"line.{name}")
        element = circuit.ActiveCktElement
        first, second = (end.lower() for end in element.BusNames)
        is_open = not element.Enabled or element.IsOpen(1, 0) or element.IsOpen(2, 0)
        stated[name] = Line((first, second), element.NumPhases, bool(is_open), is_loose=False)
    buses = {bus for line in stated.values() for bus in line.buses}
    return {name: _with_its_open_end(line, buses) for name, line in stated.items()}


def _with_its_open_end(line: Line, buses: Collection[str]) -> Line:
    first, second = line.ends
    _, own_bus = line.buses
    meant_bus = own_bus.removesuffix(_OPEN_END)
    if meant_bus == own_bus or meant_bus not in buses or meant_bus in line.buses:
        return line
    return line._replace(ends=(first, meant_bus + second.removeprefix(own_bus)), is_open=True, is_loose=True)


def open_lines(net: Net) -> list[str]:
    """A reduced circuit's script also disables the lines that are folded away, so its net lists the open ones."""
    if "open_lines" in net:
        return net.open_lines.name.tolist()
    return [name for name, line in lines_of(commands_of(net)).items() if line.is_open]


def open_lines_table(names: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame({"name": list(names)}, dtype=object)


def switched(net: Net, report: PlantReport) -> Net:
    """It has the same rows of `bus` and of `line`, so that a calibration still applies.

    A line that no longer conducts is out of service. One that has no row keeps the impedance that is stated for it.
    """
    before, was_open = circuit_of(commands_of(net)), set(open_lines(net))
    reported = {str(branch_key(name)): bool(closed) for name, closed in {**report.lines, **report.switches}.items()}
    changes = {name: closed for name, closed in reported.items() if closed == (name in was_open)}
    commands = _switching_commands(net, before, changes)
    commands += [_new_line_command(net, before, number, line) for number, line in enumerate(report.new_lines)]

    changed = copy.deepcopy(net)
    changed["circuit"] = pd.DataFrame({"command": [*net.circuit.command, *commands, "makebuslist"]})
    changed["open_lines"] = open_lines_table(sorted(was_open ^ changes.keys()))
    after = circuit_of(commands_of(changed))
    cut_off = _cut_off(net, before, after)
    changed["dead_nodes"] = pd.DataFrame({"name": sorted({*net.dead_nodes.name, *cut_off})}, dtype=object)
    opened = {f"line.{name}" for name, closed in changes.items() if not closed}
    changed.line["in_service"] &= [
        name not in opened and cut_off.isdisjoint(after.branches[name].nodes) for name in net.line.name
    ]
    return changed


def supply_graph(circuit: Circuit) -> nx.Graph:
    """The nodes that a conductor or a winding ties to a source. Each edge has the name of its `branch`."""
    graph = nx.Graph()
    sources = [node for own, *_ in circuit.sources for node in own.nodes[: own.phases]]
    graph.add_nodes_from(sources)
    for branch in circuit.branches.values():
        graph.add_edges_from(links(branch), branch=branch.name)
    supplied = set().union(*(nx.node_connected_component(graph, node) for node in sources))
    graph.remove_nodes_from([node for node in graph if node not in supplied])
    return graph


def _switching_commands(net: Net, circuit: Circuit, changes: Mapping[str, bool]) -> list[str]:
    lines, commands = lines_of(commands_of(net)), []
    for name, closed in changes.items():
        if name not in lines:
            raise SwitchingError(f"The plant reports line {name!r}, which the script lacks. Use the name of a Line.")
        line, element = lines[name], ("", f"line.{name}")
        if is_reduced(net) and not _is_kept(circuit, name, line, closed):
            raise SwitchingError(f"Line {name} is folded away in the reduced circuit. Make a study of that state.")
        if not closed:
            commands.append(command("open", [element, ("", "1")]))
            continue
        commands.append(command("enable", [element]))
        commands += [command("close", [element, ("", terminal)]) for terminal in ("1", "2")]
        if line.is_loose:
            _, second = line.ends
            commands.append(command("edit", [element, ("bus2", second)]))
    return commands


def _is_kept(circuit: Circuit, name: str, line: Line, closed: bool) -> bool:
    """To close a line, a reduced circuit needs only its buses."""
    if closed:
        return set(map(bus_of, circuit.bases_kv)).issuperset(line.buses)
    return f"line.{name}" in circuit.branches


def _new_line_command(net: Net, circuit: Circuit, number: int, line: NewLine) -> str:
    """Between buses whose nodes are not named, it has the phases that both have. They have no mutual impedance."""
    start, end, r_ohm, x_ohm = line
    ends = [str(each).strip().lower().split(".") for each in (start, end)]
    shared = [phase for phase in _PHASES if all(f"{bus}.{phase}" in circuit.bases_kv for bus, *_ in ends)]
    first, second = ([bus, *(phases or shared)] for bus, *phases in ends)
    nodes = [f"{bus}.{phase}" for bus, *phases in (first, second) for phase in phases]
    about = f"The plant reports a new line from bus {start!r} to {end!r}"
    if not nodes or len(first) != len(second) or not circuit.bases_kv.keys() >= set(nodes):
        whose = "reduced circuit" if is_reduced(net) else "script"
        raise SwitchingError(f"{about}. Name two buses that the {whose} has, with the same number of phases.")
    if len({circuit.bases_kv[node] for node in nodes}) > 1:
        raise SwitchingError(f"{about}, which have different voltages. Check their names.")
    if not 0 < abs(complex(r_ohm, x_ohm)) < float("inf"):
        raise SwitchingError(f"{about}. Give it a finite impedance that is not zero.")
    given = {"phases": str(len(nodes) // 2), "bus1": ".".join(first), "bus2": ".".join(second)}
    given |= dict.fromkeys(("r1", "r0"), repr(float(r_ohm))) | dict.fromkeys(("x1", "x0"), repr(float(x_ohm)))
    given |= {"c1": "0", "c0": "0", "units": "none", "length": "1"}
    return command("new", [("", f"line.reported_{len(net.circuit)}_{number}"), *given.items()])


def _cut_off(net: Net, before: Circuit, after: Circuit) -> set[str]:
    """The nodes that have lost their supply. The model's rows are fixed, so none of theirs may, and none gain it."""
    had_supply, has_supply = set(supply_graph(before)), set(supply_graph(after))
    if gained := has_supply - had_supply:
        raise SwitchingError(
            f"The switching supplies bus {bus_of(min(gained))}, which the model lacks. Make a study of that state."
        )
    cut_off = had_supply - has_supply
    for name, pairs in zip(net.bus.name, pairs_of(net), strict=True):
        if any(node in cut_off for pair in pairs for node in pair):
            raise SwitchingError(
                f"The switching leaves {name} without supply. Check the report, or make a study of that state."
            )
    return cut_off
