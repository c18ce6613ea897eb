"""The limits of a circuit's inverters, in its model."""

from typing import Any

import pandas as pd

from voltvar.files.text import listed
from voltvar.opendss.inverters import InverterLimits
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


def stated_settings(limits: InverterLimits) -> dict[str, Any]:
    """What the script says of an inverter, as the settings of a device.

    One that has cut out makes no active power, so it gives no reactive power either if that depends on the active.
    """
    settings: dict[str, Any] = {"sn_mva": limits.rating_mva, "priority": limits.priority}
    if limits.no_vars_below_mw or limits.full_vars_from_mw or not limits.night_mode:
        no_vars_below_mw = max(limits.no_vars_below_mw, limits.cut_out_mw)
        settings |= {"no_vars_below_mw": no_vars_below_mw, "full_vars_from_mw": limits.full_vars_from_mw}
        settings["night_mode"] = False
    elif limits.states_night_mode:
        settings["night_mode"] = True
    return settings


def plants_at(
    bus_name: str, sgens: pd.DataFrame, buses: pd.DataFrame, inverters: dict[str, InverterLimits]
) -> pd.DataFrame:
    """The script's plant that a device at this bus controls, if any, with what is stated of its inverter."""
    plants = sgens[buses.name[sgens.bus].to_numpy() == bus_name].drop(columns="sn_mva")
    return plants.assign(**stated_settings(inverters[bus_name])) if bus_name in inverters else plants


def store_limits(net: Net, inverters: dict[str, InverterLimits]) -> list[str]:
    """Give the devices in `net.sgen` a column for each field of `InverterLimits`, and return notes.

    The columns are empty for a device that is no inverter of the script.
    """
    plant_names = net.bus.name[net.sgen.bus].set_axis(net.sgen.index)
    stated = {sgen: inverters[name] for sgen, name in plant_names.items() if name in inverters}
    if not stated:
        return []
    net.sgen = net.sgen.join(pd.DataFrame(list(stated.values()), list(stated)))

    overrated = [plant_names[sgen] for sgen, limits in stated.items() if _is_overrated(net.sgen.loc[sgen], limits)]
    warning = (
        f"Warning: `grid.devices` gives {listed(overrated)} more reactive power than the script's kvarMax or "
        "kvarMaxAbs allows. Narrow the range in params.yaml."
    )
    return [warning] if overrated else []


def _is_overrated(device: pd.Series, limits: InverterLimits) -> bool:
    absorbs_more = -device.min_q_mvar > limits.max_absorption_mvar * (1 + _ROUNDING)
    injects_more = device.max_q_mvar > limits.max_injection_mvar * (1 + _ROUNDING)
    return bool(absorbs_more or injects_more)
