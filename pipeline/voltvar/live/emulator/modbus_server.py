"""The emulator's Modbus TCP server, and the register map of its plain points."""

import asyncio
import errno
from collections.abc import Callable, Mapping
from typing import Protocol

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from voltvar.live.addresses import Endpoint, ModbusAddress
from voltvar.live.emulator.equipment import Equipment, Fault
from voltvar.live.links.numbers import from_registers, to_registers
from voltvar.live.meanings import Listed, Role

MOST_UNIT = 247  # by the standard
_SLOW_S = 5.0
_HOLDING_FUNCTIONS = (3, 6, 16)
_TYPES = {Role.READING: "float32", Role.COMMAND: "float32", Role.REVERSION: "float32", Role.CLOCK: "float64"}


class RegisterMap(Protocol):
    """What a server's holding registers stand for."""

    def station(self, unit: int, start: int) -> int | None:
        """Whose fault a request meets. Raises `KeyError` if there is no such unit."""

    def rows(self) -> Mapping[Listed, list[str]]:
        """The cells of `points.csv` for each point that it serves."""

    def read(self, unit: int, start: int, count: int) -> list[int] | ExcCodes: ...

    def write(self, unit: int, start: int, words: list[int]) -> ExcCodes | None: ...


class PlainRegisters:
    """Unit 1 has the meters, the heartbeat and the clock. The stations follow, and share units if they are too many."""

    def __init__(self, equipment: Equipment, endpoint: Endpoint) -> None:
        self._equipment = equipment
        self._addresses: dict[Listed, ModbusAddress] = {}
        self._units: dict[int, list[Listed]] = {}  # the point that each register is a part of
        for point in equipment.points:
            station = equipment.station(point)
            unit = 1 if station is None else 2 + station % (MOST_UNIT - 1)
            registers = self._units.setdefault(unit, [])
            type_name = _TYPES.get(point.role, "uint16")
            address = ModbusAddress(endpoint._replace(unit=unit), "holding", len(registers), type_name)
            self._addresses[point] = address
            registers += [point] * address.size

    def station(self, unit: int, start: int) -> int | None:
        registers = self._units[unit]
        return self._equipment.station(registers[min(start, len(registers) - 1)])

    def rows(self) -> dict[Listed, list[str]]:
        return {point: [point.means, str(address), address.type, "1"] for point, address in self._addresses.items()}

    def read(self, unit: int, start: int, count: int) -> list[int] | ExcCodes:
        if not (points := self._points(unit, start, count)):
            return ExcCodes.ILLEGAL_ADDRESS
        words = []
        for point in points:
            value, _ = self._equipment.read(point)
            words += to_registers(value, self._addresses[point])
        skipped = start - self._addresses[points[0]].register
        return words[skipped : skipped + count]

    def write(self, unit: int, start: int, words: list[int]) -> ExcCodes | None:
        points = self._points(unit, start, len(words))
        is_whole = sum(self._addresses[point].size for point in points) == len(words)
        if not (is_whole and all(point.role.is_written for point in points)):
            return ExcCodes.ILLEGAL_ADDRESS
        for point in points:
            address = self._addresses[point]
            value = from_registers(words[address.register - start :][: address.size], address)
            if not self._equipment.write(point, value):
                return ExcCodes.DEVICE_FAILURE
        return None

    def _points(self, unit: int, start: int, count: int) -> list[Listed]:
        """Those that these registers touch, or none if a register does not exist."""
        registers = self._units[unit][start : start + count]
        return list(dict.fromkeys(registers)) if len(registers) == count else []


class ModbusServer:
    def __init__(self, equipment: Equipment, registers: Callable[[Equipment, Endpoint], RegisterMap]) -> None:
        self._equipment, self._make_registers = equipment, registers

    async def start(self, endpoint: Endpoint) -> Mapping[Listed, list[str]]:
        placeholder = SimDevice(1, SimData(0))
        self._server = ModbusTcpServer(placeholder, address=(endpoint.host, endpoint.port), ignore_missing_devices=True)
        if not await self._server.listen():
            raise OSError(errno.EADDRINUSE, "the port cannot be opened")
        _, port = self._server.transport.sockets[0].getsockname()  # type: ignore[attr-defined]
        registers = self._make_registers(self._equipment, endpoint._replace(port=port))
        self._server.context = _Datastore(self._equipment, registers)  # type: ignore[assignment]
        return registers.rows()

    async def stop(self) -> None:
        await self._server.shutdown()


class _Datastore:
    """What pymodbus asks for the values of a request. It leaves one for a missing unit unanswered."""

    def __init__(self, equipment: Equipment, registers: RegisterMap) -> None:
        self._equipment, self._registers = equipment, registers

    async def async_getValues(self, unit: int, function: int, start: int, count: int = 1) -> list[int] | ExcCodes:
        return await self._reach(unit, function, start) or self._registers.read(unit, start, count)

    async def async_setValues(self, unit: int, function: int, start: int, words: list[int]) -> ExcCodes | None:
        return await self._reach(unit, function, start) or self._registers.write(unit, start, words)

    async def _reach(self, unit: int, function: int, start: int) -> ExcCodes | None:
        try:
            fault = self._equipment.fault(self._registers.station(unit, start))
        except KeyError:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if fault is Fault.DEAD:
            raise NoSuchIdException(str(unit))
        if fault is Fault.SLOW:
            await asyncio.sleep(_SLOW_S)
        self._equipment.tick()
        return None if function in _HOLDING_FUNCTIONS else ExcCodes.ILLEGAL_FUNCTION
