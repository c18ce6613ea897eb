"""A balanced feeder as a pandapower net whose own controllers follow given settings."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import pandapower as pp
from pandapower import control

from voltvar.grid.feeder import Feeder
from voltvar.grid.installed import MARK, Band, Curve
from voltvar.grid.net_json import net_to_json
from voltvar.grid.sensors import BusSensors
from voltvar.runtime.types import Array, Net

_AT_REST = 1e-3  # of a device's half range
_RANGE_POINTS = 101
_FAR_LOADING = 10.0  # a characteristic is flat beyond its ends, so that of a compensation ends at so many ratings


def controlled_net(feeder: Feeder, curves: Mapping[int, Curve], bands: Sequence[Band]) -> str:
    """As JSON. `curves` go by the device's position.

    pandapower runs each level of controllers until it is at rest, and never returns to it. So the inverters have
    level 0, each delay has a further level, and a controller takes part in its own level and all later ones.
    """
    net = copy.deepcopy(feeder.net)
    for table in ("demand", "meters", "steppers", "goal", "controller_settings"):
        net.pop(table, None)
    net[MARK] = "Run it with pandapower.runpp(net, run_control=True)."
    delays_s = sorted({band.delay_s for band in bands})
    levels = list(range(len(delays_s) + 1))

    for device, curve in curves.items():
        sgen, tolerance_mvar = int(feeder.devices.index[device]), _AT_REST * feeder.half_range_mvar[device]
        reading = {
            "input_element": "res_bus",
            "input_variable": "vm_pu",
            "input_element_index": int(net.sgen.bus[sgen]),
        }
        index = _characteristic(net, curve.vm_pu, curve.q_mvar)
        control.CharacteristicControl(
            net, "sgen", "q_mvar", sgen, **reading, characteristic_index=index, tol=tolerance_mvar, level=levels
        )
        if (capability := feeder.device_set.capability) and capability.varies[device]:
            _limit_by_active_power(net, feeder, device)
    for stepper, band in enumerate(bands):
        add = _add_tap_control if feeder.steppers.is_tap[stepper] else _add_bank_control
        add(net, feeder, stepper, band, levels[1 + delays_s.index(band.delay_s) :])
    return net_to_json(net)


def _characteristic(net: Net, x_values: Array, y_values: Array) -> int:
    return int(control.Characteristic(net, x_values.tolist(), y_values.tolist()).index)


def _limit_by_active_power(net: Net, feeder: Feeder, device: int) -> None:
    """The limits of the `sgen` follow its `p_mw`, and the power flow cuts its `q_mvar` to them."""
    capability, sgen = feeder.device_set.capability, int(feeder.devices.index[device])
    assert capability is not None
    wakes_mw = capability.no_vars_below_mw[device]
    corners_mw = [wakes_mw * (1 - 1e-6), wakes_mw, capability.full_vars_from_mw[device]]
    p_mw = np.union1d(np.linspace(0, capability.peak_p_mw[device], _RANGE_POINTS), corners_mw)
    reach_mvar = feeder.device_set.reach_at(np.outer(p_mw, np.ones(feeder.n_devices)))
    for column, end_mvar in zip(("min_q_mvar", "max_q_mvar"), reach_mvar, strict=True):
        index = _characteristic(net, p_mw, end_mvar[:, device])
        control.CharacteristicControl(net, "sgen", column, sgen, "sgen", "p_mw", sgen, index, tol=1e-9)
    if not net.user_pf_options.get("enforce_q_lims"):
        net.gen[["min_q_mvar", "max_q_mvar"]] = np.nan  # or the option would limit those too
        pp.set_user_pf_options(net, enforce_q_lims=True)


def _add_tap_control(net: Net, feeder: Feeder, stepper: int, band: Band, levels: list[int]) -> None:
    """Transformers in parallel all go by the power of the first, so that they move together."""
    members = feeder.steppers.members[feeder.steppers.members.stepper == stepper]
    is_compensated = band.r_pu and BusSensors.of(feeder).active_by_bus[:, stepper].any()
    first = int(members.element.iloc[0])
    for member in members.itertuples():
        table, element = net[member.table], int(member.element)
        ends = sorted(member.offset + member.sign * end for end in (member.lowest, member.highest))
        table.loc[element, ["tap_min", "tap_max"]] = ends
        row = table.loc[element]
        side = next((side for side in ("mv", "hv") if row.get(f"{side}_bus") == member.bus), "lv")
        beyond_step_pu = band.bandwidth_pu / 2 - abs(row.tap_step_percent) / 200  # pandapower adds half a step
        tap_control = control.DiscreteTapControl.from_tap_step_percent(
            net, element, band.setpoint_pu, side, member.table, tol=beyond_step_pu, level=levels, order=2
        )
        if is_compensated:
            loading = np.array([-_FAR_LOADING, _FAR_LOADING])
            rating_mva = net.trafo.sn_mva[first] * net.trafo.parallel[first]
            index = _characteristic(net, loading * rating_mva, band.setpoint_pu + band.r_pu * loading)
            compensation = control.VmSetTapControl(net, int(tap_control.index), index, level=levels, order=1)
            compensation.input_element_index = first


def _add_bank_control(net: Net, feeder: Feeder, stepper: int, band: Band, levels: list[int]) -> None:
    (member,) = feeder.steppers.members[feeder.steppers.members.stepper == stepper].itertuples()
    bank_control = control.DiscreteShuntController(
        net, int(member.element), band.setpoint_pu, int(member.bus), tol=band.bandwidth_pu / 2, level=levels, order=2
    )
    bank_control.step_min, bank_control.step_max = int(member.lowest), int(member.highest)
