"""The feeder's equipment as the service sees it: measurements to read, and controls to command or hand back.

*Controls* are the devices' set points in MVAr, and then the positions of the taps and banks.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.live.addresses import Address, ModbusAddress
from voltvar.live.clock import Clock
from voltvar.live.conversion import Conversion
from voltvar.live.exchange import Exchange, OpenLink
from voltvar.live.links.link import Reading
from voltvar.live.meanings import Role, listed_points
from voltvar.live.points import Point
from voltvar.runtime.types import Array

_LONGEST_WAIT_S, _SHORTEST_WAIT_S, _CONNECTING_S = 2.0, 0.2, 8.0
_LEAST_MAX_AGE_S = 60.0
_HEARTBEATS = 32_767  # after so many the count begins again at 1, so that it fits any register
_FOREIGN_BEATS = 1000  # a count that is up to so far ahead of our own was written by somebody else
_POSSIBLE_TIME_S = 0.0, 4e9
_LOCAL, _OUT_OF_SERVICE = "is set to local", "is out of service"


class Snapshot(NamedTuple):
    """All points, read at once."""

    time_s: float  # Unix time: the field's if it has a clock, and otherwise this machine's
    readings: Array  # of each point, in the unit of its `means`. One that is missing is NaN
    values: Array  # as those of a measurement
    left_alone: list[str | None]  # for each control, why it is not to be commanded
    alarms: list[str]
    heartbeat_is_lost: bool  # there are points for it, and none answers
    heartbeat_is_foreign: bool  # it has counted on since this field last saw or wrote it
    is_withheld: Array  # for each control, whether an operator has set it to local or taken it out of service


class Sent(NamedTuple):
    means: str
    value: float  # in the unit of `means`
    fault: str | None = None  # why it was not taken, or was not read back


class Field:
    """A command expires if no heartbeat follows it within `expires_s`, which is a little over two periods."""

    def __init__(
        self, points: Sequence[Point], feeder: Feeder, period_s: float, clock: Clock, open_link: OpenLink
    ) -> None:
        self.points, self.feeder = list(points), feeder
        self.expires_s = 2 * period_s + 1
        self.conversion = Conversion(points, feeder)
        self.untested: set[int] = set()  # the controls that commissioning could not step
        self._clock = clock
        self._wait_s = float(np.clip(period_s / 3, _SHORTEST_WAIT_S, _LONGEST_WAIT_S))
        self._exchange = Exchange((point.address.endpoint for point in points), open_link)
        self._factor = np.array([point.factor for point in points])
        self._max_age_s = np.array([_max_age_s(point, feeder, period_s) for point in points])
        self._numbers = defaultdict[tuple[Role, int | None], list[int]](list)  # of the points, by role and control
        control_at = {place: control for control, place in enumerate(feeder.places.controls.tolist())}
        for number, point in enumerate(points):
            if point.role is not Role.READING:
                control = control_at[point.meaning.places[0]] if point.meaning.places else None
                self._numbers[point.role, control].append(number)
        self._used_places = {row.place for row in listed_points(feeder) if row.role is Role.READING}
        self._heartbeats: dict[Point, float] = {}  # as they were last seen or written
        self._field_time_s, self._clock_offset_s = 0.0, 0.0

    def points_of(self, role: Role, control: int | None = None) -> list[Point]:
        """Those of one control, or without one those of the whole feeder."""
        return [self.points[number] for number in self._numbers[role, control]]

    def feedback_of(self, control: int) -> Point | None:
        """The point that reports a device's Q or a position."""
        places = (self.feeder.places.controls[control],)
        return next((each for each in self.points if each.role is Role.READING and each.meaning.places == places), None)

    def connect(self) -> None:
        """The first request to a device takes longer than a short period allows."""
        self._exchange.read([point.address for point in self.points], _CONNECTING_S)

    def read(self) -> Snapshot:
        by_address = self._exchange.read([point.address for point in self.points], self._wait_s)
        answers = [by_address[point.address] for point in self.points]
        readings = self._factor * [answer.value for answer in answers]
        time_s = self._time_s(readings)
        stamps_s = np.array([time_s if answer.time_s is None else answer.time_s for answer in answers])
        is_stale = time_s - stamps_s > self._max_age_s
        readings[is_stale | ~np.isfinite(readings)] = np.nan
        values = self.conversion.values(readings)
        heartbeats = {self.points[number]: readings[number] for number in self._numbers[Role.HEARTBEAT, None]}
        left_alone = [self._why_left_alone(each, readings, values) for each in range(len(self.feeder.control_names))]
        return Snapshot(
            time_s=time_s,
            readings=readings,
            values=values,
            left_alone=left_alone,
            alarms=self._alarms(answers, is_stale),
            heartbeat_is_lost=bool(heartbeats) and bool(np.isnan(list(heartbeats.values())).all()),
            heartbeat_is_foreign=self._note_heartbeats(heartbeats),
            is_withheld=np.array([why in (_LOCAL, _OUT_OF_SERVICE) for why in left_alone], bool),
        )

    def commands(self, controls: Array) -> dict[Point, float]:
        """What takes control, in the order in which it is written. A control that is NaN gets nothing."""
        commanded = np.flatnonzero(np.isfinite(controls)).tolist()
        values = dict.fromkeys(self.points_of(Role.REVERSION), float(np.ceil(self.expires_s)))
        for control in commanded:
            values |= {point: controls[control] / point.meaning.size for point in self.points_of(Role.COMMAND, control)}
        return values | {point: 1.0 for control in (*commanded, None) for point in self.points_of(Role.ENABLE, control)}

    def releases(self, is_released: Array) -> dict[Point, float]:
        """What ends control of the feeder, where these controls may still have a command in force."""
        if of_feeder := self.points_of(Role.ENABLE):
            own = (
                point for each in np.flatnonzero(is_released).tolist() for point in self.points_of(Role.ENABLE, each)
            )
            return dict.fromkeys([*of_feeder, *own], 0.0)
        return self.own_releases(is_released)

    def own_releases(self, is_released: Array) -> dict[Point, float]:
        """What hands back these controls alone. A device without an enable point of its own is told to idle."""
        values: dict[Point, float] = {}
        for control in np.flatnonzero(is_released).tolist():
            values |= dict.fromkeys(own := self.points_of(Role.ENABLE, control), 0.0)
            if not own and control < self.feeder.n_devices:
                idle_mvar = self.feeder.device_set.idle[control]
                values |= {point: idle_mvar / point.meaning.size for point in self.points_of(Role.COMMAND, control)}
        return values

    def take_control(self, commands: Mapping[Point, float]) -> dict[Point, Sent]:
        """Write the commands, then enable those that were taken, and then write the heartbeat.

        An enable point that came sooner would bring an old command into force. For that reason too, a control whose
        command has failed is disabled.
        """
        sent = self.write({point: value for point, value in commands.items() if point.role is not Role.ENABLE})
        failed = {point.meaning.places for point, outcome in sent.items() if outcome.fault and point.meaning.places}
        enables = {point: value for point, value in commands.items() if point.role is Role.ENABLE}
        enables |= {point: 0.0 for point in enables if point.meaning.places in failed}
        sent |= self.write(enables)
        beats = {
            point: _next_heartbeat(point, self._heartbeats.get(point, 0)) for point in self.points_of(Role.HEARTBEAT)
        }
        self._heartbeats |= beats
        return sent | self.write(beats)

    def write(self, values: Mapping[Point, float]) -> dict[Point, Sent]:
        raw: dict[Address, float] = {point.address: value / point.factor for point, value in values.items()}
        written = self._exchange.write(raw, self.expires_s, self._wait_s) if raw else {}
        return {
            point: Sent(point.means, written[point.address].value * point.factor, written[point.address].fault)
            for point in values
        }

    def close(self) -> None:
        self._exchange.close()

    def _time_s(self, readings: Array) -> float:
        """While the field's clock is missing or stands still, this machine's goes on from where that was."""
        own_s = self._clock.time_s()
        for field_s in readings[self._numbers[Role.CLOCK, None]]:
            if _POSSIBLE_TIME_S[0] < field_s < _POSSIBLE_TIME_S[1] and field_s != self._field_time_s:
                self._field_time_s, self._clock_offset_s = field_s, field_s - own_s
                return float(field_s)
        return own_s + self._clock_offset_s

    def _why_left_alone(self, control: int, readings: Array, values: Array) -> str | None:
        def states(role: Role) -> Array:
            return readings[self._numbers[role, control] + self._numbers[role, None]]

        if not self._numbers[Role.COMMAND, control]:
            return "has no point for a command"
        is_local, is_in_service = states(Role.LOCAL), states(Role.IN_SERVICE)
        if (is_local > 0).any():
            return _LOCAL
        if (is_in_service == 0).any():
            return _OUT_OF_SERVICE
        if np.isnan([*is_local, *is_in_service, values[self.feeder.places.controls[control]]]).any():
            return "does not report its state"
        return "has not been tested by `voltvar commission`" if control in self.untested else None

    def _alarms(self, answers: Sequence[Reading], is_stale: Array) -> list[str]:
        missing = defaultdict[str, list[str]](list)
        for point, answer, is_old in zip(self.points, answers, is_stale, strict=True):
            if (answer.fault or is_old) and self._is_used(point):
                missing[answer.fault or "the time stamp is too old"].append(point.means)
        return [f"Missing: {listed(names, 3)} ({fault})." for fault, names in missing.items()]

    def _is_used(self, point: Point) -> bool:
        """A SunSpec device also gives readings that the study has no meter for. Those are only logged."""
        if point.role is Role.READING:
            return point.meaning.places[0] in self._used_places
        return not point.role.is_written

    def _note_heartbeats(self, counts: Mapping[Point, float]) -> bool:
        """Whether somebody else has counted one on. A coil only toggles, and cannot show that."""
        seen = {point: float(count) for point, count in counts.items() if np.isfinite(count)}
        ahead = [seen[point] - own for point, own in self._heartbeats.items() if point in seen and not _is_coil(point)]
        self._heartbeats |= seen
        return any(0 < beats < _FOREIGN_BEATS for beats in ahead)


def _max_age_s(point: Point, feeder: Feeder, period_s: float) -> float:
    """Many servers stamp a value when it changes. Only what never stands still can be judged by that unasked."""
    if point.max_age_s:
        return point.max_age_s
    is_of_a_bus = point.role is Role.READING and point.meaning.places[0] < len(feeder.metering)
    is_lively = is_of_a_bus and (
        point.meaning.voltage or feeder.metering.bus[point.meaning.places[0]] in feeder.substations
    )
    return max(2 * period_s, _LEAST_MAX_AGE_S) if is_lively else np.inf


def _is_coil(point: Point) -> bool:
    return isinstance(point.address, ModbusAddress) and point.address.type == "bool"


def _next_heartbeat(point: Point, count: float) -> float:
    return float(not count if _is_coil(point) else int(count) % _HEARTBEATS + 1)
