"""The decision of a learned controller: the state → proposal → safety layer → set points.

This is its one definition, and `supervision` leads the readings to it. Numba compiles it for training and scoring,
and `export.tracing` makes ONNX of it, so it keeps to what that module can follow.
"""

import numpy as np

from voltvar.grid.optimise.quadratic import nearest_feasible
from voltvar.runtime.arrays import every, plus_product, widened, within
from voltvar.runtime.bound import Held
from voltvar.runtime.compiled import compiled, helper, inlined, leaf
from voltvar.runtime.types import Array

MIN_LOG_STD, MAX_LOG_STD = -9.0, 1.0
NO_LAYER, CENTRAL_LAYER, LOCAL_LAYER = range(3)
_PASSES = 5
_SLACK_PU, _STANDING_MVAR = 1e-6, 1e-9
_STATE_SHARE = 0.25  # the sensitivities stay within this share of their mean


@compiled
def decide(
    readings: Array, reported: Array, device_p_mw: Array, noise: Array, vm_limits: Array, limits: Array, held: Held
) -> tuple[Array, Array, bool]:
    """The set points, the proposal, and whether an actor fell back. Standard normal `noise` samples the policy.

    An actor with a missing or implausible reading holds its set points, and the layer corrects them by the
    voltages that are left. Only the devices of `actors` get a proposal.
    """
    actors, (scaling, mean_own, views, voltages, widths, weights, relu, ranges), layer = held.value
    first, size, each, fell_back = len(readings), len(reported), widths[-1] // 2, False
    centred, previous, proposal = np.zeros(first + 2 * size), np.zeros(size), np.zeros(size)
    for at in every(first):
        believed = (scaling[1, at] <= readings[at]) & (readings[at] <= scaling[2, at])
        centred[at] = readings[at] - scaling[0, at] if believed else np.nan
    for at in every(size):
        previous[at] = reported[at] if np.isfinite(reported[at]) else ranges[2, at]
        proposal[at] = within(previous[at], ranges[0, at], ranges[1, at])
        centred[first + at] = previous[at] - mean_own[at]
        centred[first + size + at] = device_p_mw[at] - mean_own[size + at]
    for actor in actors:
        seen, total = np.empty(views.shape[1], np.float32), 0.0
        for at in every(len(seen)):
            seen[at] = centred[views[actor, at]]
            total += centred[views[actor, at]]
        if np.isnan(total):
            fell_back = True
        else:
            outputs = _perceptron(seen, widths, weights[actor], relu)
            for at in every(each):
                device, log_std = actor * each + at, within(outputs[each + at], MIN_LOG_STD, MAX_LOG_STD)
                action = np.tanh(outputs[at] + np.exp(log_std) * noise[device])
                proposal[device] = ranges[0, device] + (action + 1) / 2 * (ranges[1, device] - ranges[0, device])
    vm_pu = np.zeros(len(voltages))
    for at in every(len(voltages)):
        vm_pu[at] = readings[voltages[at]] + 0 * centred[voltages[at]]
    return _correct(proposal, vm_pu, previous, vm_limits, limits, layer), proposal, fell_back


@helper
def _times(vector: Array, weights: Array, start: int, width: int) -> Array:
    return vector @ weights[start : start + len(vector) * width].reshape((-1, width))


@helper
def _perceptron(seen: Array, widths: Array, weights: Array, relu: bool) -> Array:
    """`weights` has the projection to the features, the shortcut, and then each layer's bias and matrix."""
    hidden, zero, one = _times(seen, weights, 0, widths[0]), np.float32(0), np.float32(1)
    direct = _times(hidden, weights, len(seen) * widths[0], widths[-1])
    start = (len(seen) + widths[-1]) * widths[0]
    for layer in range(1, len(widths)):
        hidden = _times(hidden, weights, start + widths[layer], widths[layer])
        for at in every(len(hidden)):
            value = hidden[at] + weights[start + at]
            if layer == len(widths) - 1:
                hidden[at] = value + direct[at]
            else:
                hidden[at] = np.maximum(value, zero) if relu else value / (one + np.exp(-value))
        start = start + (1 + widths[layer - 1]) * widths[layer]
    return hidden


@inlined
def _correct(proposal: Array, vm_pu: Array, previous: Array, vm_limits: Array, limits: Array, layer: tuple) -> Array:
    """The safety layer. It leaves out a bus whose voltage is NaN."""
    kind, device_bus, _, slope, _, _, share, own_slope = layer
    setpoint, impossible = proposal.copy(), 0
    if kind == LOCAL_LAYER:
        for at in every(len(proposal)):
            bus = device_bus[at]
            least_pu, most_pu = vm_limits[0, bus] - vm_pu[bus], vm_limits[1, bus] - vm_pu[bus]
            least = previous[at] + least_pu / (own_slope[at] * (1 - share * np.sign(least_pu)))
            most = previous[at] + most_pu / (own_slope[at] * (1 + share * np.sign(most_pu)))
            wanted = proposal[at] if np.isnan(least) else within(proposal[at], least, most)
            setpoint[at] = within(wanted, limits[0, at], limits[1, at])
    if kind != CENTRAL_LAYER:
        return setpoint
    for at in every(len(proposal)):
        impossible += (proposal[at] < limits[0, at] - _STANDING_MVAR) | (proposal[at] > limits[1, at] + _STANDING_MVAR)
    if (impossible == 0) & _holds(vm_pu, proposal, previous, slope, share + _STATE_SHARE, vm_limits):
        return setpoint
    return _nearest_safe(proposal, impossible == 0, vm_pu, previous, vm_limits, limits, layer)


@leaf
def _holds(vm_pu: Array, setpoint: Array, previous: Array, slope: Array, share: float, vm_limits: Array) -> bool:
    """Whether the limits hold even if each sensitivity is wrong by `share`."""
    outside = 0
    for bus in every(len(vm_pu)):
        after, doubt = vm_pu[bus], -_SLACK_PU
        for device in range(len(setpoint)):
            change = (setpoint[device] - previous[device]) * slope[device, bus]
            after, doubt = after + change, doubt + share * np.abs(change)
        outside += (after - doubt < vm_limits[0, bus]) | (after + doubt > vm_limits[1, bus])
    return outside == 0


@inlined
def _nearest_safe(
    proposal: Array, possible: bool, vm_pu: Array, previous: Array, vm_limits: Array, limits: Array, layer: tuple
) -> Array:
    """The sensitivities and the margin both depend on the move, so they follow it through a few passes.

    The margin is linear only while each device keeps its direction. The first pass finds the directions and the
    later ones hold to them, turning a device around when it is left standing.
    """
    _, device_bus, mean_state, slope, by_state, root, share, _ = layer
    size, setpoint = len(proposal), proposal
    direction, lowest, highest, state = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(2 * size)
    for attempt in range(_PASSES):
        standing = 0
        for at in every(size):
            halfway_pu = vm_pu[device_bus[at]] - mean_state[at]
            for device in range(size):
                halfway_pu = halfway_pu + 0.5 * (setpoint[device] - previous[device]) * slope[device, device_bus[at]]
            state[at] = 0.0 if np.isnan(halfway_pu) else halfway_pu
            state[size + at] = 0.5 * (previous[at] + setpoint[at]) - mean_state[size + at]
            pivot = within(previous[at], limits[0, at], limits[1, at])
            stands = np.abs(setpoint[at] - pivot) < _STANDING_MVAR
            standing += stands
            held_to = -direction[at] if stands else np.sign(setpoint[at] - pivot)
            at_first = -1.0 if proposal[at] < previous[at] - _STANDING_MVAR else 1.0
            direction[at] = held_to if attempt > 0 else at_first
            lowest[at] = pivot if (attempt > 0) & (held_to > 0) else limits[0, at]
            highest[at] = limits[1, at] if (attempt == 0) | (held_to > 0) else pivot
        secant = plus_product(slope.copy().reshape((-1,)), 1.0, state, by_state).reshape(slope.shape)
        may_stop = (possible & (attempt == 0)) | (attempt > (2 if standing > 0 else 1))
        if may_stop & _holds(vm_pu, setpoint, previous, secant, share, vm_limits):
            break
        least, most = widened(secant, -share, direction), widened(secant, share, direction)
        low, high = vm_limits[0], vm_limits[1]
        setpoint = nearest_feasible(proposal, root, previous, vm_pu, least, most, low, high, lowest, highest, 0.0)[0]
    return setpoint
