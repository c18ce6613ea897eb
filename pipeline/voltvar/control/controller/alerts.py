"""What a controller's memory says is wrong, in words."""

from collections.abc import Iterator

import numpy as np

from voltvar.control.controller.fallback import HELD_STEPS
from voltvar.control.controller.memory import FaultMemory, Memory
from voltvar.control.controller.readings import Readings
from voltvar.control.controller.trips import InterlockMemory
from voltvar.control.ledger import MISSED_STEPS, Ledger
from voltvar.estimation.estimator import Estimator
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.runtime.rows import selected

_UNTIL_RESET = "It stays so until it is reset."
# What each cause is, and when a trip for it ends.
_CAUSES = {
    "wrong_voltages": (
        "the voltages cannot be right. Check that they are in p.u.",
        "It resumes an hour after they are.",
    ),
    "wrong_device_p": (
        "the devices' active power cannot be right. Check that it is in MW, and positive when they generate.",
        "It resumes a day after it is.",
    ),
    "wrong_device_q": (
        "the devices' reactive power cannot be right. Check that it is in MVAr, and positive when they inject.",
        _UNTIL_RESET,
    ),
    "wrong_position": (
        "the position of a tap changer or bank cannot be right. Check its sign and its neutral position.",
        _UNTIL_RESET,
    ),
    "wrong_substation_power": (
        "the substation's power has the wrong sign. Check that it is positive when the feeder draws power.",
        "It resumes a day after it is.",
    ),
    "makes_it_worse": (
        "the commands would leave the voltages further out of limits than no control. Check the meters and the model.",
        _UNTIL_RESET,
    ),
}


def alerts_of(
    feeder: Feeder, estimator: Estimator | None, readings: Readings | None, memory: Memory, obstacle: str | None = None
) -> list[str]:
    """After one decision, which had these `readings`. An `obstacle` keeps it from following a reported switching."""
    faults, ledger, interlock = selected(memory, 0)
    alerts = list(_interlock_alerts(feeder, interlock))
    if interlock.trip.is_tripped.all():
        return alerts  # all else was judged by feedback that cannot be right
    if estimator and faults and readings:
        alerts += _fault_alerts(feeder, estimator, selected(readings, 0), faults)
    if obstacle and readings and readings.is_reported_switched.any():
        alerts.append(f"The model cannot follow that switching, so each device follows its local rule. {obstacle}")
    if ledger:
        alerts += _stepper_alerts(feeder, ledger)
    return alerts


def _interlock_alerts(feeder: Feeder, memory: InterlockMemory) -> Iterator[str]:
    trip = memory.trip
    for column in np.flatnonzero(trip.is_stopped):
        whose = f" of device {feeder.devices.name.iloc[column]}" if len(trip.is_tripped) > 1 else ""
        for name, steps_left in trip.causes._asdict().items():
            cause, end = _CAUSES[name]
            if steps_left[column] and trip.is_tripped[column]:
                yield f"The interlock{whose} has tripped and stopped control: {cause} {end}"
            elif steps_left[column]:
                yield f"The interlock{whose} holds the last commands: {cause}"
    if memory.state_was_damaged:
        yield "The state held numbers that were not finite, and they start again from zero."


def _fault_alerts(feeder: Feeder, estimator: Estimator, readings: Readings, memory: FaultMemory) -> Iterator[str]:
    meters, devices = memory.meters, memory.devices
    is_lost = ~estimator.plausible.hold(readings.values[estimator.reading_at])
    reads_wrong = (meters.is_off > 0) & ~meters.is_frozen
    faults = {
        "no reading": is_lost & ~is_lost.all(),
        "frozen": meters.is_frozen,
        "reading too high": reads_wrong & (meters.own_score > 0),
        "reading too low": reads_wrong & (meters.own_score < 0),
    }
    for fault, found in faults.items():
        if found.any():
            yield f"Left out, {fault}: {listed([feeder.value_text(at) for at in estimator.reading_at[found]])}."

    for device in np.flatnonzero(devices.is_stuck | readings.is_reported_out):
        why = "is reported out" if readings.is_reported_out[device] else "does not follow its set point"
        yield f"Device {feeder.devices.name.iloc[device]} {why}, and the others make up for it."

    events = {
        "Readings come a step late, so the margins are wider.": devices.is_late,
        "The plant reports a switched grid.": readings.is_reported_switched,
        "The readings no longer fit the model, so each device follows its local rule.": meters.steps_changed > 0,
        "All readings are lost.": is_lost.all(),
        "Readings stay lost, so each device follows its local rule.": memory.steps_lost > HELD_STEPS,
    }
    yield from (event for event, has_happened in events.items() if has_happened)


def _stepper_alerts(feeder: Feeder, ledger: Ledger) -> Iterator[str]:
    steppers = feeder.steppers
    faults = {
        "does not follow its commands, and is left alone for some hours": ledger.steps_missed >= MISSED_STEPS,
        "has made all the moves that it may today": ledger.moves_today >= np.maximum(steppers.max_moves_per_day, 1),
    }
    for fault, found in faults.items():
        for stepper in np.flatnonzero(found):
            yield f"{feeder.names.stepper(int(stepper))} {fault}."
