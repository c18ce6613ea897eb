"""The steppers' search, played on simulated days. The days form a ring, and each step's devices are at their best."""

import numpy as np

from voltvar.control.stepping import critic_values, searched, shortfall
from voltvar.grid.local_model import held_at
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array


@compiled
def _settled(step: int, position: Array, days: tuple) -> tuple[float, Array]:
    anchor, gradient, vm_pu, member, device_slope, stepper_slope, hessian, root, vm_limits, limits, _ = days
    own = member[step]
    model = anchor[step], gradient[step], vm_pu[step], device_slope[own], stepper_slope[own]
    cost, _, setpoint = held_at(position, model, (hessian[own], root[own], limits), vm_limits)
    return cost, setpoint


@compiled
def _decided(
    step: int, position: Array, previous: Array, free: bool, days: tuple, inputs: Array, critic: tuple, price: float
) -> Array:
    anchor, _, vm_pu, member, device_slope, stepper_slope, _, _, vm_limits, limits, ranges = days
    size, own = len(previous), member[step]
    away = position - anchor[step, size:]
    now = vm_pu[step] + away @ stepper_slope[own] + device_slope[own] @ (previous - anchor[step, :size])
    if not free and shortfall(0 * away, now, previous, vm_limits, limits, critic[4]) == 0:
        return position
    room = np.empty((4, len(position)))
    for at in range(len(position)):
        room[2, at], room[3, at] = ranges[0, at] - position[at], ranges[1, at] - position[at]
        room[0, at], room[1, at] = free * room[2, at], free * room[3, at]
    return position + searched(inputs[step] + away @ critic[1], price, room, (now, previous, vm_limits, limits), critic)


@compiled
def followed(start: Array, days: tuple, inputs: Array, critic: tuple, price: float) -> Array:
    """The controller's position at each step."""
    path, position, previous = np.empty((len(inputs), len(start))), start, days[9][2]
    for step in range(len(inputs)):
        position = _decided(step, position, previous, len(inputs) > 0, days, inputs, critic, price)
        previous = _settled(step, position, days)[1]
        for at in range(len(start)):
            path[step, at] = position[at]
    return path


@compiled
def held_costs(
    steps: Array,
    positions: Array,
    held: int,
    gamma: float,
    unit_mw: float,
    days: tuple,
    inputs: Array,
    critic: tuple,
    price: float,
) -> Array:
    """The critic's target for each group's positions."""
    costs, size = np.empty(positions.shape[:2]), days[9].shape[1]
    for group in range(len(steps)):
        for member in range(positions.shape[1]):
            position = positions[group, member]
            cost, previous = _settled(steps[group], position, days)
            total = cost / unit_mw
            for ahead in range(1, held + 1):
                step, before = (steps[group] + ahead) % len(inputs), position
                position = _decided(step, before, previous, ahead == held, days, inputs, critic, price)
                if ahead == held:
                    seen = inputs[step] + (position - days[0][step, size:]) @ critic[1]
                    cost = unit_mw * critic_values(seen.reshape((1, -1)), critic[0])[0]
                else:
                    cost, previous = _settled(step, position, days)
                total += gamma**ahead * (cost / unit_mw + price * (np.abs(position - before) @ critic[3]))
            costs[group, member] = total
    return costs
