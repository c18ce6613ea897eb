"""The search for the best move of the tap changers and capacitor banks, which are called steppers.

It descends the position critic one step at a time, so its work grows with the number of steppers and not with the
number of positions. Training plays it millions of times, so Numba compiles it. It is for one decision, not for rows,
and keeps to what `export.tracing` can follow.
"""

from typing import NamedTuple

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.grid.optimise.local_model import TOLERATED_PU
from voltvar.grid.optimise.quadratic import Program, nearest_in_limits
from voltvar.runtime.arrays import dot, pick
from voltvar.runtime.compiled import compiled, helper, inlined
from voltvar.runtime.types import Array

USUAL_LOG_PRICE = 2.0  # centres the price among the critic's inputs
_MOST_STEPS = 48  # in one decision
_STAY = 0  # the first of the steps that are tried
_NEVER = 1e30
_ROUNDING, _BOUND_ROUNDING_PU = 1e-9, 1e-7
_RESERVED_GAIN = -2.0  # the most that a step may seem to gain if it is allowed only for the limits


class ValueNetwork(NamedTuple):
    first: Array
    first_bias: Array
    by_price: Array
    second: Array
    second_bias: Array
    last: Array


class SearchModel(NamedTuple):
    """What holds for every decision. Buses are those that have limits, and devices that act alike count as one."""

    network: ValueNetwork
    inputs_by_step: Array  # steppers × the critic's inputs
    steps: Array  # those to try: none, each stepper up, each stepper down, and the joint steps
    wear: Array  # the moves that one step of each stepper counts as
    device_slope: Array  # buses × devices, in p.u. per MVAr
    stepper_slope: Array  # steppers × buses, in p.u. a step
    margin_by_step_pu: Array  # what that may be wrong by
    tolerance_pu: Array  # for each bus, the excursion that may be the meters' noise


class SearchStart(NamedTuple):
    """One decision, before any move."""

    inputs: Array  # the critic's
    price: Array  # one number: that of a move, in units of what a step is worth
    surcharge: Array  # one number: a move must save so many times its price
    vm_pu: Array
    vm_limits_pu: Limits
    setpoint_mvar: Array
    range_mvar: Limits
    to_save: Limits  # the moves that are allowed for a saving
    to_hold_limits: Limits  # those that are allowed to take away a violation


@compiled
def best_move(start: SearchStart, model: SearchModel) -> Array:
    """How many steps each stepper should make. It takes the best single step for as long as one pays."""
    move = np.zeros(len(model.wear))
    beyond_help_pu = _beyond_help_pu(start, model)
    for _ in range(_MOST_STEPS):
        best = _best_step(move, beyond_help_pu, start, model)
        if best == _STAY:
            break
        move = move + model.steps[best]
    return move


@compiled
def critic_values(inputs: Array, price: float, network: ValueNetwork) -> Array:
    """For each row of inputs, what it costs to stand at that position from now on. Only differences have a meaning.

    The values are in units of what a step is worth, times 1 + `price`.
    """
    bias = network.first_bias + (np.log(price) - USUAL_LOG_PRICE) * network.by_price
    hidden = smooth_hinge(inputs @ network.first + bias)
    hidden = smooth_hinge(hidden @ network.second + network.second_bias)
    return hidden @ network.last


@helper
def smooth_hinge(values: Array) -> Array:
    return values + np.sqrt(values * values + 1.0) - 1.0


@inlined
def _best_step(move: Array, beyond_help_pu: Limits, start: SearchStart, model: SearchModel) -> np.integer:
    """Which of `model.steps` gains most on top of `move`, counting the violation that it leaves.

    A candidate's violation takes a quadratic program. Each program also gives a lower bound for all the other
    candidates, so one is only worked out once it would be the best even with the least violation that it can have.
    """
    candidates = move + model.steps
    violation_now_pu, left_pu = _violation_pu(move, candidates, start, model, 0.0, 0.0)
    left_pu = np.maximum(left_pu, _surely_left_pu(candidates, beyond_help_pu, model))
    if (violation_now_pu > 0) & (np.sum(np.abs(move)) == 0):  # noise excuses no move, but a move must clear it all
        beyond_noise_pu, _ = _violation_pu(move, candidates, start, model, 0.0, 1.0)
        violation_now_pu = violation_now_pu if beyond_noise_pu > 0 else 0.0
    price_per_pu = 2 * np.sum(model.wear) / len(model.wear) / TOLERATED_PU  # so a violation always pays for a move
    gain = _gains(candidates, start, model) + price_per_pu * violation_now_pu
    gives_up = 0.0 if violation_now_pu > 0 else 1.0  # within limits now, any violation rules a candidate out
    is_worked_out = np.zeros(len(candidates))
    best = np.argmax(gain)
    for _ in range(len(candidates)):
        hoped = gain - price_per_pu * left_pu
        hoped[_STAY] = 0.0
        best = np.argmax(hoped)
        if (best == _STAY) | (is_worked_out[best] > 0):
            break
        found_pu, at_least_pu = _violation_pu(candidates[best], candidates, start, model, gives_up, 0.0)
        left_pu = np.maximum(left_pu, at_least_pu)
        left_pu[best] = found_pu
        is_worked_out[best] = 1.0
    return best


@helper
def _beyond_help_pu(start: SearchStart, model: SearchModel) -> Limits:
    """How far each bus would be below and above its limits, if all devices did their best for that bus alone."""
    half_span_mvar = 0.5 * (start.range_mvar.highest - start.range_mvar.lowest)
    to_middle_mvar = start.range_mvar.lowest + half_span_mvar - start.setpoint_mvar
    middle_pu = start.vm_pu + model.device_slope @ to_middle_mvar
    reach_pu = np.abs(model.device_slope) @ half_span_mvar
    below_pu = start.vm_limits_pu.lowest - middle_pu - reach_pu
    above_pu = middle_pu - reach_pu - start.vm_limits_pu.highest
    is_known, never = np.abs(middle_pu) < _NEVER, np.full(len(middle_pu), -_NEVER)
    return Limits(pick(is_known, below_pu, never), pick(is_known, above_pu, never))


@helper
def _surely_left_pu(candidates: Array, beyond_help_pu: Limits, model: SearchModel) -> Array:
    """A lower bound on each candidate's violation. Where the devices are weak, it spares most quadratic programs."""
    rise_pu = candidates @ model.stepper_slope
    margin_pu = np.abs(candidates) @ model.margin_by_step_pu
    below_pu, above_pu = beyond_help_pu.lowest - rise_pu + margin_pu, beyond_help_pu.highest + rise_pu + margin_pu
    left_pu = np.maximum(below_pu, 0.0) + np.maximum(above_pu, 0.0)
    return left_pu @ np.ones(len(beyond_help_pu.lowest)) - _BOUND_ROUNDING_PU


@inlined
def _gains(candidates: Array, start: SearchStart, model: SearchModel) -> Array:
    """What each candidate saves over the first by the critic, after the price of its moves."""
    price = start.price[0]
    value = critic_values(start.inputs + candidates @ model.inputs_by_step, price, model.network)
    cost = value / start.surcharge[0] + price / (1 + price) * (np.abs(candidates) @ model.wear)
    gain = cost[_STAY] - cost - _ROUNDING
    gain = pick(_count_outside(candidates, start.to_save) > 0, np.minimum(gain, _RESERVED_GAIN), gain)
    return gain - _NEVER * _count_outside(candidates, start.to_hold_limits)


@helper
def _count_outside(candidates: Array, allowed: Limits) -> Array:
    is_outside = (candidates < allowed.lowest) | (candidates > allowed.highest)
    return (1.0 * is_outside) @ np.ones(len(allowed.lowest))


@compiled
def _violation_pu(
    move: Array, others: Array, start: SearchStart, model: SearchModel, gives_up: float, tolerates: float
) -> tuple[float, Array]:
    """The violation that the devices cannot take away after this move, and the least that each of the `others` has.

    If it `gives_up`, it stops once it is plain that some violation is left, and reports more than 1 p.u. If it
    `tolerates` noise, the limits are that much wider.
    """
    vm_pu = start.vm_pu + move @ model.stepper_slope
    margin_pu = np.abs(move) @ model.margin_by_step_pu - tolerates * model.tolerance_pu
    lowest_pu = start.vm_limits_pu.lowest + margin_pu
    highest_pu = start.vm_limits_pu.highest - margin_pu
    violation_pu = 0.0
    at_least_pu = np.zeros(len(others))
    if np.sum((vm_pu < lowest_pu) | (vm_pu > highest_pu)) > 0:
        now_mvar, range_mvar, slope = start.setpoint_mvar, start.range_mvar, model.device_slope
        program = Program(
            target_mvar=now_mvar,
            root=np.eye(len(now_mvar)),
            anchor_mvar=now_mvar,
            vm_pu=vm_pu,
            slope_for_min=slope,
            slope_for_max=slope,
            vm_limits_pu=Limits(lowest_pu, highest_pu),
            range_mvar=range_mvar,
        )
        safest = nearest_in_limits(program, gives_up)
        vm_pu = vm_pu + slope @ (safest.setpoint - now_mvar)
        below = _priced(lowest_pu - vm_pu, safest.lower_prices)
        above = _priced(vm_pu - highest_pu, safest.upper_prices)
        violation_pu = below.violation_pu + above.violation_pu

        # By duality, the excursions weighed by these prices are never more than the violation. That sum is linear
        # in the move, in its margin and in the set points, which at best go to an end of their range.
        by_voltage = above.prices - below.prices
        by_device = by_voltage @ slope
        by_move = model.stepper_slope @ by_voltage
        by_margin = model.margin_by_step_pu @ (above.prices + below.prices)
        to_lowest_pu = by_device * (range_mvar.lowest - safest.setpoint)
        to_highest_pu = by_device * (range_mvar.highest - safest.setpoint)
        weighed_pu = below.weighed_pu + above.weighed_pu + np.sum(np.minimum(to_lowest_pu, to_highest_pu))
        unmoved_pu = weighed_pu - dot(by_move, move) - dot(by_margin, np.abs(move)) - _BOUND_ROUNDING_PU
        at_least_pu = np.maximum(unmoved_pu + others @ by_move + np.abs(others) @ by_margin, 0.0)
    return violation_pu + (gives_up if violation_pu > 0 else 0.0), at_least_pu


class _Priced(NamedTuple):
    violation_pu: float
    prices: Array
    weighed_pu: float


@helper
def _priced(excursion_pu: Array, prices: Array) -> _Priced:
    """For the lower or the upper limits. One that stays violated has the full price of 1, and NaN counts for none."""
    excursion_pu = pick(np.isfinite(excursion_pu), excursion_pu, np.zeros(len(prices)))
    is_violated = 1.0 * (excursion_pu > _ROUNDING)
    prices = np.minimum(np.maximum(prices, is_violated), 1.0)
    return _Priced(dot(is_violated, excursion_pu), prices, dot(prices, excursion_pu))
