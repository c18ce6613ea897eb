"""What a controller may move, and within what range."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from voltvar.grid.limits import Limits
from voltvar.runtime.types import Array, Net


def device_rows(net: Net) -> pd.DataFrame:
    """The rows of `net.sgen` that are controllable."""
    if "controllable" not in net.sgen:
        return net.sgen.iloc[:0]
    return net.sgen[net.sgen.controllable.eq(True).fillna(False).astype(bool)]


@dataclass(frozen=True, eq=False)
class DeviceSet:
    """An entry for each device. A `step` of 0 makes it continuous, and any other counts from `lowest`."""

    bus: Array  # as positions
    lowest: Array
    highest: Array
    step: Array
    n_buses: int

    @cached_property
    def half_range(self) -> Array:
        return (self.highest - self.lowest) / 2

    @cached_property
    def middle(self) -> Array:
        return self.lowest + self.half_range

    @cached_property
    def per_half_range(self) -> Array:
        """Finite for a device without a range, too."""
        return 1 / (self.half_range + 1e-9)

    @property
    def idle(self) -> Array:
        return self.clip(np.zeros(len(self.bus)))

    @cached_property
    def rated(self) -> Limits:
        """The widest range of each device, in MVAr. Actions are scaled to it."""
        return Limits(self.lowest, self.highest)

    @property
    def has_varying_range(self) -> bool:
        """Whether `range_at` depends on the active power."""
        return False

    def range_at(self, device_p_mw: Array) -> Limits:
        """What each device can give in MVAr while it makes this active power, which is all of its rated range."""
        return self.rated

    def clip(self, setpoint: Array) -> Array:
        """The nearest set points that the devices can take."""
        if len(stepped := self._stepped):
            setpoint, lowest, step = np.array(setpoint, float), self.lowest[stepped], self.step[stepped]
            setpoint[..., stepped] = lowest + step * np.round((setpoint[..., stepped] - lowest) / step)
        return np.minimum(np.maximum(setpoint, self.lowest), self.highest)

    def to_unit(self, setpoint: Array) -> Array:
        """Set points as actions: −1 at a device's lower limit, and 1 at its upper one."""
        return (setpoint - self.lowest) / self.half_range - 1

    def from_unit(self, action: Array) -> Array:
        return self.lowest + (action + 1) * self.half_range

    def at_buses(self, setpoint: Array) -> Array:
        """The devices' reactive injections in MVAr, summed by bus."""
        return np.asarray(setpoint).dot(self._incidence)

    @cached_property
    def _stepped(self) -> Array:
        return np.flatnonzero(self.step)

    @cached_property
    def _incidence(self) -> Array:
        return (self.bus[:, None] == np.arange(self.n_buses)).astype(float)
