"""The compiled loops of the batched power flow.

They work in `lanes`, one for each scenario or derivative, on a network that `system.System` describes.
Scenarios × buses come and go as flat arrays.
"""

from typing import NamedTuple

import numpy as np

from voltvar.grid.solver.load_laws import NUDGE_PU, are_usual, factors_at, usual_factors
from voltvar.grid.solver.system import (
    BUS,
    BY_LAW,
    COLUMN,
    DIAGONAL,
    END,
    ENTRY,
    FROM_NODE,
    KIND,
    LOWEST_POSITION,
    PASSIVE,
    PLACE,
    ROW,
    SCALE,
    SECTION,
    SHARE,
    SOURCE,
    START,
    STEPPER,
    SUPPLY,
    TO_NODE,
    Factorised,
    Loads,
    Pattern,
    System,
)
from voltvar.runtime.compiled import compiled, helper, leaf
from voltvar.runtime.lanes import LANES, Lanes, add, any_above, conjugate, in_all, inner, lane_of, load, root, store
from voltvar.runtime.types import Array

_BY_REAL, _BY_IMAGINARY, _BY_Q = range(3)  # the columns of `_answers`
_DERIVATIVE_TOLERANCE = 1e-7  # relative
_MAX_ITERATIONS = 500  # the iteration slows down close to voltage collapse


class _Work(NamedTuple):
    """Room for the iteration, in complex lanes."""

    voltage: Array  # for each node, like the next
    current: Array
    across: Array  # for each terminal, like the next two: its voltage
    power: Array  # the conjugate of what it draws
    idle_across: Array  # its voltage without load


@helper
def _complex_lanes(rows: int) -> Array:
    return np.zeros((rows, 2, LANES))


@leaf
def _first_lane(x: Array, row: int) -> complex:
    return complex(x[row, 0, 0], x[row, 1, 0])


@leaf
def _substitute(current: Array, x: Array, factors: Array, pattern: Pattern) -> None:
    """x ← Y⁻¹ `current`: the voltages that injected currents add. Those are left at zero."""
    forward, backward = pattern.forward, pattern.backward
    for at in range(len(forward)):
        add(current, forward[at, ROW], -(factors[forward[at, PLACE]] * load(current, forward[at, COLUMN])))
    for row in range(len(pattern.spans)):
        store(x, row, factors[pattern.spans[row, DIAGONAL]] * load(current, row))
        store(current, row, 0j)
    for at in range(len(backward)):
        add(x, backward[at, ROW], -(factors[backward[at, PLACE]] * load(x, backward[at, COLUMN])))


@compiled
def factorise(position: Array, state: Factorised, system: System) -> None:
    """Fill in the `state` at a position within the steppers' ranges. An empty one is where they start."""
    admittance, factors, idle = state.admittance, state.factors, state.idle_pu
    spans, column = system.pattern.spans, system.pattern.column
    entries, slack_pu, stamps = system.entries, system.slack_pu, system.stepping.stamps
    current = _complex_lanes(len(spans))
    x = _complex_lanes(len(spans))
    place = np.empty(len(spans), np.int64)
    for entry in range(len(entries)):
        admittance[entry] = system.start.admittance[entry]
    for stamp in range(len(stamps) if len(position) else 0):
        above_lowest = int(position[stamps[stamp, STEPPER]]) - stamps[stamp, LOWEST_POSITION]
        admittance[stamps[stamp, ENTRY]] += system.stepping.changes[stamp, above_lowest]
    for at in range(len(factors)):
        factors[at] = 0
    for entry in range(len(entries)):
        if entries[entry, PLACE] >= 0:
            factors[entries[entry, PLACE]] += admittance[entry]
        else:
            add(current, entries[entry, ROW], -admittance[entry] * slack_pu[entries[entry, COLUMN]])
    for row in range(len(spans)):
        for at in range(spans[row, START], spans[row, END]):
            place[column[at]] = at
        for at in range(spans[row, START], spans[row, DIAGONAL]):
            pivot, value = column[at], factors[at]
            for other in range(spans[pivot, DIAGONAL] + 1, spans[pivot, END]):
                factors[place[column[other]]] -= value * factors[other]
            factors[at] = value * factors[spans[pivot, DIAGONAL]]
        value = factors[spans[row, DIAGONAL]]
        square = value.real**2 + value.imag**2
        factors[spans[row, DIAGONAL]] = inverse = value.conjugate() * (1.0 / square if square > 0 else 0.0)
        for at in range(spans[row, DIAGONAL] + 1, spans[row, END]):
            factors[at] *= inverse
    _substitute(current, x, factors, system.pattern)
    for node in range(len(idle)):
        idle[node] = _first_lane(x, node) + slack_pu[node]


@compiled
def are_positions(rows: Array, ranges: Array) -> bool:
    good = len(rows) > 0
    for row in range(len(rows)):
        for at in range(rows.shape[1]):
            good &= ranges[0, at] <= rows[row, at] <= ranges[1, at] and rows[row, at] == np.floor(rows[row, at])
    return good


@leaf
def _settle(
    p_mw: Array, q_mvar: Array, count: int, source: Lanes, work: _Work, state: Factorised, system: System
) -> Lanes:
    """Solve the first `count` scenarios, from V = V₀ + Y⁻¹ conj(S / V), and return the squares of the last change.

    It leaves their solution in `work`, with the currents at zero.
    """
    terminals, laws = system.loads.terminals, system.loads.laws
    x, current, across, power = work.voltage, work.current, work.across, work.power
    idle = state.idle_pu
    ground = len(idle) - 1
    n_buses = len(p_mw) // count
    change = in_all(0.0)
    for node in range(len(idle)):
        store(x, node, 0j)
    for at in range(len(terminals)):
        store(work.idle_across, at, source * (idle[terminals[at, FROM_NODE]] - idle[terminals[at, TO_NODE]]))
        store(across, at, 0j)
        store(power, at, 0j)
    for lane in range(count):
        p, q = p_mw[lane * n_buses :], q_mvar[lane * n_buses :]
        for at in range(len(terminals)):
            power[at, 0, lane] = laws[at, SHARE] * p[terminals[at, BUS]]
            power[at, 1, lane] = -laws[at, SHARE] * q[terminals[at, BUS]]
    for _ in range(_MAX_ITERATIONS):
        for at in system.loads.by_law:
            bus = terminals[at, BUS]
            here = load(work.idle_across, at) + load(x, terminals[at, FROM_NODE]) - load(x, terminals[at, TO_NODE])
            vm_pu = laws[at, SCALE] * root(inner(here, here))
            is_usual = are_usual(vm_pu, laws, at)
            on_each_p, on_each_q = usual_factors(vm_pu, laws, at)
            for lane in range(count):
                on_p, on_q = lane_of(on_each_p, lane), lane_of(on_each_q, lane)
                if not is_usual:
                    on_p, on_q = factors_at(lane_of(vm_pu, lane), laws, at)
                power[at, 0, lane] = laws[at, SHARE] * on_p * p_mw[lane * n_buses + bus]
                power[at, 1, lane] = -laws[at, SHARE] * on_q * q_mvar[lane * n_buses + bus]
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
        _substitute(current, x, state.factors, system.pattern)
    for node in range(len(idle)):
        add(x, node, source * idle[node])
        store(current, node, 0j)
    return change


@leaf
def _report(injected: Array, vm_pu: Array, work: _Work, admittance: Array, system: System) -> None:
    """Fill in the first two, by bus. A bus of supply covers the demand at its own node as well."""
    terminals, laws = system.loads.terminals, system.loads.laws
    entries, supply_bus = system.entries, system.supply_bus
    x, across, power = work.voltage, work.across, work.power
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
        add(injected, supply_bus[node], load(x, node) * conjugate(admittance[entry] * load(x, other)))


@leaf
def _write(results: Array, apart: int, injected: Array, vm_pu: Array, lane: int, failed: float) -> None:
    q_mvar, voltages = results[apart:], results[2 * apart :]
    for bus in range(len(vm_pu)):
        results[bus], q_mvar[bus] = injected[bus, 0, lane] + failed, injected[bus, 1, lane] + failed
        voltages[bus] = vm_pu[bus, lane] + failed


@helper
def _work(n_nodes: int, n_terminals: int) -> _Work:
    return _Work(
        voltage=_complex_lanes(n_nodes),
        current=_complex_lanes(n_nodes),
        across=_complex_lanes(n_terminals),
        power=_complex_lanes(n_terminals),
        idle_across=_complex_lanes(n_terminals),
    )


@helper
def blank_like(state: Factorised) -> Factorised:
    """Room for the state at another position."""
    return Factorised(np.empty_like(state.admittance), np.empty_like(state.factors), np.empty_like(state.idle_pu))


@compiled
def solve(
    p_mw: Array,
    q_mvar: Array,
    n_buses: int,
    source: Array,
    position: Array,
    results: Array,
    nodes: Array,
    system: System,
) -> None:
    """Fill `results` with the injected P and Q and the voltage, and the rows of `nodes`, if any, with the phasors.

    `source` and `position` have a row for each scenario, or one for all. Neighbours at one position share factors.
    """
    moved = position.shape[1] > 0
    state = blank_like(system.start) if moved else system.start
    work = _work(len(state.idle_pu), len(system.loads.terminals))
    injected = _complex_lanes(n_buses)
    vm_pu = np.zeros((n_buses, LANES))
    scale = np.zeros((1, LANES))
    total = len(p_mw) // n_buses
    last = 0
    while last < total:
        # The scenarios from `first` up to `last` are solved together: as many as there are lanes, at one position.
        first = last
        if moved:
            factorise(position[first % len(position)], state, system)
        moved = False
        while last < total and last < first + LANES and not moved:
            scale[0, last - first] = source[last % len(source)]
            last += 1
            for stepper in range(position.shape[1]):
                moved |= position[last % len(position), stepper] != position[first % len(position), stepper]
        for lane in range(last - first, LANES):
            scale[0, lane] = 1.0
        own = slice(first * n_buses, last * n_buses)
        change = _settle(p_mw[own], q_mvar[own], last - first, load(scale, 0), work, state, system)
        _report(injected, vm_pu, work, state.admittance, system)
        for lane in range(last - first):
            failed = 0.0 if lane_of(change, lane) <= system.tolerance_pu**2 else np.nan
            _write(results[(first + lane) * n_buses :], len(p_mw), injected, vm_pu, lane, failed)
            for node in range(nodes.shape[1]):
                nodes[first + lane, node] = complex(
                    work.voltage[node, 0, lane] + failed, work.voltage[node, 1, lane] + failed
                )


@helper
def _answers(p_mw: Array, q_mvar: Array, voltage: Array, loads: Loads) -> Array:
    """How each terminal's current answers the real part of its own voltage, the imaginary part, and its bus's Q."""
    terminals, laws = loads.terminals, loads.laws
    answer = np.empty((len(terminals), 3), np.complex128)
    for at in range(len(terminals)):
        here = _first_lane(voltage, terminals[at, FROM_NODE]) - _first_lane(voltage, terminals[at, TO_NODE])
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
    buses: Array,
    source: float,
    position: Array,
    vm_pu: Array,
    sensitivity: Array,
    gradient: Array,
    hessian: Array,
    system: System,
) -> None:
    """Fill in the fields of a `Linearisation`, which come as zeros.

    The loss is Re(Vᴴ Y V), and the Hessian Gauss-Newton's. dV / dQ is a series: each term is what the loads' answer to
    the last one adds.
    """
    terminals, laws, entries = system.loads.terminals, system.loads.laws, system.entries
    state = blank_like(system.start) if len(position) else system.start
    if len(position):
        factorise(position, state, system)
    n_nodes = len(state.idle_pu)
    groups = (len(buses) + LANES - 1) // LANES
    work = _work(n_nodes, len(terminals))
    voltage, current, admittance = work.voltage, work.current, state.admittance
    last_change = _settle(p_mw, q_mvar, 1, in_all(source), work, state, system)
    if not lane_of(last_change, 0) <= system.tolerance_pu**2:
        for node in range(n_nodes):
            store(voltage, node, complex(np.nan, np.nan))
    answer = _answers(p_mw, q_mvar, voltage, system.loads)
    term = _complex_lanes(n_nodes)
    derivatives = _complex_lanes(groups * n_nodes)
    weighted = _complex_lanes(groups * n_nodes)  # (Y + Yᴴ) dV
    for at in range(len(terminals)):
        here = _first_lane(voltage, terminals[at, FROM_NODE]) - _first_lane(voltage, terminals[at, TO_NODE])
        vm_pu[terminals[at, BUS]] += laws[at, SHARE] * laws[at, SCALE] * np.sqrt(here.real**2 + here.imag**2)

    for group in range(groups):
        first, own = group * n_nodes, buses[group * LANES : (group + 1) * LANES]
        for at in range(len(terminals)):
            for lane in range(len(own)):
                if own[lane] == terminals[at, BUS] and terminals[at, KIND] != PASSIVE:
                    for part, forced in ((0, answer[at, _BY_Q].real), (1, answer[at, _BY_Q].imag)):
                        current[terminals[at, FROM_NODE], part, lane] += forced
                        current[terminals[at, TO_NODE], part, lane] -= forced
        for turn in range(_MAX_ITERATIONS):
            for at in range(len(terminals) if turn else 0):
                if terminals[at, KIND] != PASSIVE:
                    moved = load(term, terminals[at, FROM_NODE]) - load(term, terminals[at, TO_NODE])
                    drawn = answer[at, _BY_REAL] * inner(moved, 1.0) + answer[at, _BY_IMAGINARY] * inner(moved, 1j)
                    add(current, terminals[at, FROM_NODE], drawn)
                    if terminals[at, TO_NODE] != n_nodes - 1:
                        add(current, terminals[at, TO_NODE], -drawn)
            _substitute(current, term, state.factors, system.pattern)
            change = in_all(0.0)
            for node in range(n_nodes):
                step = load(term, node)
                total = load(derivatives, first + node) + step
                store(derivatives, first + node, total)
                change = change + (inner(step, step) - _DERIVATIVE_TOLERANCE**2 * inner(total, total))
            if not any_above(change, 0.0):
                break

        for at in range(len(terminals)):
            a, b = terminals[at, FROM_NODE], terminals[at, TO_NODE]
            here = _first_lane(voltage, a) - _first_lane(voltage, b)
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
        for device in range(len(buses) + 1):  # and then the voltages themselves, for the gradient
            is_last, products = device == len(buses), in_all(0.0)
            rows, lane = (voltage, 0) if is_last else (derivatives[device // LANES * n_nodes :], device % LANES)
            for node in range(n_nodes):
                value = complex(rows[node, 0, lane], rows[node, 1, lane])
                products = products + inner(load(weighted, group * n_nodes + node), value)
            found = (gradient if is_last else hessian[device])[group * LANES : (group + 1) * LANES]
            for lane in range(len(found)):
                found[lane] = lane_of(products, lane)
