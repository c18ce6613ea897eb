"""The emulator and the service in one process, on a simulated clock. Tests and benchmarks run days in seconds on it."""

import math
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

from voltvar.files.stored import write_text
from voltvar.live.addresses import Endpoint, ModbusAddress
from voltvar.live.clock import STEP_S, Clock
from voltvar.live.emulator.equipment import Equipment, Fault
from voltvar.live.emulator.moving_grid import MovingGrid
from voltvar.live.files import EMULATED_MARK
from voltvar.live.links.link import LinkError, Reading, Written
from voltvar.live.points import points_text
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_NOMINAL_PORT = 1024 + os.getpid() % 60_000  # nothing connects to it, but it keeps the locks of two processes apart
_REGISTERS_A_POINT, _MOST_UNITS = 4, 250


class Bench(Clock):
    """As a clock, it moves the equipment on whenever the service waits.

    The equipment may be served over sockets as usual. Or `write_points` and `open_link` connect to it without any.
    """

    def __init__(self, grid: TrueGrid, setting: Setting, days: Array) -> None:
        self._steady_s = 0.0
        self.equipment = Equipment(setting.feeder, MovingGrid(grid, setting, days), self.steady_s)

    def time_s(self) -> float:
        return self.equipment.grid.time_s

    def steady_s(self) -> float:
        return self._steady_s

    def wait(self, seconds: float, stop: threading.Event | None = None) -> None:
        end_s = self._steady_s + seconds
        while self._steady_s < end_s:
            self._steady_s = min(self._steady_s + STEP_S / 3, end_s)
            self.equipment.tick()

    def write_points(self, path: Path) -> None:
        """Its addresses are only for `open_link`."""
        rows = []
        for number, point in enumerate(self.equipment.points):
            station = self.equipment.station(point)
            endpoint = Endpoint(
                "modbus", "127.0.0.1", _NOMINAL_PORT, 0 if station is None else 1 + station % _MOST_UNITS
            )
            rows.append([point.means, f"{endpoint}/holding/{_REGISTERS_A_POINT * number}", "float64", "1"])
        write_text(path, f"{EMULATED_MARK}\n{points_text(rows)}")

    def open_link(self, endpoint: Endpoint, timeout_s: float) -> "_DirectLink":
        return _DirectLink(self.equipment, endpoint)


class _DirectLink:
    def __init__(self, equipment: Equipment, endpoint: Endpoint) -> None:
        self._equipment, self._endpoint = equipment, endpoint

    def read(self, addresses: Sequence[ModbusAddress]) -> list[Reading]:
        self._require_answer()
        found = (self._equipment.read(self._equipment.points[at.register // _REGISTERS_A_POINT]) for at in addresses)
        return [Reading(value, time_s, "bad quality" if math.isnan(value) else None) for value, time_s in found]

    def write(self, values: Mapping[ModbusAddress, float], expires_s: float) -> list[Written]:
        self._require_answer()
        written = []
        for address, value in values.items():
            is_taken = self._equipment.write(self._equipment.points[address.register // _REGISTERS_A_POINT], value)
            written.append(Written(value, None if is_taken else "it is refused"))
        return written

    def close(self) -> None:
        """There is no connection."""

    def _require_answer(self) -> None:
        station = self._endpoint.unit - 1 if self._endpoint.unit else None
        if self._equipment.fault(station) in (Fault.DEAD, Fault.SLOW):
            raise LinkError(f"{self._endpoint} does not answer")
