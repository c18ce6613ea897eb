"""The limits of a circuit's inverters, in its model."""

import pandas as pd

from voltvar.files.text import listed
from voltvar.opendss.inverters import InverterLimits, reactive_range_mvar
from voltvar.readers.grids.devices import REACTIVE_SHARE
from voltvar.runtime.types import Net

_ROUNDING = 1e-5  # of a range that was written to params.yaml with six digits


def stated_range_kvar(limits: InverterLimits) -> dict[str, float]:
    """A plant's `min_kvar` and `max_kvar`, unless the script leaves both at OpenDSS's default, which is the rating.

    If it limits one direction only, the range is that of IEEE 1547 within that limit.
    """
    stated_mvar = limits.max_absorption_mvar, limits.max_injection_mvar
    if min(stated_mvar) >= limits.rating_mva:
        return {}
    most_mvar = limits.rating_mva * (1.0 if max(stated_mvar) < limits.rating_mva else REACTIVE_SHARE)
    absorption_kvar, injection_kvar = (1e3 * min(each, most_mvar) for each in stated_mvar)
    return {"min_kvar": 0.0 - absorption_kvar, "max_kvar": injection_kvar}  # a bare minus would make -0.0 of 0


def store_limits(net: Net, inverters: dict[str, InverterLimits]) -> list[str]:
    """Give the devices in `net.sgen` a column for each field of `InverterLimits`, and return notes.

    The columns are empty for a device that is no inverter of the script.
    """
    plant_names = net.bus.name[net.sgen.bus].set_axis(net.sgen.index)
    stated = {sgen: inverters[name] for sgen, name in plant_names.items() if name in inverters}
    if not stated:
        return []
    net.sgen = net.sgen.join(pd.DataFrame(list(stated.values()), list(stated)))

    notes, overrated = list[str](), list[str]()
    kinds: dict[str, list[str]] = {}
    for sgen, limits in stated.items():
        device = net.sgen.loc[sgen]
        if _falls_short((-limits.max_absorption_mvar, limits.max_injection_mvar), device):
            overrated.append(plant_names[sgen])
            continue
        for when, p_mw in (("by night", 0.0), ("at full power", device.peak_p_mw)):
            if _falls_short(reactive_range_mvar(limits, p_mw), device):
                kinds.setdefault(when, []).append(plant_names[sgen])
    if overrated:
        notes.append(
            f"Warning: `grid.devices` gives {listed(overrated)} more reactive power than the script's kvarMax or "
            "kvarMaxAbs allows. Narrow the range in params.yaml."
        )
    notes += [
        f"Warning: by the script, {listed(names)} cannot give their whole reactive range {when}. "
        "The study assumes that they can."
        for when, names in kinds.items()
    ]
    return notes


def _falls_short(range_mvar: tuple[float, float], device: pd.Series) -> bool:
    lowest, highest = (end * (1 + _ROUNDING) for end in range_mvar)
    return bool(device.min_q_mvar < lowest or device.max_q_mvar > highest)
