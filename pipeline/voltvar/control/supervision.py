"""A learned controller's whole path: readings → estimate → position → proposal → safety layer → set points.

Around the decision it watches for what has gone wrong. All that it remembers is in one vector, which starts at zero.
`export.tracing` makes ONNX of this too.
"""

import numpy as np

from voltvar.control.decision import decide
from voltvar.control.ledger import LEDGER, STEPPER_LEDGER
from voltvar.control.stepping import FREE, HOLD, NEEDED_ONLY, stepped
from voltvar.estimation.estimate import METER_STATE, screened
from voltvar.runtime.arrays import pick, within
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

DEVICE_STATE = ("last_command", "command_before", "last_report", "steps_stuck")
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


def supervised(
    values: Array,
    hour: Array,
    state: Array,
    reported: Array,
    noise: Array,
    actors: Array,
    policy: tuple,
    layer: tuple,
    watch: tuple | None,
    stepping: tuple | None,
) -> tuple[Array, Array, bool, Array | None, Array]:
    """As `decide`, with the next position and state.

    `reported` has a 1 for each device that is out, then for a switched grid. Without `watch` nothing is screened.
    """
    first, size, position, freedom = len(policy[0][0]), len(noise), None, FREE
    if stepping is not None:
        cut = len(state) - len(LEDGER) - len(STEPPER_LEDGER) * (len(values) - first - 2 * size)
        state, ledger = state[:cut], state[cut:]
    if watch is None:
        readings, previous, vm_limits, limits = values[:first], values[first : first + size], layer[7], layer[8]
        own_mw = values[first + size : first + 2 * size]
    else:
        mean, variance, missing, meter_state = screened(values, state, watch[0], watch[1][0])
        readings, previous, vm_limits, limits, device_state = _prepared(
            values, state, reported, mean, variance, missing, layer[7], layer[8], watch[1]
        )
        own_mw = previous
    if stepping is not None:
        if watch is not None:
            freedom = _freedom(reported, missing, meter_state)
        position, readings, vm_limits, ledger = stepped(
            readings, previous, values[first + 2 * size :], hour, ledger, freedom, vm_limits, limits, stepping
        )
    setpoint, proposal, fell_back = decide(
        readings, previous, own_mw, noise, actors, policy, (*layer[:7], vm_limits, limits)
    )
    if watch is not None:
        setpoint, fell_back, state = _finished(
            setpoint, fell_back, values, previous, reported, missing, meter_state, device_state, layer[8], watch[1]
        )
    if stepping is not None:
        state = ledger if watch is None else np.concatenate((state, ledger))
    return setpoint, proposal, fell_back, position, state


@compiled
def _freedom(reported: Array, missing: Array, meter_state: Array) -> int:
    """The position critic knows the model's grid alone."""
    changed = (meter_state[len(meter_state) - 1] > 0) | (reported[len(reported) - 1] > 0)
    return HOLD if np.sum(missing) == len(missing) else NEEDED_ONLY if changed else FREE


@compiled
def _prepared(
    values: Array,
    state: Array,
    reported: Array,
    mean: Array,
    variance: Array,
    missing: Array,
    vm_limits: Array,
    limits: Array,
    watch: tuple,
) -> tuple[Array, Array, Array, Array, Array]:
    """The state to decide on, the limits less their margins, and the devices' ranges without those that are stuck."""
    is_voltage, estimates_all, margin_stds, drift_pu, setpoints_at, voltages_at, observation_at, _, _ = watch
    size = limits.shape[1]
    previous, own = values[setpoints_at], state[5 * len(is_voltage) + 1 :]
    previous = pick(np.isfinite(previous), previous, limits[2])
    last, before, report, stuck = own[:size], own[size : 2 * size], own[2 * size : 3 * size], own[3 * size : 4 * size]
    span = limits[1] - limits[0]

    # Late readings show the command before the last. A stuck device stands still while most others follow theirs.
    to_last, to_before = np.sum(np.abs(previous - last) / span), np.sum(np.abs(previous - before) / span)
    evidence = (
        (1.0 if (to_before < 0.1 * to_last) & (to_before < _FOLLOWS) else 0.0)
        if to_last + to_before > 1e-9
        else own[4 * size]
    )
    lateness = 0.75 * own[4 * size : 4 * size + 1] + 0.25 * evidence
    follows, moved = np.abs(previous - last) < _FOLLOWS * span, np.abs(previous - report) > 1e-6 * span
    in_the_loop = 2 * np.sum(follows & moved) >= size - np.sum(stuck > 0)
    stuck = (stuck + (1.0 if in_the_loop else 0.0)) * (~follows & ~moved)
    pinned = 1.0 * ((stuck >= STUCK_STEPS) | (reported[:size] > 0))

    doubt_pu = margin_stds * np.sqrt(variance) * (SHORT_HANDED if np.sum(pinned) > 0 else 1.0)
    if not estimates_all:  # only the voltages are estimated, and only those that are missing count
        mean, doubt_pu = pick(missing > 0, mean, values[voltages_at]), missing * doubt_pu
    readings = np.concatenate((values, mean))[observation_at]
    margin_pu = doubt_pu + (_LATE_STDS if lateness[0] > LATE else 0.0) * drift_pu
    margin_pu = np.minimum(margin_pu, 0.4 * (vm_limits[1] - vm_limits[0])) * (vm_limits[0] > 0.1)
    vm_limits = np.concatenate((vm_limits[0] + margin_pu, vm_limits[1] - margin_pu)).reshape((2, -1))
    ranges = np.concatenate((pick(pinned > 0, previous, limits[0]), pick(pinned > 0, previous, limits[1]), limits[2]))
    return (
        readings,
        previous,
        vm_limits,
        ranges.reshape((3, -1)),
        np.concatenate((last, previous, stuck, lateness, own[4 * size + 1 :])),
    )


@compiled
def _finished(
    setpoint: Array,
    fell_back: bool,
    values: Array,
    previous: Array,
    reported: Array,
    missing: Array,
    meter_state: Array,
    device_state: Array,
    limits: Array,
    watch: tuple,
) -> tuple[Array, bool, Array]:
    """Where the model is of no use, each device follows a steep curve at its own bus, or rests if that is lost too."""
    _, _, _, _, _, _, _, own_voltage, rule = watch
    size, blind = len(setpoint), np.sum(missing) == len(missing)
    steps_lost = (device_state[3 * size + 1 :] + 1) * (1.0 if fell_back | blind else 0.0)
    local = (steps_lost[0] > HELD_STEPS) | (meter_state[len(meter_state) - 1] > 0) | (reported[size] > 0)
    if local:
        middle_pu, reach_pu, damping, resting = rule[0], rule[1], rule[2], rule[3]
        away = (middle_pu - values[own_voltage]) / reach_pu
        share = within((np.abs(away) - _DEAD_BAND) / (_FULL_OUTPUT - _DEAD_BAND), np.zeros(size), np.ones(size))
        curve = limits[2] + share * (pick(away > 0, limits[1], limits[0]) - limits[2])
        setpoint = pick(np.abs(away) * reach_pu < 0.3, previous + damping * (curve - previous), resting)
    elif blind:
        setpoint = previous
    # A stuck device is nudged, which shows when it is back.
    nudge = _NUDGE * (limits[1] - limits[0]) * (2.0 * (2 * previous < limits[0] + limits[1]) - 1.0)
    setpoint = within(
        pick(device_state[2 * size : 3 * size] >= STUCK_STEPS, previous + nudge, setpoint), limits[0], limits[1]
    )
    return (
        setpoint,
        fell_back | blind | local,
        np.concatenate((meter_state, setpoint, device_state[: 3 * size + 1], steps_lost)),
    )


def local_rule(vm_limits: Array, limits: Array, coupling: Array, resting_mvar: Array) -> Array:
    """From the limits at the devices' buses, and their sensitivities to each other. One move about meets the curve."""
    reach_pu = (vm_limits[1] - vm_limits[0]) / 2
    steepness = np.abs(limits[:2] - limits[2]).max(axis=0) / ((_FULL_OUTPUT - _DEAD_BAND) * reach_pu)
    return np.stack(
        [vm_limits.mean(axis=0), reach_pu, 1 / (1 + steepness * np.abs(coupling).sum(axis=1)), resting_mvar]
    )
