"""The devices of a user's grid: found among its `sgen`s, or listed in `params.yaml`."""

import json
from collections.abc import Sequence

import numpy as np
import pandapower as pp
import pandas as pd

from voltvar.config import Device
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid.capability import capability_columns
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Net

REACTIVE_SHARE = 0.44  # of the rated apparent power: IEEE 1547-2018, category B
_RATED_POWER_FACTOR = 0.9
_NO_LIMIT_MVAR = 999


def find_devices(sgens: pd.DataFrame, most: int) -> tuple[list[Device], list[str]]:
    """Each controllable `sgen`. If there is none, the `sgen`s of a bus make one device, at the `most` largest buses."""
    sgens = sgens[sgens.kind != "storage"]
    stated = sgens.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(float)
    stated = stated.where(stated.abs() < _NO_LIMIT_MVAR)
    has_limits, rating = stated.notna().all(axis=1), _ratings(sgens)
    ranges = stated.where(stated.notna(), np.outer(rating, [-REACTIVE_SHARE, REACTIVE_SHARE]))
    table = ranges.assign(bus=sgens.bus, sn_mva=np.fmax(rating, ranges.abs().max(axis=1)))
    table = table[table.min_q_mvar < table.max_q_mvar]
    flagged = table.index.intersection(
        sgens.index[sgens.reindex(columns=["controllable"]).controllable.eq(True)], sort=False
    )
    groups = [table.loc[[sgen]] for sgen in flagged] or [group for _, group in table.groupby("bus", sort=False)]
    notes = []
    if none := sgens.index[stated.min_q_mvar >= stated.max_q_mvar].tolist():
        notes.append(f"The limits of sgen {listed(none)} leave no reactive range, so they are no devices.")
    if not len(flagged) and len(groups) > most:
        notes.append(
            f"{len(groups)} buses have generators. The {most} with the widest range are devices, and the others keep "
            "their power factor or voltage (--max-devices)."
        )
        widest = np.argsort([-(group.max_q_mvar - group.min_q_mvar).sum() for group in groups], kind="stable")[:most]
        groups = [groups[position] for position in sorted(widest)]
    if assumed := sum(int((~has_limits[group.index]).sum()) for group in groups):
        notes.append(f"{assumed} generators state no reactive limits. They get ±44% of their rating, as in IEEE 1547.")
    devices = [
        Device.model_validate(
            {"bus": int(group.bus.iloc[0]), "sgens": group.index.tolist()}
            | {name: float(f"{group[name].sum():.6g}") for name in ("min_q_mvar", "max_q_mvar", "sn_mva")}
        )
        for group in groups
    ]
    return devices, notes


def _ratings(sgens: pd.DataFrame) -> pd.Series:
    return sgens.sn_mva.astype(float).where(lambda sn_mva: sn_mva > 0, sgens.peak_p_mw.abs() / _RATED_POWER_FACTOR)


def own_plants(sgens: pd.DataFrame, devices: Sequence[Device]) -> list[pd.DataFrame]:
    """For each device, the rows of `sgens` that it names."""
    return [
        sgens.loc[find_rows(sgens, device.sgens, "sgen in service", f"grid.devices.{position}.sgens")]
        for position, device in enumerate(devices)
    ]


def add_devices(net: Net, sgens: pd.DataFrame, devices: Sequence[Device], usable_buses: pd.Index) -> pd.DataFrame:
    """Give `net` an idle `sgen` for each device. Returns the plants: `sgens`, and those that the devices add."""
    sgens, taken = sgens.copy(), set[int]()
    for position, device in enumerate(devices):
        setting = f"grid.devices.{position}"
        bus, *others = find_rows(net.bus, [device.bus], "bus", f"{setting}.bus")
        if others:
            raise InputError(f"params.yaml: `{setting}.bus` names the buses {[bus, *others]}. Give one's index.")
        if bus not in usable_buses:
            raise InputError(
                f"params.yaml: `{setting}.bus` is {device.bus!r}, which is a substation's bus or has no supply. "
                "Choose a bus behind the substation."
            )
        own = sgens.loc[find_rows(sgens, device.sgens, "sgen in service", f"{setting}.sgens")]
        if (own.bus != bus).any() or taken & set(own.index):
            raise InputError(f"params.yaml: `{setting}.sgens` must be at bus {bus}, and of no other device. Mend it.")
        taken |= set(own.index)
        sgens.loc[own.index, "q_mvar"], sgens.loc[own.index, "holds_voltage"] = 0.0, False
        peak_p_mw = own.peak_p_mw.sum() + device.peak_p_mw
        named = own.name.dropna().astype(str).tolist() if len(own) == 1 else []
        name = device.name or (named or [""])[0] or f"{'inverter' if peak_p_mw else 'svc'}_{bus}"
        if device.peak_p_mw:
            row = {"name": name, "bus": bus, "peak_p_mw": device.peak_p_mw, "q_mvar": 0.0, "type": "PV"}
            row |= {"kind": "new", "origin": -1, "holds_voltage": False}
            sgens = pd.concat([sgens, pd.DataFrame(row, [max(sgens.index, default=-1) + 1])])
        ratings = _ratings(own).fillna(0) + 1e-12
        parts = own.assign(share=(ratings / ratings.sum()).round(9)).set_index("origin")
        shares = {kind: rows.share.to_dict() for kind, rows in parts.groupby("kind")}
        pp.create_sgen(
            net,
            bus,
            p_mw=0.0,
            name=name,
            sn_mva=device.sn_mva or float(np.hypot(peak_p_mw, max(-device.min_q_mvar, device.max_q_mvar))),
            controllable=True,
            min_p_mw=0.0,
            max_p_mw=0.0,
            min_q_mvar=device.min_q_mvar,
            max_q_mvar=device.max_q_mvar,
            peak_p_mw=peak_p_mw,
            shares=json.dumps(shares.pop("sgen", {})),
            other_shares=json.dumps(shares),
            **capability_columns(device, abs(peak_p_mw or sgens.peak_p_mw[sgens.bus == bus].sum())),
        )
    return sgens
