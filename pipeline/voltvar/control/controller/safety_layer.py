"""The fifth step of a decision: the set points nearest to the proposal that keep the voltages in limits.

The layer predicts V + S Δq from the present voltages V, the move Δq and the sensitivities S. Each sensitivity may be
wrong by a share, its *error*, so each bus keeps that share of every predicted change clear of its limits. A bus whose
voltage is NaN is left out.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.estimate import Situation
from voltvar.control.controller.proposal import Proposal
from voltvar.control.controller.voltage_model import VoltageModel
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.quadratic import Program, inverse_root, nearest_in_limits
from voltvar.runtime.rows import all_of, any_of, each_row, on_rows
from voltvar.runtime.types import Array

_PASSES = 5
# Pass 2 is the first to hold to its directions, so only its result has the right margin, and pass 3 may accept it.
_FIRST_PASS_TO_STOP = 3
_SLACK_PU, _STANDING_MVAR = 1e-6, 1e-9  # for rounding
_MEAN_SLOPE_ERROR = 0.25  # at any state, the sensitivities stay within this share of their mean
_LEAST_SLOPE = 1e-9


class Safety(NamedTuple):
    model: VoltageModel
    device_bus: Array
    error: float  # the share by which a sensitivity may be wrong
    root: Array  # of the inverse of the loss's Hessian, which measures how near two set points are

    @classmethod
    def of(cls, model: VoltageModel, device_bus: Array) -> Self:
        return cls(model, device_bus, float(model.move_margin), inverse_root(model.loss_hessian))


class _Problem(NamedTuple):
    proposal_mvar: Array
    now_mvar: Array
    range_mvar: Limits
    vm_pu: Array
    vm_limits_pu: Limits


class _Trial(NamedTuple):
    setpoint_mvar: Array
    direction: Array  # in which each device is taken to move: 1 or −1
    is_final: Array


class _Program(NamedTuple):
    least_slope: Array  # buses × devices: the sensitivities at which each voltage ends lowest
    most_slope: Array  # and highest
    problem: _Problem


def no_layer(situation: Situation, proposal: Proposal) -> Array:
    return proposal.setpoint_mvar


def local_layer(safety: Safety, situation: Situation, proposal: Proposal) -> Array:
    """Each device keeps its own bus in limits, from that bus's voltage alone."""
    bus = safety.device_bus
    own_slope = np.maximum(safety.model.slope[:, bus].diagonal(), _LEAST_SLOPE)
    to_lowest_pu = situation.vm_limits_pu.lowest[..., bus] - proposal.vm_pu[:, bus]
    to_highest_pu = situation.vm_limits_pu.highest[..., bus] - proposal.vm_pu[:, bus]
    least_mvar = situation.setpoint_mvar + to_lowest_pu / (own_slope * (1 - safety.error * np.sign(to_lowest_pu)))
    most_mvar = situation.setpoint_mvar + to_highest_pu / (own_slope * (1 + safety.error * np.sign(to_highest_pu)))
    safe_mvar = proposal.setpoint_mvar.clip(least_mvar, most_mvar)
    return situation.range_mvar.clip(np.where(np.isnan(least_mvar), proposal.setpoint_mvar, safe_mvar))


def central_layer(safety: Safety, situation: Situation, proposal: Proposal) -> Array:
    """Where no set points keep all buses in limits, it gives those with the least violation."""
    proposal_mvar = proposal.setpoint_mvar
    problem = _Problem(
        proposal_mvar, situation.setpoint_mvar, situation.range_mvar, proposal.vm_pu, situation.vm_limits_pu
    )
    is_possible = all_of(situation.range_mvar.narrowed(-_STANDING_MVAR).hold(proposal_mvar))
    is_plainly_safe = is_possible & _is_safe(
        problem, proposal_mvar, safety.model.slope, safety.error + _MEAN_SLOPE_ERROR
    )
    return on_rows(~is_plainly_safe, partial(_corrected, safety), problem, is_possible, otherwise=proposal_mvar)


def _corrected(safety: Safety, problem: _Problem, is_possible: Array) -> Array:
    """The sensitivities and the margin both depend on the move, so they follow it through a few passes.

    The margin is linear only while each device keeps its direction. The first pass finds the directions, and the
    later ones hold to them.
    """
    trial = _first_pass(safety, problem, is_possible)
    for number in range(2, _PASSES + 1):
        trial = on_rows(~trial.is_final, partial(_later_pass, safety, number), problem, trial, otherwise=trial)
    return trial.setpoint_mvar


def _first_pass(safety: Safety, problem: _Problem, is_possible: Array) -> _Trial:
    direction = np.where(problem.proposal_mvar < problem.now_mvar - _STANDING_MVAR, -1.0, 1.0)
    return _improved(safety, problem, problem.proposal_mvar, direction, may_stop=is_possible)


def _later_pass(safety: Safety, number: int, problem: _Problem, trial: _Trial) -> _Trial:
    """A device that the last pass left standing is tried in the other direction."""
    start_mvar = problem.range_mvar.clip(problem.now_mvar)
    move_mvar = trial.setpoint_mvar - start_mvar
    stands = abs(move_mvar) < _STANDING_MVAR
    direction = np.where(stands, -trial.direction, np.sign(move_mvar))
    one_way_mvar = Limits(
        np.where(direction > 0, start_mvar, problem.range_mvar.lowest),
        np.where(direction > 0, problem.range_mvar.highest, start_mvar),
    )
    # A standing device takes one more pass, in which it has its turn in the other direction.
    may_stop = number >= np.where(any_of(stands), _FIRST_PASS_TO_STOP + 1, _FIRST_PASS_TO_STOP)
    return _improved(safety, problem._replace(range_mvar=one_way_mvar), trial.setpoint_mvar, direction, may_stop)


def _improved(safety: Safety, problem: _Problem, setpoint_mvar: Array, direction: Array, may_stop: Array) -> _Trial:
    """These set points if they are safe and it `may_stop`, or else the best at their sensitivities."""
    slope = safety.model.slope_halfway(safety.device_bus, problem.vm_pu, problem.now_mvar, setpoint_mvar)
    is_final = may_stop & _is_safe(problem, setpoint_mvar, slope, safety.error)
    solved = on_rows(~is_final, partial(_solved, safety), problem, slope, direction, otherwise=setpoint_mvar)
    return _Trial(solved, direction, is_final)


def _is_safe(problem: _Problem, setpoint_mvar: Array, slope: Array, error: float) -> Array:
    """Whether the limits hold at these set points, even if each sensitivity is wrong by the share `error`."""
    move_mvar = (setpoint_mvar - problem.now_mvar)[:, None]
    after_pu = problem.vm_pu + (move_mvar @ slope)[:, 0]
    margin_pu = error * (abs(move_mvar) @ abs(slope))[:, 0] - _SLACK_PU
    limits_pu = problem.vm_limits_pu.narrowed(margin_pu)
    return ~any_of((after_pu < limits_pu.lowest) | (after_pu > limits_pu.highest))


def _solved(safety: Safety, problem: _Problem, slope: Array, direction: Array) -> Array:
    by_bus = slope.swapaxes(1, 2)
    slope_error = safety.error * direction[:, None] * abs(by_bus)
    return each_row(_nearest, _Program(by_bus - slope_error, by_bus + slope_error, problem), safety.root)


def _nearest(program: _Program, root: Array) -> Array:
    """The quadratic program of one row."""
    problem = program.problem
    whole = Program(
        target_mvar=problem.proposal_mvar,
        root=root,
        anchor_mvar=problem.now_mvar,
        vm_pu=problem.vm_pu,
        slope_for_min=program.least_slope,
        slope_for_max=program.most_slope,
        vm_limits_pu=problem.vm_limits_pu,
        range_mvar=problem.range_mvar,
    )
    return nearest_in_limits(whole, 0.0).setpoint
