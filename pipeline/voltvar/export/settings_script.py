"""Fitted settings as OpenDSS commands, to be redirected after the user's script.

Each control is made anew and the old one is disabled, so that no mode of the old one lingers.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from voltvar.export.settings_table import Retuning
from voltvar.grid.installed import MARK, Curve, Installed, Inverter, Relay
from voltvar.opendss.syntax import command
from voltvar.runtime.types import Array

_Properties = Mapping[str, str | float]
_FAR_PU = (0.0, 2.0)  # an XYCurve goes on straight beyond its ends, so it gets flat ones out to here

# With a loop gain below 1, steps of two thirds of the way leave at most a third of the error each.
_CONVERGENCE = {"deltaq_factor": 0.65, "voltagechangetolerance": 1e-5, "varchangetolerance": 1e-3}


def settings_script(retuning: Retuning) -> str:
    installed = retuning.installed
    lines = [f'! "{MARK}": redirect this file after your own script.']
    lines += _released(installed, {installed.inverters[device].element for device in retuning.curves})
    for device in retuning.curves:
        lines += ["", *_inverter(retuning, device)]
    for relay, values in retuning.relays:
        lines += ["", *(command("disable", [("", control.name)]) for control in relay.controls)]
        lines += _regulator(installed, relay, values) if relay.is_tap else _bank(installed, relay, values)
    return "\n".join([*lines, "", "set controlmode=static maxcontroliter=1000", ""])


def _edit(element: str, properties: _Properties, verb: str = "edit") -> str:
    words = [(name, value if isinstance(value, str) else f"{value:.8g}") for name, value in properties.items()]
    return command(verb, [("", element), *words])


def _own_name(element: str) -> str:
    return element.partition(".")[2]


def _unused(installed: Installed, kind: str, serving: str) -> str:
    """The name of a new element of a class. The script may hold an earlier file of settings."""
    name = f"{kind}.voltvar_{serving.replace('.', '_')}"
    while name in installed.element_names:
        name += "_"
    return name


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value + 0.0:.8g}" for value in values)


def _released(installed: Installed, retuned: set[str]) -> Iterator[str]:
    """The script's controls let go of the inverters that get a curve, and keep their others."""
    for control in installed.inverter_controls:
        others = [name for name in control.inverters if name not in retuned]
        if not others:
            yield command("disable", [("", control.name)])
        elif others != control.inverters:
            yield _edit(control.name, {"derlist": " ".join(others)})


def _inverter(retuning: Retuning, device: int) -> Iterator[str]:
    installed, feeder = retuning.installed, retuning.feeder
    inverter = installed.inverters[device]
    element = inverter.element if inverter.limits else _unused(installed, "pvsystem", inverter.element)
    injection_kvar, absorption_kvar = 1e3 * max(feeder.max_q_mvar[device], 0), 1e3 * max(-feeder.min_q_mvar[device], 0)
    assumed: dict[str, str | float] = {"kvarmax": injection_kvar, "kvarmaxabs": absorption_kvar}

    if limits := inverter.limits:
        if min(limits.max_injection_mvar, limits.max_absorption_mvar) < limits.rating_mva:
            injection_kvar, absorption_kvar = 1e3 * limits.max_injection_mvar, 1e3 * limits.max_absorption_mvar
            assumed = {}
        if limits.night_mode and not (limits.states_night_mode or limits.no_vars_below_mw or limits.full_vars_from_mw):
            assumed |= _night_limits(retuning, device)
        if assumed:
            yield "! The study assumes this capability, of which your script says nothing."
            yield _edit(element, assumed)
    else:
        yield from _stand_in(retuning, device, element, assumed)

    curve_name = _unused(installed, "xycurve", inverter.element)
    vm_pu, share = _in_shares(retuning.curves[device], injection_kvar, absorption_kvar)
    yield _edit(curve_name, {"npts": len(vm_pu), "xarray": _numbers(vm_pu), "yarray": _numbers(share)}, "new")
    control = {"derlist": element, "mode": "voltvar", "vvc_curve1": _own_name(curve_name)}
    control |= {"voltage_curvex_ref": "rated", "refreactivepower": "varmax"}
    yield _edit(
        _unused(installed, "invcontrol", inverter.element), {**control, **_sensor(inverter), **_CONVERGENCE}, "new"
    )


def _sensor(inverter: Inverter) -> dict[str, str]:
    """Left to itself, an `InvControl` measures to earth, even for an inverter between two phases."""
    if not inverter.sensed_between:
        return {}
    bases_v = [inverter.sensed_base_v] * len(inverter.sensed_between)
    return {"monbus": " ".join(inverter.sensed_between), "monbusesvbase": _numbers(bases_v)}


def _night_limits(retuning: Retuning, device: int) -> dict[str, float]:
    capability = retuning.feeder.device_set.capability
    if capability is None or not capability.sleeps[device]:
        return {}
    percent_per_mw = 100 / (retuning.installed.inverters[device].stated_peak_mw or capability.peak_p_mw[device])
    return {
        "%pminnovars": percent_per_mw * capability.no_vars_below_mw[device],
        "%pminkvarmax": percent_per_mw * capability.full_vars_from_mw[device],
    }


def _stand_in(retuning: Retuning, device: int, element: str, range_kvar: _Properties) -> Iterator[str]:
    """A `PVSystem` for a device that an `InvControl` cannot move, or that the script lacks."""
    feeder, inverter = retuning.feeder, retuning.installed.inverters[device]
    peak_kw, rating_kva = 1e3 * feeder.devices.peak_p_mw.iloc[device], 1e3 * inverter.rating_mva
    own: dict[str, str | float] = {**inverter.connection, "kva": rating_kva, "irradiance": 0, "%cutin": 0, "%cutout": 0}
    if inverter.element in retuning.installed.element_names:
        yield "! A Generator follows no InvControl. It keeps its active power, and a PVSystem gives its vars."
        yield _edit(inverter.element, {"model": 1, "kvar": 0})
    elif peak_kw > 0:
        yield "! Your script lacks this plant. Set its irradiance."
        own |= {"pmpp": peak_kw, **_night_limits(retuning, device)}
        if capability := feeder.device_set.capability:
            priority = capability.priority[device]
            own |= {"wattpriority": str(priority == "watt"), "pfpriority": str(priority == "power_factor")}
    else:
        yield "! Your script lacks this var compensator. A PVSystem without sun stands in."
    yield _edit(element, {**own, **range_kvar}, "new")


def _in_shares(curve: Curve, injection_kvar: float, absorption_kvar: float) -> tuple[Array, Array]:
    """With Q as a share of the limit in its own direction. The two may differ, so Q = 0 gets a point of its own."""
    vm_pu = np.union1d(curve.vm_pu, _FAR_PU)
    if curve.q_mvar[0] > 0 > curve.q_mvar[-1]:
        vm_pu = np.union1d(vm_pu, np.round(np.interp(0.0, -curve.q_mvar, curve.vm_pu), 7))
    q_kvar = np.round(1e3 * np.interp(vm_pu, *curve), 6)
    limit_kvar = np.where(q_kvar > 0, injection_kvar, absorption_kvar)
    return vm_pu, np.divide(q_kvar, limit_kvar, out=np.zeros(len(vm_pu)), where=limit_kvar > 0)


def _regulator(installed: Installed, relay: Relay, values: Mapping[str, float]) -> Iterator[str]:
    settings = {"vreg": values["setpoint_v"], "band": values["bandwidth_v"], "r": values["r_v"], "x": values["x_v"]}
    settings |= {"ptratio": values["pt_ratio"], "ptphase": values["pt_phase"], "ctprim": values["ct_primary_a"]}
    settings |= {"delay": values["delay_s"], "maxtapchange": 1}
    last_controls = {control.properties["transformer"]: control for control in relay.controls}
    for name, old in last_controls.items():
        place = {key: old.properties[key] for key in ("transformer", "winding", "tapwinding")}
        yield _edit(_unused(installed, "regcontrol", name), {**place, **settings}, "new")


def _bank(installed: Installed, relay: Relay, values: Mapping[str, float]) -> Iterator[str]:
    (bank,) = relay.elements
    place = {"capacitor": _own_name(bank), "element": bank, "terminal": "1", "type": "voltage", "ptphase": "avg"}
    settings = {"ptratio": values["pt_ratio"], "onsetting": values["on_v"], "offsetting": values["off_v"]}
    settings |= {"delay": values["delay_s"], "delayoff": values["delay_s"], "deadtime": 0}
    yield _edit(_unused(installed, "capcontrol", _own_name(bank)), {**place, **settings}, "new")
    yield "! A new CapControl may open its bank. This puts it back as your script leaves it."
    yield relay.start_command
    yield command("close", [("", bank), ("", "1")])
