"""What the control of each tap changer and capacitor bank measures where it stands."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import networkx as nx
import numpy as np

from voltvar.grid.circuit import circuit_of, commands_of, controlled_elements, engine_of, stepped_of
from voltvar.grid.conditions import Conditions
from voltvar.grid.feeder import Feeder
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.network import GROUND
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.solver.unbalanced import branches_by_position, live_nodes
from voltvar.opendss import elements
from voltvar.opendss.engine import Engine
from voltvar.runtime.types import Array

_PHASE_PU = 0.5  # a node whose voltage without load is above this is a phase, and no neutral
USUAL_SECONDARY_V = (100.0, 140.0)


class Sensed(NamedTuple):
    """An entry for each tap changer and bank.

    The load current of a tap changer is split into the part in phase with its voltage and the part that lags it. Both
    are shares of its rated current. They are 0 for a bank, and where a tap changer's current is not known.
    """

    vm_pu: Array
    active_pu: Array
    reactive_pu: Array


class Sensors(Protocol):
    def solve(self, now: Conditions, flow: PowerFlow, setpoint_mvar: Array) -> tuple[Solution, Sensed]:
        """Solve conditions that have rows, and read the sensors."""


def sensors_of(feeder: Feeder) -> Sensors:
    return CircuitSensors.of(feeder) if feeder.is_regulated_circuit else BusSensors.of(feeder)


@dataclass(frozen=True, eq=False)
class BusSensors:
    """On a balanced feeder. A tap changer's active power stands for its current, as in pandapower's controllers."""

    bus: Array
    active_by_bus: Array  # buses × steppers: from the injected MW to the share of a tap changer's rating

    @classmethod
    def of(cls, feeder: Feeder) -> Self:
        steppers = feeder.steppers
        active_by_bus = np.zeros((feeder.n_buses, len(steppers)))
        for stepper, members in steppers.members.groupby("stepper"):
            if (members.table == "trafo").all():
                active_by_bus[:, stepper] = _through_transformers(feeder, members.element.tolist())
        return cls(steppers.bus, active_by_bus)

    def solve(self, now: Conditions, flow: PowerFlow, setpoint_mvar: Array) -> tuple[Solution, Sensed]:
        state = now.solve(flow, setpoint_mvar)
        return state, self.read(state)

    def read(self, state: Solution) -> Sensed:
        """From a solution or from readings. Without the readings of its power, a tap changer sees no current."""
        active_pu = np.nan_to_num(state.p_mw) @ self.active_by_bus
        return Sensed(state.vm_pu[..., self.bus], active_pu, np.zeros_like(active_pu))


def _through_transformers(feeder: Feeder, parallel: list[int]) -> Array:
    """For each bus, what an injected MW adds to the loading of these transformers. It is 0 if they lie in a loop.

    The sum over the buses on one side leaves out the loss on that side, so it is taken over the side with fewer.
    """
    transformers, bus_of = feeder.net.trafo.loc[parallel], feeder.net.bus.index.get_indexer
    ends = list(zip(bus_of(transformers.hv_bus), bus_of(transformers.lv_bus), strict=True))
    graph = feeder.network.graph()
    graph.remove_edges_from(ends)
    above, below = (list(nx.node_connected_component(graph, bus)) for bus in ends[0])
    by_bus = np.zeros(feeder.n_buses)
    if set(above).isdisjoint(below):
        side, sign = (above, 1.0) if len(above) < len(below) else (below, -1.0)
        by_bus[side] = sign / (transformers.sn_mva * transformers.parallel).sum()
    return by_bus


class Regulator(NamedTuple):
    """How a circuit's `RegControl` is connected."""

    control: str  # with its class
    phase: int  # of the winding that it measures, counted from 1
    base_v: float  # across that winding, at 1 p.u.
    pt_ratio: float
    ct_primary_a: float
    across: tuple[str, str]  # the nodes at the ends of the winding
    conductor: int  # among those of the transformer, the one whose current it measures


def regulators_of(feeder: Feeder) -> dict[str, Regulator]:
    """By the class and name of the transformer that each one moves."""
    commands = commands_of(feeder.net)
    engine, circuit, found = engine_of(commands), circuit_of(commands), {}
    controlled = controlled_elements(engine)
    for name in [name for name in controlled if name.startswith("regcontrol.")]:
        found[controlled[name]] = _regulator(engine, name, circuit.branches[controlled[name]], feeder)
    return found


def _regulator(engine: Engine, control: str, branch: elements.Branch, feeder: Feeder) -> Regulator:
    circuit = circuit_of(commands_of(feeder.net))

    def setting(element: str, name: str) -> str:
        engine.circuit.SetActiveElement(element)
        return str(engine.circuit.ActiveCktElement.Properties(name).Val).lower()

    winding, stated_phase = int(setting(control, "winding")), setting(control, "ptphase")
    phase = int(stated_phase) if stated_phase.isdecimal() and int(stated_phase) <= branch.phases else 1
    first = (winding - 1) * len(branch.nodes) // branch.terminals
    connection = setting(branch.name, "conns").strip("[] ").replace(",", " ").split()[winding - 1]
    # A winding in delta ends on the next phase. Any other ends on the conductor that follows the phases.
    other = phase % branch.phases if connection == "delta" and branch.phases > 1 else branch.phases
    across = branch.nodes[first + phase - 1], branch.nodes[first + other]

    is_line_to_line = circuit.idle_vm_pu.get(across[1], 0.0) > _PHASE_PU
    base_v = 1e3 * circuit.bases_kv[across[0]] * (np.sqrt(3) if is_line_to_line else 1.0)
    pt_ratio, (lowest_v, highest_v) = float(setting(control, "ptratio")), USUAL_SECONDARY_V
    if not lowest_v <= base_v / pt_ratio <= highest_v:  # it was meant for a remote bus, or was never set
        pt_ratio = base_v / 120
    return Regulator(control, phase, base_v, pt_ratio, float(setting(control, "ctprim")), across, first + phase - 1)


class _Winding(NamedTuple):
    """From the nodes' voltages in p.u. to what one regulator measures."""

    stepper: int
    nodes: Array  # of the transformer
    to_voltage: Array  # for each of those
    to_current: Array  # positions, from the lowest × nodes


@dataclass(frozen=True, eq=False)
class CircuitSensors:
    """A regulator measures one phase of its own winding, and a bank the mean of its phases, as in OpenDSS."""

    feeder: Feeder
    windings: list[_Winding]

    @classmethod
    def of(cls, feeder: Feeder) -> Self:
        steppers, regulators = feeder.steppers, regulators_of(feeder)
        bases_kv, by_position = live_nodes(feeder.net), branches_by_position(feeder.net)
        number = {node: at for at, node in enumerate(bases_kv)}
        members = stepped_of(feeder.net)
        windings = []
        for stepper in np.flatnonzero(steppers.is_tap).tolist():
            name = members[steppers.members.stepper.tolist().index(stepper)].element  # the first, if in parallel
            regulator, nodes = regulators[name], by_position[0][name].nodes
            base_v = 1e3 * np.array([bases_kv.get(node, 0.0) for node in nodes])
            signs = np.zeros(len(nodes))
            signs[[nodes.index(node) for node in regulator.across]] = 1.0, -1.0
            siemens = np.array([branches[name].admittance[regulator.conductor] for branches in by_position])
            windings.append(
                _Winding(
                    stepper=stepper,
                    nodes=np.array([number.get(node, GROUND) for node in nodes]),
                    to_voltage=signs * base_v / regulator.base_v,
                    to_current=-siemens * base_v / regulator.ct_primary_a,  # out of the winding, towards the load
                )
            )
        return cls(feeder, windings)

    def solve(self, now: Conditions, flow: PowerFlow, setpoint_mvar: Array) -> tuple[Solution, Sensed]:
        assert isinstance(flow, BatchedFlow)
        steppers = self.feeder.steppers
        state, phasors = flow.solve_with_phasors(*now.net_demand(setpoint_mvar), now.source, now.position)
        vm_pu = state.vm_pu[:, steppers.bus]  # a bank's row already has the mean of its phases
        current_pu = np.zeros(vm_pu.shape, complex)
        above_lowest = (now.positions - steppers.lowest).astype(int)
        for stepper, nodes, to_voltage, to_current in self.windings:
            own = phasors(nodes)
            voltage = own @ to_voltage
            current = (own * to_current[above_lowest[:, stepper]]).sum(axis=1)
            vm_pu[:, stepper] = abs(voltage)
            current_pu[:, stepper] = current * np.exp(-1j * np.angle(voltage))
        return state, Sensed(vm_pu, current_pu.real, -current_pu.imag)
