"""The compiled loops of the batched power flow.

Complex vectors are arrays of shape (2, nodes, lanes): real and imaginary parts apart, and one lane for each scenario
or derivative, so that the innermost loops compile to vector instructions. Nodes count in the order of elimination,
and ground is last. A `system` comes from `network.Layout`, and has in this order:

- `terminals`: each one's bus, two nodes and kind; and `laws`: its load law, scale and share;
- `spans`: where each row of the factors starts, has its diagonal and ends; and each entry's `column`;
- `entries` of Y: row, column, place in the factors, and whether it is of supply, of the network or of the source;
- by node, its `supply_bus`;
- `stamps`: an entry, its stepper and that one's lowest position; and the entry's `changes` by position;
- by node, `slack_pu`;
- with the steppers where they start: the entries' values, the factors, and the voltages without load.
"""

import numpy as np

from voltvar.grid.load_laws import CONSTANT, NUDGE_PU, factors_at
from voltvar.runtime.compiled import compiled, inlined
from voltvar.runtime.types import Array

FIXED, BY_LAW, PASSIVE = range(3)
_SUPPLY, _NETWORK, _SOURCE = range(3)
_SCALE, _SHARE = len(CONSTANT), len(CONSTANT) + 1
_TOLERANCE_PU = 1e-10
_DERIVATIVE_TOLERANCE = 1e-7  # relative
_MAX_ITERATIONS = 500  # the iteration slows down close to voltage collapse
_LANES, _LEAST_LANES = 64, 4


@compiled
def _substitute_one(x: Array, factors: Array, spans: Array, column: Array) -> None:
    """x ← Y⁻¹ x: from injected currents to the voltages that they add."""
    for row in range(len(x)):
        value = x[row]
        for at in range(spans[row, 0], spans[row, 1]):
            value -= factors[at] * x[column[at]]
        x[row] = value
    for row in range(len(x) - 1, -1, -1):
        value = x[row] * factors[spans[row, 1]]
        for at in range(spans[row, 1] + 1, spans[row, 2]):
            value -= factors[at] * x[column[at]]
        x[row] = value


@inlined
def _eliminate(x: Array, row: int, first: int, last: int, factors: Array, column: Array) -> None:
    for at in range(first, last):
        other, real, imag = column[at], factors[at].real, factors[at].imag
        for lane in range(x.shape[2]):
            a, b = x[0, other, lane], x[1, other, lane]
            x[0, row, lane] -= real * a - imag * b
            x[1, row, lane] -= real * b + imag * a


@compiled
def substitute(x: Array, factors: Array, spans: Array, column: Array) -> None:
    """The same, in lanes."""
    for row in range(x.shape[1]):
        _eliminate(x, row, spans[row, 0], spans[row, 1], factors, column)
    for row in range(x.shape[1] - 1, -1, -1):
        real, imag = factors[spans[row, 1]].real, factors[spans[row, 1]].imag
        for lane in range(x.shape[2]):
            a, b = x[0, row, lane], x[1, row, lane]
            x[0, row, lane], x[1, row, lane] = real * a - imag * b, real * b + imag * a
        _eliminate(x, row, spans[row, 1] + 1, spans[row, 2], factors, column)


@compiled
def factorised(admittance: Array, structure: tuple) -> tuple[Array, Array]:
    """Y = L D U, with 1 / D on the diagonal, which is 0 at a slack; and the voltages without load."""
    _, _, spans, column, entries, _, _, _, slack_pu = structure
    factors, idle = np.zeros(len(column), np.complex128), np.zeros(len(spans), np.complex128)
    for entry in range(len(entries)):
        if entries[entry, 2] >= 0:
            factors[entries[entry, 2]] += admittance[entry]
        else:
            idle[entries[entry, 0]] -= admittance[entry] * slack_pu[entries[entry, 1]]
    place = np.empty(len(spans), np.uint32)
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
    _substitute_one(idle, factors, spans, column)
    for node in range(len(idle)):
        idle[node] += slack_pu[node]
    return factors, idle


@compiled
def are_positions(rows: Array, ranges: Array) -> bool:
    good = len(rows) > 0
    for row in range(len(rows)):
        for at in range(rows.shape[1]):
            good &= ranges[0, at] <= rows[row, at] <= ranges[1, at] and rows[row, at] == np.floor(rows[row, at])
    return good


@compiled
def stepped(position: Array, system: tuple) -> tuple[Array, Array, Array]:
    """The last three of the system, at a position within the steppers' ranges. An empty one is where they start."""
    if len(position) == 0:
        return system[9], system[10], system[11]
    admittance, stamps, changes = system[9].copy(), system[6], system[7]
    for stamp in range(len(stamps)):
        admittance[stamps[stamp, 0]] += changes[stamp, int(position[stamps[stamp, 1]]) - stamps[stamp, 2]]
    factors, idle = factorised(admittance, system[:9])
    return admittance, factors, idle


@compiled
def voltages_of_one(p_mw: Array, q_mvar: Array, source: float, factors: Array, idle: Array, system: tuple) -> Array:
    """The nodes' voltages, from V = V₀ + Y⁻¹ conj(S / V). NaN if that does not converge."""
    terminals, laws, spans, column = system[:4]
    x, current, across = np.zeros_like(idle), np.empty_like(idle), np.zeros(len(terminals), np.complex128)
    change = 0.0
    for _ in range(_MAX_ITERATIONS):
        change = 0.0
        current.fill(0)
        for at in range(len(terminals)):
            bus, a, b, kind = terminals[at, 0], terminals[at, 1], terminals[at, 2], terminals[at, 3]
            if kind == PASSIVE:
                continue
            here = source * (idle[a] - idle[b]) + x[a] - x[b]
            change += (here - across[at]).real ** 2 + (here - across[at]).imag ** 2
            across[at], square = here, here.real**2 + here.imag**2
            on_p, on_q = factors_at(laws[at, _SCALE] * np.sqrt(square), laws, at) if kind == BY_LAW else (1.0, 1.0)
            share = laws[at, _SHARE] / square
            drawn = complex(share * on_p * p_mw[bus], -share * on_q * q_mvar[bus]) * here
            current[a] -= drawn
            current[b] += drawn
        if not change > _TOLERANCE_PU**2:
            break
        _substitute_one(current, factors, spans, column)
        x, current = current, x
    failed = 0.0 if change <= _TOLERANCE_PU**2 else np.nan
    for node in range(len(x)):
        x[node] += source * idle[node] + complex(failed, failed)
    return x


@inlined
def _voltages(demand: Array, source: Array, factors: Array, idle: Array, system: tuple) -> Array:
    """The same in lanes, for P and Q × buses × lanes."""
    terminals, laws, spans, column = system[:4]
    lanes, ground = len(source), len(idle) - 1
    x, current = np.zeros((2, len(idle), lanes)), np.empty((2, len(idle), lanes))
    across, own, change = np.zeros((2, len(terminals), lanes)), np.empty((2, lanes)), np.empty(lanes)
    for _ in range(_MAX_ITERATIONS):
        change.fill(0.0)
        current.fill(0.0)
        for at in range(len(terminals)):
            bus, a, b, kind = terminals[at, 0], terminals[at, 1], terminals[at, 2], terminals[at, 3]
            if kind == PASSIVE:
                continue
            level, share, scale = idle[a] - idle[b], laws[at, _SHARE], laws[at, _SCALE]
            for lane in range(lanes):
                real = source[lane] * level.real + x[0, a, lane] - x[0, b, lane]
                imag = source[lane] * level.imag + x[1, a, lane] - x[1, b, lane]
                change[lane] += (real - across[0, at, lane]) ** 2 + (imag - across[1, at, lane]) ** 2
                across[0, at, lane], across[1, at, lane] = real, imag
            if kind == FIXED and b == ground:
                for lane in range(lanes):
                    real, imag, p, q = (
                        across[0, at, lane],
                        across[1, at, lane],
                        demand[0, bus, lane],
                        demand[1, bus, lane],
                    )
                    weight = share / (real * real + imag * imag)
                    current[0, a, lane] -= (p * real + q * imag) * weight
                    current[1, a, lane] -= (p * imag - q * real) * weight
                continue
            for lane in range(lanes):
                real, imag = across[0, at, lane], across[1, at, lane]
                square = real * real + imag * imag
                on_p, on_q = factors_at(scale * np.sqrt(square), laws, at) if kind == BY_LAW else (1.0, 1.0)
                p, q = on_p * demand[0, bus, lane] * (share / square), on_q * demand[1, bus, lane] * (share / square)
                own[0, lane], own[1, lane] = p * real + q * imag, p * imag - q * real
            for part in range(2):
                for lane in range(lanes):
                    current[part, a, lane] -= own[part, lane]
                for lane in range(lanes if b != ground else 0):
                    current[part, b, lane] += own[part, lane]
        unsettled = False
        for lane in range(lanes):
            unsettled |= change[lane] > _TOLERANCE_PU**2
        if not unsettled:
            break
        substitute(current, factors, spans, column)
        x, current = current, x
    for lane in range(lanes):
        change[lane] = 0.0 if change[lane] <= _TOLERANCE_PU**2 else np.nan
    for node in range(len(idle)):
        for lane in range(lanes):
            x[0, node, lane] += source[lane] * idle[node].real + change[lane]
            x[1, node, lane] += source[lane] * idle[node].imag
    return x


@inlined
def _report(demand: Array, voltage: Array, admittance: Array, system: tuple) -> Array:
    """P, Q and V × buses × lanes. A bus of supply covers the demand at its own node as well."""
    terminals, laws, _, _, entries, supply_bus = system[:6]
    lanes = voltage.shape[2]
    results, own = np.zeros((3, demand.shape[1], lanes)), np.empty((3, lanes))
    for at in range(len(terminals)):
        bus, a, b, kind = terminals[at, 0], terminals[at, 1], terminals[at, 2], terminals[at, 3]
        share, scale = laws[at, _SHARE], laws[at, _SCALE]
        for lane in range(lanes):
            real, imag = voltage[0, a, lane] - voltage[0, b, lane], voltage[1, a, lane] - voltage[1, b, lane]
            own[2, lane] = scale * np.sqrt(real * real + imag * imag)
        for lane in range(lanes):
            results[2, bus, lane] += share * own[2, lane]
        if kind == PASSIVE:
            continue
        for part in range(2):
            for lane in range(lanes):
                own[part, lane] = share * demand[part, bus, lane]
        for lane in range(lanes if kind == BY_LAW else 0):
            on_p, on_q = factors_at(own[2, lane], laws, at)
            own[0, lane], own[1, lane] = on_p * own[0, lane], on_q * own[1, lane]
        for part in range(2):
            for lane in range(lanes):
                results[part, bus, lane] -= own[part, lane]
        for node, sign in ((a, 1.0), (b, -1.0)):
            for lane in range(lanes if supply_bus[node] >= 0 else 0):
                here = complex(voltage[0, a, lane] - voltage[0, b, lane], voltage[1, b, lane] - voltage[1, a, lane])
                covered = complex(own[0, lane], own[1, lane]) * complex(voltage[0, node, lane], voltage[1, node, lane])
                covered *= here * (sign / (here.real**2 + here.imag**2))
                results[0, supply_bus[node], lane] += covered.real
                results[1, supply_bus[node], lane] += covered.imag
    for entry in range(len(entries)):
        if entries[entry, 3] != _SUPPLY:
            break
        node, other = entries[entry, 0], entries[entry, 1]
        for lane in range(lanes):
            drawn = admittance[entry] * complex(voltage[0, other, lane], voltage[1, other, lane])
            supplied = complex(voltage[0, node, lane], voltage[1, node, lane]) * drawn.conjugate()
            results[0, supply_bus[node], lane] += supplied.real
            results[1, supply_bus[node], lane] += supplied.imag
    return results


@compiled
def solve(p_mw: Array, q_mvar: Array, source: Array, position: Array, results: Array, system: tuple) -> None:
    """Fill `results` with the injected P and Q and the voltage, each scenarios × buses.

    `source` and `position` have a row for each scenario, or one for all. Neighbours at one position share factors.
    """
    last = 0
    while (first := last) < len(p_mw):
        last, own = first + 1, position[first % len(position)]
        while last < min(first + _LANES, len(p_mw)):
            differs = False
            for stepper in range(len(own)):
                differs |= position[last % len(position), stepper] != own[stepper]
            if differs:
                break
            last += 1
        admittance, factors, idle = stepped(own, system)
        demand, scale = np.empty((2, p_mw.shape[1], last - first)), np.empty(last - first)
        for lane in range(last - first):
            scale[lane] = source[(first + lane) % len(source)]
            for bus in range(p_mw.shape[1]):
                demand[0, bus, lane], demand[1, bus, lane] = p_mw[first + lane, bus], q_mvar[first + lane, bus]
        if last - first < _LEAST_LANES:
            voltage = np.empty((2, len(idle), last - first))
            for lane in range(last - first):
                one = voltages_of_one(p_mw[first + lane], q_mvar[first + lane], scale[lane], factors, idle, system)
                for node in range(len(one)):
                    voltage[0, node, lane], voltage[1, node, lane] = one[node].real, one[node].imag
        else:
            voltage = _voltages(demand, scale, factors, idle, system)
        found = _report(demand, voltage, admittance, system)
        for lane in range(last - first):
            failed = 0 * voltage[0, 0, lane]  # or NaN
            for part in range(3):
                for bus in range(p_mw.shape[1]):
                    results[part, first + lane, bus] = found[part, bus, lane] + failed


@inlined
def _voltage_derivatives(
    p_mw: Array, q_mvar: Array, buses: Array, voltage: Array, factors: Array, system: tuple
) -> Array:
    """dV / dQ for an injection at each of `buses`. A terminal's current answers its own voltage by a 2 × 2 matrix."""
    terminals, laws, spans, column = system[:4]
    lanes, ground = len(buses), len(voltage) - 1
    forced, answer = np.zeros((2, len(voltage), lanes)), np.zeros((len(terminals), 2), np.complex128)
    for at in range(len(terminals)):
        bus, a, b, kind = terminals[at, 0], terminals[at, 1], terminals[at, 2], terminals[at, 3]
        if kind == PASSIVE:
            continue
        here = voltage[a] - voltage[b]
        size = np.sqrt(here.real**2 + here.imag**2)
        on_p, on_q = factors_at(laws[at, _SCALE] * size, laws, at)
        more_p, more_q = factors_at(laws[at, _SCALE] * (size + NUDGE_PU), laws, at)
        by_power = here * (laws[at, _SHARE] / size**2)
        turning = complex(on_p * p_mw[bus], -on_q * q_mvar[bus]) * by_power * here * (1 / size**2)
        swelling = (
            complex((on_p - more_p) * p_mw[bus], (more_q - on_q) * q_mvar[bus]) * by_power * (1 / NUDGE_PU / size)
        )
        answer[at, 0], answer[at, 1] = turning + swelling * here.real, swelling * here.imag - 1j * turning
        for lane in range(lanes):
            if buses[lane] == bus:
                for node, sign in ((a, on_q), (b, -on_q)):
                    forced[0, node, lane] += sign * by_power.imag
                    forced[1, node, lane] -= sign * by_power.real
    derivative, x, own = np.zeros_like(forced), np.empty_like(forced), np.empty((2, lanes))
    for _ in range(_MAX_ITERATIONS):
        new, old, start = x.reshape(-1), derivative.reshape(-1), forced.reshape(-1)
        for k in range(len(new)):
            new[k] = start[k]
        for at in range(len(terminals)):
            a, b, by_real, by_imag = terminals[at, 1], terminals[at, 2], answer[at, 0], answer[at, 1]
            if by_real == 0:
                continue
            for lane in range(lanes):
                real = derivative[0, a, lane] - derivative[0, b, lane]
                imag = derivative[1, a, lane] - derivative[1, b, lane]
                own[0, lane] = by_real.real * real + by_imag.real * imag
                own[1, lane] = by_real.imag * real + by_imag.imag * imag
            for lane in range(lanes):
                x[0, a, lane] += own[0, lane]
                x[1, a, lane] += own[1, lane]
            for lane in range(lanes if b != ground else 0):
                x[0, b, lane] -= own[0, lane]
                x[1, b, lane] -= own[1, lane]
        substitute(x, factors, spans, column)
        change = size = 0.0
        for k in range(len(new)):
            change += (new[k] - old[k]) ** 2
            size += new[k] ** 2
        derivative, x = x, derivative
        if not change > _DERIVATIVE_TOLERANCE**2 * size:
            break
    return derivative


@compiled
def linearise(
    p_mw: Array, q_mvar: Array, buses: Array, source: float, position: Array, system: tuple
) -> tuple[Array, Array, Array, Array]:
    """The fields of a `Linearisation`. The loss is Re(Vᴴ Y V), and the Hessian Gauss-Newton's."""
    terminals, laws, _, _, entries = system[:5]
    admittance, factors, idle = stepped(position, system)
    voltage, lanes = voltages_of_one(p_mw, q_mvar, source, factors, idle, system), len(buses)
    derivative = _voltage_derivatives(p_mw, q_mvar, buses, voltage, factors, system)

    vm_pu, sensitivity = np.zeros(len(p_mw)), np.zeros((len(p_mw), lanes))
    for at in range(len(terminals)):
        bus, a, b = terminals[at, 0], terminals[at, 1], terminals[at, 2]
        here, weight = voltage[a] - voltage[b], laws[at, _SHARE] * laws[at, _SCALE]
        size = np.sqrt(here.real**2 + here.imag**2)
        vm_pu[bus] += weight * size
        for lane in range(lanes):
            real, imag = (
                derivative[0, a, lane] - derivative[0, b, lane],
                derivative[1, a, lane] - derivative[1, b, lane],
            )
            sensitivity[bus, lane] += weight / size * (here.real * real + here.imag * imag)

    weighted = np.zeros_like(derivative)  # (Y + Yᴴ) dV
    for entry in range(len(entries)):
        if entries[entry, 3] == _SOURCE:
            break
        row, other, real, imag = entries[entry, 0], entries[entry, 1], admittance[entry].real, admittance[entry].imag
        for _ in range(2):
            for lane in range(lanes):
                re, im = derivative[0, other, lane], derivative[1, other, lane]
                weighted[0, row, lane] += real * re - imag * im
                weighted[1, row, lane] += real * im + imag * re
            row, other, imag = other, row, -imag
    gradient = np.zeros(lanes)
    for node in range(len(voltage)):
        for lane in range(lanes):
            gradient[lane] += (
                weighted[0, node, lane] * voltage[node].real + weighted[1, node, lane] * voltage[node].imag
            )
    shape = (2 * len(voltage), lanes)
    return vm_pu, sensitivity, gradient, weighted.reshape(shape).T @ derivative.reshape(shape)
