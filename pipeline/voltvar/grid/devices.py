"""What a controller may move, and within what range."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from voltvar.grid.capability import Capability
from voltvar.grid.limits import Limits
from voltvar.runtime.types import Array, Net

_MOST_DENSE_ENTRIES = 100_000  # devices × buses. With more, a sparse product is quicker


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
    capability: Capability | None = None  # without one, each device has its rated range at all times
    spread: Array | None = None  # devices × buses: where the power of groups of inverters enters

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
        return self.capability is not None

    def range_at(self, device_p_mw: Array | None) -> Limits:
        """What each device can give in MVAr while it makes this active power, and gives up none of it.

        Where the power is not known, it is what the device can give at any power. The power may have rows.
        """
        if self.capability is None:
            return self.rated
        p_mw = self._or_unknown(device_p_mw)
        spare_mvar = self.capability.spare_mvar(p_mw)
        return Limits(*(self._at_most(end, spare_mvar) for end in self.capability.ramped(self.rated, p_mw)))

    def reach_at(self, device_p_mw: Array | None) -> Limits:
        """As `range_at`, but with what a device gains by curtailing its active power, if its priority lets it."""
        if self.capability is None:
            return self.rated
        p_mw = self._or_unknown(device_p_mw)
        ends_mvar = self.capability.ramped(self.rated, p_mw)
        return Limits(*(self._at_most(end, self.capability.most_mvar(end, p_mw)) for end in ends_mvar))

    def executed(self, setpoint: Array, device_p_mw: Array | None) -> Array:
        """What the devices give when they are told these set points at this active power."""
        possible = self.clip(setpoint)
        return self.reach_at(device_p_mw).clip(possible) if self.has_varying_range else possible

    def curtailed_mw(self, setpoint: Array, device_p_mw: Array | None) -> Array:
        """The active power that each device gives up when it is told these set points."""
        p_mw = self._or_unknown(device_p_mw)
        if self.capability is None or (np.abs(setpoint) <= self.capability.spare_mvar(p_mw)).all():
            return np.zeros(np.broadcast(setpoint, p_mw).shape)
        return self.capability.curtailed_mw(self.executed(setpoint, p_mw), p_mw)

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
        if len(self.bus) * self.n_buses <= _MOST_DENSE_ENTRIES:
            return np.asarray(setpoint).dot(self._incidence)
        by_row = np.reshape(setpoint, (-1, len(self.bus))) @ self._sparse_incidence
        return np.ascontiguousarray(by_row).reshape(*np.shape(setpoint)[:-1], self.n_buses)

    def _or_unknown(self, device_p_mw: Array | None) -> Array:
        return np.full(len(self.bus), np.nan) if device_p_mw is None else device_p_mw

    def _at_most(self, end_mvar: Array, size_mvar: Array) -> Array:
        """An end of a range, cut down to a size. It stays within the rated range, even if that does not hold 0."""
        return self.rated.clip(end_mvar.clip(-size_mvar, size_mvar))

    @cached_property
    def _stepped(self) -> Array:
        return np.flatnonzero(self.step)

    @cached_property
    def _incidence(self) -> Array:
        return self._sparse_incidence.toarray()

    @cached_property
    def _sparse_incidence(self) -> sparse.csr_array:
        if self.spread is not None:
            return sparse.csr_array(self.spread)
        return sparse.eye_array(self.n_buses, format="csr")[self.bus]
