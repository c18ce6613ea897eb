"""What a plant may report of its switches and devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.runtime.types import Array

Label = int | str  # of a bus, a line or a switch: its index in a pandapower net, or its name in an OpenDSS circuit
NewLine = tuple[Label, Label, float, float]


def branch_key(label: Label) -> Label:
    """OpenDSS ignores letter case, and a line's name may come with its class."""
    return label.strip().lower().removeprefix("line.") if isinstance(label, str) else label


class PlantStatus(NamedTuple):
    """What a report means for a controller."""

    is_out: Array  # for each device
    is_switched: bool  # whether a line or a switch is not as in the model


@dataclass(frozen=True)
class PlantReport:
    """What is not named is as in the model.

    `lines` says by index whether a line is in service, and `switches` whether a switch is closed. Each of `new_lines`
    has its two buses, and its r and x in ohm. `devices_out` has the positions of devices that take no set point.
    In an OpenDSS circuit, lines, switches and buses go by the script's names.
    """

    lines: Mapping[Any, bool] = field(default_factory=dict)
    switches: Mapping[Any, bool] = field(default_factory=dict)
    new_lines: Sequence[NewLine] = ()
    devices_out: Sequence[int] = ()

    def status(self, n_devices: int, open_branches: Mapping[str, Sequence[Label]]) -> PlantStatus:
        """Compare the report with the model, whose open lines and switches `open_branches` lists by table."""
        if unknown := [device for device in self.devices_out if device not in range(n_devices)]:
            raise InputError(
                f"The plant reports device {unknown[0]!r} as out. Count the devices from 0 to {n_devices - 1}."
            )
        reported = {"line": self.lines, "switch": self.switches}
        differs = any(
            bool(closed) == (branch_key(label) in open_branches[table])
            for table, states in reported.items()
            for label, closed in states.items()
        )
        return PlantStatus(
            is_out=np.isin(range(n_devices), self.devices_out), is_switched=differs or len(self.new_lines) > 0
        )

    def flags(self, n_devices: int, open_branches: Mapping[str, Sequence[Label]]) -> Array:
        """The `status` as an export takes it: a 1 for each device that is out, and last one if the grid is switched."""
        status = self.status(n_devices, open_branches)
        return np.append(status.is_out, status.is_switched).astype(float)
