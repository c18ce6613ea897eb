"""The learned controller at any period, on equipment that is not always its own to command.

Its memory counts steps of a quarter of an hour. So the first decision in each quarter-hour is a whole step, as in a
study. One in between sets the devices anew, moves a tap or bank only if the limits need it, and leaves all timers and
the budget of moves as they stand.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.assembly import stepping_of
from voltvar.control.controller.estimate import Situation
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.memory import Memory
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.path import Path
from voltvar.control.controller.position import Stepping, choose_position, given_position
from voltvar.control.controller.proposal import Proposal
from voltvar.control.ledger import MISSED_STEPS, Ledger
from voltvar.control.loop import Controller
from voltvar.control.rivals.planned import PlannedOPF
from voltvar.grid import Feeder
from voltvar.grid.switching import PlantReport
from voltvar.runtime.rows import all_of, mapped, selected
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement

_BLENDED_DECISIONS = 4  # over which a new actor takes over from the one before it
_Propose = Callable[[Situation, Array], Proposal]


class Occasion(NamedTuple):
    """What the clock and the equipment say about one decision."""

    begins_step: bool
    begins_day: bool
    steppers_have_settled: bool  # the last move is long enough ago for the readings to show it
    is_left_alone: Array  # for each device, and then each tap changer and bank, like the next
    was_commanded: Array  # by the decision before


class ClockedController(LearnedController):
    """With a `rival`, that makes the proposals and chooses the positions. The checks and the safety layer stay."""

    def __init__(
        self,
        feeder: Feeder,
        parts: ControllerParts,
        rng: np.random.Generator | None = None,
        rival: Controller | None = None,
    ) -> None:
        super().__init__(feeder, parts, rng)
        self._rival = rival
        self._stepping = stepping_of(feeder, parts)
        self._whole_step = self._in_between = self._path
        if self._stepping:
            self._in_between = self._path._replace(position=partial(choose_position, _for_limits_only(self._stepping)))
        self._earlier_actor: _Propose | None = None
        self._decisions_to_blend = 0
        self._ledger_before: Ledger | None = None

    def succeed(self, earlier: Self) -> None:
        """Go on from another controller's memory, and go over from its actor to this one within a few decisions."""
        self.remember(earlier.state)
        self._earlier_actor, self._decisions_to_blend = earlier._whole_step.propose, _BLENDED_DECISIONS - 1

    def remember(self, state: Array) -> None:
        """Take up a stored `state`, unless it is that of a controller with other meters or controls."""
        if len(state) == self.memory.size:
            self.state = state

    def decide_on(self, measurement: Measurement, occasion: Occasion) -> Array:
        """The command for each device, and then for each tap changer and bank."""
        n_devices = self._feeder.n_devices
        devices_out = np.flatnonzero(occasion.is_left_alone[:n_devices]).tolist()
        measurement = replace(measurement, report=PlantReport(devices_out=devices_out))
        before = _up_to_date(self.memory, self._feeder, measurement, occasion)
        may_move = occasion.begins_step or (occasion.steppers_have_settled and self._rival is None)
        is_held = occasion.is_left_alone[n_devices:] | (not may_move)

        self.memory = before._replace(ledger=before.ledger and _with_held(before.ledger, is_held))
        self._path = self._path_for(measurement, occasion)
        setpoint_mvar = self.decide(measurement)
        if before.ledger and self.memory.ledger:
            ledger = _without_held(self.memory.ledger, before.ledger, is_held)
            self.memory = self.memory._replace(ledger=ledger)
        if not occasion.begins_step:
            self.memory = _with_timers_of(before, self.memory, self._feeder)
        self._ledger_before = before.ledger

        position = self.memory.ledger.last_position[0] if self.memory.ledger else measurement.position
        return np.append(setpoint_mvar, [] if position is None else position)

    def confirm(self) -> None:
        """The last decision's commands were sent, so its moves count for good."""
        self._ledger_before = None

    def withdraw(self) -> None:
        """The last decision's commands were not sent, so its moves do not count."""
        self.memory = self.memory._replace(ledger=self._ledger_before or self.memory.ledger)

    def _path_for(self, measurement: Measurement, occasion: Occasion) -> Path:
        path = self._whole_step if occasion.begins_step else self._in_between
        if self._rival is not None:
            return self._with_rival(path, self._rival, measurement)
        if self._earlier_actor is None or not self._decisions_to_blend:
            return path
        earlier_share = self._decisions_to_blend / _BLENDED_DECISIONS
        self._decisions_to_blend -= 1
        return path._replace(propose=partial(_blended, self._earlier_actor, path.propose, earlier_share))

    def _with_rival(self, path: Path, rival: Controller, measurement: Measurement) -> Path:
        ledger = self.memory.ledger
        if isinstance(rival, PlannedOPF) and ledger:
            rival.ledger = selected(ledger, 0)
        path = path._replace(propose=partial(_given_proposal, self._feeder, rival.decide(measurement)))
        if self._stepping is None or ledger is None:
            return path
        wanted = getattr(rival, "position", ledger.last_position)
        with_own_margins = self._stepping._replace(kept_pu=np.zeros(()))
        return path._replace(position=partial(given_position, with_own_margins, wanted))


def _for_limits_only(stepping: Stepping) -> Stepping:
    """Its critic sees no saving anywhere, and it asks for no room beyond the limits."""
    network = stepping.search.network._replace(last=np.zeros_like(stepping.search.network.last))
    return stepping._replace(search=stepping.search._replace(network=network), room_pu=np.zeros(()))


def _up_to_date(memory: Memory, feeder: Feeder, measurement: Measurement, occasion: Occasion) -> Memory:
    """A control that had no command counts as if it had been told to be where it is. So no old command is repeated."""
    is_uncommanded = occasion.is_left_alone | ~occasion.was_commanded
    is_uncommanded_device, is_uncommanded_stepper = np.split(is_uncommanded, [feeder.n_devices])
    faults, ledger, interlock = memory
    reported_mvar = np.where(np.isfinite(measurement.setpoint_mvar), measurement.setpoint_mvar, feeder.device_set.idle)

    def as_reported(remembered_mvar: Array) -> Array:
        return np.where(is_uncommanded_device, reported_mvar, remembered_mvar)

    interlock = interlock._replace(sent_mvar=as_reported(interlock.sent_mvar))
    if faults:
        last, earlier = as_reported(faults.devices.last_command), as_reported(faults.devices.command_before)
        faults = faults._replace(devices=faults.devices._replace(last_command=last, command_before=earlier))
    if ledger and measurement.position is not None:
        ledger = _ledger_up_to_date(ledger, feeder, measurement, is_uncommanded_stepper, occasion.begins_day)
        assert interlock.steps_astray is not None
        interlock = interlock._replace(steps_astray=interlock.steps_astray * ~is_uncommanded_stepper)
    return Memory(faults, ledger, interlock)


def _ledger_up_to_date(
    ledger: Ledger, feeder: Feeder, now: Measurement, is_uncommanded: Array, begins_day: bool
) -> Ledger:
    """Moves that the feeder's own controls or an operator have made count towards the day's caps."""
    assert now.position is not None and now.hour is not None
    is_open = ledger.is_open > 0
    last_position = np.where(is_open, ledger.last_position, feeder.steppers.start)
    is_possible = feeder.steppers.clip(now.position) == now.position
    position = np.where((is_uncommanded | ~is_open) & is_possible, now.position, last_position)
    return ledger._replace(
        is_open=np.ones_like(ledger.is_open),
        clock_hour=np.full_like(ledger.clock_hour, now.hour),  # the date says when a day begins, even after a jump
        moves_today=(ledger.moves_today + is_open * abs(position - last_position)) * (not begins_day),
        last_position=position,
        steps_missed=ledger.steps_missed * ~is_uncommanded,
    )


def _with_held(ledger: Ledger, is_held: Array) -> Ledger:
    """The ledger allows no move of a stepper that has missed its commands."""
    return ledger._replace(steps_missed=np.where(is_held, MISSED_STEPS, ledger.steps_missed))


def _without_held(ledger: Ledger, before: Ledger, is_held: Array) -> Ledger:
    """A stepper that was held keeps its last command, to which it may still be on its way."""
    return ledger._replace(
        last_position=np.where(is_held, before.last_position, ledger.last_position),
        steps_missed=np.where(is_held, before.steps_missed, ledger.steps_missed),
    )


def _with_timers_of(before: Memory, after: Memory, feeder: Feeder) -> Memory:
    """Nothing counts on between two steps. But a trip holds at once, and so does a move."""
    faults, ledger, interlock = after
    if faults and before.faults:
        devices = faults.devices._replace(steps_stuck=before.faults.devices.steps_stuck)
        faults = before.faults._replace(devices=devices)
    if ledger and before.ledger:
        moves = (ledger.moves_today - before.ledger.moves_today) @ feeder.steppers.wear
        was_left_alone = before.ledger.steps_missed >= MISSED_STEPS
        ledger = ledger._replace(
            surplus_moves=before.ledger.surplus_moves + moves,
            steps_missed=np.where(was_left_alone, before.ledger.steps_missed, ledger.steps_missed),
        )
    if before.interlock.trip.is_tripped.any():
        trip = mapped(np.maximum, before.interlock.trip, interlock.trip)
        interlock = interlock._replace(trip=trip._replace(is_holding=trip.is_holding * (trip.is_tripped == 0)))
    return Memory(faults, ledger, interlock)


def _blended(earlier: _Propose, own: _Propose, earlier_share: float, situation: Situation, noise: Array) -> Proposal:
    proposal = own(situation, noise)
    to_earlier_mvar = earlier(situation, noise).setpoint_mvar - proposal.setpoint_mvar
    return proposal._replace(setpoint_mvar=proposal.setpoint_mvar + earlier_share * to_earlier_mvar)


def _given_proposal(feeder: Feeder, setpoint_mvar: Array, situation: Situation, noise: Array) -> Proposal:
    vm_pu = feeder.metering.split(situation.observation).vm_pu
    return Proposal(setpoint_mvar[None], vm_pu, fell_back=all_of(np.isnan(vm_pu)))
