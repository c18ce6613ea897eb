"""The compiled loops of the batched power flow.

They work in `lanes`, one for each scenario or derivative. Nodes count in the order of elimination, and ground is last.
The held system comes from `network.Layout`, and has these groups:

- the loads: `terminals`, with each one's bus, two nodes and kind; `laws`, with its load law, scale and share; and the
  terminals that are `by_law`;
- the pattern of the factors: `spans`, where each row starts, has its diagonal and ends; each entry's `column`; and the
  `sweeps` forward and back, with the row, column and place of each entry in turn;
- the network: `entries` of Y, with row, column, place in the factors, and whether it is of supply, of the network or
  of the source; and by node, its `supply_bus` and `slack_pu`;
- the steppers: `stamps`, with an entry, its stepper and that one's lowest position; and its `changes` by position;
- the state with the steppers where they start: the entries' values, the factors, and the voltages without load;
- the tolerance in p.u.

Scenarios × buses come and go as flat arrays.
"""

import numpy as np

from voltvar.grid.solver.load_laws import CONSTANT, NUDGE_PU, factors_at
from voltvar.runtime.bound import Held
from voltvar.runtime.compiled import compiled, helper, leaf
from voltvar.runtime.lanes import LANES, Lanes, add, any_above, conjugate, in_all, inner, lane_of, load, root, store
from voltvar.runtime.types import Array

FIXED, BY_LAW, PASSIVE = range(3)
_SUPPLY, _NETWORK, _SOURCE = range(3)
_SCALE, _SHARE = len(CONSTANT), len(CONSTANT) + 1
_DERIVATIVE_TOLERANCE = 1e-7  # relative
_MAX_ITERATIONS = 500  # the iteration slows down close to voltage collapse


@helper
def _complex_lanes(rows: int) -> Array:
    return np.zeros((rows, 2, LANES))


@leaf
def _first_lane(x: Array, row: int) -> complex:
    return complex(x[row, 0, 0], x[row, 1, 0])


@leaf
def _substitute(current: Array, x: Array, factors: Array, spans: Array, sweeps: Array) -> None:
    """x ← Y⁻¹ `current`: the voltages that injected currents add. Those are left at zero."""
    for at in range(sweeps.shape[1]):
        add(current, sweeps[0, at, 0], -(factors[sweeps[0, at, 2]] * load(current, sweeps[0, at, 1])))
    for row in range(len(spans)):
        store(x, row, factors[spans[row, 1]] * load(current, row))
        store(current, row, 0j)
    for at in range(sweeps.shape[1]):
        add(x, sweeps[1, at, 0], -(factors[sweeps[1, at, 2]] * load(x, sweeps[1, at, 1])))


@compiled
def factorise(position: Array, admittance: Array, factors: Array, idle: Array, held: Held) -> None:
    """Fill in the state at a position within the steppers' ranges. An empty one is where they start.

    Y = L D U, with 1 / D on the diagonal, which is 0 at a slack.
    """
    _, (spans, column, sweeps), (entries, _, slack_pu), (stamps, changes), start, _ = held.value
    current, x, place = _complex_lanes(len(spans)), _complex_lanes(len(spans)), np.empty(len(spans), np.int64)
    for entry in range(len(entries)):
        admittance[entry] = start[0][entry]
    for stamp in range(len(stamps) if len(position) else 0):
        admittance[stamps[stamp, 0]] += changes[stamp, int(position[stamps[stamp, 1]]) - stamps[stamp, 2]]
    for at in range(len(factors)):
        factors[at] = 0
    for entry in range(len(entries)):
        if entries[entry, 2] >= 0:
            factors[entries[entry, 2]] += admittance[entry]
        else:
            add(current, entries[entry, 0], -admittance[entry] * slack_pu[entries[entry, 1]])
    for row in range(len(spans)):
        for at in range(spans[row, 0], spans[row, 2]):
            place[column[at]] = at
        for at in range(spans[row, 0], spans[row, 1]):
            pivot, value = column[at], factors[at]
            for other in range(spans[pivot, 1] + 1, spans[pivot, 2]):
                factors[place[column[other]]] -= value * factors[other]
            factors[at] = value * factors[spans[pivot, 1]]
        value = factors[spans[row, 1]]
        square = value.real**2 + value.imag**2
        factors[spans[row, 1]] = inverse = value.conjugate() * (1.0 / square if square > 0 else 0.0)
        for at in range(spans[row, 1] + 1, spans[row, 2]):
            factors[at] *= inverse
    _substitute(current, x, factors, spans, sweeps)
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
def _settle(p_mw: Array, q_mvar: Array, count: int, source: Lanes, work: tuple, system: tuple) -> Lanes:
    """Solve the first `count` scenarios, from V = V₀ + Y⁻¹ conj(S / V), and return the squares of the last change.

    `work` is left with the nodes' voltages, no currents, and by terminal its voltage and the conjugate of its power.
    """
    (terminals, laws, by_law), spans, sweeps, factors, idle, tolerance_pu = system
    x, current, across, power, level = work
    ground, n_buses, change = len(idle) - 1, len(p_mw) // count, in_all(0.0)
    for node in range(len(idle)):
        store(x, node, 0j)
    for at in range(len(terminals)):
        store(level, at, source * (idle[terminals[at, 1]] - idle[terminals[at, 2]]))
        store(across, at, 0j)
        store(power, at, 0j)
    for lane in range(count):
        p, q = p_mw[lane * n_buses :], q_mvar[lane * n_buses :]
        for at in range(len(terminals)):
            power[at, 0, lane] = laws[at, _SHARE] * p[terminals[at, 0]]
            power[at, 1, lane] = -laws[at, _SHARE] * q[terminals[at, 0]]
    for _ in range(_MAX_ITERATIONS):
        for at in by_law:
            here, bus = load(level, at) + load(x, terminals[at, 1]) - load(x, terminals[at, 2]), terminals[at, 0]
            vm_pu = laws[at, _SCALE] * root(inner(here, here))
            for lane in range(count):
                on_p, on_q = factors_at(lane_of(vm_pu, lane), laws, at)
                power[at, 0, lane] = laws[at, _SHARE] * on_p * p_mw[lane * n_buses + bus]
                power[at, 1, lane] = -laws[at, _SHARE] * on_q * q_mvar[lane * n_buses + bus]
        change = in_all(0.0)
        for at in range(len(terminals)):
            if terminals[at, 3] == PASSIVE:
                continue
            a, b = terminals[at, 1], terminals[at, 2]
            here = load(level, at) + load(x, a)
            if b != ground:
                here = here - load(x, b)
            step = here - load(across, at)
            change = change + inner(step, step)
            store(across, at, here)
            drawn = load(power, at) * here * (1.0 / inner(here, here))
            add(current, a, -drawn)
            if b != ground:
                add(current, b, drawn)
        if not any_above(change, tolerance_pu**2):
            break
        _substitute(current, x, factors, spans, sweeps)
    for node in range(len(idle)):
        add(x, node, source * idle[node])
        store(current, node, 0j)
    return change


@leaf
def _report(
    injected: Array,
    vm_pu: Array,
    x: Array,
    across: Array,
    power: Array,
    terminals: Array,
    laws: Array,
    entries: Array,
    supply_bus: Array,
    admittance: Array,
) -> None:
    """Fill in the first two, by bus. A bus of supply covers the demand at its own node as well."""
    for bus in range(len(vm_pu)):
        store(injected, bus, 0j)
        store(vm_pu, bus, 0.0)
    for at in range(len(terminals)):
        bus, a, b = terminals[at, 0], terminals[at, 1], terminals[at, 2]
        here = load(x, a) - load(x, b)
        add(vm_pu, bus, laws[at, _SHARE] * laws[at, _SCALE] * root(inner(here, here)))
        if terminals[at, 3] == PASSIVE:
            continue
        add(injected, bus, -conjugate(load(power, at)))
        if supply_bus[a] >= 0 or supply_bus[b] >= 0:
            drawn = conjugate(load(power, at) * load(across, at)) / inner(here, here)
            if supply_bus[a] >= 0:
                add(injected, supply_bus[a], load(x, a) * drawn)
            if supply_bus[b] >= 0:
                add(injected, supply_bus[b], -(load(x, b) * drawn))
    for entry in range(len(entries)):
        if entries[entry, 3] != _SUPPLY:
            break
        node, other = entries[entry, 0], entries[entry, 1]
        add(injected, supply_bus[node], load(x, node) * conjugate(admittance[entry] * load(x, other)))


@leaf
def _write(results: Array, apart: int, injected: Array, vm_pu: Array, lane: int, failed: float) -> None:
    q_mvar, voltages = results[apart:], results[2 * apart :]
    for bus in range(len(vm_pu)):
        results[bus], q_mvar[bus] = injected[bus, 0, lane] + failed, injected[bus, 1, lane] + failed
        voltages[bus] = vm_pu[bus, lane] + failed


@helper
def _work(n_nodes: int, n_terminals: int) -> tuple:
    rows, first = _complex_lanes(2 * n_nodes + 3 * n_terminals), 2 * n_nodes
    second, third = first + n_terminals, first + 2 * n_terminals
    return rows[:n_nodes], rows[n_nodes:first], rows[first:second], rows[second:third], rows[third:]


@helper
def _own_state(start: tuple) -> tuple:
    """Room for the state at another position."""
    rows, first = np.empty(len(start[0]) + len(start[1]) + len(start[2]), np.complex128), len(start[0])
    return rows[:first], rows[first : first + len(start[1])], rows[first + len(start[1]) :]


@compiled
def solve(
    p_mw: Array, q_mvar: Array, n_buses: int, source: Array, position: Array, results: Array, nodes: Array, held: Held
) -> None:
    """Fill `results` with the injected P and Q and the voltage, and the rows of `nodes`, if any, with the phasors.

    `source` and `position` have a row for each scenario, or one for all. Neighbours at one position share factors.
    """
    loads, (spans, _, sweeps), (entries, supply_bus, _), _, start, tolerance_pu = held.value
    admittance, factors, idle = _own_state(start) if position.shape[1] else start
    (terminals, laws, _), system = loads, (loads, spans, sweeps, factors, idle, tolerance_pu)
    x, _, across, power, _ = work = _work(len(idle), len(terminals))
    injected, vm_pu, scale = _complex_lanes(n_buses), np.zeros((n_buses, LANES)), np.zeros((1, LANES))
    total, last, moved = len(p_mw) // n_buses, 0, position.shape[1] > 0
    while (first := last) < total:
        if moved:
            factorise(position[first % len(position)], admittance, factors, idle, held)
        moved = False
        while last < total and last < first + LANES and not moved:
            scale[0, last - first] = source[last % len(source)]
            last += 1
            for stepper in range(position.shape[1]):
                moved |= position[last % len(position), stepper] != position[first % len(position), stepper]
        for lane in range(last - first, LANES):
            scale[0, lane] = 1.0
        own = slice(first * n_buses, last * n_buses)
        change = _settle(p_mw[own], q_mvar[own], last - first, load(scale, 0), work, system)
        _report(injected, vm_pu, x, across, power, terminals, laws, entries, supply_bus, admittance)
        for lane in range(last - first):
            failed, begin = 0.0 if lane_of(change, lane) <= tolerance_pu**2 else np.nan, (first + lane) * n_buses
            _write(results[begin:], len(p_mw), injected, vm_pu, lane, failed)
            for node in range(nodes.shape[1]):
                nodes[first + lane, node] = complex(x[node, 0, lane] + failed, x[node, 1, lane] + failed)


@helper
def _answers(p_mw: Array, q_mvar: Array, voltage: Array, terminals: Array, laws: Array) -> Array:
    """How each terminal's current answers the real part of its own voltage, the imaginary part, and its bus's Q."""
    answer = np.empty((len(terminals), 3), np.complex128)
    for at in range(len(terminals)):
        here = _first_lane(voltage, terminals[at, 1]) - _first_lane(voltage, terminals[at, 2])
        size, on_p, on_q, more_p, more_q = np.sqrt(here.real**2 + here.imag**2), 1.0, 1.0, 1.0, 1.0
        for nudges in range(2 if terminals[at, 3] == BY_LAW else 0):
            on_p, on_q = more_p, more_q
            more_p, more_q = factors_at(laws[at, _SCALE] * (size + nudges * NUDGE_PU), laws, at)
        p, q, by_power = p_mw[terminals[at, 0]], q_mvar[terminals[at, 0]], here * (laws[at, _SHARE] / size**2)
        turning = complex(on_p * p, -on_q * q) * by_power * here * (1 / size**2)
        swelling = complex((on_p - more_p) * p, (more_q - on_q) * q) * by_power * (1 / NUDGE_PU / size)
        answer[at, 0] = turning + swelling * here.real
        answer[at, 1] = swelling * here.imag - 1j * turning
        answer[at, 2] = -1j * on_q * by_power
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
    held: Held,
) -> None:
    """Fill in the fields of a `Linearisation`, which come as zeros.

    The loss is Re(Vᴴ Y V), and the Hessian Gauss-Newton's. dV / dQ is a series: each term is what the loads' answer to
    the last one adds.
    """
    loads, (spans, _, sweeps), (entries, _, _), _, start, tolerance_pu = held.value
    admittance, factors, idle = _own_state(start) if len(position) else start
    if len(position):
        factorise(position, admittance, factors, idle, held)
    (terminals, laws, _), system = loads, (loads, spans, sweeps, factors, idle, tolerance_pu)
    n_nodes, groups = len(idle), (len(buses) + LANES - 1) // LANES
    voltage, current, _, _, _ = work = _work(n_nodes, len(terminals))
    if not lane_of(_settle(p_mw, q_mvar, 1, in_all(source), work, system), 0) <= tolerance_pu**2:
        for node in range(n_nodes):
            store(voltage, node, complex(np.nan, np.nan))
    answer, term = _answers(p_mw, q_mvar, voltage, terminals, laws), _complex_lanes(n_nodes)
    derivatives, weighted = _complex_lanes(groups * n_nodes), _complex_lanes(groups * n_nodes)  # and (Y + Yᴴ) dV
    for at in range(len(terminals)):
        here = _first_lane(voltage, terminals[at, 1]) - _first_lane(voltage, terminals[at, 2])
        vm_pu[terminals[at, 0]] += laws[at, _SHARE] * laws[at, _SCALE] * np.sqrt(here.real**2 + here.imag**2)

    for group in range(groups):
        first, own = group * n_nodes, buses[group * LANES : (group + 1) * LANES]
        for at in range(len(terminals)):
            for lane in range(len(own)):
                if own[lane] == terminals[at, 0] and terminals[at, 3] != PASSIVE:
                    for part, forced in ((0, answer[at, 2].real), (1, answer[at, 2].imag)):
                        current[terminals[at, 1], part, lane] += forced
                        current[terminals[at, 2], part, lane] -= forced
        for turn in range(_MAX_ITERATIONS):
            for at in range(len(terminals) if turn else 0):
                if terminals[at, 3] != PASSIVE:
                    moved = load(term, terminals[at, 1]) - load(term, terminals[at, 2])
                    drawn = answer[at, 0] * inner(moved, 1.0) + answer[at, 1] * inner(moved, 1j)
                    add(current, terminals[at, 1], drawn)
                    if terminals[at, 2] != n_nodes - 1:
                        add(current, terminals[at, 2], -drawn)
            _substitute(current, term, factors, spans, sweeps)
            change = in_all(0.0)
            for node in range(n_nodes):
                step = load(term, node)
                total = load(derivatives, first + node) + step
                store(derivatives, first + node, total)
                change = change + (inner(step, step) - _DERIVATIVE_TOLERANCE**2 * inner(total, total))
            if not any_above(change, 0.0):
                break

        for at in range(len(terminals)):
            a, b = terminals[at, 1], terminals[at, 2]
            here = _first_lane(voltage, a) - _first_lane(voltage, b)
            weight = laws[at, _SHARE] * laws[at, _SCALE] / np.sqrt(here.real**2 + here.imag**2)
            slope = weight * inner(load(derivatives, first + a) - load(derivatives, first + b), here)
            for lane in range(len(own)):
                sensitivity[terminals[at, 0], group * LANES + lane] += lane_of(slope, lane)
        for entry in range(len(entries)):
            if entries[entry, 3] == _SOURCE:
                break
            row, other = first + entries[entry, 0], first + entries[entry, 1]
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
