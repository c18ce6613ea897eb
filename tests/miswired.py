"""The emulator behind real Modbus registers, without sockets, and a `points.csv` for it that can be spoiled."""

import threading

import numpy as np

from voltvar.live.addresses import Endpoint, ModbusAddress
from voltvar.live.commissioning.run import Operator, commission_points
from voltvar.live.emulator.bench import Bench
from voltvar.live.files import LiveFiles
from voltvar.live.links.link import Reading, Written
from voltvar.live.links.numbers import finite_reading, fitted, from_registers, to_registers
from voltvar.live.meanings import Role
from voltvar.live.points import points_text

ENDPOINT = Endpoint("modbus", "127.0.0.1", 9, 1)


class Miswired(Bench):
    """It is its own clock and link. With `is_plain`, it has only readings, commands and a heartbeat."""

    def __init__(self, grid, setting, folder, day=0, hour=0.0, speed=1.0, is_plain=False):
        super().__init__(grid, setting, setting.history.days("finetune")[day : day + 2])
        self.setting, self.files = setting, LiveFiles(folder / "points.csv", folder / "live")
        super().wait(3600 * hour)
        self.speed, self.stop, self.after_write = speed, threading.Event(), lambda: None
        self.rows = {}
        for number, point in enumerate(self.equipment.points):
            if not is_plain or point.role in (Role.READING, Role.COMMAND, Role.HEARTBEAT):
                self.rows[point.means] = {"register": 4 * number, "type": self._true(4 * number).type, "factor": 1}
        self.trail = [self.equipment.grid.controls.copy()]  # the controls, after each write

    def line(self, means):
        return 2 + list(self.rows).index(means)

    def spoil(self, *names, **cells):
        for name in names:
            self.rows[name] |= cells

    def exchange(self, first, second):
        self.rows[first], self.rows[second] = self.rows[second], self.rows[first]

    def write_rows(self):
        rows = [
            [name, f"{ENDPOINT}/holding/{at['register']}", at["type"], at["factor"]] for name, at in self.rows.items()
        ]
        self.files.points.parent.mkdir(parents=True, exist_ok=True)
        self.files.points.write_text(points_text(rows))

    def commission(self, settle_s=None):
        self.write_rows()
        operator = Operator(lambda plan: self.stop, lambda text: None, settle_s)
        return commission_points(self.setting, self.files, operator, self, lambda *_: self)

    def is_handed_back(self):
        return not any(self.equipment.is_commanded(control) for control in range(len(self.trail[0])))

    def wait(self, seconds, stop=None):
        self.equipment.grid.advance((self.speed - 1) * seconds)
        super().wait(seconds)

    def read(self, addresses):
        return [self._read(address) for address in addresses]

    def write(self, values, expires_s):
        written = []
        for address, value in values.items():
            value = fitted(value, address.type)
            received = from_registers(to_registers(value, address), self._true(address.register))
            is_taken = self.equipment.write(self.equipment.points[address.register // 4], received)
            written.append(Written(value, None if is_taken else "it is refused"))
        self.trail.append(self.equipment.grid.controls.copy())
        self.after_write()
        return written

    def close(self):
        pass

    def _read(self, address):
        if address.register // 4 >= len(self.equipment.points):
            return Reading(np.nan, fault="illegal address")
        value, _ = self.equipment.read(self.equipment.points[address.register // 4])
        return finite_reading(from_registers(to_registers(value, self._true(address.register)), address))

    def _true(self, register):
        is_clock = self.equipment.points[register // 4].role is Role.CLOCK
        return ModbusAddress(ENDPOINT, "holding", register, "float64" if is_clock else "float32")
