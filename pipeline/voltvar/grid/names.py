"""What users call a feeder's buses, lines, controls and measured values."""

import re
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from voltvar.grid.devices import device_rows
from voltvar.grid.metering import DEVICE_P, Metering
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Net


@dataclass(frozen=True, eq=False)
class Names:
    """In a pandapower net, a bus or a line goes by its index."""

    net: Net
    metering: Metering
    steppers: Steppers

    bus_noun = "buses"  # for the rows of `net.bus`

    def bus(self, label: int) -> str:
        return str(label)

    @property
    def lines(self) -> list[str]:
        lines, texts = self.net.line, []
        for index, name in zip(lines.index, lines.name, strict=True):
            quoted = "" if pd.isna(name) else f" {str(name)!r}"
            texts.append(f"Line {index}{quoted} (bus {lines.from_bus[index]} to {lines.to_bus[index]})")
        return texts

    @property
    def controls(self) -> list[str]:
        """The names of the devices, and then those of the taps and banks."""
        return [*map(str, device_rows(self.net).name), *self.steppers.names]

    def stepper(self, number: int) -> str:
        """A tap changer or bank, at the start of a sentence."""
        return self.steppers.names[number].capitalize()

    @cached_property
    def values(self) -> list[str]:
        """The names of a measurement's values, as datasets and exports store them."""
        devices = device_rows(self.net).index
        return [
            *self.metering.names(self.net.bus.index),
            *(f"setpoint_mvar[{device}]" for device in devices),
            *(f"{DEVICE_P}[{device}]" for device in devices),
            *(f"position[{name}]" for name in self.steppers.names),
        ]

    def value(self, place: int) -> str:
        """The name of one value for a message, with its bus or device as the user calls it."""
        if place < len(self.metering):
            label = self.net.bus.index[self.metering.bus[place]]
            return f"{self.metering.quantity[place]}[{self.bus(label)}]"
        devices = device_rows(self.net).name
        of_devices = [f"{quantity}[{name}]" for quantity in ("setpoint_mvar", DEVICE_P) for name in devices]
        after_meters = place - len(self.metering)
        return of_devices[after_meters] if after_meters < len(of_devices) else self.values[place]


class CircuitNames(Names):
    """In an OpenDSS circuit, everything goes by its name."""

    bus_noun = "rows"

    def bus(self, label: int) -> str:
        return str(self.net.bus.name[label])

    @property
    def lines(self) -> list[str]:
        """A reduced circuit names some lines in a row after the first of them."""
        return [re.sub(r"_and_(\d+)_more$", r" with the next \1", name).capitalize() for name in self.net.line.name]

    def stepper(self, number: int) -> str:
        kind = "Regulator" if self.steppers.is_tap[number] else "Capacitor bank"
        return f"{kind} {self.steppers.names[number]}"
