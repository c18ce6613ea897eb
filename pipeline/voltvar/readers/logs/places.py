"""Where among a measurement's values a heading belongs, and the heading of each value."""

import re
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.grid import Feeder
from voltvar.readers.grids.totals import PHASES
from voltvar.readers.logs.headings import (
    ACTIVE,
    DEVICE,
    HEAD,
    POSITION,
    REACTIVE,
    SUBSTATION,
    VOLTAGE,
    Heading,
    Phases,
    words_of,
)

_OF_BUS = {ACTIVE: "p_mw", REACTIVE: "q_mvar", VOLTAGE: "vm_pu"}


class UnmatchedError(Exception):
    """With the reason, for the user."""


class Found(NamedTuple):
    position: int  # among a measurement's values. That of a total is its first phase's
    phases: Phases = ()  # that the heading names, on a balanced feeder
    is_total: bool = False  # of the three phases of a circuit's substation


def _key(name: object) -> str:
    return "" if pd.isna(name) else " ".join(words_of(str(name)))


class Places:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self._at = feeder, feeder.split_values(np.arange(len(feeder.value_names)))
        self._buses, self._devices, self._steppers = (defaultdict[str, list[int]](list) for _ in range(3))
        self._between: dict[int, Phases] = {}  # a circuit's rows of a line-to-line voltage
        for bus, name in enumerate(feeder.bus_names):
            self._buses[_key(name)].append(bus)
            if feeder.is_unbalanced and name.startswith(f"{(site := feeder.net.bus.site.iat[bus])}."):
                self._buses[_key(site)].append(bus)
                if nodes := re.fullmatch(r"\.([123])\.([123])", name.removeprefix(site)):
                    self._between[bus] = tuple(sorted(map(int, nodes.groups())))
                    self._buses[_key(f"{site}.{nodes[2]}.{nodes[1]}")].append(bus)
        for device, name in enumerate(feeder.devices.name):
            self._devices[_key(name)].append(device)
        for stepper, (name, is_tap) in enumerate(zip(feeder.steppers.names, feeder.steppers.is_tap, strict=True)):
            label = feeder.bus_names.index[feeder.steppers.bus[stepper]]
            kinds = (
                ("tap", "oltc", "ltc", "trafo", "transformer", "regulator") if is_tap else ("bank", "cap", "capacitor")
            )
            own = f"{name}".removeprefix("trafo ").removeprefix("shunt ") if is_tap or feeder.is_unbalanced else label
            for key in {*kinds, *(f"{kind} {_key(own)}" for kind in kinds)}:
                self._steppers[key].append(stepper)

    def find(self, heading: Heading) -> Found:
        """The value that a heading names."""
        if heading.quantity is None:
            raise UnmatchedError("it names no voltage, power or position")
        for place, phases in heading.places():
            phases = () if len(phases) == PHASES else phases
            found = self._stepper(place) if heading.quantity == POSITION else self._metered(place, phases, heading)
            if self.feeder.is_unbalanced and len(found) == PHASES and found == self.supply(heading.quantity):
                return Found(found[0], is_total=True)
            if len(found) > 1:
                raise UnmatchedError(f"{len(found)} places fit it" + ": name its phase" * self.feeder.is_unbalanced)
            if found:
                return Found(found[0], () if self.feeder.is_unbalanced else phases)
        if heading.quantity == POSITION:
            raise UnmatchedError("it names no tap changer or bank that may move (--scenario switched)")
        raise UnmatchedError(
            "it names no bus or device of the grid" + ", or no phase of one" * self.feeder.is_unbalanced
        )

    def supply(self, quantity: str) -> list[int]:
        """The positions of the substations' P or Q. Any other quantity has none."""
        if quantity not in (ACTIVE, REACTIVE):
            return []
        return self.feeder.metering.positions(_OF_BUS[quantity])[np.sort(self.feeder.substations)].tolist()

    def _stepper(self, place: str) -> list[int]:
        named = [at for at, name in enumerate(self.feeder.steppers.names) if _key(name) == place]
        return [int(self._at.position[each]) for each in named or self._steppers.get(place, [])]  # type: ignore[index]

    def _metered(self, place: str, phases: Phases, heading: Heading) -> list[int]:
        feeder, quantity, buses = self.feeder, str(heading.quantity), list[int]()
        kind = re.fullmatch(rf"({DEVICE}) (.*)", place)
        devices = self._devices.get(place, []) if not place.isdigit() else []
        if kind and not devices:
            at_bus = np.flatnonzero(np.isin(feeder.device_bus, self._bus(kind[2].removeprefix("bus "))))
            by_number = [int(kind[2])] if kind[1] == "device" and kind[2] in map(str, range(feeder.n_devices)) else []
            devices = by_number or self._devices.get(kind[2]) or at_bus.tolist()
        if devices and quantity != VOLTAGE:
            return (self._at.setpoint_mvar if quantity == REACTIVE else self._at.device_p_mw)[devices].tolist()
        if devices:
            buses = np.unique(feeder.device_bus[devices]).tolist()
        elif quantity != VOLTAGE and self._is_circuit_head(place):
            buses = feeder.substations.tolist()
        elif not (buses := self._bus(place)) and (
            head := re.fullmatch(rf"(?:(?:{SUBSTATION}|bus) ?)+ ?(\d*|[123] [123])", place)
        ):
            buses = feeder.substations.tolist() if re.search(SUBSTATION, place) else []
            if head[1] and feeder.is_unbalanced:
                phases = tuple(sorted(map(int, head[1].split())))
            elif head[1]:
                buses = [bus for bus in buses if bus in self._bus(head[1])]
        if feeder.is_unbalanced and phases:
            buses = self._of_phases(buses, phases) if quantity == VOLTAGE or len(phases) == 1 else []
        return feeder.metering.positions(_OF_BUS[quantity])[sorted(set(buses))].tolist()

    def _is_circuit_head(self, place: str) -> bool:
        """Whether a power there is what a circuit's source supplies, even if a bus has that name."""
        if not self.feeder.is_unbalanced:
            return False
        sites = set(map(_key, self.feeder.net.bus.site.iloc[self.feeder.substations]))
        return bool(re.fullmatch(HEAD, place)) or sites == {re.sub(r"^(bus|node) ", "", place)}

    def _of_phases(self, buses: list[int], phases: Phases) -> list[int]:
        """A circuit's rows of those phases. A bus without ground has only line-to-line rows, which stand for both."""
        rows = self.feeder.net.bus
        if len(phases) == 2:
            sites = set(rows.site.iloc[buses])
            return [bus for bus, between in self._between.items() if between == phases and rows.site.iat[bus] in sites]
        to_neutral = [bus for bus in buses if bus not in self._between]
        return [bus for bus in to_neutral or buses if rows.phase.iat[bus] == phases[0]]

    def _bus(self, place: str) -> list[int]:
        """As in `params.yaml`, a number is an index."""
        bare, labels = re.sub(r"^(bus|node) ", "", place), self.feeder.bus_names.index
        if bare.isascii() and bare.isdigit() and not self.feeder.is_unbalanced and int(bare) in labels:
            return [labels.get_loc(int(bare))]
        return self._buses.get(place) or self._buses.get(bare, [])

    def named_otherwise(self, heading: Heading, position: int) -> bool:
        """Whether another bus has the name that was taken as an index."""
        named = (
            self._buses.get(key, []) for place, _ in heading.places() for key in (place, place.removeprefix("bus "))
        )
        return position < len(self.feeder.metering) and any(
            buses and self.feeder.metering.bus[position] not in buses for buses in named
        )

    def is_line_to_line(self, position: int) -> bool:
        """Whether that voltage's `base_kv` is one between two phases."""
        return not self.feeder.is_unbalanced or self.feeder.metering.bus[position] in self._between

    def base_kv(self, position: int) -> float:
        """Between the lines, or on a circuit across what the reading is of."""
        column = "base_kv" if self.feeder.is_unbalanced else "vn_kv"
        return float(self.feeder.net.bus[column].iat[self.feeder.metering.bus[position]])

    @cached_property
    def headings(self) -> list[str]:
        """For each value, one that `find` leads back to it."""
        feeder, units = self.feeder, {ACTIVE: "MW", REACTIVE: "Mvar", VOLTAGE: "p.u."}
        buses, devices = [f"bus {feeder.bus_text(label)}" for label in feeder.bus_names.index], []
        for device, name in enumerate(feeder.devices.name):
            name = f"{name}" if re.match(DEVICE, _key(name)) else f"inverter {name}"
            is_plain = re.fullmatch(r"\w[\w .-]*", name) and self._leads(
                f"{name} Q (Mvar)", self._at.setpoint_mvar[device]
            )
            devices.append(name if is_plain else f"device {device}")
            if feeder.is_unbalanced:
                buses[feeder.device_bus[device]] = devices[-1]
        for bus in feeder.substations if len(feeder.substations) == 1 + 2 * feeder.is_unbalanced else ():
            buses[bus] = "substation" + (f".{feeder.phase_layout.phase.iat[bus]:.0f}" if feeder.is_unbalanced else "")
        quantities = {name: quantity for quantity, name in _OF_BUS.items()}
        metered = zip(feeder.metering.bus, map(quantities.__getitem__, feeder.metering.quantity), strict=True)
        own = (
            f"bus {feeder.bus_text(feeder.bus_names.index[bus])}"
            if each != VOLTAGE and bus in feeder.device_bus
            else buses[bus]
            for bus, each in list(metered)
        )
        return [
            *(
                f"{place} {quantities[name]} ({units[quantities[name]]})"
                for place, name in zip(own, feeder.metering.quantity, strict=True)
            ),
            *(f"{name} {quantity} ({units[quantity]})" for quantity in (REACTIVE, ACTIVE) for name in devices),
            *(f"{name.lstrip('=+-@')} {POSITION}" for name in feeder.steppers.names),
        ]

    def _leads(self, text: str, position: int) -> bool:
        try:
            return self.find(Heading.of(text)).position == position
        except UnmatchedError:
            return False
