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

_PRIORITY = "capability_priority"
_NO_VARS_BELOW = "capability_no_vars_below_mw"
_FULL_VARS_FROM = "capability_full_vars_from_mw"
_TINY_MW = 1e-12


def capability_columns(device: Device, peak_p_mw: float) -> dict[str, float | str]:
    """What a device's row of `net.sgen` holds of its capability. One that has its whole range at all times has none.

    That is so for a var compensator, which is a device without a plant.
    """
    if not peak_p_mw:
        return {}
    rated_mw = min(abs(peak_p_mw), device.sn_mva or np.inf)
    sleeps = device.night_mode is False
    columns = {
        _PRIORITY: device.priority,
        _NO_VARS_BELOW: _stated_or(device.no_vars_below_mw, sleeps * NO_VARS_BELOW_SHARE * rated_mw),
        _FULL_VARS_FROM: _stated_or(device.full_vars_from_mw, sleeps * FULL_VARS_FROM_SHARE * rated_mw),
    }
    return {name: value for name, value in columns.items() if value}


def _stated_or(stated_mw: float | None, default_mw: float) -> float:
    return default_mw if stated_mw is None else stated_mw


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
        numbers = devices.reindex(columns=["peak_p_mw", "sn_mva", _NO_VARS_BELOW, _FULL_VARS_FROM]).astype(float)
        numbers = numbers.fillna({"sn_mva": np.inf}).fillna(0.0)
        stated = devices.reindex(columns=[_PRIORITY])[_PRIORITY]
        priority = np.array([each if isinstance(each, str) else "" for each in stated], str)
        capability = cls(
            peak_p_mw=numbers.peak_p_mw.abs().to_numpy(),
            rating_mva=np.where(priority == "", np.inf, numbers.sn_mva),
            priority=priority,
            no_vars_below_mw=numbers[_NO_VARS_BELOW].to_numpy(),
            full_vars_from_mw=numbers[_FULL_VARS_FROM].to_numpy(),
        )
        return capability if capability.varies.any() else None

    @property
    def sleeps(self) -> Array:
        """Whether each device lacks a night mode."""
        return (self.no_vars_below_mw > 0) | (self.full_vars_from_mw > 0)

    @property
    def varies(self) -> Array:
        """Whether each device's range depends on its active power."""
        return self.sleeps | np.isfinite(self.rating_mva)

    def with_night_mode(self) -> Self:
        return self._replace(no_vars_below_mw=0 * self.no_vars_below_mw, full_vars_from_mw=0 * self.full_vars_from_mw)

    def without_rating(self) -> Self:
        return self._replace(rating_mva=np.full_like(self.rating_mva, np.inf), priority=np.full_like(self.priority, ""))

    def identity(self) -> list[dict[str, float | str]]:
        """For each device, the limits that it has. The digits are those that survive a stored net."""
        table = pd.DataFrame(self._asdict()).drop(columns="peak_p_mw").round(8)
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
        """The same for a device that is asked for so much, and gives up active power if its priority allows."""
        apparent_mva = np.maximum(np.hypot(self._most_mw(p_mw), asked_mvar), _TINY_MW)
        at_power_factor_mvar = abs(asked_mvar) * np.minimum(self.rating_mva / apparent_mva, 1.0)
        return np.select(
            [self.priority == "watt", self.priority == "power_factor"],
            [self.spare_mvar(p_mw), at_power_factor_mvar],
            self.rating_mva,
        )

    def curtailed_mw(self, given_mvar: Array, p_mw: Array) -> Array:
        """The active power that each device gives up for the reactive power that it gives.

        What a plant makes beyond its inverter's rating is not lost to reactive power, and does not count.
        """
        output_mw = np.minimum(np.where(np.isfinite(p_mw), np.maximum(p_mw, 0.0), 0.0), self.rating_mva)
        room_mw = np.sqrt(np.maximum(self.rating_mva**2 - given_mvar**2, 0.0))
        return np.where(abs(given_mvar) > self.spare_mvar(p_mw), np.maximum(output_mw - room_mw, 0.0), 0.0)

    def _most_mw(self, p_mw: Array) -> Array:
        return np.where(np.isfinite(p_mw), abs(p_mw), self.peak_p_mw)
