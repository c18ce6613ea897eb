"""The last step of a decision: it stops commanding when the feedback cannot be right, or the commands do harm.

At the first bad step it repeats the last commands. At the second it trips: the devices go idle, and the taps and banks
go back to where the grid has them. That is the feeder without control, whatever the readings say.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from voltvar.control.controller import feedback_faults as detect
from voltvar.control.controller.check import Findings
from voltvar.control.controller.explanations import Suspects, explained
from voltvar.control.controller.fallback import Wanted
from voltvar.control.controller.memory import Memory
from voltvar.control.controller.position import Move
from voltvar.control.controller.readings import Readings
from voltvar.control.controller.trips import Causes, Trip
from voltvar.control.ledger import Ledger, MoveRules, allowance, booked, opened
from voltvar.estimation.estimator import Estimate
from voltvar.grid.limits import Limits
from voltvar.grid.values import Values
from voltvar.runtime.rows import any_of, arrays_in, mapped, on_rows, side_by_side
from voltvar.runtime.types import Array


class Response(NamedTuple):
    """How the metered voltages answer the commands."""

    vm_limits_pu: Limits
    by_setpoint: Array  # devices × meters, in p.u. per MVAr
    by_position: Array | None  # steppers × meters, in p.u. per step
    reading: Array | None  # the number of each meter among the estimator's readings


class Interlock(NamedTuple):
    """What it knows of a feeder. `assembly` works it out."""

    is_local: bool  # each device then has an interlock of its own, which sees only that device's readings
    voltage_at: Array  # the places of the metered voltages in an observation
    possible_pu: Limits
    possible_mw: Limits
    possible_mvar: Limits
    span_mvar: Array
    idle_mvar: Array
    rules: MoveRules | None  # if the controller moves taps or banks
    suspects: Suspects | None  # if it has an estimator
    response: Response | None  # if it has a central safety layer

    @property
    def pooled(self) -> Callable[[Array], Array]:
        """From a flag for each device to the flags of a trip."""
        return (lambda flags: flags) if self.is_local else any_of


class Commands(NamedTuple):
    setpoint_mvar: Array
    position: Array | None
    fell_back: Array
    memory: Memory


class _Feedback(NamedTuple):
    """What the equipment reports, beside what it was told. The positions are `None` if the controller moves none."""

    readings: Readings
    sent_mvar: Array  # as far as each device can give it now
    position: Array | None  # where a report is lost, the command stands in
    sent_position: Array | None
    commands_arrive: Array
    before: Memory


def interlock(
    known: Interlock, readings: Readings, findings: Findings, move: Move, wanted: Wanted, before: Memory
) -> Commands:
    """`before` is the memory that the decision began with."""
    feedback = _feedback(known, readings, before)
    own = before.interlock._replace(
        sent_mvar=wanted.setpoint_mvar,
        seen_mvar=readings.setpoint_mvar,
        seen_position=feedback.position,
        steps_astray=_steps_astray(feedback),
    )
    passed = Commands(wanted.setpoint_mvar, move.position, wanted.fell_back, Memory(wanted.memory, move.ledger, own))

    found = _wrong_feedback(known, feedback, own.steps_astray)
    if known.suspects and findings.estimate:
        found = _with_contradictions(known.suspects, feedback, findings.estimate, found)
    if known.response:
        is_harmful = _is_harmful(known, known.response, feedback, findings, passed)
        found = found._replace(makes_it_worse=is_harmful & ~found.is_any)

    must_overrule = any_of(found.is_any | own.trip.is_stopped)
    return on_rows(must_overrule, partial(_overruled, known), readings, found, passed, before, otherwise=passed)


def _feedback(known: Interlock, readings: Readings, before: Memory) -> _Feedback:
    sent_mvar = readings.range_mvar.clip(before.interlock.sent_mvar)
    position = sent_position = None
    if before.ledger and readings.position is not None:
        reported = np.rint(readings.position)
        is_reported = np.isfinite(reported)
        position = np.where(is_reported, reported, before.ledger.last_position)
        sent_position = np.where(before.ledger.is_open > 0, before.ledger.last_position, position)
    commands_arrive = detect.commands_arrive(readings.setpoint_mvar, sent_mvar, known.span_mvar)
    return _Feedback(readings, sent_mvar, position, sent_position, commands_arrive | known.is_local, before)


def _steps_astray(feedback: _Feedback) -> Array | None:
    """While the commands are held, a position that stays away from its command keeps its count."""
    own, position, sent = feedback.before.interlock, feedback.position, feedback.sent_position
    if position is None:
        return None
    assert own.steps_astray is not None and own.seen_position is not None and sent is not None
    steps = detect.steps_astray(own.steps_astray, position, own.seen_position, sent) * feedback.commands_arrive
    return np.where(own.trip.is_holding > 0, own.steps_astray * (position != sent), steps)


def _wrong_feedback(known: Interlock, feedback: _Feedback, steps_astray: Array | None) -> Causes:
    """The checks that need no model of the grid."""
    readings, own = feedback.readings, feedback.before.interlock

    def mirrors(reported: Array, last_reported: Any, sent: Any, span: Array) -> Array:
        """A report that stands still does so only by chance, unless the commands are held because of it."""
        counts = feedback.commands_arrive & ((own.trip.is_holding > 0) | (reported != last_reported))
        return counts & detect.is_mirrored(reported, sent, span)

    check_voltages = detect.is_impossible if known.is_local else detect.most_are_impossible
    wrong_voltages = check_voltages(readings.observation[:, known.voltage_at], known.possible_pu)
    wrong_p = detect.is_impossible(readings.device_p_mw, known.possible_mw)
    wrong_q = detect.is_impossible(readings.setpoint_mvar, known.possible_mvar)
    wrong_q = wrong_q | mirrors(readings.setpoint_mvar, own.seen_mvar, own.sent_mvar, known.span_mvar)
    never = wrong_position = wrong_voltages & False
    if known.rules:
        assert readings.position is not None and feedback.position is not None and steps_astray is not None
        wrong_position = any_of(
            detect.is_no_position(readings.position, known.rules.ends)
            | mirrors(feedback.position, own.seen_position, feedback.sent_position, known.rules.ends.span)
            | (abs(steps_astray) >= detect.ASTRAY_STEPS)
        )
    return Causes(
        wrong_voltages=wrong_voltages,
        wrong_device_p=known.pooled(wrong_p),
        wrong_device_q=known.pooled(wrong_q),
        wrong_position=wrong_position,
        wrong_substation_power=never,
        makes_it_worse=never,
    )


def _with_contradictions(suspects: Suspects, feedback: _Feedback, estimate: Estimate, found: Causes) -> Causes:
    """The estimator is asked only if the readings fit badly, and nothing simpler has been found."""
    assert feedback.before.faults
    left_out = feedback.before.faults.meters.is_left_out
    is_worth_asking = detect.fits_badly(estimate, left_out) & ~found.is_any & ~feedback.readings.is_reported_switched
    return on_rows(is_worth_asking, partial(_blamed, suspects), feedback, left_out, found, otherwise=found)


def _blamed(suspects: Suspects, feedback: _Feedback, left_out: Array, found: Causes) -> Causes:
    readings = feedback.readings
    position = readings.position if feedback.sent_position is None else feedback.sent_position
    as_commanded = Values(readings.observation, feedback.sent_mvar, readings.device_p_mw, position)
    blamed = explained(suspects, readings.values, side_by_side(*arrays_in(as_commanded)), left_out)
    return found._replace(
        wrong_device_p=blamed.device_p,
        wrong_device_q=blamed.device_q,
        wrong_position=blamed.position,
        wrong_substation_power=blamed.substation_power,
    )


def _is_harmful(
    known: Interlock, response: Response, feedback: _Feedback, findings: Findings, passed: Commands
) -> Array:
    """It goes by the voltages as they were read, since it is the estimate that a wrong input leads astray."""

    def excursion_pu(feedback: _Feedback, setpoint_mvar: Array, position: Array | None) -> Array:
        vm_pu = feedback.readings.observation[:, known.voltage_at]
        vm_pu = np.where(known.possible_pu.hold(vm_pu), vm_pu, np.nan)
        vm_pu = vm_pu + (setpoint_mvar - feedback.readings.setpoint_mvar) @ response.by_setpoint
        if position is not None:
            vm_pu = vm_pu + (position - feedback.position) @ response.by_position
        return detect.excursion_pu(vm_pu, response.vm_limits_pu)

    def compared(feedback: _Feedback, findings: Findings, commanded_pu: Array) -> Array:
        readings, ledger = feedback.readings, feedback.before.ledger
        idle_mvar = np.where(findings.is_out, readings.setpoint_mvar, known.idle_mvar)
        position = None
        if known.rules and ledger and readings.position is not None:
            position = _put_back(known.rules, opened(ledger, known.rules, readings.position, readings.hour))
        is_believed = np.ones(len(known.voltage_at), bool)
        if findings.estimate:
            is_believed = ~findings.estimate.is_missing[:, response.reading]
        return detect.does_harm(commanded_pu, excursion_pu(feedback, idle_mvar, position), is_believed)

    commanded_pu = excursion_pu(feedback, passed.setpoint_mvar, passed.position)
    is_far_out = any_of(commanded_pu > detect.HARM_PU) & ~feedback.readings.is_reported_switched
    return on_rows(is_far_out, compared, feedback, findings, commanded_pu, otherwise=is_far_out)


def _overruled(known: Interlock, readings: Readings, found: Causes, passed: Commands, before: Memory) -> Commands:
    trip = before.interlock.trip.after(found)
    is_tripped = trip.is_tripped > 0
    is_stopped = trip.is_stopped
    safe_mvar = readings.range_mvar.clip(np.where(is_tripped, known.idle_mvar, before.interlock.sent_mvar))
    setpoint_mvar = np.where(is_stopped, safe_mvar, passed.setpoint_mvar)

    faults, ledger, own = passed.memory
    if faults:  # what the other detectors made of wrong feedback is forgotten
        faults = faults._replace(devices=faults.devices._replace(last_command=setpoint_mvar))
        faults = faults._replace(meters=mapped(lambda field: np.where(is_tripped, 0.0, field), faults.meters))
    if known.rules and before.ledger:
        stopped = _stopped_ledger(known.rules, readings, before.ledger, trip)
        ledger = mapped(partial(np.where, is_stopped), stopped, ledger)
    return Commands(
        setpoint_mvar=setpoint_mvar,
        position=ledger.last_position if ledger else None,
        fell_back=passed.fell_back | any_of(is_stopped),
        memory=Memory(faults, ledger, own._replace(trip=trip, sent_mvar=setpoint_mvar)),
    )


def _stopped_ledger(rules: MoveRules, readings: Readings, before: Ledger, trip: Trip) -> Ledger:
    """The taps and banks are held or put back. Where their reports are the cause, the last commands stand in."""
    assert readings.position is not None
    is_misreported = trip.causes.wrong_position > 0
    before = before._replace(steps_missed=before.steps_missed * ~is_misreported)
    ledger = opened(before, rules, np.where(is_misreported, np.nan, readings.position), readings.hour)
    return booked(ledger, rules, np.where(trip.is_tripped > 0, _put_back(rules, ledger), ledger.last_position))


def _put_back(rules: MoveRules, ledger: Ledger) -> Array:
    """As near to the grid's own position as each one's daily cap allows."""
    reach = allowance(ledger, rules).to_hold_limits
    return np.minimum(np.maximum(rules.start, reach.lowest), reach.highest)
