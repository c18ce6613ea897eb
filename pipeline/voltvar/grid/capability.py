"""The reactive power that inverters can give, as it follows their active power.

The terms are those of IEEE 1547-2018, clause 5.2. `ramped` and `spare_mvar` are on the controller's path, so they
keep to what an export can run.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from voltvar.config.inputs import Device
from voltvar.grid.limits import Limits
from voltvar.runtime.types import Array

# Of the rated active power. IEEE 1547 asks for no reactive power below the first, and for all of it from the second.
NO_VARS_BELOW_SHARE = 0.05
FULL_VARS_FROM_SHARE = 0.2

PRIORITIES = ("var", "watt", "power_factor")
_PREFIX = "capability_"  # of the columns of `net.sgen`, each of which holds a field of `Capability`
_DIGITS = 8  # decimals that survive a stored net
_TINY_MW = 1e-12


def capability_columns(device: Device, peak_p_mw: float) -> dict[str, float | str]:
    """What a device's row of `net.sgen` holds of its capability, given the size of its plant.

    One that has its whole range at all times has no such columns. That is so for a var compensator, which has no plant.
    """
    fields: dict[str, float | str] = {}
    rating_mva = device.sn_mva or float(np.hypot(peak_p_mw, max(-device.min_q_mvar, device.max_q_mvar)))
    rated_mw = min(peak_p_mw, rating_mva)
    if device.priority:
        fields |= {"priority": device.priority, "rating_mva": rating_mva}
    if device.night_mode is False:
        fields["no_vars_below_mw"] = _stated_or(device.no_vars_below_mw, NO_VARS_BELOW_SHARE * rated_mw)
        fields["full_vars_from_mw"] = _stated_or(device.full_vars_from_mw, FULL_VARS_FROM_SHARE * rated_mw)
    if not fields or not peak_p_mw:
        return {}
    return {_PREFIX + name: value for name, value in (fields | {"peak_p_mw": peak_p_mw}).items()}


def without_limits(sgen: pd.DataFrame, *fields: str) -> pd.DataFrame:
    """A copy of `net.sgen` in which no device is limited by these fields of `Capability`."""
    return sgen.drop(columns=[_PREFIX + name for name in fields], errors="ignore")


def _stated_or(stated_mw: float | None, default_mw: float) -> float:
    return round(default_mw, _DIGITS) if stated_mw is None else stated_mw


class Capability(NamedTuple):
    """An entry for each device. An active power that is not finite counts as the least favourable one."""

    peak_p_mw: Array
    rating_mva: Array  # infinite where the apparent power sets no limit
    priority: Array  # what a device keeps at its rating: "watt", "var" or "power_factor", and "" without a rating
    no_vars_below_mw: Array
    full_vars_from_mw: Array

    @classmethod
    def of(cls, devices: pd.DataFrame) -> Self | None:
        """From the devices' rows of `net.sgen`. It is `None` if each has its whole range at all times."""
        table = devices.reindex(columns=[_PREFIX + name for name in cls._fields]).set_axis(cls._fields, axis=1)
        numbers = table.drop(columns="priority").astype(float).fillna({"rating_mva": np.inf}).fillna(0.0)
        priority = np.array([each if each in PRIORITIES else "" for each in table.priority.astype(str)], str)
        capability = cls(priority=priority, **{str(name): column.to_numpy() for name, column in numbers.items()})
        return capability if capability.varies.any() else None

    @property
    def sleeps(self) -> Array:
        """Whether each device lacks a night mode."""
        return (self.no_vars_below_mw > 0) | (self.full_vars_from_mw > 0)

    @property
    def varies(self) -> Array:
        """Whether each device's range depends on its active power."""
        return self.sleeps | np.isfinite(self.rating_mva)

    def identity(self) -> list[dict[str, float | str]]:
        """For each device, the limits that it has."""
        table = pd.DataFrame(self._asdict()).drop(columns="peak_p_mw").round(_DIGITS)
        return [
            {str(name): value for name, value in row.items() if value and value != np.inf}
            for row in table.to_dict("records")
        ]

    def ramped(self, rated_mvar: Limits, p_mw: Array) -> Limits:
        """What little sun leaves of the rated range: nothing at first, and then a share in proportion to the power."""
        output_mw = np.where(np.isfinite(p_mw), abs(p_mw), 0.0)
        ramp = np.minimum(output_mw / np.maximum(self.full_vars_from_mw, _TINY_MW), 1.0)
        share = np.maximum(ramp, 1.0 * (self.full_vars_from_mw == 0))
        share = np.where(output_mw < self.no_vars_below_mw, 0.0, share)
        return Limits(share * rated_mvar.lowest, share * rated_mvar.highest)

    def spare_mvar(self, p_mw: Array) -> Array:
        """The reactive power that the rating leaves beside all of the active power: P² + Q² ≤ S²."""
        output_mw = self._most_mw(p_mw)
        return np.sqrt(np.maximum(self.rating_mva**2 - output_mw * output_mw, 0.0))

    def most_mvar(self, asked_mvar: Array, p_mw: Array) -> Array:
        """The cap on Q for a device that is asked for so much, and gives up active power if its priority allows."""
        apparent_mva = np.maximum(np.hypot(self._most_mw(p_mw), asked_mvar), _TINY_MW)
        at_power_factor_mvar = abs(asked_mvar) * np.minimum(self.rating_mva / apparent_mva, 1.0)
        curtailing_mvar = np.where(self.priority == "power_factor", at_power_factor_mvar, self.rating_mva)
        return np.where(self.priority == "watt", self.spare_mvar(p_mw), curtailing_mvar)

    def curtailed_mw(self, given_mvar: Array, p_mw: Array) -> Array:
        """The active power that each device gives up for the reactive power that it gives.

        What a plant makes beyond its inverter's rating is not lost to reactive power, and does not count.
        """
        output_mw = np.minimum(np.where(np.isfinite(p_mw), np.maximum(p_mw, 0.0), 0.0), self.rating_mva)
        room_mw = np.sqrt(np.maximum(self.rating_mva**2 - given_mvar**2, 0.0))
        return np.where(abs(given_mvar) > self.spare_mvar(p_mw), np.maximum(output_mw - room_mw, 0.0), 0.0)

    def _most_mw(self, p_mw: Array) -> Array:
        return np.where(np.isfinite(p_mw), abs(p_mw), self.peak_p_mw)
