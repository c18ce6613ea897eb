"""What the supervision's state says is wrong, in words."""

from collections.abc import Mapping

import numpy as np

from voltvar.control.ledger import MISSED_STEPS
from voltvar.control.supervision import HELD_STEPS, LATE, STUCK_STEPS
from voltvar.estimation.estimate import FROZEN_STEPS
from voltvar.estimation.estimator import Estimator
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.runtime.types import Array


def stepper_alerts(feeder: Feeder, parts: Mapping[str, Array]) -> list[str]:
    found = {
        "does not follow its commands, and is left alone for some hours": parts["steps_missed"] >= MISSED_STEPS,
        "has made all the moves that it may today": parts["moves_today"]
        >= np.maximum(feeder.steppers.max_moves_per_day, 1),
    }
    return [f"{feeder.steppers.names[at].capitalize()} {what}." for what in found for at in np.flatnonzero(found[what])]


def alerts_of(
    feeder: Feeder, estimator: Estimator, parts: Mapping[str, Array], values: Array, reported: Array
) -> list[str]:
    readings, alerts = values[estimator.places[0]], []
    lost = ~((estimator.bounds[0] <= readings) & (readings <= estimator.bounds[1]))
    faults = {"no reading": lost & ~lost.all(), "frozen": parts["steps_unchanged"] >= FROZEN_STEPS}
    for way, sign in (("high", 1), ("low", -1)):
        faults[f"reading too {way}"] = (sign * parts["is_off"] * parts["own_score"] > 0) & ~faults["frozen"]
    for fault, found in faults.items():
        if found.any():
            alerts.append(f"Left out, {fault}: {listed([feeder.value_text(at) for at in estimator.places[0][found]])}.")
    for device in np.flatnonzero((parts["steps_stuck"] >= STUCK_STEPS) | (reported[:-1] > 0)):
        why = "is reported out" if reported[device] else "does not follow its set point"
        alerts.append(f"Device {feeder.devices.name.iloc[device]} {why}, and the others make up for it.")
    events = {
        "Readings come a step late, so the margins are wider.": parts["lateness"] > LATE,
        "The plant reports a switched grid.": reported[-1],
        "The readings no longer fit the model, so each device follows its local rule.": parts["steps_changed"] > 0,
        "All readings are lost.": lost.all(),
        "Readings stay lost, so each device follows its local rule.": parts["steps_lost"] > HELD_STEPS,
    }
    return alerts + [event for event, found in events.items() if found]
