"""A step's objective and voltages as a quadratic and a linear function of set points and position."""

from typing import NamedTuple

import numpy as np

from voltvar.grid.optimise.quadratic import nearest_feasible
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

TOLERATED_PU = 1e-5  # a move that takes this much off the violation is always worth its price


class LocalModel(NamedTuple):
    """With a leading axis for several steps. Controls are the groups' set points, and then the position."""

    anchor: Array  # the controls that it is taken at
    gradient: Array
    vm_pu: Array  # of the buses that have limits, like the slopes
    device_slope: Array  # buses × devices
    stepper_slope: Array  # steppers × buses


def stacked(models: list[LocalModel]) -> LocalModel:
    return LocalModel(*map(np.array, zip(*models, strict=True)))


@compiled
def violation(vm_pu: Array, vm_limits: Array) -> float:
    total = 0.0
    for bus in range(len(vm_pu)):
        total += max(vm_limits[0, bus] - vm_pu[bus], vm_pu[bus] - vm_limits[1, bus], 0.0)
    return total


@compiled
def held_at(
    position: Array, model: tuple, shape: tuple, vm_limits: Array, gives_up: float
) -> tuple[float, float, Array]:
    """The least objective at a position, above the anchor's; the violation that is left; and the set points.

    `shape` has the Hessian, the inverse root of the devices' part of it, and the devices' limits.
    """
    anchor, gradient, vm_pu, device_slope, stepper_slope = model
    hessian, root, limits = shape
    size, move = len(root), np.zeros(len(anchor))
    for stepper in range(len(position)):
        move[size + stepper] = position[stepper] - anchor[size + stepper]
    vm_pu = vm_pu + move[size:] @ stepper_slope
    target = anchor[:size] - root @ ((gradient[:size] + hessian[:size] @ move) @ root)
    setpoint = nearest_feasible(
        target,
        root,
        anchor[:size],
        vm_pu,
        device_slope,
        device_slope,
        vm_limits[0],
        vm_limits[1],
        limits[0],
        limits[1],
        gives_up,
    ).setpoint
    for device in range(size):
        move[device] = setpoint[device] - anchor[device]
    left = violation(vm_pu + device_slope @ move[:size], vm_limits)
    return move @ (gradient + 0.5 * (hessian @ move)), left, setpoint


@compiled
def best_path(
    path: Array,
    start: Array,
    prices: Array,
    ranges: Array,
    ways: Array,
    weights: Array,
    violation_price: float,
    models: tuple,
    shape: tuple,
    vm_limits: Array,
) -> Array:
    """A position for each step, with the least weighted objective and violation, and `prices` for each move.

    Dynamic programming over a tube around `path`, which then follows the answer until that stands still. The tube has
    each of `ways`, and the first of those is to stay. `vm_limits` are for each step, or for all.
    """
    steps, size = len(path), len(ways)
    path, cost, back = path.copy(), np.empty((steps, size)), np.zeros((steps, size), np.int64)
    stale, total, reached = np.ones(steps), np.zeros(size), np.zeros(size)
    for _ in range(200):
        for step in range(steps):
            gives_up = 0.0  # on a way that violates, if to stay does not
            model = models[0][step], models[1][step], models[2][step], models[3][step], models[4][step]
            for way in range(size):
                position = path[step] + ways[way]
                if stale[step]:
                    cost[step, way] = np.inf
                    if violation(position, ranges) == 0:
                        objective, left, _ = held_at(position, model, shape, vm_limits[step % len(vm_limits)], gives_up)
                        cost[step, way] = weights[step] * objective + violation_price * (
                            left + gives_up * (left > 1e-9)
                        )
                        gives_up = 1.0 if way == 0 and left < 1e-9 else gives_up
                reached[way] = np.inf
                for earlier in range(size if step else 1):
                    paid = total[earlier] if step else 0.0
                    for at in range(len(prices)):
                        before = path[step - 1, at] + ways[earlier, at] if step else start[at]
                        paid += prices[at] * abs(position[at] - before)
                    if paid + cost[step, way] < reached[way] - 1e-12:
                        reached[way], back[step, way] = paid + cost[step, way], earlier
            total, reached = reached, total
        way = 0
        for other in range(size):
            way = other if total[other] < total[way] - 1e-10 else way
        for step in range(steps - 1, -1, -1):
            for at in range(len(prices)):
                path[step, at] += ways[way, at]
            stale[step], way = way, back[step, way]
        if np.sum(stale) == 0:
            break
    return path
