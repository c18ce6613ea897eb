"""What a log shows of its inverters' capability."""

from collections.abc import Sequence

import numpy as np

from voltvar.config import Device
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.grids.capability import STATED
from voltvar.readers.logs.log import REMEDY, Log
from voltvar.runtime.types import Array

# A device has a night mode if, in so many of the steps in which it should sleep, it gives this share of a half range.
_AWAKE_STEPS, _AWAKE_SHARE = 0.05, 0.05
_RATING_QUANTILE, _METER_ERROR = 0.995, 0.02  # so that neither a spike nor noise raises a rating


def as_logged(devices: Sequence[Device], log: Log) -> tuple[list[Device], list[str]]:
    """A new study's devices, without the limits that its log disproves or cannot follow, and notes."""
    feeder = log.feeder
    capability = feeder.device_set.capability
    if capability is None:
        return list(devices), []
    p_mw, q_mvar = _columns(log, feeder.places.device_p_mw), _columns(log, feeder.places.setpoint_mvar)
    should_sleep = (abs(p_mw) < capability.no_vars_below_mw / 2) & np.isfinite(q_mvar)
    gives = abs(q_mvar) > _AWAKE_SHARE * feeder.half_range_mvar
    is_awake = (should_sleep & gives).sum(axis=0) > _AWAKE_STEPS * should_sleep.sum(axis=0)
    shown_mva = np.quantile(np.nan_to_num(np.hypot(p_mw, np.nan_to_num(q_mvar))), _RATING_QUANTILE, axis=0)
    is_larger = shown_mva > (1 + _METER_ERROR) * capability.rating_mva
    is_blind = _lacks_power(log)

    revised = []
    for number, device in enumerate(devices):
        changes: dict[str, object] = {}
        if is_blind[number]:
            changes |= dict.fromkeys(STATED)
        if is_awake[number]:
            changes |= {"night_mode": True, "no_vars_below_mw": None, "full_vars_from_mw": None}
        if is_larger[number]:
            changes["sn_mva"] = float(f"{shown_mva[number]:.6g}")
        revised.append(device.changed(changes))
    findings = (
        (is_awake, "The log shows reactive power without sun at {}, so they have a night mode."),
        (is_larger, "The log shows more apparent power than the rating of {}, so their `sn_mva` is the log's."),
        (is_blind, "Warning: the log has no active power of {}, so the study assumes their whole range at all times."),
    )
    return revised, [text.format(_names(log, chosen)) for chosen, text in findings if chosen.any()]


def require_device_power(log: Log) -> None:
    """Refuse a log from which the range of a device cannot be told."""
    if (is_blind := _lacks_power(log)).any():
        raise InputError(
            f"{log.source} has no active power of {_names(log, is_blind)}, whose reactive range depends on it. "
            f"{REMEDY} Or remove their `night_mode` and `priority` under `grid.devices`."
        )


def _lacks_power(log: Log) -> Array:
    """For each device, whether its range follows an active power that has no column."""
    capability = log.feeder.device_set.capability
    has_column = np.isin(log.feeder.places.device_p_mw, log.places)
    return ~has_column & (False if capability is None else capability.varies)


def _columns(log: Log, places: Array) -> Array:
    """The log's values at these places, with NaN where it has no column."""
    table = np.full((len(log.times), len(places)), np.nan)
    table[:, np.isin(places, log.places)] = log.table[:, np.isin(log.places, places)]
    return table


def _names(log: Log, chosen: Array) -> str:
    return listed(log.feeder.devices.name[chosen].tolist())
