"""Points in the registers and bits of a Modbus TCP unit."""

import math
from collections.abc import Iterable, Mapping, Sequence

from voltvar.live.addresses import Endpoint, ModbusAddress
from voltvar.live.links.link import Reading, Written
from voltvar.live.links.modbus_unit import MOST_REGISTERS, ModbusUnit, RefusedError
from voltvar.live.links.numbers import finite_reading, fitted, from_registers, to_registers


class ModbusLink:
    """Modbus has no time stamp and no reversion timer. Neighbours are read together, and written one by one."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._unit = ModbusUnit(endpoint, timeout_s)

    def read(self, addresses: Sequence[ModbusAddress]) -> list[Reading]:
        self._unit.drop_if_stale()
        readings: dict[ModbusAddress, Reading] = {}
        for block in _blocks(set(addresses)):
            readings |= self._read_block(block)
        return [readings[address] for address in addresses]

    def write(self, values: Mapping[ModbusAddress, float], expires_s: float) -> list[Written]:
        self._unit.drop_if_stale()
        return [self._write(address, value) for address, value in values.items()]

    def close(self) -> None:
        self._unit.close()

    def _read_block(self, block: list[ModbusAddress]) -> dict[ModbusAddress, Reading]:
        """A block that is refused is halved, until the points at fault stand alone."""
        start = block[0].register
        try:
            cells = self._unit.read(block[0].table, start, max(map(_end, block)) - start)
        except RefusedError as refusal:
            if len(block) == 1:
                return {block[0]: Reading(math.nan, fault=str(refusal))}
            half = len(block) // 2
            return self._read_block(block[:half]) | self._read_block(block[half:])
        return {
            address: finite_reading(from_registers(cells[address.register - start : _end(address) - start], address))
            for address in block
        }

    def _write(self, address: ModbusAddress, value: float) -> Written:
        try:
            value = fitted(value, address.type)
            self._unit.write(address.table, address.register, to_registers(value, address))
        except (ValueError, RefusedError) as reason:
            return Written(value, str(reason))
        return Written(float(value))


def _blocks(addresses: Iterable[ModbusAddress]) -> list[list[ModbusAddress]]:
    """Runs of points that one request can read. None spans a gap, since a device may refuse an unused register."""
    blocks: list[list[ModbusAddress]] = []
    for address in sorted(addresses):
        if blocks and _continues(blocks[-1], address):
            blocks[-1].append(address)
        else:
            blocks.append([address])
    return blocks


def _continues(block: list[ModbusAddress], address: ModbusAddress) -> bool:
    is_next = address.table == block[-1].table and address.register <= _end(block[-1])
    return is_next and _end(address) - block[0].register <= MOST_REGISTERS


def _end(address: ModbusAddress) -> int:
    return address.register + address.size
