"""From the meters of `params.yaml` to a table in the net."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import qr

from voltvar.config.inputs import Meter
from voltvar.config.scenarios import MOST_SINGLE_DEVICES
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.benchmark import END_METERS
from voltvar.grid.circuit import is_circuit
from voltvar.grid.metering import DEVICE_P
from voltvar.grid.sensitivities import idle_sensitivities
from voltvar.readers.grids.totals import PartOfTotal
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Net

_BUSES_AN_END, _MOST_ENDS, _MOST_METERS = 12, 20, 500
MOST_BUSES = 2000
_MOST_SENSITIVITIES = 6_000_000  # of line ends to loads. With more, a sample of the loads stands for all


def set_meters(net: Net, meters: Sequence[Meter], is_benchmark: bool) -> None:
    if len(net.bus) > MOST_BUSES and not is_circuit(net):  # a large circuit is reduced
        raise InputError(
            f"params.yaml: `grid.meters` is for up to {MOST_BUSES:,} buses, not {len(net.bus):,}. Cut out a feeder."
        )
    feeder, rows = Feeder.from_net(net), []
    if capability := feeder.device_set.capability:  # a range that follows the active power needs its reading
        rows += [(bus, DEVICE_P, 0.0, False) for bus in feeder.devices.bus[capability.varies]]
    for position, meter in enumerate(meters):
        setting = f"grid.meters.{position}.bus"
        if meter.bus is not None:
            buses = find_rows(net.bus, [meter.bus], "bus", setting)
            if not feeder.min_vm_pu[net.bus.index.get_indexer(buses)].all():
                raise InputError(f"params.yaml: `{setting}` is {meter.bus!r}, which has no supply. Choose another bus.")
        elif meter.at == "ends":
            buses = list(END_METERS[net.name]) if is_benchmark and net.name in END_METERS else _ends(feeder)
        else:
            buses = (net.ext_grid if meter.at == "substation" else feeder.devices).bus.tolist()
        if meter.quantity == DEVICE_P and not set(buses) <= set(feeder.devices.bus):
            raise InputError(
                f"params.yaml: `grid.meters.{position}` reads {DEVICE_P} where there is no device. Move it."
            )
        rows += [(bus, meter.quantity, meter.accuracy, isinstance(meter, PartOfTotal)) for bus in buses]
    table = pd.DataFrame(rows, columns=["bus", "quantity", "accuracy", "in_total"])
    table = table.drop_duplicates(["bus", "quantity"], keep="last")
    if not table.in_total.any():
        table = table.drop(columns="in_total")
    if not (table.quantity == "vm_pu").any():
        raise InputError(
            "params.yaml: `grid.meters` leaves this grid without a voltage meter. Add one, as in {bus: 11}."
        )
    if (count := int((~table.bus.isin(feeder.devices.bus)).sum())) > _MOST_METERS:
        raise InputError(
            f"params.yaml: `grid.meters` has {count} meters beside the devices' own, and the limit is {_MOST_METERS}. "
            "List fewer."
        )
    net["meters"] = table.reset_index(drop=True)


def _ends(feeder: Feeder) -> list[int]:
    """The line ends whose voltage the devices' own meters, and the ends before them, say least about."""
    graph, substations = feeder.graph()
    graph = graph.subgraph([*feeder.limited, *substations])
    ends = np.setdiff1d([bus for bus, degree in graph.degree if degree == 1], [*substations, *feeder.device_bus])
    if not len(ends := ends[feeder.min_vm_pu[ends.astype(int)] > 0].astype(int)):
        return []
    terms, read_devices = feeder.demand_terms(), feeder.device_bus
    if feeder.is_unbalanced:  # of many inverters, only one of each group is read
        read_devices = read_devices[:: max(math.ceil(len(read_devices) / MOST_SINGLE_DEVICES), 1)]
    size_mw = np.bincount(terms.position, terms.p_mw.abs(), feeder.n_buses)
    # A row for each load: how far it moves the voltages.
    loads = np.flatnonzero(size_mw)
    loads = loads[:: 1 + len(loads) * len(ends) // _MOST_SENSITIVITIES]
    moved = size_mw[loads, None] * idle_sensitivities(feeder, np.append(ends, read_devices), loads).T
    at_ends, known = np.split(moved, [len(ends)], axis=1)
    order = qr(at_ends - known @ np.linalg.lstsq(known, at_ends)[0], mode="r", pivoting=True)[1]
    return sorted(
        feeder.bus_names.index[
            ends[
                order[
                    : np.clip(
                        (len(feeder.limited) if feeder.is_unbalanced else feeder.n_buses) // _BUSES_AN_END,
                        2,
                        _MOST_ENDS,
                    )
                ]
            ]
        ].tolist()
    )
