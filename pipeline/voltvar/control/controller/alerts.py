"""What a controller's memory says is wrong, in words."""

from collections.abc import Iterator

import numpy as np

from voltvar.control.controller.interlock import HELD_STEPS
from voltvar.control.controller.memory import FaultMemory, Memory
from voltvar.control.controller.readings import Readings
from voltvar.control.ledger import MISSED_STEPS, Ledger
from voltvar.estimation.estimator import Estimator
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.runtime.rows import selected


def alerts_of(feeder: Feeder, estimator: Estimator | None, readings: Readings | None, memory: Memory) -> list[str]:
    """After one decision, which had these `readings`."""
    faults, ledger = selected(memory, 0)
    alerts: list[str] = []
    if estimator and faults and readings:
        alerts += _fault_alerts(feeder, estimator, selected(readings, 0), faults)
    if ledger:
        alerts += _stepper_alerts(feeder, ledger)
    return alerts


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
            yield f"{steppers.names[stepper].capitalize()} {fault}."
