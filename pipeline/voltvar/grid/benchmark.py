"""The benchmark feeders as pandapower nets."""

import json
from collections.abc import Sequence
from importlib.resources import files

import numpy as np
import pandapower as pp

from voltvar.config import Device, GridParams
from voltvar.errors import InputError
from voltvar.grid.capability import capability_columns
from voltvar.grid.net_json import empty_net
from voltvar.runtime.types import Net

# The buses of the inverters, and of the static var compensators.
_DEVICE_BUSES = {
    "case33bw": ((17, 21, 24), (32,)),
    "case69": ((5, 22, 44, 63), (13,)),
    "case118zh": ((33, 50, 53, 68, 74, 97, 107, 111), (44, 104)),
}
END_METERS = {"case33bw": (11, 29), "case69": (26, 49, 60, 64), "case118zh": (26, 42, 46, 61, 76, 84, 94, 110, 117)}


def benchmark_net(name: str, params: GridParams | None = None) -> Net:
    """A benchmark feeder at nominal load, with its devices idle.

    Each bus has one load, in bus order. Each device is a controllable `sgen`, whose column
    `peak_p_mw` is the size of its PV plant.
    """
    if name not in _DEVICE_BUSES:
        raise InputError(f"There is no feeder {name!r}. Choose one of {', '.join(_DEVICE_BUSES)}.")
    params = params or GridParams()
    case = json.loads((files("voltvar.grid") / "data" / f"{name}.json").read_text())
    net = empty_net(name=name)
    buses = pp.create_buses(
        net, len(case["p_kw"]), case["vn_kv"], min_vm_pu=params.min_vm_pu, max_vm_pu=params.max_vm_pu
    )
    pp.create_ext_grid(net, 0, vm_pu=params.substation_vm_pu or 1.0)
    pp.create_loads(net, buses, np.array(case["p_kw"]) / 1e3, np.array(case["q_kvar"]) / 1e3)
    pp.create_lines_from_parameters(
        net,
        case["from_bus"],
        case["to_bus"],
        length_km=1.0,
        r_ohm_per_km=case["r_ohm"],
        x_ohm_per_km=case["x_ohm"],
        c_nf_per_km=0.0,
        max_i_ka=100.0,
        in_service=case["in_service"],
    )
    _add_devices(net, params.devices or _benchmark_devices(name))
    return net


def _benchmark_devices(name: str) -> list[Device]:
    inverters, compensators = _DEVICE_BUSES[name]
    return [Device(bus=bus, peak_p_mw=1.5, min_q_mvar=-2.0, max_q_mvar=2.0) for bus in inverters] + [
        Device(bus=bus, min_q_mvar=0.0, max_q_mvar=2.0) for bus in compensators
    ]


def _add_devices(net: Net, devices: Sequence[Device]) -> None:
    for position, device in enumerate(devices):
        if device.sgens:
            raise InputError(
                f"params.yaml: grid.devices[{position}] has `sgens`, but {net.name} has none. Remove them."
            )
        if device.bus not in net.bus.index or device.bus in net.ext_grid.bus.to_numpy():
            raise InputError(
                f"params.yaml: grid.devices[{position}].bus is {device.bus}. "
                f"Choose a bus of {net.name} behind the substation: 1 to {net.bus.index.max()}."
            )
        pp.create_sgen(
            net,
            device.bus,
            p_mw=0.0,
            name=device.name or f"{'inverter' if device.peak_p_mw else 'svc'}_{device.bus}",
            sn_mva=device.sn_mva or float(np.hypot(device.peak_p_mw, max(-device.min_q_mvar, device.max_q_mvar))),
            controllable=True,
            min_p_mw=0.0,
            max_p_mw=0.0,
            min_q_mvar=device.min_q_mvar,
            max_q_mvar=device.max_q_mvar,
            **capability_columns(device, device.peak_p_mw),
        )
    net.sgen["peak_p_mw"] = [device.peak_p_mw for device in devices]
