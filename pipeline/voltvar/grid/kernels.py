"""The compiled loops of the batched power flow.

Complex vectors are arrays of shape (2, nodes, lanes): real and imaginary parts apart, and one lane
for each scenario or derivative, so that the innermost loops compile to vector instructions.
"""

from typing import NamedTuple

import numpy as np

from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

_TOLERANCE_PU = 1e-10
_DERIVATIVE_TOLERANCE = 1e-7  # relative
_MAX_ITERATIONS = 500  # the iteration slows down close to voltage collapse
_LANES = 64
_LOWER, _UPPER, _SLACK, _LOSS = range(4)


class System(NamedTuple):
    """A factorised net. Entries `section[k]` up to `section[k + 1]` of `place` and `value` hold:

    0. the unit lower factor of Y, in the order of elimination;
    1. the unit upper factor, in the order of back substitution;
    2. the slacks' rows of Y, by bus and node;
    3. the Hermitian matrix G for which the loss is Vᴴ G V.
    """

    bus_node: Array
    no_load_pu: Array
    inverse_pivot: Array  # zero at a slack
    section: Array
    place: Array
    value: Array


@compiled
def _eliminate(x: Array, first: int, last: int, place: Array, value: Array) -> None:
    for entry in range(first, last):
        row, column, real, imag = place[entry, 0], place[entry, 1], value[entry].real, value[entry].imag
        for lane in range(x.shape[2]):
            a, b = x[0, column, lane], x[1, column, lane]
            x[0, row, lane] -= real * a - imag * b
            x[1, row, lane] -= real * b + imag * a


@compiled
def _substitute(x: Array, inverse_pivot: Array, section: Array, place: Array, value: Array) -> None:
    """x ← Y⁻¹ x: from injected currents to the voltages that they add."""
    _eliminate(x, section[_LOWER], section[_LOWER + 1], place, value)
    for node in range(x.shape[1]):
        real, imag = inverse_pivot[node].real, inverse_pivot[node].imag
        for lane in range(x.shape[2]):
            a, b = x[0, node, lane], x[1, node, lane]
            x[0, node, lane] = real * a - imag * b
            x[1, node, lane] = real * b + imag * a
    _eliminate(x, section[_UPPER], section[_UPPER + 1], place, value)


@compiled
def injections(p_mw: Array, q_mvar: Array, bus_node: Array, n_nodes: int) -> Array:
    power = np.zeros((2, n_nodes, len(p_mw)))
    for bus, node in enumerate(bus_node):
        if node >= 0:
            for lane in range(len(p_mw)):
                power[0, node, lane] -= p_mw[lane, bus]
                power[1, node, lane] -= q_mvar[lane, bus]
    return power


@compiled
def _voltages_of_one(
    power: Array, no_load_pu: Array, inverse_pivot: Array, section: Array, place: Array, value: Array
) -> Array:
    """`voltages` for a single lane, where setting up the loops over lanes would cost more than the sums."""
    voltage, x, result = no_load_pu.copy(), np.empty_like(no_load_pu), np.empty_like(power)
    change = 0.0
    for _ in range(_MAX_ITERATIONS):
        for node, here in enumerate(voltage):
            inverse_square = 1.0 / (here.real**2 + here.imag**2)
            x[node] = complex(power[0, node, 0] * inverse_square, -power[1, node, 0] * inverse_square) * here
        for entry in range(section[_LOWER], section[_LOWER + 1]):
            x[place[entry, 0]] -= value[entry] * x[place[entry, 1]]
        for node in range(len(x)):
            x[node] *= inverse_pivot[node]
        for entry in range(section[_UPPER], section[_UPPER + 1]):
            x[place[entry, 0]] -= value[entry] * x[place[entry, 1]]
        change = 0.0
        for node in range(len(x)):
            moved = no_load_pu[node] + x[node] - voltage[node]
            change += moved.real**2 + moved.imag**2
            voltage[node] = no_load_pu[node] + x[node]
        if not change > _TOLERANCE_PU**2:
            break
    factor = 1.0 if change <= _TOLERANCE_PU**2 else np.nan
    for node, here in enumerate(voltage):
        result[0, node, 0], result[1, node, 0] = factor * here.real, factor * here.imag
    return result


@compiled
def voltages(
    power: Array, no_load_pu: Array, inverse_pivot: Array, section: Array, place: Array, value: Array
) -> Array:
    """The node voltages for the injected `power`, and NaN in a lane that does not converge."""
    _, n_nodes, lanes = power.shape
    if lanes == 1:
        return _voltages_of_one(power, no_load_pu, inverse_pivot, section, place, value)
    voltage, x, change = np.empty_like(power), np.empty_like(power), np.empty(lanes)
    for node in range(n_nodes):
        for lane in range(lanes):
            voltage[0, node, lane], voltage[1, node, lane] = no_load_pu[node].real, no_load_pu[node].imag
    for _ in range(_MAX_ITERATIONS):
        for node in range(n_nodes):
            for lane in range(lanes):
                a, b = voltage[0, node, lane], voltage[1, node, lane]
                p, q = power[0, node, lane], power[1, node, lane]
                inverse_square = 1.0 / (a * a + b * b)
                x[0, node, lane] = (p * a + q * b) * inverse_square
                x[1, node, lane] = (p * b - q * a) * inverse_square
        _substitute(x, inverse_pivot, section, place, value)
        change.fill(0.0)
        for node in range(n_nodes):
            real, imag = no_load_pu[node].real, no_load_pu[node].imag
            for lane in range(lanes):
                a, b = real + x[0, node, lane], imag + x[1, node, lane]
                change[lane] += (a - voltage[0, node, lane]) ** 2 + (b - voltage[1, node, lane]) ** 2
                voltage[0, node, lane], voltage[1, node, lane] = a, b
        unsettled = False
        for lane in range(lanes):
            unsettled |= change[lane] > _TOLERANCE_PU**2
        if not unsettled:
            break
    for lane in range(lanes):
        if not change[lane] <= _TOLERANCE_PU**2:
            for node in range(n_nodes):
                voltage[0, node, lane] = voltage[1, node, lane] = np.nan
    return voltage


@compiled
def solve(
    p_mw: Array,
    q_mvar: Array,
    results: Array,
    bus_node: Array,
    no_load_pu: Array,
    inverse_pivot: Array,
    section: Array,
    place: Array,
    value: Array,
) -> None:
    """Fill `results` with the injected P and Q and the voltage, each scenarios × buses."""
    for first in range(0, len(p_mw), _LANES):
        last = min(first + _LANES, len(p_mw))
        power = injections(p_mw[first:last], q_mvar[first:last], bus_node, len(no_load_pu))
        voltage = voltages(power, no_load_pu, inverse_pivot, section, place, value)
        for lane, row in enumerate(range(first, last)):
            for bus, node in enumerate(bus_node):
                if node < 0:  # zero, or NaN like the rest of a failed scenario
                    results[0, row, bus] = results[1, row, bus] = results[2, row, bus] = 0 * voltage[0, 0, lane]
                    continue
                results[2, row, bus] = np.sqrt(voltage[0, node, lane] ** 2 + voltage[1, node, lane] ** 2)
                failed = 0 * results[2, row, bus]  # zero, or NaN
                results[0, row, bus], results[1, row, bus] = (failed - p_mw[row, bus], failed - q_mvar[row, bus])
            for entry in range(section[_SLACK], section[_SLACK + 1]):
                bus, other = place[entry, 0], place[entry, 1]
                node = bus_node[bus]
                current = value[entry] * complex(voltage[0, other, lane], voltage[1, other, lane])
                supplied = complex(voltage[0, node, lane], voltage[1, node, lane]) * current.conjugate()
                if other == node:  # once a slack: it also covers the demand at its own node
                    supplied -= complex(power[0, node, lane], power[1, node, lane])
                results[0, row, bus] += supplied.real
                results[1, row, bus] += supplied.imag


@compiled
def _voltage_derivatives(
    power: Array, voltage: Array, nodes: Array, inverse_pivot: Array, section: Array, place: Array, value: Array
) -> Array:
    """dV / dQ for an injection at each of `nodes`, from dV = Y⁻¹ conj(dS / V − S dV / V²)."""
    n_nodes, lanes = voltage.shape[1], len(nodes)
    derivative, x = np.zeros((2, n_nodes, lanes)), np.empty((2, n_nodes, lanes))
    feedback = np.empty(n_nodes, np.complex128)
    for node in range(n_nodes):
        here = complex(voltage[0, node, 0], voltage[1, node, 0])
        square = here.real**2 + here.imag**2
        feedback[node] = complex(-power[0, node, 0], power[1, node, 0]) * here * here * (1.0 / square**2)
    for _ in range(_MAX_ITERATIONS):
        for node in range(n_nodes):
            real, imag = feedback[node].real, feedback[node].imag
            for lane in range(lanes):
                a, b = derivative[0, node, lane], derivative[1, node, lane]
                x[0, node, lane], x[1, node, lane] = real * a + imag * b, imag * a - real * b
        for lane, node in enumerate(nodes):
            if node >= 0:
                a, b = voltage[0, node, 0], voltage[1, node, 0]
                x[0, node, lane] += b / (a * a + b * b)
                x[1, node, lane] -= a / (a * a + b * b)
        _substitute(x, inverse_pivot, section, place, value)
        change = size = 0.0
        new, old = x.reshape(-1), derivative.reshape(-1)
        for k in range(len(new)):
            change += (new[k] - old[k]) ** 2
            size += new[k] ** 2
        derivative, x = x, derivative
        if not change > _DERIVATIVE_TOLERANCE**2 * size:
            break
    return derivative


@compiled
def linearise(
    p_mw: Array,
    q_mvar: Array,
    nodes: Array,
    bus_node: Array,
    no_load_pu: Array,
    inverse_pivot: Array,
    section: Array,
    place: Array,
    value: Array,
) -> tuple[Array, Array, Array, Array]:
    """The fields of a `Linearisation`. The Hessian is Gauss-Newton's, 2 Re(dVᴴ G dV)."""
    n_nodes, lanes = len(no_load_pu), len(nodes)
    power = injections(p_mw.reshape(1, -1), q_mvar.reshape(1, -1), bus_node, n_nodes)
    voltage = voltages(power, no_load_pu, inverse_pivot, section, place, value)
    derivative = _voltage_derivatives(power, voltage, nodes, inverse_pivot, section, place, value)

    vm_pu, sensitivity = np.zeros(len(bus_node)), np.zeros((len(bus_node), lanes))
    for bus, node in enumerate(bus_node):
        if node >= 0:
            a, b = voltage[0, node, 0], voltage[1, node, 0]
            vm_pu[bus] = np.sqrt(a * a + b * b)
            for lane in range(lanes):
                sensitivity[bus, lane] = (a * derivative[0, node, lane] + b * derivative[1, node, lane]) / vm_pu[bus]

    weighted = np.zeros_like(derivative)  # G dV
    for entry in range(section[_LOSS], section[_LOSS + 1]):
        row, column, real, imag = place[entry, 0], place[entry, 1], value[entry].real, value[entry].imag
        for lane in range(lanes):
            a, b = derivative[0, column, lane], derivative[1, column, lane]
            weighted[0, row, lane] += real * a - imag * b
            weighted[1, row, lane] += real * b + imag * a
    gradient, hessian = np.zeros(lanes), np.zeros((lanes, lanes))
    for part in range(2):
        for node in range(n_nodes):
            for lane in range(lanes):
                twice = 2 * weighted[part, node, lane]
                gradient[lane] += twice * voltage[part, node, 0]
                for other in range(lanes):
                    hessian[lane, other] += twice * derivative[part, node, other]
    return vm_pu, sensitivity, gradient, hessian
