"""The compiled loops of the batched power flow.

They work in `lanes`, one for each scenario or derivative, on a network that `system.System` describes.
"""

from typing import NamedTuple

import numpy as np

from voltvar.grid.solver.factorisation import blank_lanes, complex_lanes, factorise, first_lane, substitute
from voltvar.grid.solver.load_laws import NUDGE_PU, factors_at, series_factors, series_hold
from voltvar.grid.solver.system import (
    BUS,
    BY_LAW,
    COLUMN,
    FROM_NODE,
    KIND,
    PASSIVE,
    ROW,
    SCALE,
    SECTION,
    SHARE,
    SOURCE,
    SUPPLY,
    TO_NODE,
    Factorised,
    Loads,
    System,
)
from voltvar.runtime.compiled import compiled, helper, inlined, leaf
from voltvar.runtime.lanes import LANES, Lanes, add, any_above, conjugate, in_all, inner, lane_of, load, root, store
from voltvar.runtime.types import Array

_BY_REAL, _BY_IMAGINARY, _BY_Q = range(3)  # the columns of `_answers`
_DERIVATIVE_TOLERANCE = 1e3  # a derivative's relative tolerance, in units of the voltages' tolerance
_MAX_ITERATIONS = 500  # the iteration slows down close to voltage collapse


class Batch(NamedTuple):
    """Some scenarios, and room for their solutions."""

    p_mw: Array  # scenarios × buses, like the next
    q_mvar: Array
    source: Array  # the factor on the slacks' voltages, for each scenario or for all
    results: Array  # the injected P, the injected Q and the voltage, each as scenarios × buses
    phasors: Array  # scenarios × nodes, or empty if they are not wanted


class _Work(NamedTuple):
    """Room for the iteration, in complex lanes."""

    voltage: Array  # for each node, like the next
    current: Array
    across: Array  # for each terminal, like the next three: its voltage
    idle_across: Array  # its voltage without load
    power: Array  # the conjugate of what it draws
    nominal: Array  # and of what it would at 1 p.u.
    injected: Array  # for each bus, like the next
    vm_pu: Array  # in real lanes


@compiled
def are_positions(rows: Array, ranges: Array) -> bool:
    good = len(rows) > 0
    for row in range(len(rows)):
        for at in range(rows.shape[1]):
            good &= ranges[0, at] <= rows[row, at] <= ranges[1, at] and rows[row, at] == np.floor(rows[row, at])
    return good


@leaf
def _follow_laws(count: int, work: _Work, loads: Loads) -> None:
    """Set the power of each terminal that has a law, at its voltage as it stands."""
    terminals, laws, x = loads.terminals, loads.laws, work.voltage
    for at in loads.by_law:
        here = load(work.idle_across, at) + load(x, terminals[at, FROM_NODE]) - load(x, terminals[at, TO_NODE])
        vm_pu = laws[at, SCALE] * root(inner(here, here))
        if series_hold(vm_pu, loads.series, loads.series_row[at]):
            on_each_p, on_each_q = series_factors(vm_pu, loads.series, loads.series_row[at])
            nominal = load(work.nominal, at)
            store(work.power, at, on_each_p * inner(nominal, 1.0) + 1j * (on_each_q * inner(nominal, 1j)))
            continue
        for lane in range(count):
            on_p, on_q = factors_at(lane_of(vm_pu, lane), laws, at)
            work.power[at, 0, lane] = on_p * work.nominal[at, 0, lane]
            work.power[at, 1, lane] = on_q * work.nominal[at, 1, lane]


@leaf
def _settle(p_mw: Array, q_mvar: Array, source: Lanes, work: _Work, state: Factorised, system: System) -> Lanes:
    """Solve a scenario in each lane, from V = V₀ + Y⁻¹ conj(S / V), and return the squares of the last change.

    It leaves their solution in `work`, with the currents at zero.
    """
    terminals, laws = system.loads.terminals, system.loads.laws
    x, current, across, power, nominal = work.voltage, work.current, work.across, work.power, work.nominal
    idle = state.idle_pu
    ground = len(idle) - 1
    count = len(p_mw)
    change = in_all(0.0)
    for node in range(len(idle)):
        store(x, node, 0j)
    for at in range(len(terminals)):
        idle_across = load(idle, terminals[at, FROM_NODE]) - load(idle, terminals[at, TO_NODE])
        store(work.idle_across, at, source * idle_across)
        store(across, at, 0j)
        store(nominal, at, 0j)
    for lane in range(count):
        p, q = p_mw[lane], q_mvar[lane]
        for at in range(len(terminals)):
            nominal[at, 0, lane] = laws[at, SHARE] * p[terminals[at, BUS]]
            nominal[at, 1, lane] = -laws[at, SHARE] * q[terminals[at, BUS]]
    for at in range(len(terminals)):
        store(power, at, load(nominal, at))
    for _ in range(_MAX_ITERATIONS):
        _follow_laws(count, work, system.loads)
        change = in_all(0.0)
        for at in range(len(terminals)):
            if terminals[at, KIND] == PASSIVE:
                continue
            a, b = terminals[at, FROM_NODE], terminals[at, TO_NODE]
            here = load(work.idle_across, at) + load(x, a)
            if b != ground:
                here = here - load(x, b)
            step = here - load(across, at)
            change = change + inner(step, step)
            store(across, at, here)
            drawn = load(power, at) * here * (1.0 / inner(here, here))
            add(current, a, -drawn)
            if b != ground:
                add(current, b, drawn)
        if not any_above(change, system.tolerance_pu**2):
            break
        substitute(current, x, state.factors, system.pattern)
    for node in range(len(idle)):
        add(x, node, source * load(idle, node))
        store(current, node, 0j)
    return change


@leaf
def _report(work: _Work, admittance: Array, system: System) -> None:
    """Fill in each bus's power and voltage. A bus of supply covers the demand at its own node as well."""
    terminals, laws = system.loads.terminals, system.loads.laws
    entries, supply_bus = system.entries, system.supply_bus
    x, across, power, injected, vm_pu = work.voltage, work.across, work.power, work.injected, work.vm_pu
    for bus in range(len(vm_pu)):
        store(injected, bus, 0j)
        store(vm_pu, bus, 0.0)
    for at in range(len(terminals)):
        bus, a, b = terminals[at, BUS], terminals[at, FROM_NODE], terminals[at, TO_NODE]
        here = load(x, a) - load(x, b)
        add(vm_pu, bus, laws[at, SHARE] * laws[at, SCALE] * root(inner(here, here)))
        if terminals[at, KIND] == PASSIVE:
            continue
        add(injected, bus, -conjugate(load(power, at)))
        if supply_bus[a] >= 0 or supply_bus[b] >= 0:
            drawn = conjugate(load(power, at) * load(across, at)) / inner(here, here)
            if supply_bus[a] >= 0:
                add(injected, supply_bus[a], load(x, a) * drawn)
            if supply_bus[b] >= 0:
                add(injected, supply_bus[b], -(load(x, b) * drawn))
    for entry in range(len(entries)):
        if entries[entry, SECTION] != SUPPLY:
            break
        node, other = entries[entry, ROW], entries[entry, COLUMN]
        add(injected, supply_bus[node], load(x, node) * conjugate(load(admittance, entry) * load(x, other)))


@helper
def _work(system: System, n_buses: int) -> _Work:
    n_nodes, n_terminals = len(system.slack_pu), len(system.loads.terminals)
    return _Work(
        voltage=complex_lanes(n_nodes),
        current=complex_lanes(n_nodes),
        across=complex_lanes(n_terminals),
        idle_across=complex_lanes(n_terminals),
        power=complex_lanes(n_terminals),
        nominal=complex_lanes(n_terminals),
        injected=complex_lanes(n_buses),
        vm_pu=np.zeros((n_buses, LANES)),
    )


@compiled
def solve(batch: Batch, state: Factorised, system: System) -> None:
    """Fill in the batch's results, with all scenarios at the one position of `state`."""
    work = _work(system, batch.p_mw.shape[1])
    for first in range(0, len(batch.p_mw), LANES):
        _solve_lanes(batch, first, work, state, system)


@compiled
def solve_at_positions(batch: Batch, positions: Array, system: System) -> None:
    """The same with a position for each scenario. The factors are kept for as long as no lane's position changes."""
    work, state = _work(system, batch.p_mw.shape[1]), blank_lanes(system)
    for first in range(0, len(batch.p_mw), LANES):
        has_moved = first == 0
        for row in range(max(first, LANES), min(first + LANES, len(positions))):
            for stepper in range(positions.shape[1]):
                has_moved |= positions[row, stepper] != positions[row - LANES, stepper]
        if has_moved:
            factorise(positions[first : first + LANES], state, system)
        _solve_lanes(batch, first, work, state, system)


@inlined
def _solve_lanes(batch: Batch, first: int, work: _Work, state: Factorised, system: System) -> None:
    """The scenarios from the `first` on, as many as there are lanes."""
    count, x = min(LANES, len(batch.p_mw) - first), work.voltage
    source = np.ones((1, LANES))
    for lane in range(count):
        source[0, lane] = batch.source[(first + lane) % len(batch.source)]
    own = slice(first, first + count)
    change = _settle(batch.p_mw[own], batch.q_mvar[own], load(source, 0), work, state, system)
    _report(work, state.admittance, system)
    for lane in range(count):
        failed = 0.0 if lane_of(change, lane) <= system.tolerance_pu**2 else np.nan
        row = first + lane
        for bus in range(len(work.vm_pu)):
            batch.results[0, row, bus] = work.injected[bus, 0, lane] + failed
            batch.results[1, row, bus] = work.injected[bus, 1, lane] + failed
            batch.results[2, row, bus] = work.vm_pu[bus, lane] + failed
        for node in range(batch.phasors.shape[1]):
            batch.phasors[row, node] = complex(x[node, 0, lane] + failed, x[node, 1, lane] + failed)


@helper
def _answers(p_mw: Array, q_mvar: Array, voltage: Array, loads: Loads) -> Array:
    """How each terminal's current answers the real part of its own voltage, the imaginary part, and its bus's Q."""
    terminals, laws = loads.terminals, loads.laws
    answer = np.empty((len(terminals), 3), np.complex128)
    for at in range(len(terminals)):
        here = first_lane(voltage, terminals[at, FROM_NODE]) - first_lane(voltage, terminals[at, TO_NODE])
        size = np.sqrt(here.real**2 + here.imag**2)
        on_p = on_q = more_p = more_q = 1.0
        for nudges in range(2 if terminals[at, KIND] == BY_LAW else 0):
            on_p, on_q = more_p, more_q
            more_p, more_q = factors_at(laws[at, SCALE] * (size + nudges * NUDGE_PU), laws, at)
        p, q = p_mw[terminals[at, BUS]], q_mvar[terminals[at, BUS]]
        by_power = here * (laws[at, SHARE] / size**2)
        turning = complex(on_p * p, -on_q * q) * by_power * here * (1 / size**2)
        swelling = complex((on_p - more_p) * p, (more_q - on_q) * q) * by_power * (1 / NUDGE_PU / size)
        answer[at, _BY_REAL] = turning + swelling * here.real
        answer[at, _BY_IMAGINARY] = swelling * here.imag - 1j * turning
        answer[at, _BY_Q] = -1j * on_q * by_power
    return answer


@compiled
def linearise(
    p_mw: Array,
    q_mvar: Array,
    injections: Array,
    source: float,
    vm_pu: Array,
    sensitivity: Array,
    gradient: Array,
    hessian: Array,
    state: Factorised,
    system: System,
) -> None:
    """Fill in the fields of a `Linearisation`, which come as zeros. Each of the `injections` has a share for each bus.

    The loss is Re(Vᴴ Y V), and the Hessian Gauss-Newton's. dV / dQ is a series: each term is what the loads' answer to
    the last one adds.
    """
    terminals, laws, entries = system.loads.terminals, system.loads.laws, system.entries
    n_nodes = len(state.idle_pu)
    groups = (len(injections) + LANES - 1) // LANES
    work = _work(system, 0)
    tolerance = _DERIVATIVE_TOLERANCE * system.tolerance_pu
    voltage, current, admittance = work.voltage, work.current, state.admittance
    last_change = _settle(p_mw.reshape((1, -1)), q_mvar.reshape((1, -1)), in_all(source), work, state, system)
    if not lane_of(last_change, 0) <= system.tolerance_pu**2:
        for node in range(n_nodes):
            store(voltage, node, complex(np.nan, np.nan))
    answer = _answers(p_mw, q_mvar, voltage, system.loads)
    term = complex_lanes(n_nodes)
    derivatives = complex_lanes(groups * n_nodes)
    weighted = complex_lanes(groups * n_nodes)  # (Y + Yᴴ) dV
    for at in range(len(terminals)):
        here = first_lane(voltage, terminals[at, FROM_NODE]) - first_lane(voltage, terminals[at, TO_NODE])
        vm_pu[terminals[at, BUS]] += laws[at, SHARE] * laws[at, SCALE] * np.sqrt(here.real**2 + here.imag**2)

    for group in range(groups):
        first, own = group * n_nodes, injections[group * LANES : (group + 1) * LANES]
        for at in range(len(terminals)):
            for lane in range(len(own)):
                share = own[lane, terminals[at, BUS]]
                if share and terminals[at, KIND] != PASSIVE:
                    for part, forced in ((0, answer[at, _BY_Q].real), (1, answer[at, _BY_Q].imag)):
                        current[terminals[at, FROM_NODE], part, lane] += share * forced
                        current[terminals[at, TO_NODE], part, lane] -= share * forced
        for turn in range(_MAX_ITERATIONS):
            for at in range(len(terminals) if turn else 0):
                if terminals[at, KIND] != PASSIVE:
                    moved = load(term, terminals[at, FROM_NODE]) - load(term, terminals[at, TO_NODE])
                    drawn = answer[at, _BY_REAL] * inner(moved, 1.0) + answer[at, _BY_IMAGINARY] * inner(moved, 1j)
                    add(current, terminals[at, FROM_NODE], drawn)
                    if terminals[at, TO_NODE] != n_nodes - 1:
                        add(current, terminals[at, TO_NODE], -drawn)
            substitute(current, term, state.factors, system.pattern)
            change = in_all(0.0)
            for node in range(n_nodes):
                step = load(term, node)
                total = load(derivatives, first + node) + step
                store(derivatives, first + node, total)
                change = change + (inner(step, step) - tolerance**2 * inner(total, total))
            if not any_above(change, 0.0):
                break

        for at in range(len(terminals)):
            a, b = terminals[at, FROM_NODE], terminals[at, TO_NODE]
            here = first_lane(voltage, a) - first_lane(voltage, b)
            weight = laws[at, SHARE] * laws[at, SCALE] / np.sqrt(here.real**2 + here.imag**2)
            slope = weight * inner(load(derivatives, first + a) - load(derivatives, first + b), here)
            for lane in range(len(own)):
                sensitivity[terminals[at, BUS], group * LANES + lane] += lane_of(slope, lane)
        for entry in range(len(entries)):
            if entries[entry, SECTION] == SOURCE:
                break
            row, other = first + entries[entry, ROW], first + entries[entry, COLUMN]
            add(weighted, row, admittance[entry] * load(derivatives, other))
            add(weighted, other, admittance[entry].conjugate() * load(derivatives, row))

    for group in range(groups):
        for device in range(len(injections) + 1):  # and then the voltages themselves, for the gradient
            is_last, products = device == len(injections), in_all(0.0)
            rows, lane = (voltage, 0) if is_last else (derivatives[device // LANES * n_nodes :], device % LANES)
            for node in range(n_nodes):
                value = complex(rows[node, 0, lane], rows[node, 1, lane])
                products = products + inner(load(weighted, group * n_nodes + node), value)
            found = (gradient if is_last else hessian[device])[group * LANES : (group + 1) * LANES]
            for lane in range(len(found)):
                found[lane] = lane_of(products, lane)
