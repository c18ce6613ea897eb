"""The JSON card beside an export: what goes in and comes out, how it scored, and where it comes from."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar.control.controller.memory import Memory
from voltvar.export.models import (
    HOUR,
    NEXT_STATE,
    OBSERVATION,
    POSITION,
    PREVIOUS,
    PREVIOUS_POSITION,
    REPORTED,
    SETPOINT,
    STATE,
    OnnxModel,
)
from voltvar.files.stored import check_format, reading
from voltvar.grid import Feeder
from voltvar.grid.metering import DEVICE_P, QUANTITIES
from voltvar.grid.variants import open_branches
from voltvar.readers.grids.totals import metered_totals

CARD = "controller.json"
FORMAT, _VERSION = "voltvar.export", 3  # which only steppers need, and 2 few meters
_CONVENTION = (
    "Powers are injections at the bus: generation is positive, and load negative. They include the substation's and "
    "the devices', but not the shunts'. A bus without supply reads 0, and a lost reading is NaN. "
    "Decide every 15 minutes."
)


def make_card(feeder: Feeder, models: Mapping[str, OnnxModel], **about: Any) -> dict[str, Any]:
    buses = [
        {"bus": int(bus), "bus_name": None if pd.isna(name) else str(name)} for bus, name in feeder.bus_names.items()
    ]
    metering = feeder.metering
    names = metering.names(feeder.bus_names.index)
    readings = [
        {"name": name, "quantity": quantity, "unit": QUANTITIES[quantity].unit, **buses[bus]}
        for name, quantity, bus in zip(names, metering.quantity, metering.bus, strict=True)
    ]
    for place in metered_totals(feeder).ravel():
        readings[place]["note"] = "Only the sum of the three phases is used. Give each a third of the metered total."
    own = zip([feeder.names.values[place] for place in feeder.places.device_p_mw], feeder.device_bus, strict=True)
    readings += [{}] * feeder.n_devices  # the set points have a tensor of their own
    readings += [
        {"name": name, "quantity": DEVICE_P, "unit": "MW", "device": device, **buses[bus]}
        | ({"note": "Give the sum over the device's members."} if _members(feeder, device) else {})
        for device, (name, bus) in enumerate(own)
    ]
    devices = [
        {"name": str(row["name"]), "unit": "MVAr", "device": position, **buses[feeder.device_bus[position]]}
        | {limit: row[limit] for limit in ("min_q_mvar", "max_q_mvar")}
        | {"sgens": json.loads(row.get("shares", "{}"))}
        | ({"others": json.loads(row["other_shares"])} if "other_shares" in row else {})
        | _members(feeder, position)
        for position, row in enumerate(feeder.devices.to_dict("records"))
    ]

    steppers = [
        {"name": name, "unit": "steps", "min_position": int(lowest), "max_position": int(highest)}
        | {"max_moves_per_day": cap if np.isfinite(cap) else None}
        | {"members": members[["table", "element", "sign", "offset"]].to_dict("records")}
        for name, lowest, highest, cap, (_, members) in zip(
            *(getattr(feeder.steppers, each) for each in ("names", "lowest", "highest", "max_moves_per_day")),
            feeder.steppers.members.groupby("stepper"),
            strict=True,
        )
    ]

    def tensor(name: str, elements: list[dict[str, Any]]) -> dict[str, Any]:
        return {"name": name, "dtype": "float64", "shape": [len(elements)], "elements": elements}

    def described(file: str, model: OnnxModel) -> dict[str, Any]:
        own = [devices[position] for position in model.devices]
        inputs = [tensor(OBSERVATION, [readings[position] for position in model.readings]), tensor(PREVIOUS, own)]
        outputs = [tensor(SETPOINT, own)]
        if model.memory:
            screened_at = feeder.meters.position if feeder.meters else metering.positions("vm_pu")
            state = _state_elements(model.memory, [readings[at] for at in screened_at], own, steppers)
            inputs.append(tensor(STATE, state))
            outputs.append(tensor(NEXT_STATE, state))
        if model.takes_report:
            flags = [{"name": "is_out", "of": device["name"], "initial": 0.0} for device in own]
            inputs.append(tensor(REPORTED, [*flags, {"name": "is_switched", "of": None, "initial": 0.0}]))
        if model.steps:
            inputs += [tensor(PREVIOUS_POSITION, steppers), tensor(HOUR, [{"name": HOUR, "unit": "h"}])]
            outputs.append(tensor(POSITION, steppers))
        return {"file": file, "sha256": hashlib.sha256(model.content).hexdigest(), "inputs": inputs, "outputs": outputs}

    version = _VERSION if steppers else 2 if feeder.meters else 1
    head = {"format": FORMAT, "format_version": version, "feeder": feeder.identity()["name"]}
    head |= {"objective": "energy" if feeder.saves_energy else "loss"}
    head |= {"moves_per_day": feeder.moves_per_day} if steppers else {}
    card: dict[str, Any] = (
        head
        | {"convention": _CONVENTION}
        | about
        | {"buses": [bus["bus"] for bus in buses], "open": open_branches(feeder)}
    )
    for file, model in models.items():
        card.setdefault("models_with_state" if model.memory and "models" in card else "models", []).append(
            described(file, model)
        )
    return card


def _members(feeder: Feeder, device: int) -> dict[str, Any]:
    """The inverters of a device that is a group. Each is to be told its `share` of the set point, within its range."""
    if len(members := feeder.groups.members(device)) < 2:
        return {}
    fields = ["name", "element", "share", "min_q_mvar", "max_q_mvar"]
    return {"members": feeder.group_members.iloc[members][fields].to_dict("records")}


def _state_elements(memory: Memory, readings: list[dict], devices: list[dict], steppers: list[dict]) -> list[dict]:
    """Each number of the state, with the name of its field and of the reading, device or stepper that it is of."""
    owners = dict.fromkeys(("last_reading", "steps_unchanged", "own_score", "is_off", "shared_score"), readings)
    owners |= dict.fromkeys(("last_command", "command_before", "last_report", "steps_stuck"), devices)
    owners |= dict.fromkeys(("sent_mvar", "seen_mvar"), devices)
    owners |= dict.fromkeys(("moves_today", "last_position", "steps_missed", "seen_position", "steps_astray"), steppers)
    return [
        {"name": field, "of": owner.get("name"), "initial": 0.0}
        for field in memory.names()
        for owner in owners.get(field, [{}])
    ]


def read_card(path: Path) -> dict[str, Any]:
    with reading(path, "export's card", "Run `voltvar export` again."):
        card: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format(path, card, FORMAT, _VERSION)
        return card
