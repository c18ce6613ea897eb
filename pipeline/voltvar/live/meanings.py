"""What a point stands for: the column `means` of `points.csv`, which has the grammar of a log's headings."""

import re
from enum import Enum
from typing import NamedTuple

import numpy as np

from voltvar.grid import Feeder
from voltvar.readers.logs.headings import POSITION, VOLTAGE, Heading, Phases, words_of
from voltvar.readers.logs.places import Places, UnmatchedError


class Role(Enum):
    READING = "reading"
    COMMAND = "command"
    HEARTBEAT = "heartbeat"  # a count, written after each decision's commands
    REVERSION = "reversion time command"  # written: the seconds after which the field is to drop a command
    ENABLE = "enable command"  # written: 1 while voltvar is in control, and 0 to hand back
    LOCAL = "local"  # read: 1 while an operator has set it to local
    IN_SERVICE = "in service"  # read: 0 while it is taken out
    CLOCK = "clock"  # read: the field's Unix time, in place of this machine's

    @property
    def is_written(self) -> bool:
        return self in (Role.COMMAND, Role.HEARTBEAT, Role.REVERSION, Role.ENABLE)


class Meaning(NamedTuple):
    role: Role
    places: tuple[
        int, ...
    ] = ()  # among a measurement's values. A total has three, and what is of the whole feeder none
    size: float = 1.0  # of the heading's unit, in MW or MVAr
    phases: Phases = ()  # that the heading names, on a balanced feeder
    voltage: Heading | None = None  # of a voltage, whose base only its readings can tell


class Listed(NamedTuple):
    """A row of the template."""

    means: str
    role: Role
    place: int | None = None


def meaning_of(means: str, places: Places) -> Meaning:
    """Raises `UnmatchedError` with the reason."""
    text = " ".join(words_of(re.sub(r"\(s\)\s*$", "", means)))
    for role in (Role.HEARTBEAT, Role.CLOCK, Role.REVERSION):
        if text == role.value:
            return Meaning(role)
    for role in (Role.ENABLE, Role.LOCAL, Role.IN_SERVICE):
        if f" {text}".endswith(f" {role.value}"):
            name = text.removesuffix(role.value).strip()
            return Meaning(role, (control_place(name, places),) if name else ())
    bare, n_commands = re.subn(r"(?i)(?<![^\W_])command(?![^\W_])", " ", means)
    heading = Heading.of(bare)
    found = places.find(heading)
    if n_commands and (found.position not in places.feeder.places.controls or found.phases):
        raise UnmatchedError("only a device's Q and the position of a tap changer or bank take a command")
    role = Role.COMMAND if n_commands else Role.READING
    if heading.quantity == VOLTAGE:
        return Meaning(role, (found.position,), phases=found.phases, voltage=heading)
    if heading.quantity == POSITION:
        return Meaning(role, (found.position,))
    if not heading.unit:
        raise UnmatchedError("it has no unit. Add one, as in (kW) or (kvar)")
    shared_by = places.supply(str(heading.quantity)) if found.is_total else [found.position]
    return Meaning(role, tuple(shared_by), heading.size, found.phases)


def control_place(name: str, places: Places) -> int:
    """The place of the set point or the position that belongs to a device, tap changer or bank of this name."""
    for quantity in (POSITION, "Q (kvar)"):
        try:
            place = places.find(Heading.of(f"{name} {quantity}")).position
        except UnmatchedError:
            continue
        if place in places.feeder.places.controls:
            return place
    raise UnmatchedError("it names no device, tap changer or bank of the study")


def control_names(feeder: Feeder) -> list[str]:
    """What each control is called in a heading."""
    headings = Places(feeder).headings
    return [re.sub(rf" (Q \(Mvar\)|{POSITION})$", "", headings[place]) for place in feeder.places.controls]


def listed_points(feeder: Feeder) -> list[Listed]:
    """All that the service can use on this feeder: its meters, and each control's feedback, command and state."""
    headings = [re.sub(r"\(M(W|var)\)$", r"(k\1)", heading) for heading in Places(feeder).headings]
    meters = feeder.meter_set.position
    if feeder.reads_device_power and not feeder.meters:
        meters = np.append(meters, feeder.places.device_p_mw)
    rows = [Listed(headings[place], Role.READING, place) for place in meters.tolist()]
    for name, place in zip(control_names(feeder), feeder.places.controls.tolist(), strict=True):
        command = f"{name} Q command (kvar)" if place in feeder.places.setpoint_mvar else f"{name} {POSITION} command"
        rows += [Listed(headings[place], Role.READING, place), Listed(command, Role.COMMAND, place)]
        rows += [Listed(f"{name} {role.value}", role, place) for role in (Role.ENABLE, Role.LOCAL, Role.IN_SERVICE)]
    return [*rows, Listed(f"{Role.REVERSION.value} (s)", Role.REVERSION), Listed(Role.HEARTBEAT.value, Role.HEARTBEAT)]
