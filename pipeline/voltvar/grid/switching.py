"""What a plant may report of its switches and devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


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
