"""A learned controller's whole path: readings → estimate → position → proposal → safety layer → set points.

Around the decision it watches for what has gone wrong. All that it remembers is in one vector, which starts at zero.
`export.tracing` makes ONNX of this too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from voltvar.control.ledger import LEDGER, STEPPER_LEDGER
from voltvar.control.stepping import FREE, HOLD, NEEDED_ONLY
from voltvar.estimation.estimate import METER_STATE
from voltvar.runtime.arrays import every, within
from voltvar.runtime.bound import Held
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

DEVICE_STATE = ("last_command", "command_before", "last_report", "steps_stuck")
_METER_PARTS = len(METER_STATE)
STUCK_STEPS, HELD_STEPS, LATE = 2, 2, 0.3
_FOLLOWS, _NUDGE = 0.0025, 0.015  # of a device's range
_LATE_STDS = 2.5
SHORT_HANDED = 0.5  # of the margin, once a device is out or the grid switched: holding it then costs far more loss
_DEAD_BAND, _FULL_OUTPUT = 0.25, 0.85  # of the local rule: of the way from the middle to a voltage limit


def state_parts(n_readings: int | None, n_devices: int, n_steppers: int = 0) -> dict[str, slice]:
    """Without readings to watch, only the ledger is left."""
    sizes = {}
    if n_readings is not None:
        sizes = dict.fromkeys(METER_STATE, n_readings) | {"steps_changed": 1} | dict.fromkeys(DEVICE_STATE, n_devices)
        sizes |= {"lateness": 1, "steps_lost": 1}
    if n_steppers:
        sizes |= dict.fromkeys(LEDGER, 1) | dict.fromkeys(STEPPER_LEDGER, n_steppers)
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class Kernels(NamedTuple):
    """The compiled parts of the path, each bound to its constants. Without `watch` nothing is screened."""

    decide: Callable[..., Any]
    watch: tuple[Callable[..., Any], ...] | None  # `screened`, `prepared` and `finished`
    stepped: Callable[..., Any] | None
    n_readings: int
    vm_limits: Array
    limits: Array


def supervised(
    values: Array, hour: Array, state: Array, reported: Array, noise: Array, kernels: Kernels
) -> tuple[Array, Array, bool, Array | None, Array]:
    """As `decide`, with the next position and state.

    `reported` has a 1 for each device that is out, then for a switched grid.
    """
    decide, watch, stepped, first, vm_limits, limits = kernels
    size, position, freedom = len(noise), None, FREE
    if stepped is not None:
        cut = len(state) - len(LEDGER) - len(STEPPER_LEDGER) * (len(values) - first - 2 * size)
        state, ledger = state[:cut], state[cut:]
    if watch is None:
        readings, previous, own_mw = values[:first], values[first : first + size], values[first + size :]
    else:
        mean, variance, missing, meter_state = watch[0](values, state)
        readings, previous, vm_limits, limits, device_state = watch[1](values, state, reported, mean, variance, missing)
        own_mw = previous
    if stepped is not None:
        if watch is not None:
            freedom = _freedom(reported, missing, meter_state)
        position, readings, vm_limits, ledger = stepped(
            readings, previous, values[first + 2 * size :], hour, ledger, freedom, vm_limits, limits
        )
    setpoint, proposal, fell_back = decide(readings, previous, own_mw, noise, vm_limits, limits)
    if watch is not None:
        setpoint, fell_back, state = watch[2](
            setpoint, fell_back, values, previous, reported, missing, meter_state, device_state
        )
    if stepped is not None:
        state = ledger if watch is None else np.concatenate((state, ledger))
    return setpoint, proposal, fell_back, position, state


@compiled
def _freedom(reported: Array, missing: Array, meter_state: Array) -> int:
    """The position critic knows the model's grid alone."""
    changed = (meter_state[len(meter_state) - 1] > 0) | (reported[len(reported) - 1] > 0)
    return HOLD if np.sum(missing) == len(missing) else NEEDED_ONLY if changed else FREE


@compiled
def prepared(
    values: Array, state: Array, reported: Array, mean: Array, variance: Array, missing: Array, held: Held
) -> tuple[Array, Array, Array, Array, Array]:
    """The state to decide on, the limits less their margins, and the devices' ranges without those that are stuck."""
    (estimates_all, margin_stds, drift_pu), (voltages_at, observation_at, _), _, vm_limits, limits = held.value
    size, buses, own = limits.shape[1], len(variance), state[_METER_PARTS * len(missing) + 1 :]
    previous, ranges, following = np.zeros(size), np.zeros(3 * size), np.zeros(3 * size + 2)
    to_last, to_before, in_the_loop, were_stuck, any_pinned = 0.0, 0.0, 0, 0, 0

    # Late readings show the command before the last. A stuck device stands still while most others follow theirs.
    for at in every(size):
        span, now = limits[1, at] - limits[0, at], values[len(observation_at) + at]
        now = now if np.isfinite(now) else limits[2, at]
        follows, moved = np.abs(now - own[at]) < _FOLLOWS * span, np.abs(now - own[2 * size + at]) > 1e-6 * span
        previous[at] = now
        following[2 * size + at] = ~follows & ~moved
        to_last += np.abs(now - own[at]) / span
        to_before += np.abs(now - own[size + at]) / span
        in_the_loop += follows & moved
        were_stuck += own[3 * size + at] > 0
    is_late = 1.0 if (to_before < 0.1 * to_last) & (to_before < _FOLLOWS) else 0.0
    lateness = 0.75 * own[4 * size] + 0.25 * (is_late if to_last + to_before > 1e-9 else own[4 * size])
    following[3 * size] = lateness
    following[3 * size + 1] = own[4 * size + 1]
    for at in every(size):
        stuck = following[2 * size + at] * (own[3 * size + at] + (1.0 if 2 * in_the_loop >= size - were_stuck else 0.0))
        pinned = (stuck >= STUCK_STEPS) | (reported[at] > 0)
        following[at] = own[at]
        following[size + at] = previous[at]
        following[2 * size + at] = stuck
        ranges[at] = previous[at] if pinned else limits[0, at]
        ranges[size + at] = previous[at] if pinned else limits[1, at]
        ranges[2 * size + at] = limits[2, at]
        any_pinned += pinned

    known, readings, narrowed = np.concatenate((values, mean)), np.zeros(len(observation_at)), np.zeros(2 * buses)
    for at in every(len(readings)):
        readings[at] = known[observation_at[at]]
    for at in every(buses):
        doubt_pu = margin_stds * np.sqrt(variance[at]) * (SHORT_HANDED if any_pinned > 0 else 1.0)
        if not estimates_all:  # only the voltages are estimated, and only those that are missing count
            readings[voltages_at[at]] = mean[at] if missing[at] > 0 else values[voltages_at[at]]
            doubt_pu = missing[at] * doubt_pu
        margin_pu = doubt_pu + (_LATE_STDS if lateness > LATE else 0.0) * drift_pu[at]
        margin_pu = np.minimum(margin_pu, 0.4 * (vm_limits[1, at] - vm_limits[0, at])) * (vm_limits[0, at] > 0.1)
        narrowed[at] = vm_limits[0, at] + margin_pu
        narrowed[buses + at] = vm_limits[1, at] - margin_pu
    return readings, previous, narrowed.reshape((2, -1)), ranges.reshape((3, -1)), following


@compiled
def finished(
    setpoint: Array,
    fell_back: bool,
    values: Array,
    previous: Array,
    reported: Array,
    missing: Array,
    meter_state: Array,
    device_state: Array,
    held: Held,
) -> tuple[Array, bool, Array]:
    """Where the model is of no use, each device follows a steep curve at its own bus, or rests if that is lost too."""
    _, (_, _, own_voltage), rule, _, limits = held.value
    size, blind, chosen = len(setpoint), np.sum(missing) == len(missing), np.zeros(len(setpoint))
    steps_lost = (device_state[3 * size + 1] + 1) * (1.0 if fell_back | blind else 0.0)
    local = (steps_lost > HELD_STEPS) | (meter_state[len(meter_state) - 1] > 0) | (reported[size] > 0)
    for at in every(size):
        lowest, highest, idle, now = limits[0, at], limits[1, at], limits[2, at], previous[at]
        middle_pu, reach_pu, damping, resting = rule[0, at], rule[1, at], rule[2, at], rule[3, at]
        away = (middle_pu - values[own_voltage[at]]) / reach_pu
        share = within((np.abs(away) - _DEAD_BAND) / (_FULL_OUTPUT - _DEAD_BAND), 0.0, 1.0)
        curve = idle + share * ((highest if away > 0 else lowest) - idle)
        alone = now + damping * (curve - now) if np.abs(away) * reach_pu < 0.3 else resting
        wanted = alone if local else now if blind else setpoint[at]
        # A stuck device is nudged, which shows when it is back.
        nudged = now + (highest - lowest) * (_NUDGE if 2 * now < lowest + highest else -_NUDGE)
        chosen[at] = within(nudged if device_state[2 * size + at] >= STUCK_STEPS else wanted, lowest, highest)
    state = np.concatenate((meter_state, chosen, device_state))
    state[len(state) - 1] = steps_lost
    return chosen, fell_back | blind | local, state


def local_rule(vm_limits: Array, limits: Array, coupling: Array, resting_mvar: Array) -> Array:
    """From the limits at the devices' buses, and their sensitivities to each other. One move about meets the curve."""
    reach_pu = (vm_limits[1] - vm_limits[0]) / 2
    steepness = np.abs(limits[:2] - limits[2]).max(axis=0) / ((_FULL_OUTPUT - _DEAD_BAND) * reach_pu)
    return np.stack(
        [vm_limits.mean(axis=0), reach_pu, 1 / (1 + steepness * np.abs(coupling).sum(axis=1)), resting_mvar]
    )
