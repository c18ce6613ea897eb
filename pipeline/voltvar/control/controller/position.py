"""The third step of a decision: which tap changers and capacitor banks to move."""

from typing import NamedTuple

import numpy as np

from voltvar.control.controller.check import Findings
from voltvar.control.controller.estimate import Situation
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.control.controller.readings import Readings
from voltvar.control.controller.search import SearchModel, SearchStart, best_move
from voltvar.control.ledger import Ledger, MoveRules, allowance, booked, opened, price_factor, surcharge
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.zones import only_in_reach
from voltvar.runtime.rows import all_of, each_row
from voltvar.runtime.types import Array

_MOST_INPUT = 15.0  # standard deviations. The critic has learned nothing about an input beyond that


class Move(NamedTuple):
    position: Array | None  # `None` if the controller moves no taps or banks
    situation: Situation  # as it is expected to be at that position
    ledger: Ledger | None


class Stepping(NamedTuple):
    """What the choice of a position needs to know."""

    feeder: Feeder
    critic: PositionCritic
    search: SearchModel
    rules: MoveRules
    plausible: Limits  # of the observation
    room_pu: Array  # the margin that the devices must be able to keep at a position
    kept_pu: Array  # and the one that their set points do keep


def choose_position(
    stepping: Stepping, readings: Readings, findings: Findings, situation: Situation, ledger: Ledger | None
) -> Move:
    assert ledger is not None and readings.position is not None
    ledger = opened(ledger, stepping.rules, readings.position, readings.hour)
    move = each_row(best_move, _search_start(stepping, readings.hour, findings, situation, ledger), stepping.search)
    return _made(stepping, move, situation, ledger)


def given_position(
    stepping: Stepping,
    wanted: Array,
    readings: Readings,
    findings: Findings,
    situation: Situation,
    ledger: Ledger | None,
) -> Move:
    """For another method's choice, as far as the ledger allows it."""
    assert ledger is not None and readings.position is not None
    ledger = opened(ledger, stepping.rules, readings.position, readings.hour)
    position = allowance(ledger, stepping.rules).to_hold_limits.clip(wanted)
    return _made(stepping, position - ledger.last_position, situation, ledger)


def _made(stepping: Stepping, move: Array, situation: Situation, ledger: Ledger) -> Move:
    """The set points are chosen for the readings that are expected after the move, with a margin for its error."""
    position = ledger.last_position + move
    expected = situation._replace(
        observation=situation.observation + move @ stepping.critic.effect,
        vm_limits_pu=situation.vm_limits_pu.narrowed(stepping.kept_pu + abs(move) @ stepping.critic.doubt_pu),
    )
    return Move(position, expected, booked(ledger, stepping.rules, position))


def hold_position(readings: Readings, findings: Findings, situation: Situation, ledger: Ledger | None) -> Move:
    """For a controller that moves no taps or banks."""
    return Move(None, situation, None)


def _search_start(
    stepping: Stepping, hour: Array, findings: Findings, situation: Situation, ledger: Ledger
) -> SearchStart:
    """The critic knows the model's grid alone, and only from readings that can be believed.

    Where it does not apply, just the moves that the limits need are allowed. Without any reading there are none.
    """
    feeder, critic, position = stepping.feeder, stepping.critic, ledger.last_position
    observation = np.where(stepping.plausible.hold(situation.observation), situation.observation, np.nan)
    vm_pu = np.where(findings.is_blind, np.nan, feeder.metering.split(observation).vm_pu[:, feeder.limited])
    inputs = critic.inputs(feeder, observation, situation.setpoint_mvar, position, vm_pu, hour)
    is_usual = abs(inputs) < _MOST_INPUT
    critic_applies = all_of(is_usual) & ~findings.grid_has_changed

    allowed = allowance(ledger, stepping.rules)
    for_surplus = np.where(critic.heeds_surplus > 0, surcharge(ledger, stepping.rules), 1.0)
    with_room_pu = situation.vm_limits_pu.narrowed(stepping.room_pu)
    vm_limits_pu = Limits(*(limit[..., feeder.limited] for limit in with_room_pu))
    return SearchStart(
        inputs=np.where(is_usual, inputs, 0.0),
        price=critic.price * price_factor(ledger, stepping.rules),
        surcharge=critic.surcharge * for_surplus,
        vm_pu=vm_pu,
        vm_limits_pu=only_in_reach(vm_limits_pu, critic.is_in_reach),
        setpoint_mvar=situation.setpoint_mvar @ critic.members,
        range_mvar=Limits(*(limit @ critic.members for limit in situation.range_mvar)),
        to_save=Limits(*((end - position) * critic_applies for end in allowed.to_save)),
        to_hold_limits=Limits(*(end - position for end in allowed.to_hold_limits)),
    )
