"""The stepped half of a learned decision: which taps and banks to move.

It descends the position critic one step at a time, so its work grows with the number of steppers and not with the
number of positions. Training plays this same search, and `export.tracing` makes ONNX of it.
"""

import numpy as np

from voltvar.control.ledger import booked, opened
from voltvar.grid.optimise.local_model import TOLERATED_PU
from voltvar.grid.optimise.quadratic import nearest_feasible
from voltvar.runtime.arrays import dot, pick, plus_product, with_row
from voltvar.runtime.bound import Held
from voltvar.runtime.compiled import compiled, helper
from voltvar.runtime.types import Array

HOLD, NEEDED_ONLY, FREE = range(3)
_MOST_MOVES = 48  # of one decision
_SOFTNESS_PU, _HOURS_A_KNOT = 0.002, 3.0
CLOCK_KNOTS = np.arange(0.0, 24.0, _HOURS_A_KNOT)
USUAL_LOG_PRICE = 2.0
_MOST_INPUT, _NEVER, _ROUNDING_PU = 15.0, 1e30, 1e-7


@compiled
def critic_inputs(known: Array, vm_pu: Array, hour: float, sight: tuple) -> Array:
    """The demand's components, the source and the position; the time of day; and each zone's room to its limits.

    `known` is the observation, the set points and the position. `vm_pu` is of the buses with limits.
    """
    projection, by_setpoint, vm_limits, zones, mean, scale = sight
    vm_pu = vm_pu - by_setpoint @ known  # as at the usual set points
    room = np.concatenate((vm_pu - vm_limits[0], vm_limits[1] - vm_pu))
    least = -_SOFTNESS_PU * np.log(zones @ np.exp(-np.maximum(room, -0.5) / _SOFTNESS_PU))
    away = np.abs(hour - CLOCK_KNOTS)
    clock = pick(
        away < 25, np.maximum(1 - np.minimum(away, 24 - away) / _HOURS_A_KNOT, 0.0), np.zeros(len(CLOCK_KNOTS))
    )
    return (np.concatenate((known @ projection, least, clock)) - mean) * scale


@compiled
def critic_values(inputs: Array, price: float, network: tuple) -> Array:
    """For each row of inputs, what it costs to stand at that position from now on. Only differences have a meaning.

    `price` is that of a move, in units of what a step is worth. The values are in units of 1 + `price`.
    """
    first, first_bias, by_price, second, second_bias, last = network
    hidden = inputs @ first + (first_bias + (np.log(price) - USUAL_LOG_PRICE) * by_price)
    hidden = (hidden + np.sqrt(hidden * hidden + 1.0) - 1.0) @ second + second_bias  # a smooth hinge
    return (hidden + np.sqrt(hidden * hidden + 1.0) - 1.0) @ last


@compiled
def shortfall(
    move: Array, vm_pu: Array, previous: Array, vm_limits: Array, limits: Array, reach: tuple, gives_up: float
) -> tuple[float, Array]:
    """The violation that the devices cannot make up for, after this move of the steppers, and a bound for other moves.

    That is the dual's: any move m leaves at least the bound times (m, |m|, 1). If it `gives_up`, a violation adds 1.
    """
    device_slope, stepper_slope, doubt = reach
    vm_pu, margin_pu = plus_product(vm_pu.copy(), 1.0, move, stepper_slope), np.abs(move) @ doubt
    lowest, highest, buses = vm_limits[0] + margin_pu, vm_limits[1] - margin_pu, len(vm_pu)
    total, bound = 0.0, np.zeros(2 * len(move) + 1)
    if np.sum((vm_pu < lowest) | (vm_pu > highest)) > 0:
        unit = np.eye(len(previous))
        setpoint, price = nearest_feasible(
            previous, unit, previous, vm_pu, device_slope, device_slope, lowest, highest, limits[0], limits[1], gives_up
        )
        vm_pu = vm_pu + device_slope @ (setpoint - previous)
        beyond = np.concatenate((lowest - vm_pu, vm_pu - highest))
        beyond = pick(np.isfinite(beyond), beyond, np.zeros(2 * buses))
        violated = 1.0 * (beyond > 1e-9)
        total, price = dot(violated, beyond), np.minimum(np.maximum(price, violated), 1.0)
        way = price[buses:] - price[:buses]
        by_move, by_size, by_device = stepper_slope @ way, doubt @ (price[buses:] + price[:buses]), way @ device_slope
        spare = np.sum(np.minimum(by_device * (limits[0] - setpoint), by_device * (limits[1] - setpoint)))
        rest = dot(price, beyond) + spare - dot(by_move, move) - dot(by_size, np.abs(move)) - _ROUNDING_PU
        bound = np.concatenate((by_move, by_size, rest * np.ones(1)))
    return total + (gives_up if total > 0 else 0.0), bound


@helper
def _at_least(bound: Array, moves: Array, known: Array) -> Array:
    size = moves.shape[1]
    return np.maximum(known, moves @ bound[:size] + np.abs(moves) @ bound[size : 2 * size] + bound[2 * size])


@compiled
def searched(inputs: Array, price: float, room: Array, grid: tuple, critic: tuple) -> Array:
    """The move, at this `price`. `room` has the ledger's ranges, less the position.

    A step is taken if it saves more than its price, or if it takes away a violation. A candidate's violation is only
    worked out once it would be the best with the least that the bounds so far allow.
    """
    vm_pu, previous, vm_limits, limits = grid
    network, by_step, ways, wear, reach = critic
    move, size, ones = np.zeros(len(wear)), len(ways), np.ones(len(wear))
    worth = 2 * np.sum(wear) / len(wear) / TOLERATED_PU
    short, bound = shortfall(move, vm_pu, previous, vm_limits, limits, reach, 0.0)
    for _ in range(_MOST_MOVES):
        tried = move + ways
        cost = critic_values(inputs + tried @ by_step, price, network) + price / (1 + price) * (np.abs(tried) @ wear)
        reserved, barred = (
            (1.0 * ((tried < room[0]) | (tried > room[1]))) @ ones,
            (1.0 * ((tried < room[2]) | (tried > room[3]))) @ ones,
        )
        gain = cost[0] - cost - 1e-9
        gain = pick(reserved > 0, np.minimum(gain, -2.0), gain) + worth * short - _NEVER * barred
        left, bounds, best = _at_least(bound, tried, np.zeros(size)), np.zeros((size, len(bound))), np.argmax(gain)
        worked_out = np.zeros(size)
        for _ in range(size):
            hoped = gain - worth * left
            hoped[0] = 0.0
            best = np.argmax(hoped)
            if (best == 0) | (worked_out[best] > 0):
                break
            found, bound = shortfall(tried[best], vm_pu, previous, vm_limits, limits, reach, 0.0 if short > 0 else 1.0)
            left, bounds = _at_least(bound, tried, left), with_row(bounds, best, bound)
            left[best] = found
            worked_out[best] = 1.0
        if best == 0:
            break
        move, short, bound = tried[best], left[best], bounds[best]
    return move


@compiled
def stepped(
    readings: Array,
    previous: Array,
    reported: Array,
    hour: Array,
    ledger: Array,
    freedom: int,
    vm_limits: Array,
    limits: Array,
    held: Held,
) -> tuple[Array, Array, Array, Array]:
    """The new position; the readings and the voltage limits to decide the set points on there; and the ledger.

    Readings that cannot be believed leave only the moves that the limits need.
    """
    plausible, voltages_at, limited, members, sight, critic, price, effect, doubt, rules = held.value
    position, ranges, factor, ledger = opened(reported, hour, ledger, rules)
    believed = pick((plausible[0] <= readings) & (readings <= plausible[1]), readings, np.nan * readings)
    vm_pu = believed[voltages_at] + (np.nan if freedom == HOLD else 0.0)
    inputs = critic_inputs(np.concatenate((believed, previous, position)), vm_pu, hour[0], sight)
    usable, room = np.abs(inputs) < _MOST_INPUT, ranges - position
    free = 1.0 if (freedom == FREE) & (np.sum(usable) == len(inputs)) else 0.0
    room = np.concatenate((free * room[0], free * room[1], room[2], room[3])).reshape((4, -1))
    own_limits = np.concatenate((vm_limits[0][limited], vm_limits[1][limited])).reshape((2, -1))
    grid = vm_pu, previous @ members, own_limits, limits @ members
    move = searched(pick(usable, inputs, np.zeros(len(inputs))), price * factor, room, grid, critic)
    margin_pu = np.abs(move) @ doubt
    vm_limits = np.concatenate((vm_limits[0] + margin_pu, vm_limits[1] - margin_pu)).reshape((2, -1))
    return position + move, readings + move @ effect, vm_limits, booked(position + move, ledger, rules)
