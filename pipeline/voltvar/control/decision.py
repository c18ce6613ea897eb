"""The decision of a learned controller: the state → proposal → safety layer → set points.

This is its one definition, and `supervision` leads the readings to it. Numba compiles it for training and scoring,
and `export.tracing` makes ONNX of it, so it keeps to what that module can follow.
"""

import numpy as np

from voltvar.grid.quadratic import nearest_feasible
from voltvar.runtime.arrays import pick, within
from voltvar.runtime.compiled import compiled, inlined
from voltvar.runtime.types import Array

MIN_LOG_STD, MAX_LOG_STD = -9.0, 1.0
NO_LAYER, CENTRAL_LAYER, LOCAL_LAYER = range(3)
_PASSES = 5
_SLACK_PU, _STANDING_MVAR = 1e-6, 1e-9
_STATE_SHARE = 0.25  # the sensitivities stay within this share of their mean


@compiled
def decide(
    readings: Array, previous: Array, device_p_mw: Array, noise: Array, actors: Array, policy: tuple, layer: tuple
) -> tuple[Array, Array, bool]:
    """The set points, the proposal, and whether an actor fell back. Standard normal `noise` samples the policy.

    An actor with a missing or implausible reading holds its set points, and the layer corrects them by the
    voltages that are left. Only the devices of `actors` get a proposal.
    """
    scaling, mean_own, views, voltages, widths, weights, relu, limits = policy
    centred = pick((scaling[1] <= readings) & (readings <= scaling[2]), readings - scaling[0], np.nan * readings)
    previous = pick(np.isfinite(previous), previous, limits[2])
    proposal, size, fell_back = within(previous, limits[0], limits[1]), widths[-1] // 2, False
    for actor in actors:
        seen = np.concatenate((centred, np.concatenate((previous, device_p_mw)) - mean_own))[views[actor]]
        if np.isnan(np.sum(seen)):
            fell_back = True
        else:
            outputs = _perceptron(seen.astype(np.float32), widths, weights[actor], relu)
            for own in range(size):
                device, log_std = actor * size + own, min(max(outputs[size + own], MIN_LOG_STD), MAX_LOG_STD)
                action = np.tanh(outputs[own] + np.exp(log_std) * noise[device])
                proposal[device] = limits[0, device] + (action + 1) / 2 * (limits[1, device] - limits[0, device])
    vm_pu = (readings + 0 * centred)[voltages]
    return _correct(proposal, vm_pu, previous, layer), proposal, fell_back


@inlined
def _perceptron(seen: Array, widths: Array, weights: Array, relu: bool) -> Array:
    """`weights` has the projection to the features, the shortcut, and then each layer's bias and matrix."""
    end = len(seen) * widths[0]
    hidden = seen @ weights[:end].reshape(-1, widths[0])
    start, end = end, end + widths[0] * widths[-1]
    direct = hidden @ weights[start:end].reshape(-1, widths[-1])
    for layer in range(1, len(widths)):
        start, end = end, end + (1 + widths[layer - 1]) * widths[layer]
        matrix = weights[start:end].reshape(-1, widths[layer])
        hidden = matrix[0] + hidden @ matrix[1:]
        if layer < len(widths) - 1:
            hidden = np.maximum(hidden, np.float32(0)) if relu else hidden / (np.float32(1) + np.exp(-hidden))
    return hidden + direct


@inlined
def _correct(proposal: Array, vm_pu: Array, previous: Array, layer: tuple) -> Array:
    """The safety layer. It leaves out a bus whose voltage is NaN."""
    kind, device_bus, _, slope, _, _, share, vm_limits, limits = layer
    if kind == LOCAL_LAYER:
        own_slope = np.maximum(slope.ravel()[np.arange(len(slope)) * len(vm_pu) + device_bus], 1e-9)
        least_pu, most_pu = (vm_limits[0] - vm_pu)[device_bus], (vm_limits[1] - vm_pu)[device_bus]
        least = previous + least_pu / (own_slope * (1 - share * np.sign(least_pu)))
        most = previous + most_pu / (own_slope * (1 + share * np.sign(most_pu)))
        held = pick(np.isnan(least), proposal, within(proposal, least, most))
        return within(held, limits[0], limits[1])
    if kind == NO_LAYER:
        return proposal
    possible = np.sum((proposal < limits[0] - _STANDING_MVAR) | (proposal > limits[1] + _STANDING_MVAR)) == 0
    if possible & _holds(vm_pu, proposal - previous, slope, share + _STATE_SHARE, vm_limits):
        return proposal
    return _nearest_safe(proposal, possible, vm_pu, previous, layer)


@compiled
def _holds(vm_pu: Array, move: Array, slope: Array, share: float, vm_limits: Array) -> np.bool:
    """Whether the limits hold even if each sensitivity is wrong by `share`."""
    after, doubt = vm_pu + move @ slope, share * (np.abs(move) @ np.abs(slope)) - _SLACK_PU
    return np.sum((after - doubt < vm_limits[0]) | (after + doubt > vm_limits[1])) == 0


@inlined
def _nearest_safe(proposal: Array, possible: bool | np.bool, vm_pu: Array, previous: Array, layer: tuple) -> Array:
    """The sensitivities and the margin both depend on the move, so they follow it through a few passes.

    The margin is linear only while each device keeps its direction. The first pass finds the directions and the
    later ones hold to them, turning a device around when it is left standing.
    """
    _, device_bus, mean_state, slope, by_state, root, share, vm_limits, limits = layer
    pivot, lowest, highest = within(previous, limits[0], limits[1]), limits[0], limits[1]
    setpoint, direction = proposal, 2.0 * (proposal >= previous) - 1.0
    for attempt in range(_PASSES):
        move, may_stop = setpoint - previous, possible & (attempt == 0)
        state = np.concatenate(((vm_pu + 0.5 * (move @ slope))[device_bus], previous + 0.5 * move)) - mean_state
        secant = slope + (pick(np.isnan(state), np.zeros(len(state)), state).astype(np.float32) @ by_state).reshape(
            slope.shape
        )
        if attempt > 0:
            standing = np.abs(setpoint - pivot) < _STANDING_MVAR
            direction = pick(standing, -direction, np.sign(setpoint - pivot))
            lowest, highest = pick(direction > 0, pivot, limits[0]), pick(direction > 0, limits[1], pivot)
            may_stop = attempt > (2 if np.sum(standing) > 0 else 1)
        if may_stop & _holds(vm_pu, move, secant, share, vm_limits):
            break
        by_bus = secant.T.copy()
        doubt = share * direction * np.abs(by_bus)
        low, high = vm_limits[0], vm_limits[1]
        setpoint = nearest_feasible(
            proposal, root, previous, vm_pu, by_bus - doubt, by_bus + doubt, low, high, lowest, highest, 0.0
        )[0]
    return setpoint
