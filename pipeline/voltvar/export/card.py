"""The JSON card beside an export: what goes in and comes out, how it scored, and where it comes from."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from voltvar.export.models import OBSERVATION, PREVIOUS, SETPOINT, OnnxModel
from voltvar.files.stored import check_format, reading
from voltvar.grid import Feeder
from voltvar.grid.metering import QUANTITIES

CARD = "controller.json"
FORMAT, _VERSION = "voltvar.export", 1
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
    devices = [
        {"name": str(row["name"]), "unit": "MVAr", "device": position, **buses[feeder.device_bus[position]]}
        | {limit: row[limit] for limit in ("min_q_mvar", "max_q_mvar")}
        | {"sgens": json.loads(row.get("shares", "{}"))}
        | ({"others": json.loads(row["other_shares"])} if "other_shares" in row else {})
        for position, row in enumerate(feeder.devices.to_dict("records"))
    ]

    def tensor(name: str, elements: list[dict[str, Any]]) -> dict[str, Any]:
        return {"name": name, "dtype": "float64", "shape": [len(elements)], "elements": elements}

    described = []
    for file, model in models.items():
        own = [devices[position] for position in model.devices]
        inputs = [tensor(OBSERVATION, [readings[position] for position in model.readings]), tensor(PREVIOUS, own)]
        digest = hashlib.sha256(model.content).hexdigest()
        described.append({"file": file, "sha256": digest, "inputs": inputs, "outputs": [tensor(SETPOINT, own)]})
    head = {"format": FORMAT, "format_version": _VERSION, "feeder": feeder.identity()["name"]}
    return head | {"convention": _CONVENTION} | about | {"buses": [bus["bus"] for bus in buses], "models": described}


def read_card(path: Path) -> dict[str, Any]:
    with reading(path, "export's card", "Run `voltvar export` again."):
        card: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format(path, card, FORMAT, _VERSION)
        return card
