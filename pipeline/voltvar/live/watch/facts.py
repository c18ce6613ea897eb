"""What the service is doing, as plain data. The page, `/status.json` and `/metrics` all show these same facts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltvar.grid import Feeder
from voltvar.live.field import Sent
from voltvar.live.journal import Record
from voltvar.live.meanings import Role, control_names
from voltvar.live.points import Point
from voltvar.live.service import Status
from voltvar.readers.logs.places import Places

_KVAR_PER_MVAR = 1e3


@dataclass(frozen=True)
class Voltage:
    """Here and below, a number that is missing or a limit that does not exist is `None`."""

    meter: str
    vm_pu: float | None
    min_vm_pu: float | None
    max_vm_pu: float | None

    @property
    def room_pu(self) -> float:
        """How far it is from the nearer limit. Outside the limits that is negative."""
        if self.vm_pu is None or self.min_vm_pu is None or self.max_vm_pu is None:
            return math.inf
        return min(self.vm_pu - self.min_vm_pu, self.max_vm_pu - self.vm_pu)


@dataclass(frozen=True)
class Control:
    name: str
    unit: str  # `kvar` for a device, and `position` for a tap changer or bank
    reading: float | None  # from before the decision
    command: float | None  # what was written, or while voltvar is not in control what it would have written
    outcome: str  # `taken`, `failed`, `left alone`, `handed back` or `not sent`
    fault: str | None


@dataclass(frozen=True)
class Moves:
    """Today's moves of one tap changer or bank, or of all together."""

    name: str
    made: float
    allowed: float | None
    left: float | None


@dataclass(frozen=True)
class Decision:
    time: str
    time_s: float
    cycle_s: float
    checkpoint_sha256: str
    voltages: list[Voltage]
    controls: list[Control]
    budget: Moves | None  # without taps and banks there is none
    caps: list[Moves]


@dataclass(frozen=True)
class Drift:
    """How well the model explains the last days' readings."""

    score: float | None  # the alarm comes at 1. It is unknown until there are enough readings
    hours: float  # of readings that it rests on


@dataclass(frozen=True)
class Facts:
    feeder: str
    mode: str
    method: str
    period_s: float
    in_control: bool
    reason: str
    is_overdue: bool  # the last decision is so old that its commands have expired
    age_s: float | None  # of the last decision
    decisions: int  # since the service started
    alarms: list[str]
    drift: Drift | None  # a checkpoint without an estimator has none
    decision: Decision | None


class Decisions:
    """It puts the service's arrays into the names and units that an operator knows."""

    def __init__(self, feeder: Feeder, points: Sequence[Point]) -> None:
        self._feeder, self._names = feeder, control_names(feeder)
        self._points = {point.means: point for point in points if point.role.is_written}
        self._meters = voltage_meters(feeder)

    def of(self, status: Status) -> Decision:
        record, steppers = status.record, self._feeder.steppers
        names = self._names[self._feeder.n_devices :]
        all_moves = float(status.moves_today @ steppers.wear)
        return Decision(
            time=record.time,
            time_s=record.time_s,
            cycle_s=status.cycle_s,
            checkpoint_sha256=record.checkpoint_sha256,
            voltages=self._voltages(record),
            controls=self._controls(record),
            budget=_moves("all", all_moves, self._feeder.moves_per_day) if steppers else None,
            caps=list(map(_moves, names, status.moves_today, steppers.max_moves_per_day)),
        )

    def _voltages(self, record: Record) -> list[Voltage]:
        feeder = self._feeder
        has_limits = np.isin(range(feeder.n_buses), feeder.limited)
        lowest, highest = np.where(has_limits, feeder.goal.vm_limits_pu, np.nan)
        buses = feeder.metering.bus[list(self._meters)]
        return [
            Voltage(name, _known(record.values[place]), _known(lowest[bus]), _known(highest[bus]))
            for (place, name), bus in zip(self._meters.items(), buses, strict=True)
        ]

    def _controls(self, record: Record) -> list[Control]:
        places = self._feeder.places.controls.tolist()
        sent_to: dict[int, dict[Point, Sent]] = {place: {} for place in places}
        for sent in record.commands:
            point = self._points[sent.means]
            for place in point.meaning.places or (places if point.role is Role.ENABLE else ()):
                sent_to[place][point] = sent
        return [self._control(record, number, place, sent_to[place]) for number, place in enumerate(places)]

    def _control(self, record: Record, number: int, place: int, sent: dict[Point, Sent]) -> Control:
        """`sent` has what was written to its own points, and to an enable point of the whole feeder."""
        is_device = number < self._feeder.n_devices
        scale = _KVAR_PER_MVAR if is_device else 1.0
        commands = [each.value * point.meaning.size for point, each in sent.items() if point.role is Role.COMMAND]
        command = next(iter(commands), math.nan) if record.in_control else record.wanted[number]
        fault = next((each.fault for each in sent.values() if each.fault), None)
        if fault:
            outcome = "failed"
        elif record.in_control:
            outcome = "taken" if commands else "left alone"
        else:
            outcome = "handed back" if sent else "not sent"
        return Control(
            name=self._names[number],
            unit="kvar" if is_device else "position",
            reading=_known(scale * record.values[place]),
            command=_known(scale * command),
            outcome=outcome,
            fault=fault,
        )


def voltage_meters(feeder: Feeder) -> dict[int, str]:
    """What `points.csv` calls each metered voltage, by its place among a measurement's values."""
    headings = Places(feeder).headings
    places = np.intersect1d(feeder.meter_set.position, feeder.metering.positions("vm_pu"))
    return {place: headings[place].removesuffix(" V (p.u.)") for place in places.tolist()}


def _moves(name: str, made: float, allowed: float) -> Moves:
    return Moves(name, float(made), _known(allowed), _known(max(allowed - made, 0.0)))


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
