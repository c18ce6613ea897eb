"""The steppers' search, played on simulated days. The days form a ring, and each step's devices are at their best.

`known` has some slots for each step, which keep a position's key, cost, violation and set points.
"""

import numpy as np

from voltvar.control.stepping import critic_values, searched
from voltvar.grid.optimise.local_model import held_at
from voltvar.runtime.compiled import compiled, helper, inlined
from voltvar.runtime.types import Array

_SLOTS, _TOLERANCE_PU = 31, 1e-7
_KEY, _COST, _VIOLATION, _SETPOINTS = range(4)


def empty_memory(steps: int, n_devices: int) -> Array:
    return np.full((steps, _SLOTS, _SETPOINTS + n_devices), -1.0, np.float32)


@helper
def _work_out(found: Array, step: int, position: Array, days: tuple) -> None:
    anchor, gradient, vm_pu, member, device_slope, stepper_slope, hessian, root, vm_limits, limits, _ = days
    own = member[step]
    model = anchor[step], gradient[step], vm_pu[step], device_slope[own], stepper_slope[own]
    found[_COST], found[_VIOLATION], setpoint = held_at(
        position, model, (hessian[own], root[own], limits), vm_limits, 0.0
    )
    for device in range(len(setpoint)):
        found[_SETPOINTS + device] = setpoint[device]


@inlined
def _settled(step: int, position: Array, days: tuple, known: Array) -> Array:
    key = 0
    for each in position:
        key = (key * 1119 + int(each)) % 16_777_213  # which float32 holds exactly
    found = known[step, key % _SLOTS]
    if found[_KEY] != key:
        found[_KEY] = key
        _work_out(found, step, position, days)
    return found


@helper
def _decided(
    step: int, position: Array, before: Array, free: float, days: tuple, inputs: Array, critic: tuple, price: float
) -> Array:
    anchor, _, vm_pu, member, device_slope, stepper_slope, _, _, vm_limits, limits, ranges = days
    previous, own = before[_SETPOINTS:].astype(np.float64), member[step]
    away, room = position - anchor[step, len(previous) :], np.empty((4, len(position)))
    now = vm_pu[step] + away @ stepper_slope[own] + device_slope[own] @ (previous - anchor[step, : len(previous)])
    for at in range(len(position)):
        room[2, at], room[3, at] = ranges[0, at] - position[at], ranges[1, at] - position[at]
        room[0, at], room[1, at] = free * room[2, at], free * room[3, at]
    return position + searched(inputs[step] + away @ critic[1], price, room, (now, previous, vm_limits, limits), critic)


@compiled
def followed(first: int, count: int, known: Array, days: tuple, inputs: Array, critic: tuple, price: float) -> Array:
    """The controller's position at so many steps, from the `first`."""
    position = days[0][first, days[9].shape[1] :].copy()
    path = np.empty((count, len(position)))
    for number in range(count):
        before = _settled((first + number - 1) % len(inputs), position, days, known)
        position = _decided((first + number) % len(inputs), position, before, 1.0, days, inputs, critic, price)
        for at in range(len(position)):
            path[number, at] = position[at]
    return path


@compiled
def held_costs(
    steps: Array,
    positions: Array,
    held: int,
    gamma: float,
    step_mw: float,
    prices: Array,
    known: Array,
    days: tuple,
    inputs: Array,
    critic: tuple,
) -> Array:
    """The critic's target for each group's positions, at that group's price."""
    costs, size = np.empty(positions.shape[:2]), days[9].shape[1]
    for group in range(len(steps)):
        price, unit_mw = prices[group], step_mw * (1 + prices[group])
        for member in range(positions.shape[1]):
            position = positions[group, member]
            found = _settled(steps[group], position, days, known)
            total = found[_COST] / unit_mw
            for ahead in range(1, held + 1):
                step, before, paid = (steps[group] + ahead) % len(inputs), found, 0.0
                if ahead < held:
                    found = _settled(step, position, days, known)
                if ahead == held or found[_VIOLATION] > _TOLERANCE_PU:
                    chosen = _decided(step, position, before, 1.0 * (ahead == held), days, inputs, critic, price)
                    paid, position = price / (1 + price) * (np.abs(chosen - position) @ critic[3]), chosen
                if ahead < held:
                    found = _settled(step, position, days, known)
                    paid += found[_COST] / unit_mw
                else:
                    seen = inputs[step] + (position - days[0][step, size:]) @ critic[1]
                    paid += critic_values(seen.reshape((1, -1)), price, critic[0])[0]
                total += gamma**ahead * paid
            costs[group, member] = total
    return costs
