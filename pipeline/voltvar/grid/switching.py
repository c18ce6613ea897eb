"""What a plant may report of its switches and devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.runtime.types import Array


class PlantStatus(NamedTuple):
    """What a report means for a controller."""

    is_out: Array  # for each device
    is_switched: bool  # whether a line or a switch is not as in the model


@dataclass(frozen=True)
class PlantReport:
    """What is not named is as in the model.

    `lines` says by index whether a line is in service, and `switches` whether a switch is closed. Each of `new_lines`
    has its two buses, and its r and x in ohm. `devices_out` has the positions of devices that take no set point.
    """

    lines: Mapping[int, bool] = field(default_factory=dict)
    switches: Mapping[int, bool] = field(default_factory=dict)
    new_lines: Sequence[tuple[int, int, float, float]] = ()
    devices_out: Sequence[int] = ()

    def status(self, n_devices: int, open_branches: Mapping[str, Sequence[int]]) -> PlantStatus:
        """Compare the report with the model, whose open lines and switches `open_branches` lists by table."""
        if unknown := [device for device in self.devices_out if device not in range(n_devices)]:
            raise InputError(
                f"The plant reports device {unknown[0]!r} as out. Count the devices from 0 to {n_devices - 1}."
            )
        reported = {"line": self.lines, "switch": self.switches}
        differs = any(
            bool(closed) == (index in open_branches[table])
            for table, states in reported.items()
            for index, closed in states.items()
        )
        return PlantStatus(
            is_out=np.isin(range(n_devices), self.devices_out), is_switched=differs or len(self.new_lines) > 0
        )

    def flags(self, n_devices: int, open_branches: Mapping[str, Sequence[int]]) -> Array:
        """The `status` as an export takes it: a 1 for each device that is out, and last one if the grid is switched."""
        status = self.status(n_devices, open_branches)
        return np.append(status.is_out, status.is_switched).astype(float)
