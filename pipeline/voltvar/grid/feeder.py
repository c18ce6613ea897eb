"""What a controller has to know of a net: its buses, limits and devices."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import unsupplied_buses

from voltvar.files.stored import reading, write_text
from voltvar.grid.net_json import net_from_json
from voltvar.runtime.types import Array, Net


@dataclass(frozen=True, eq=False)
class Feeder:
    """A pandapower net with its limits and devices as arrays.

    Per-bus arrays follow `net.bus`, and per-device arrays the controllable rows of `net.sgen`.
    `device_bus` holds positions in `net.bus`, not its index labels.
    """

    net: Net
    min_vm_pu: Array
    max_vm_pu: Array
    device_bus: Array
    min_q_mvar: Array
    max_q_mvar: Array

    @classmethod
    def from_net(cls, net: Net) -> Self:
        """Read the arrays off a net. A bus without limits gets 0.95 and 1.05 p.u."""
        limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
        dead = net.bus.index.isin(unsupplied_buses(net)) | ~net.bus.in_service.to_numpy(bool)
        devices = _device_rows(net).reindex(columns=["bus", "min_q_mvar", "max_q_mvar"])
        return cls(
            net=net,
            min_vm_pu=np.where(dead, 0.0, limits.min_vm_pu.fillna(0.95)),
            max_vm_pu=limits.max_vm_pu.fillna(1.05).to_numpy(),
            device_bus=net.bus.index.get_indexer(devices.bus),
            min_q_mvar=devices.min_q_mvar.to_numpy(float),
            max_q_mvar=devices.max_q_mvar.to_numpy(float),
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a net that `save` wrote."""
        with reading(path, "grid file"):
            return cls.from_net(net_from_json(path.read_text(encoding="utf-8"))[0])

    def save(self, path: Path) -> None:
        """Write the net as pandapower JSON."""
        write_text(path, pp.to_json(self.net))

    @property
    def n_buses(self) -> int:
        return len(self.min_vm_pu)

    @property
    def n_devices(self) -> int:
        return len(self.device_bus)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """The devices' rows of `net.sgen`."""
        return _device_rows(self.net)

    @cached_property
    def half_range_mvar(self) -> Array:
        return (self.max_q_mvar - self.min_q_mvar) / 2

    @cached_property
    def _device_incidence(self) -> Array:
        return (self.device_bus[:, None] == np.arange(self.n_buses)).astype(float)

    def identity(self) -> dict[str, Any]:
        """What a dataset or checkpoint must share with this feeder to be used on it."""
        return {
            "name": str(self.net.name),
            "buses": self.n_buses,
            "device_bus": self.device_bus.tolist(),
            "min_q_mvar": self.min_q_mvar.tolist(),
            "max_q_mvar": self.max_q_mvar.tolist(),
        }

    def at_buses(self, setpoint_mvar: Array) -> Array:
        """The devices' injections summed by bus."""
        return setpoint_mvar @ self._device_incidence

    def clip(self, setpoint_mvar: Array) -> Array:
        return np.minimum(np.maximum(setpoint_mvar, self.min_q_mvar), self.max_q_mvar)

    def to_unit(self, setpoint_mvar: Array) -> Array:
        """Set points as actions: −1 at a device's lower limit, and 1 at its upper one."""
        return (setpoint_mvar - self.min_q_mvar) / self.half_range_mvar - 1

    def from_unit(self, action: Array) -> Array:
        return self.min_q_mvar + (action + 1) * self.half_range_mvar

    def excursion_pu(self, vm_pu: Array) -> Array:
        """How far each bus lies outside its limits. NaN stays NaN."""
        return np.maximum(np.maximum(self.min_vm_pu - vm_pu, vm_pu - self.max_vm_pu), 0.0)

    def violation_pu(self, vm_pu: Array) -> Array:
        """The cost: the excursions summed over the buses."""
        return self.excursion_pu(vm_pu).sum(axis=-1)


def _device_rows(net: Net) -> pd.DataFrame:
    if "controllable" not in net.sgen:
        return net.sgen.iloc[:0]
    return net.sgen[net.sgen.controllable.eq(True).fillna(False).astype(bool)]
