"""The service's cycle: read, decide, record, and then command or stand by."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from datetime import date, datetime, tzinfo
from itertools import count
from typing import Literal, NamedTuple

import numpy as np

from voltvar.control.controller.clocked import ClockedController, Occasion
from voltvar.control.loop import Controller
from voltvar.errors import InputError, VoltvarError
from voltvar.files.text import listed
from voltvar.live.champions import Champion, Champions
from voltvar.live.clock import Clock, hour_of_day
from voltvar.live.field import Field, Sent, Snapshot
from voltvar.live.journal import Record
from voltvar.live.meanings import Role, control_names
from voltvar.live.pace import Pace
from voltvar.live.points import Point
from voltvar.live.recorder import Recorder
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.held import MOMENTS

Mode = Literal["shadow", "control", "learn"]
OFF_DAY = "The schedule has today as an off day."
_UNCONFIRMED = "not confirmed"  # a command's fault in the journal, until it has been read back
_FOREIGN_CYCLES = 2  # in a row, in which somebody else has counted the heartbeat on


class Status(NamedTuple):
    """After one cycle, for those who watch."""

    record: Record
    champion: Champion
    moves_today: Array  # of each tap changer and bank
    cycle_s: float  # how long it took


@dataclass(frozen=True)
class Plan:
    """What the service is to do."""

    mode: Mode
    method: str
    period_s: float
    zone: tzinfo  # of the controller's time of day, and of the days
    rival: Controller | None = None  # the `method`, if that is not the champion's own
    is_on: Callable[[date], bool] = lambda day: True
    resets_trip: bool = False
    # Each is told of every cycle, and returns its own alarms.
    watchers: Sequence[Callable[[Status], Sequence[str]]] = ()


class Service:
    def __init__(self, plan: Plan, field: Field, champions: Champions, recorder: Recorder, clock: Clock) -> None:
        self._plan, self._field, self._champions, self._recorder, self._clock = plan, field, champions, recorder, clock
        self._feeder, self._names = field.feeder, control_names(field.feeder)
        self._champion = champions.current()
        self.controller = ClockedController(self._feeder, self._champion.parts, self._champion.rng, plan.rival)
        stored = recorder.state
        self.controller.remember(np.array(stored.get("memory", [])))
        if plan.resets_trip:
            self.controller.reset_interlock()
        elif stored.get("is_tripped") and not self.controller.is_tripped:
            raise InputError(
                "The interlock has tripped under another controller, whose memory this one cannot take over. Find the "
                "cause, and then start with --reset."
            )
        self._pace = Pace(**stored.get("pace", {}))
        self._is_held = np.isin(self._names, stored.get("held", []))  # a command of ours may still be in force there
        self._was_commanded = np.zeros(len(self._names), bool)  # so nothing from before a restart is built on
        self._is_withheld = np.zeros(len(self._names), bool)  # by an operator, so that nothing may be written to it
        self._refusals: dict[int, str] = {}  # by control: why its last command failed
        self._write_alarms: list[str] = []  # about the last writes
        self._later_alarms: list[str] = []  # those that came up after the last decision was recorded
        self._foreign_cycles = 0
        self._last: Record | None = None

    def run(self, stop: threading.Event, decisions: int | None = None) -> None:
        """Until `stop` is set, or for so many decisions. However it ends, it hands back."""
        reason = "The service was stopped."
        try:
            self._field.connect()
            due_s = self._clock.steady_s()
            for number in count(1):
                record = self.cycle()
                if self._plan.mode == "learn" and record.begins_step and record.in_control:
                    self._clock.wait(due_s + MOMENTS[0] * self._plan.period_s - self._clock.steady_s(), stop)
                    self._recorder.note_values_after(self._field.read().values)
                if number == decisions:
                    reason = f"The service has made its {decisions} decisions."
                    break
                due_s = max(due_s + self._plan.period_s, self._clock.steady_s())  # what is missed is not made up for
                self._clock.wait(due_s - self._clock.steady_s(), stop)
                if stop.is_set():
                    break
        except BaseException as error:
            reason = f"The service has failed: {error!r}"
            raise
        finally:
            self._end(reason)

    def cycle(self) -> Record:
        started_s = self._clock.steady_s()
        self._take_over(self._champions.current())
        snapshot = self._field.read()
        self._require_sole_writer(snapshot)
        now = datetime.fromtimestamp(snapshot.time_s, self._plan.zone)
        is_free = np.array([why is None for why in snapshot.left_alone], bool)
        self._is_withheld = snapshot.is_withheld
        # A control that refuses is held where it stands. It is still written to, which shows when it has recovered.
        is_refusing = np.isin(range(len(is_free)), list(self._refusals))
        occasion = self._pace.occasion(now, ~is_free | is_refusing, self._was_commanded)

        wanted, objection = self._decide(snapshot, now, occasion)
        objection = self._objection(snapshot, now, is_free) or objection
        record = Record(
            time_s=snapshot.time_s,
            time=now.isoformat(timespec="milliseconds"),
            begins_step=occasion.begins_step,
            in_control=objection is None,
            reason=objection or self._reason_for_commands(),
            checkpoint_sha256=self._champion.sha256,
            readings=snapshot.readings,
            wanted=wanted,
            commands=[],
            alarms=self._alarms(snapshot),
            values=snapshot.values,
        )
        record = self._command(record, is_free) if record.in_control else self._stand_by(record)
        self._publish(record, self._clock.steady_s() - started_s)
        return record

    def _take_over(self, champion: Champion) -> None:
        if champion is not self._champion:
            controller = ClockedController(self._feeder, champion.parts, champion.rng, self._plan.rival)
            controller.succeed(self.controller)
            self.controller, self._champion = controller, champion

    def _require_sole_writer(self, snapshot: Snapshot) -> None:
        """A lock keeps out a second service on this machine. One on another machine shows by its heartbeat."""
        self._foreign_cycles = self._foreign_cycles + 1 if snapshot.heartbeat_is_foreign else 0
        if self._plan.mode != "shadow" and self._foreign_cycles >= _FOREIGN_CYCLES:
            raise VoltvarError("Another program writes the heartbeat of these points. Stop it, and start again.")

    def _decide(self, snapshot: Snapshot, now: datetime, occasion: Occasion) -> tuple[Array, str | None]:
        """The controls, and why they must not be sent."""
        feeder, controller = self._feeder, self.controller
        measurement = Measurement.of(feeder.metered(snapshot.values), feeder, hour_of_day(now))
        try:
            wanted = controller.decide_on(measurement, occasion)
        except Exception as error:  # whatever goes wrong, the feeder's own controls must get their turn
            return np.full(len(self._names), np.nan), f"The controller has failed: {error!r}"
        setpoint_mvar, position = np.split(wanted, [feeder.n_devices])
        wanted = np.append(feeder.clip(setpoint_mvar), feeder.steppers.clip(position))
        is_holding = bool(controller.memory.interlock.trip.is_holding.any())
        if controller.is_tripped:
            return wanted, controller.alerts[0]
        if controller.fell_back and not (is_holding and self._was_commanded.any()):
            return wanted, "The readings are missing, or do not fit the model."
        return wanted, None

    def _objection(self, snapshot: Snapshot, now: datetime, is_free: Array) -> str | None:
        """Why nothing is to be commanded, whatever the controller wants."""
        if self._plan.mode == "shadow":
            return "Shadow mode writes nothing."
        if not self._plan.is_on(now.date()):
            return OFF_DAY
        if snapshot.heartbeat_is_lost:
            return "The link for the heartbeat is lost."
        return None if is_free.any() else "No device can be commanded."

    def _reason_for_commands(self) -> str:
        if self.controller.memory.interlock.trip.is_holding.any():
            return "The interlock repeats the last commands."
        is_corrected = bool(np.abs(self.controller.correction_mvar).max(initial=0.0) > 1e-6)
        return f"Chosen by {self._plan.method}" + (", and corrected by the safety layer." if is_corrected else ".")

    def _command(self, record: Record, is_free: Array) -> Record:
        """No command is sent that is not in the journal.

        A control that can no longer be commanded is handed back, or the heartbeat would keep its old command alive.
        """
        controls = np.where(is_free, record.wanted, np.nan)
        is_dropped = self._is_held & ~is_free & ~self._is_withheld
        releases = self._field.own_releases(is_dropped)
        commands = self._field.commands(controls) | releases
        is_moving = np.abs(controls - record.values[self._feeder.places.controls])[self._feeder.n_devices :] > 0.5
        if is_moving.any():
            self._pace.moved_s = record.time_s
        self._is_held |= np.isfinite(controls)
        if not self._store(record, commands):
            reason = f"The journal cannot be written ({self._recorder.fault}). Free some space."
            return self._stand_by(record._replace(in_control=False, reason=reason), is_stored=False)
        self.controller.confirm()
        sent = self._field.take_control(commands)
        self._was_commanded = np.isfinite(controls)
        if not any(sent[point].fault for point in releases):
            self._is_held &= ~is_dropped
        self._note_refusals(sent)
        return self._with_outcome(record, sent)

    def _stand_by(self, record: Record, is_stored: bool = True, is_logged: bool = True) -> Record:
        """Hand back what is still held. That is done even if it cannot be recorded."""
        self.controller.withdraw()
        self._was_commanded = np.zeros(len(self._names), bool)
        self._refusals = {}
        is_released = self._is_held & ~self._is_withheld & (self._plan.mode != "shadow")
        releases = self._field.releases(is_released) if is_released.any() else {}
        if is_stored:
            self._store(record, releases, is_logged)
        sent = self._field.write(releases)
        if not any(outcome.fault for outcome in sent.values()):
            self._is_held &= ~is_released
        return self._with_outcome(record, sent)

    def _store(self, record: Record, commands: dict[Point, float], is_logged: bool = True) -> bool:
        held = [name for name, is_held in zip(self._names, self._is_held, strict=True) if is_held]
        state = {"memory": self.controller.state.tolist(), "pace": asdict(self._pace), "held": held}
        state["is_tripped"] = self.controller.is_tripped
        intended = [Sent(point.means, float(value), _UNCONFIRMED) for point, value in commands.items()]
        return self._recorder.add(record._replace(commands=intended), state, is_logged)

    def _with_outcome(self, record: Record, sent: dict[Point, Sent]) -> Record:
        """Those who watch get the alarms about these writes at once. The journal has them with the next decision."""
        if sent:
            self._recorder.note_outcome(list(sent.values()))
        others = [alarm for alarm in record.alarms if alarm not in self._write_alarms]
        self._write_alarms = self._alarms_about(sent)
        return record._replace(commands=list(sent.values()), alarms=others + self._write_alarms)

    def _alarms_about(self, sent: dict[Point, Sent]) -> list[str]:
        alarms = [f"{self._names[each]} did not take its command ({fault})." for each, fault in self._refusals.items()]
        failed = [outcome.means for point, outcome in sent.items() if outcome.fault and point.role is not Role.COMMAND]
        return alarms + ([f"Not written: {listed(failed, 3)}."] if failed else [])

    def _note_refusals(self, sent: dict[Point, Sent]) -> None:
        self._refusals = {
            control: fault
            for control in range(len(self._names))
            for point in self._field.points_of(Role.COMMAND, control)
            if point in sent and (fault := sent[point].fault)
        }

    def _alarms(self, snapshot: Snapshot) -> list[str]:
        """The controller's own words for a device that is out are left out, since the reason is known here."""
        whys = zip(self._names, snapshot.left_alone, strict=True)
        return [
            *(alert for alert in self.controller.alerts if " is reported out," not in alert),
            *snapshot.alarms,
            *(f"{name} {why}, and is left alone." for name, why in whys if why),
            *self._write_alarms,
            *self._champions.alarms(),
            *self._later_alarms,
        ]

    def _publish(self, record: Record, cycle_s: float) -> None:
        self._last, ledger = record, self.controller.memory.ledger
        moves_today = ledger.moves_today[0] if ledger else np.zeros(len(self._feeder.steppers))
        status = Status(record, self._champion, moves_today, cycle_s)
        self._later_alarms = [alarm for watcher in self._plan.watchers for alarm in watcher(status)]
        if self._recorder.fault:
            self._later_alarms.append(f"Decisions are not being recorded ({self._recorder.fault}).")

    def _end(self, reason: str) -> None:
        if self._last is None or self._plan.mode == "shadow" or not self._is_held.any():
            return
        last = self._last._replace(begins_step=False, in_control=False, reason=reason, commands=[])
        self._publish(self._stand_by(last, is_logged=False), 0.0)
