"""What a plant may report of its switches and devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from voltvar.errors import InputError
from voltvar.runtime.types import Array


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

    def flags(self, n_devices: int, open_branches: Mapping[str, Sequence[int]]) -> Array:
        """A 1 for each device that is out, and last one if a line or a switch is not as in the model."""
        if unknown := [device for device in self.devices_out if device not in range(n_devices)]:
            raise InputError(
                f"The plant reports device {unknown[0]!r} as out. Count the devices from 0 to {n_devices - 1}."
            )
        reported = {"line": self.lines, "switch": self.switches}
        switched = any(
            bool(closed) == (index in open_branches[name])
            for name in reported
            for index, closed in reported[name].items()
        )
        return 1.0 * np.append(np.isin(range(n_devices), self.devices_out), switched or len(self.new_lines) > 0)
