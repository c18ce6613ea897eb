"""The voltage bands of a net's own tap and shunt controllers."""

from contextlib import suppress
from typing import Any

import numpy as np

from voltvar.grid.net_json import plain_cell
from voltvar.runtime.types import Net

Bands = dict[tuple[str, int], tuple[int, float, float]]  # by table and element: the bus, and its band in p.u.


def control_bands(net: Net) -> Bands:
    bands: Bands = {}
    for row in net.controller_settings.itertuples() if "controller_settings" in net else ():
        with suppress(KeyError, TypeError, ValueError, AttributeError):  # any other kind of controller
            bands |= _bands(net, plain_cell(row.object)) if row.in_service not in (False, 0) else {}
    return bands


def _bands(net: Net, settings: dict[str, Any]) -> Bands:
    if is_shunt := "shunt_index" in settings:
        table, elements = "shunt", settings["shunt_index"]
    else:  # older versions of pandapower have other names
        table = {"2W": "trafo", "3W": "trafo3w"}.get(settings.get("trafotype", ""), settings.get("element", "trafo"))
        elements = settings["element_index" if "element_index" in settings else "tid"]
    elements = np.atleast_1d(elements).astype(int)
    buses = settings["controlled_bus"] if is_shunt else net[table][f"{settings.get('side', 'lv')}_bus"][elements]
    if "vm_lower_pu" in settings:
        lower_pu, upper_pu = (np.array(settings[name], float) for name in ("vm_lower_pu", "vm_upper_pu"))
    else:  # a continuous tap is read as the nearest step
        half_step = 0.0 if is_shunt else net[table].tap_step_percent[elements].abs().to_numpy(float) / 200
        middle_pu, half_pu = np.array(settings["vm_set_pu"], float), half_step + np.array(settings["tol"], float)
        lower_pu, upper_pu = middle_pu - half_pu, middle_pu + half_pu
    rows = zip(*np.broadcast_arrays(elements, np.array(buses, int), lower_pu, upper_pu), strict=True)
    return {
        (table, int(element)): (int(bus), float(lower), float(upper))
        for element, bus, lower, upper in rows
        if bus in net.bus.index and lower <= upper
    }
