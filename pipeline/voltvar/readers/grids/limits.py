"""Voltage limits by bus."""

from typing import Any

import numpy as np

from voltvar.config import GridParams
from voltvar.errors import InputError
from voltvar.grid.circuit import is_circuit
from voltvar.readers.grids.source import SourceGrid
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Net

_COLUMNS = ["min_vm_pu", "max_vm_pu"]
_SUBSTATION_ROOM_PU, FREE_PU = 0.001, (0.2, 5.0)


def limits_in(grid: SourceGrid) -> dict[str, Any]:
    """The net's own limits as settings of `grid`: the commonest, and the buses with others."""
    default, net = GridParams(), grid.net
    limits = net.bus.drop(net.ext_grid.bus).reindex(columns=_COLUMNS).astype(float).round(6)
    limits = limits.where((limits > 0.5) & (limits < 1.5)).fillna({name: getattr(default, name) for name in _COLUMNS})
    groups = sorted(limits[limits.min_vm_pu < limits.max_vm_pu].groupby(_COLUMNS), key=lambda group: -len(group[1]))
    entries = [
        {"buses": buses.index.tolist(), **dict(zip(_COLUMNS, map(float, pair), strict=True))} for pair, buses in groups
    ]
    return {name: entries[0][name] for name in _COLUMNS} | {"limits": entries[1:]} if entries else {}


def set_limits(net: Net, params: GridParams) -> None:
    """A substation's own bus gets limits that hold its voltage, which no set point moves.

    Of a circuit, only the nodes of buses with a load have limits, and those that `limits` names.
    """
    net.bus[_COLUMNS] = params.min_vm_pu, params.max_vm_pu
    free = net.bus.index[net.bus.kind != "node"] if is_circuit(net) else net.bus.index[:0]
    for position, entry in enumerate(params.limits):
        buses = find_rows(net.bus, entry.buses, "bus", f"grid.limits.{position}.buses")
        free = free.difference(buses)
        for name in _COLUMNS:
            net.bus.loc[buses, name] = getattr(entry, name) or net.bus[name][buses]
    if (crossed := net.bus.min_vm_pu >= net.bus.max_vm_pu).any():
        raise InputError(
            f"params.yaml: `grid.limits` leave bus {crossed.idxmax()} a minimum above its maximum. Mend it."
        )
    net.bus.loc[free, _COLUMNS] = FREE_PU
    for bus, vm_pu in zip(net.ext_grid.bus, net.ext_grid.vm_pu, strict=True):
        net.bus.at[bus, "min_vm_pu"] = np.fmin(net.bus.min_vm_pu[bus], vm_pu - _SUBSTATION_ROOM_PU)
        net.bus.at[bus, "max_vm_pu"] = np.fmax(net.bus.max_vm_pu[bus], vm_pu + _SUBSTATION_ROOM_PU)
