"""All that commissioning writes to the field: it holds the controls, steps one to and fro, and hands them back."""

import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltvar.errors import VoltvarError
from voltvar.live.addresses import ModbusAddress
from voltvar.live.clock import Clock
from voltvar.live.field import Field, Sent, Snapshot
from voltvar.live.meanings import Role
from voltvar.live.points import Point
from voltvar.runtime.types import Array

_EXPIRES_S = 15.0  # after which the field drops the commands of a run that was killed
_POLL_S, _REPEAT_S = 0.2, 1.0  # between readings, and between heartbeats
_ARRIVAL_S = 30.0  # that a device may take. IEEE 1547 allows so long for a new set point
_GLANCE_S = 3.0  # for the meters' next scan, and for feedback that may never show
_ARRIVED_SHARE = 0.1  # of a step
_STANDING_SHARE = 0.05  # of half a range, or of a step, within which a device stands where it is sent
_ATTEMPTS = 3  # of a write


class StoppedError(VoltvarError):
    exit_status = 130


class RefusedError(Exception):
    def __init__(self, faults: Mapping[Point, str]) -> None:
        self.faults = faults


class Trial(NamedTuple):
    """One control went to and fro between two levels. Each row was read at one of them, in turn."""

    control: int
    step: float  # from the first level to the second, in MVAr or steps
    readings: Array  # of each point
    controls: Array  # as they were reported


def read_as_sole_writer(field: Field) -> Snapshot:
    snapshot = field.read()
    if snapshot.heartbeat_is_foreign:
        raise VoltvarError("Another program writes the heartbeat of these points. Stop it, and start again.")
    return snapshot


def sendable(point: Point, value: float) -> float:
    """Nearly this value, in the unit of `means`, in a form that does no harm if the words are swapped.

    A float keeps only its high word. With its words swapped, it then stands for almost exactly zero.
    """
    address = point.address
    if not isinstance(address, ModbusAddress):
        return value
    raw = value / point.factor
    if not address.type.startswith("float"):
        return float(np.trunc(round(raw, 6))) * point.factor
    mantissa, exponent = np.frexp(raw)
    levels = 2 ** (8 if address.type == "float32" else 5)  # of the mantissa, within the high word
    return float(np.ldexp(np.trunc(round(mantissa * levels, 6)) / levels, exponent)) * point.factor


class Stepping:
    """`held` is where each control is kept, in MVAr or steps. One that is NaN there is not commanded.

    With `settle_s`, it waits so long after each step. Without, it waits until the device has arrived and the meters
    have changed, and then as long again.
    """

    def __init__(self, field: Field, clock: Clock, stop: threading.Event, settle_s: float | None, log: Path) -> None:
        self._field, self._clock, self._stop, self._log = field, clock, stop, log
        self.settle_s = settle_s
        field.expires_s = _EXPIRES_S
        self._places = field.feeder.places.controls
        self.held = np.full(len(self._places), np.nan)
        self.withdrawn: dict[int, str] = {}  # the controls that an operator took away meanwhile, with the reason
        self._late: set[int] = set()  # these controls have once failed to arrive, and are not waited for long
        self._sent = self.held.copy()
        self._sent_s = clock.steady_s()
        self.last = read_as_sole_writer(field)

    def level(self, control: int, wanted: float) -> float:
        """What is sent for a wanted set point or position."""
        (point,) = self._field.points_of(Role.COMMAND, control)
        level = sendable(point, wanted / point.meaning.size) * point.meaning.size
        is_other_position = control >= self._field.feeder.n_devices and abs(level - wanted) > 0.1
        return wanted if is_other_position else level

    def take(self, controls: Array, unused: list[int]) -> Snapshot:
        """Begin to hold these. The `unused` ones are disabled first, so that the heartbeat revives no old command."""
        disabled = {point: 0.0 for control in unused for point in self._field.points_of(Role.ENABLE, control)}
        self._write(disabled, "Disable what is not tested.")
        for control in np.flatnonzero(np.isfinite(controls)).tolist():
            self.held[control] = self.level(control, controls[control])
        return self._go(self.held, "Take control.")

    def move(self, control: int, wanted: float) -> None:
        if np.isfinite(self.held[control]) and self.level(control, wanted) != self.held[control]:
            self.held[control] = self.level(control, wanted)
            self._go(self.held, "Put it back.")

    def alternate(self, control: int, first: float, second: float, cycles: int, is_tiny: bool = False) -> Trial:
        """From the `first` level to the `second` and back, so many times. It ends where the control is held."""
        levels = [self.level(control, first), self.level(control, second)]
        snapshots = []
        for visit in range(2 * cycles + 1):
            controls = self.held.copy()
            controls[control] = levels[visit % 2]
            is_glance = is_tiny or control in self._late
            is_there = np.array_equal(controls, self._sent, equal_nan=True)
            snapshots.append(self._read() if is_there else self._go(controls, "Step.", is_glance))
        if levels[0] != self.held[control]:
            self._go(self.held, "Put it back.", is_glance=control in self._late)
        readings = np.stack([snapshot.readings for snapshot in snapshots])
        reported = np.stack([snapshot.values[self._places] for snapshot in snapshots])
        return Trial(control, levels[1] - levels[0], readings, reported)

    def hand_back(self) -> list[str]:
        """Put back a control that is in mid-step, and release all. Returns the points that did not take that."""
        is_held = np.isfinite(self.held)
        if not is_held.any():
            return []
        if not np.array_equal(self.held, self._sent, equal_nan=True):
            commands = self._commands(self.held)
            self._note_if_possible("Put it back.", commands)
            self._take_control(commands)
        releases = self._field.releases(is_held)
        self.held[:] = np.nan
        for _ in range(_ATTEMPTS):
            self._note_if_possible("Hand back.", releases)
            releases = {point: releases[point] for point in _faults(self._field.write(releases))}
            if not releases:
                break
        return [point.means for point in releases]

    def _go(self, controls: Array, reason: str, is_glance: bool = False) -> Snapshot:
        """Send these controls, and give what is read once the feeder has settled. A glance waits only briefly."""
        before = self.last
        start = np.where(np.isfinite(self._sent), self._sent, before.values[self._places])
        moved = np.flatnonzero(np.abs(controls - start) > 0)
        tolerance = _ARRIVED_SHARE * np.abs(controls - start)[moved]
        if np.isnan(self._sent).all():  # a control that is sent where it stands has no step to take a share of
            feeder = self._field.feeder
            tolerance += _STANDING_SHARE * np.append(feeder.half_range_mvar, np.ones(len(feeder.steppers)))[moved]
        limit_s = _GLANCE_S if is_glance else _ARRIVAL_S
        if self.settle_s:
            limit_s = self.settle_s if is_glance else max(3 * self.settle_s, _GLANCE_S)

        self._send(controls, reason)
        started_s = self._clock.steady_s()
        now = self._pause(self.settle_s or 0.0)
        while True:
            waited_s = self._clock.steady_s() - started_s
            has_arrived = np.abs(now.values[self._places] - controls)[moved] <= tolerance
            has_arrived |= np.isnan(self.held[moved])
            is_scanned = self.settle_s or waited_s >= _GLANCE_S or self._meters_differ(before, now)
            if has_arrived.all() and is_scanned:
                return now if self.settle_s else self._pause(max(0.0 if is_glance else waited_s, _POLL_S))
            if waited_s >= limit_s:
                if not is_glance:
                    self._late |= set(moved[~has_arrived].tolist())
                return now
            now = self._pause(_POLL_S)

    def _meters_differ(self, before: Snapshot, now: Snapshot) -> bool:
        meters = self._field.feeder.places.observation
        return not np.array_equal(before.values[meters], now.values[meters], equal_nan=True)

    def _pause(self, seconds: float) -> Snapshot:
        """The commands are kept alive meanwhile."""
        end_s = self._clock.steady_s() + seconds
        while (left_s := end_s - self._clock.steady_s()) > 1e-6:
            self._clock.wait(min(left_s, _REPEAT_S), self._stop)
            if self._stop.is_set() or self._clock.steady_s() - self._sent_s >= _REPEAT_S:
                self._read()
                self._send(self._sent, "Hold.")
        return self._read()

    def _read(self) -> Snapshot:
        if self._stop.is_set():
            raise StoppedError("Commissioning was stopped. The devices are back on their own settings.")
        self.last = read_as_sole_writer(self._field)
        for control in np.flatnonzero(self.last.is_withheld & np.isfinite(self.held)).tolist():
            self.withdrawn[control] = str(self.last.left_alone[control])
            self.held[control] = np.nan
        return self.last

    def _send(self, controls: Array, reason: str) -> None:
        self._sent = np.where(np.isfinite(self.held), controls, np.nan)
        commands = self._commands(self._sent)
        for _ in range(_ATTEMPTS):
            self._note(reason, commands)
            faults = self._take_control(commands)
            if not faults:
                return
            self._note("These were not taken.", faults)
            self._clock.wait(_POLL_S, self._stop)
        raise RefusedError(faults)

    def _take_control(self, commands: Mapping[Point, float]) -> dict[Point, str]:
        """Returns the faults. The heartbeat's count is only known once it has been written."""
        sent = self._field.take_control(commands)
        self._sent_s = self._clock.steady_s()
        if beats := {point: sent[point].value for point in self._field.points_of(Role.HEARTBEAT)}:
            self._note_if_possible("Heartbeat.", beats)
        return _faults(sent)

    def _commands(self, controls: Array) -> dict[Point, float]:
        """The change of unit may have touched a float's last digits, which must stay zero."""
        commands = self._field.commands(controls)
        for point, value in commands.items():
            if point.role is Role.COMMAND and np.isclose(exact := sendable(point, value), value, rtol=1e-6, atol=0):
                commands[point] = exact
        return commands

    def _write(self, values: dict[Point, float], reason: str) -> None:
        if values:
            self._note(reason, values)
            if faults := _faults(self._field.write(values)):
                raise RefusedError(faults)

    def _note(self, reason: str, values: Mapping[Point, float | str]) -> None:
        """No command is sent that is not in the log."""
        time = datetime.fromtimestamp(self.last.time_s, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "reason": reason, "commands": {point.means: each for point, each in values.items()}}
        with self._log.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")

    def _note_if_possible(self, reason: str, values: Mapping[Point, float]) -> None:
        """A full disk must not keep the devices from being handed back."""
        with suppress(OSError):
            self._note(reason, values)


def _faults(sent: Mapping[Point, Sent]) -> dict[Point, str]:
    return {point: outcome.fault for point, outcome in sent.items() if outcome.fault}
