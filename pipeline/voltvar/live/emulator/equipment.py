"""Field equipment around the true grid: its points, its reversion timers and its faults. It knows no protocol."""

import math
import threading
from collections.abc import Callable, Mapping
from enum import Enum

import numpy as np

from voltvar.grid import Feeder
from voltvar.live.clock import STEP_S
from voltvar.live.emulator.moving_grid import MovingGrid
from voltvar.live.meanings import Listed, Role, listed_points

_DEFAULT_REVERSION_S = 60.0
_LONGEST_STRIDE_S = 4 * STEP_S  # if the machine cannot keep up with the speed, the grid's clock falls behind
_MW_PER_KW = 1e-3


class Fault(Enum):
    DEAD = "dead"  # it answers nothing
    SLOW = "slow"  # it answers after some seconds
    REFUSES = "refuses"  # it takes no command
    BAD = "bad"  # its readings have a bad quality
    FROZEN = "frozen"  # its readings and their time stamps stand still
    STUCK = "stuck"  # it takes commands, and stays where it is
    LOCAL = "local"  # an operator has set it to local
    OUT = "out"  # an operator has taken it out of service


class Equipment:
    """A *station* is a control with its points, by its number, or `None` for the meters and the heartbeat.

    A command holds until it is older than the reversion time, or until the heartbeat is. Timers run on `steady_s`, and
    the grid `speed` times as fast. Any thread may call it.
    """

    def __init__(self, feeder: Feeder, grid: MovingGrid, steady_s: Callable[[], float], speed: float = 1.0) -> None:
        self.feeder, self.grid = feeder, grid
        self.points = [*listed_points(feeder), Listed(f"{Role.CLOCK.value} (s)", Role.CLOCK)]
        self.writes = 0  # that were taken
        self.commands_out_of_range = 0
        self._steady_s, self._speed, self._ticked_s = steady_s, speed, steady_s()
        self._lock = threading.RLock()
        places, devices, steppers = feeder.places, feeder.device_set, feeder.steppers
        self._station_at = {place: number for number, place in enumerate(places.controls.tolist())}
        self._station_at |= {place: number for number, place in enumerate(places.device_p_mw.tolist())}
        self._size = np.full(places.size, _MW_PER_KW)  # of each value's unit
        self._size[feeder.metering.positions("vm_pu")] = self._size[places.position] = 1.0
        self._lowest = np.append(devices.rated.lowest, steppers.lowest)
        self._highest = np.append(devices.rated.highest, steppers.highest)

        self._command = grid.controls.copy()
        self._written_s = np.full(len(self._command), -math.inf)
        self._own_timer_s = np.full(len(self._command), np.nan)  # in place of the heartbeat, as SunSpec has it
        self._is_enabled = np.ones(len(self._command), bool)
        self._heartbeat, self._beat_s, self._reversion_s = 0.0, -math.inf, _DEFAULT_REVERSION_S
        self._faults: dict[int | None, Fault] = {}
        self._frozen: dict[Listed, tuple[float, float]] = {}

    def station(self, point: Listed) -> int | None:
        return None if point.place is None else self._station_at.get(point.place)

    def fault(self, station: int | None) -> Fault | None:
        return self._faults.get(station)

    def set_faults(self, faults: Mapping[int | None, Fault]) -> None:
        with self._lock:
            self.tick()
            self._faults = dict(faults)
            self._frozen = {point: old for point, old in self._frozen.items() if self._has(point, Fault.FROZEN)}
            self._follow_commands()

    def is_commanded(self, control: int) -> bool:
        with self._lock:
            return bool(self._in_force()[control])

    def tick(self) -> None:
        """Bring the grid and the timers up to now. A server calls it once for each request."""
        with self._lock:
            now_s = self._steady_s()
            self.grid.advance(min(self._speed * (now_s - self._ticked_s), _LONGEST_STRIDE_S))
            self._ticked_s = now_s
            self._follow_commands()

    def read(self, point: Listed) -> tuple[float, float]:
        """Its value in the unit of its heading, or NaN for a bad quality, and its Unix time."""
        with self._lock:
            found = self._value(point), self.grid.time_s
            if point.role is Role.READING and self._has(point, Fault.FROZEN):
                return self._frozen.setdefault(point, found)
            return found

    def write(self, point: Listed, value: float, own_timer_s: float = math.nan) -> bool:
        """Whether it is taken. A command with a timer of its own needs no heartbeat."""
        with self._lock:
            if not (point.role.is_written and math.isfinite(value)) or self._has(point, Fault.REFUSES):
                return False
            self.writes += 1
            control = self.station(point)
            if point.role is Role.HEARTBEAT and value != self._heartbeat:
                self._heartbeat, self._beat_s = value, self._steady_s()
            elif point.role is Role.REVERSION:
                self._reversion_s = value
            elif point.role is Role.ENABLE:
                self._is_enabled[control] = bool(value)
            elif point.role is Role.COMMAND:
                self._command[control] = command = value * self._size[point.place]
                self._written_s[control], self._own_timer_s[control] = self._steady_s(), own_timer_s
                self.commands_out_of_range += (
                    not self._lowest[control] - 1e-6 <= command <= self._highest[control] + 1e-6
                )
            self._follow_commands()
            return True

    def _value(self, point: Listed) -> float:
        control = self.station(point)
        match point.role:
            case Role.READING if self._has(point, Fault.BAD):
                return math.nan
            case Role.READING:
                return float(self.grid.values()[point.place] / self._size[point.place])
            case Role.COMMAND:
                return float(self._command[control] / self._size[point.place])
            case Role.ENABLE:
                return float(self._is_enabled[control])
            case Role.LOCAL:
                return float(self._has(point, Fault.LOCAL))
            case Role.IN_SERVICE:
                return float(not self._has(point, Fault.OUT))
            case Role.HEARTBEAT:
                return self._heartbeat
            case Role.REVERSION:
                return self._reversion_s
        return self.grid.time_s

    def _has(self, point: Listed, fault: Fault) -> bool:
        return self.fault(self.station(point)) is fault

    def _in_force(self) -> np.ndarray:
        now_s = self._steady_s()
        age_s = now_s - self._written_s
        by_heartbeat = np.maximum(age_s, now_s - self._beat_s) < self._reversion_s
        return self._is_enabled & np.where(np.isnan(self._own_timer_s), by_heartbeat, age_s < self._own_timer_s)

    def _follow_commands(self) -> None:
        possible = self._command.clip(self._lowest, self._highest)
        possible[self.feeder.n_devices :] = np.rint(possible[self.feeder.n_devices :])
        commanded = np.where(self._in_force(), possible, np.nan)
        for control, fault in self._faults.items():
            if control is None:
                continue
            if fault is Fault.LOCAL:
                commanded[control] = np.nan
            elif fault is Fault.OUT and control < self.feeder.n_devices:
                commanded[control] = 0.0
            elif fault in (Fault.OUT, Fault.STUCK):
                commanded[control] = self.grid.controls[control]
        self.grid.command(commanded)
