"""A step's objective and voltages as a quadratic and a linear function of set points and position."""

from typing import NamedTuple

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.grid.optimise.quadratic import Program, nearest_in_limits
from voltvar.runtime.compiled import compiled, helper, inlined, leaf
from voltvar.runtime.types import Array

TOLERATED_PU = 1e-5  # a move that takes this much off the violation is always worth its price
_ROUNDING_PU = 1e-9
_MOST_ROUNDS = 200
_STAY = 0  # the first of the ways


class LocalModel(NamedTuple):
    """With a leading axis for several steps. Controls are the groups' set points, and then the position."""

    anchor: Array  # the controls that it is taken at
    gradient: Array
    vm_pu: Array  # of the buses that have limits, like the slopes
    device_slope: Array  # buses × devices
    stepper_slope: Array  # steppers × buses


class ModelShape(NamedTuple):
    """What the local models of all steps have in common."""

    hessian: Array  # of the objective, by the controls
    device_root: Array  # the `inverse_root` of the devices' part of it
    range_mvar: Limits  # of the groups. A step at which they have less puts its own in this place


class Held(NamedTuple):
    """The best that the devices can do while the steppers are held at a position."""

    objective_mw: float  # above the anchor's
    violation_pu: float
    setpoint_mvar: Array


class PathProblem(NamedTuple):
    """Find a position for each of some steps, with the least sum of objective, violation and moves."""

    models: LocalModel  # stacked
    shape: ModelShape
    weights: Array  # of each step's objective
    vm_limits_pu: Limits  # with a row for each step, or one for all
    range_mvar: Limits  # of the groups, likewise
    violation_price: float  # in MW per p.u.
    start: Array  # the position before the first step
    ranges: Limits  # of the positions
    move_prices: Array  # in MW, for one step of each stepper


def stacked(models: list[LocalModel]) -> LocalModel:
    return LocalModel(*map(np.array, zip(*models, strict=True)))


@helper
def model_at(models: LocalModel, step: int) -> LocalModel:
    """One of the `stacked` models."""
    return LocalModel(
        anchor=models.anchor[step],
        gradient=models.gradient[step],
        vm_pu=models.vm_pu[step],
        device_slope=models.device_slope[step],
        stepper_slope=models.stepper_slope[step],
    )


@leaf
def _violation(values: Array, limits: Limits) -> float:
    total = 0.0
    for at in range(len(values)):
        total += max(limits.lowest[at] - values[at], values[at] - limits.highest[at], 0.0)
    return total


@compiled
def held_at(position: Array, model: LocalModel, shape: ModelShape, vm_limits_pu: Limits, gives_up: float) -> Held:
    """The set points with the least objective at this position. `gives_up` is that of `nearest_in_limits`."""
    root = shape.device_root
    devices, steppers = slice(0, len(root)), slice(len(root), len(model.anchor))
    anchor_mvar, anchor_position = model.anchor[devices], model.anchor[steppers]
    move = np.zeros(len(model.anchor))
    device_move, stepper_move = move[devices], move[steppers]  # views, which fill it in

    for stepper in range(len(position)):
        stepper_move[stepper] = position[stepper] - anchor_position[stepper]
    vm_pu = model.vm_pu + stepper_move @ model.stepper_slope
    gradient = model.gradient[devices] + shape.hessian[devices] @ move
    program = Program(
        target_mvar=anchor_mvar - root @ (gradient @ root),
        root=root,
        anchor_mvar=anchor_mvar,
        vm_pu=vm_pu,
        slope_for_min=model.device_slope,
        slope_for_max=model.device_slope,
        vm_limits_pu=vm_limits_pu,
        range_mvar=shape.range_mvar,
    )
    setpoint_mvar = nearest_in_limits(program, gives_up).setpoint

    for device in range(len(setpoint_mvar)):
        device_move[device] = setpoint_mvar[device] - anchor_mvar[device]
    objective_mw = move @ (model.gradient + 0.5 * (shape.hessian @ move))
    violation_pu = _violation(vm_pu + model.device_slope @ device_move, vm_limits_pu)
    return Held(objective_mw, violation_pu, setpoint_mvar)  # type: ignore[arg-type]


@compiled
def best_path(problem: PathProblem, guess: Array, ways: Array) -> Array:
    """The problem's solution, as steps × steppers.

    It is found by dynamic programming over a tube around the `guess`, which then follows the answer until that stands
    still. At each step the tube has the path's position plus each of `ways`, and the first of those is to stay.
    """
    path = guess.copy()
    n_steps, n_steppers = path.shape
    cost = np.empty((n_steps, len(ways)))  # of standing there
    came_from = np.zeros((n_steps, len(ways)), np.int64)
    total = np.zeros(len(ways))  # the least cost of a path up to the step before, by the way that it ends on
    reached = np.zeros(len(ways))  # and up to this step
    taken = np.ones(n_steps, np.int64)  # the way that each step took in the last round
    for _ in range(_MOST_ROUNDS):
        for step in range(n_steps):
            if taken[step] != _STAY:
                _fill_costs(cost[step], problem, step, path[step], ways)
            for way in range(len(ways)):
                reached[way] = np.inf
                for earlier in range(len(ways) if step else 1):
                    paid = total[earlier] if step else 0.0
                    for at in range(n_steppers):
                        before = path[step - 1, at] + ways[earlier, at] if step else problem.start[at]
                        paid += problem.move_prices[at] * abs(path[step, at] + ways[way, at] - before)
                    if paid + cost[step, way] < reached[way] - 1e-12:
                        reached[way] = paid + cost[step, way]
                        came_from[step, way] = earlier
            total, reached = reached, total

        way = _STAY
        for other in range(len(ways)):
            way = other if total[other] < total[way] - 1e-10 else way
        has_moved = False
        for step in range(n_steps - 1, -1, -1):
            for at in range(n_steppers):
                path[step, at] += ways[way, at]
            taken[step] = way
            has_moved |= way != _STAY
            way = came_from[step, way]
        if not has_moved:
            break
    return path


@inlined
def _fill_costs(cost: Array, problem: PathProblem, step: int, middle: Array, ways: Array) -> None:
    """What it costs to stand at `middle` plus each of the `ways` at this step. Out of range, that is infinite."""
    model = model_at(problem.models, step)
    row = step % len(problem.vm_limits_pu.lowest)
    vm_limits_pu = Limits(problem.vm_limits_pu.lowest[row], problem.vm_limits_pu.highest[row])
    row = step % len(problem.range_mvar.lowest)
    range_mvar = Limits(problem.range_mvar.lowest[row], problem.range_mvar.highest[row])
    shape = ModelShape(problem.shape.hessian, problem.shape.device_root, range_mvar)
    gives_up = 0.0  # if to stay keeps the limits, any violation rules a way out, and counts as 1 p.u. more
    for way in range(len(ways)):
        position = middle + ways[way]
        cost[way] = np.inf
        if _violation(position, problem.ranges) == 0:
            held = held_at(position, model, shape, vm_limits_pu, gives_up)
            violation_pu = held.violation_pu + gives_up * (held.violation_pu > _ROUNDING_PU)
            cost[way] = problem.weights[step] * held.objective_mw + problem.violation_price * violation_pu
            if way == _STAY and held.violation_pu < _ROUNDING_PU:
                gives_up = 1.0
