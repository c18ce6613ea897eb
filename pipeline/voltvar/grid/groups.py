"""Inverters that are commanded in groups.

A feeder with groups has one device for each. That device stands at the row of one member, the *representative*, whose
voltage is the device's own. Three tables of the net say the rest:

- `group_members` has a row for each inverter of the whole circuit, with its `device` and its `share` of the command.
- `device_spread` has the `share` of each `device`'s reactive power that enters at each `row`.
- `device_generation` has the active power `p_mw` that each `device`'s members make under each `profile`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from voltvar.runtime.types import Array, Net


@dataclass(frozen=True, eq=False)
class Groups:
    """An entry for each inverter. On a feeder without groups, each is a device of its own."""

    device: Array
    share: Array  # of its device's command

    @classmethod
    def single(cls, n_devices: int) -> Self:
        return cls(np.arange(n_devices), np.ones(n_devices))

    @classmethod
    def of(cls, net: Net, n_devices: int) -> Self:
        if not has_groups(net):
            return cls.single(n_devices)
        return cls(net.group_members.device.to_numpy(int), net.group_members.share.to_numpy(float))

    def members(self, device: int) -> Array:
        return np.flatnonzero(self.device == device)

    def shared(self, setpoint_mvar: Array) -> Array:
        """What each inverter is told, from set points whose last axis has the devices."""
        return np.asarray(setpoint_mvar)[..., self.device] * self.share

    def totals(self, values: Array) -> Array:
        """The sum for each device, from values whose last axis has the inverters."""
        if not len(self.device):
            return values
        return np.add.reduceat(values[..., self._by_device], self._first_members, axis=-1)

    @cached_property
    def _by_device(self) -> Array:
        return np.argsort(self.device, kind="stable")

    @cached_property
    def _first_members(self) -> Array:
        return np.unique(self.device[self._by_device], return_index=True)[1]


def has_groups(net: Net) -> bool:
    return "group_members" in net


def spread_of(net: Net) -> Array | None:
    """Devices × rows: where each device's reactive power enters. Without groups, all of it does at the device's row."""
    if not has_groups(net):
        return None
    table, spread = net.device_spread, np.zeros((len(net.sgen), len(net.bus)))
    np.add.at(spread, (table.device, table.row), table.share)
    return spread
