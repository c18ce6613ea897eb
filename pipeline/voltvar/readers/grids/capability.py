"""What a user's file says of its inverters' capability, and what a new study assumes where it is silent.

A table of plants may state `sn_mva` and each of `STATED`, which mean what they do under `grid.devices`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from voltvar.config import Device
from voltvar.files.text import listed
from voltvar.grid.capability import PRIORITIES

STATED = ("priority", "night_mode", "no_vars_below_mw", "full_vars_from_mw")
_IEEE_1547 = {"priority": "var", "night_mode": False}
_ROUNDING = 1e-5  # of a range that was written to params.yaml with six digits


def stated_capability(plants: pd.DataFrame) -> dict[str, Any]:
    """The settings of a device that are stated for all of its plants. It has a night mode if each of them has."""
    table = plants.reindex(columns=["sn_mva", *STATED])
    stated: dict[str, Any] = {}
    if not len(table):
        return stated
    if table.priority.isin(PRIORITIES).all():
        stated["priority"] = "watt" if table.priority.nunique() > 1 else str(table.priority.iloc[0])
    if table.night_mode.astype(object).isin([True, False]).all():
        stated["night_mode"] = bool(table.night_mode.all())
    numbers = table.drop(columns=["priority", "night_mode"]).apply(pd.to_numeric, errors="coerce")
    if (numbers.sn_mva > 0).all():
        stated["sn_mva"] = _total(numbers.sn_mva)
    if stated.get("night_mode") is False:
        for name in ("no_vars_below_mw", "full_vars_from_mw"):
            if (numbers[name] >= 0).all():
                stated[name] = _total(numbers[name])
    return stated


def _total(column: pd.Series) -> float:
    return float(f"{column.sum():.6g}")


def with_capabilities(devices: Sequence[Device], plants: Sequence[pd.DataFrame]) -> tuple[list[Device], list[str]]:
    """A new study's devices, given each one's plants, and notes. A var compensator stays as it is."""
    completed, n_assumed = [], 0
    for device, own in zip(devices, plants, strict=True):
        if not _size_mw(device, own):
            completed.append(device)
            continue
        is_battery = len(own) > 0 and (own.kind == "storage").all()  # it is awake while it idles
        stated = ({"night_mode": True} if is_battery else {}) | stated_capability(own)
        n_assumed += "night_mode" not in stated
        completed.append(device.changed(_IEEE_1547 | stated | device.model_dump(exclude_none=True)))
    note = (
        f"Inverters whose file does not say otherwise ({n_assumed}) give what IEEE 1547 requires: no reactive power "
        "below 5% of their rated power, and all of it from 20%. If one has a night mode, set `night_mode: true` for "
        "it under `grid.devices`."
    )
    return completed, [note] if n_assumed else []


def _size_mw(device: Device, plants: pd.DataFrame) -> float:
    return float(abs(plants.peak_p_mw.sum()) + device.peak_p_mw)


def contradictions(devices: Sequence[Device], plants: Sequence[pd.DataFrame], names: Sequence[str]) -> list[str]:
    """Warnings of the devices that leave a setting open, and so keep a range that their file denies them."""
    asleep, at_rating = [], []
    for device, own, name in zip(devices, plants, names, strict=True):
        size_mw, stated = _size_mw(device, own), stated_capability(own)
        if size_mw and device.night_mode is None and stated.get("night_mode") is False:
            asleep.append(name)
        needed_mva = np.hypot(size_mw, max(-device.min_q_mvar, device.max_q_mvar))
        if size_mw and device.priority is None and needed_mva > (1 + _ROUNDING) * stated.get("sn_mva", np.inf):
            at_rating.append(name)
    found = ((asleep, "by night", "`night_mode: false`"), (at_rating, "at full power", "a `priority`"))
    return [
        f"Warning: by the file, {listed(short)} cannot give their whole reactive range {when}. The study assumes "
        f"that they can, unless you give them {remedy} under `grid.devices`."
        for short, when, remedy in found
        if short
    ]
