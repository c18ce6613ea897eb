"""The search over positions, played on simulated days.

The days form a ring, so every step has a next one. At each step the devices are at their best for the position.
"""

from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.search import SearchModel, SearchStart, best_move, critic_values
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.local_model import LocalModel, ModelShape, held_at
from voltvar.runtime.compiled import compiled, helper, inlined
from voltvar.runtime.types import Array

_SLOTS, _TOLERANCE_PU = 31, 1e-7
_HASH_FACTOR, _HASH_PRIME = 1119, 16_777_213


class Days(NamedTuple):
    """Local models of some steps, each on one member of the family. Devices that act alike count as one."""

    anchor: Array  # for each step, like the next seven: the set points and the position that its model is taken at
    setpoint_mvar: Array  # the first part of that
    position: Array  # and the second
    gradient: Array
    vm_pu: Array
    error_pu: Array  # of the estimate of those voltages
    range_mvar: Limits
    member: Array

    device_slope: Array  # for each member, like the next three
    stepper_slope: Array
    hessian: Array
    root: Array

    vm_limits_pu: Limits  # less the margins
    ends: Limits  # of the positions


class Settled(NamedTuple):
    """What is known of the positions that have been met: a hash table with some slots for each step."""

    key: Array
    cost_mw: Array
    violation_pu: Array
    setpoint_mvar: Array

    @classmethod
    def empty(cls, days: Days) -> Self:
        steps, n_devices = days.setpoint_mvar.shape
        return cls(
            key=np.full((steps, _SLOTS), -1, np.int32),
            cost_mw=np.zeros((steps, _SLOTS), np.float32),
            violation_pu=np.zeros((steps, _SLOTS), np.float32),
            setpoint_mvar=np.zeros((steps, _SLOTS, n_devices), np.float32),
        )


class Player(NamedTuple):
    inputs: Array  # the critic's, at each step's anchor
    search: SearchModel
    surcharge: float


@compiled
def followed(first: int, count: int, price: float, days: Days, settled: Settled, player: Player) -> Array:
    """The controller's position at so many steps, from the `first`."""
    position = days.position[first].copy()
    path = np.empty((count, len(position)))
    for number in range(count):
        before, step = (first + number - 1) % len(days.member), (first + number) % len(days.member)
        setpoint_mvar = settled.setpoint_mvar[before, _slot(before, position, days, settled)]
        position = _decided(step, position, setpoint_mvar, 1.0, price, days, player)
        for stepper in range(len(position)):
            path[number, stepper] = position[stepper]
    return path


@compiled
def held_costs(
    steps: Array,
    positions: Array,
    prices: Array,
    held: int,
    gamma: float,
    step_mw: float,
    days: Days,
    settled: Settled,
    player: Player,
) -> Array:
    """The critic's targets, for a group of positions at each of some steps, and at that group's price.

    A position is `held` for so many steps, but for the moves that the limits need. Then the controller chooses
    again, and the critic's own value stands for all that follows.
    """
    costs = np.empty(positions.shape[:2])
    for group in range(len(steps)):
        price = prices[group]
        unit_mw = step_mw * (1 + price)
        for member in range(positions.shape[1]):
            step, position = steps[group], positions[group, member]
            slot = _slot(step, position, days, settled)
            total = settled.cost_mw[step, slot] / unit_mw
            for ahead in range(1, held + 1):
                setpoint_mvar = settled.setpoint_mvar[step, slot]
                step = (step + 1) % len(days.member)
                is_last = ahead == held
                paid = 0.0
                if is_last or settled.violation_pu[step, _slot(step, position, days, settled)] > _TOLERANCE_PU:
                    chosen = _decided(step, position, setpoint_mvar, 1.0 * is_last, price, days, player)
                    paid = price / (1 + price) * (np.abs(chosen - position) @ player.search.wear)
                    position = chosen
                if is_last:
                    inputs = _inputs(step, position, days, player).reshape((1, -1))
                    paid += critic_values(inputs, price, player.search.network)[0]
                else:
                    slot = _slot(step, position, days, settled)
                    paid += settled.cost_mw[step, slot] / unit_mw
                total += gamma**ahead * paid
            costs[group, member] = total
    return costs


@helper
def range_at(step: int, days: Days) -> Limits:
    return Limits(days.range_mvar.lowest[step], days.range_mvar.highest[step])


@inlined
def _slot(step: int, position: Array, days: Days, settled: Settled) -> int:
    """Where `settled` has this position at this step. It is worked out if it is not there yet."""
    key = 0
    for each in position:
        key = (key * _HASH_FACTOR + int(each)) % _HASH_PRIME
    slot = key % _SLOTS
    if settled.key[step, slot] != key:
        settled.key[step, slot] = key
        _settle(step, slot, position, days, settled)
    return slot


@helper
def _settle(step: int, slot: int, position: Array, days: Days, settled: Settled) -> None:
    """On the voltages as they are estimated, since those are what the set points follow and what forces a move."""
    own = days.member[step]
    model = LocalModel(
        anchor=days.anchor[step],
        gradient=days.gradient[step],
        vm_pu=days.vm_pu[step] + days.error_pu[step],
        device_slope=days.device_slope[own],
        stepper_slope=days.stepper_slope[own],
    )
    shape = ModelShape(days.hessian[own], days.root[own], range_at(step, days))
    held = held_at(position, model, shape, days.vm_limits_pu, 0.0)
    settled.cost_mw[step, slot] = held.objective_mw
    settled.violation_pu[step, slot] = held.violation_pu
    for device in range(len(held.setpoint_mvar)):
        settled.setpoint_mvar[step, slot, device] = held.setpoint_mvar[device]


@helper
def _inputs(step: int, position: Array, days: Days, player: Player) -> Array:
    return player.inputs[step] + (position - days.position[step]) @ player.search.inputs_by_step


@helper
def _decided(
    step: int, position: Array, setpoint_mvar: Array, may_save: float, price: float, days: Days, player: Player
) -> Array:
    """The position that the controller chooses. Unless it `may_save`, it makes only the moves that the limits need."""
    own, now_mvar = days.member[step], setpoint_mvar.astype(np.float64)
    by_position_pu = (position - days.position[step]) @ days.stepper_slope[own]
    by_setpoint_pu = days.device_slope[own] @ (now_mvar - days.setpoint_mvar[step])
    down, up = days.ends.lowest - position, days.ends.highest - position
    start = SearchStart(
        inputs=_inputs(step, position, days, player),
        price=np.full(1, price),
        surcharge=np.full(1, player.surcharge),
        vm_pu=days.vm_pu[step] + days.error_pu[step] + by_position_pu + by_setpoint_pu,
        vm_limits_pu=days.vm_limits_pu,
        setpoint_mvar=now_mvar,
        range_mvar=range_at(step, days),
        to_save=Limits(may_save * down, may_save * up),
        to_hold_limits=Limits(down, up),
    )
    return position + best_move(start, player.search)
