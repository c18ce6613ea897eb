"""The emulator's equipment, served on loopback over Modbus TCP, SunSpec and OPC UA."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Protocol

from voltvar.errors import InputError
from voltvar.live.addresses import Endpoint
from voltvar.live.emulator.equipment import Equipment
from voltvar.live.links.background import BackgroundLoop
from voltvar.live.links.opening import protocol_libraries
from voltvar.live.meanings import Listed

PROTOCOLS = ("modbus", "sunspec", "opcua")  # in the order of their ports
# The protocols that each choice of `Served.rows` needs.
NEEDED = {"modbus": ("modbus",), "sunspec": ("modbus", "sunspec"), "opcua": ("opcua",), "mixed": PROTOCOLS}
_HOST = "127.0.0.1"
_MOST_PORT = 65_535

_Rows = Mapping[Listed, list[str]]


class _Server(Protocol):
    async def start(self, endpoint: Endpoint) -> _Rows:
        """Gives the cells of `points.csv` for each point that it serves. Raises `OSError` if the port is taken."""

    async def stop(self) -> None: ...


class Served:
    """Where each point of the equipment is served."""

    def __init__(self, equipment: Equipment, rows: Mapping[str, _Rows]) -> None:
        self._equipment, self._rows = equipment, rows

    def rows(self, over: str) -> list[list[str]]:
        """The cells of `points.csv`, over one of `NEEDED`.

        With `sunspec`, what is no inverter goes by Modbus. With `mixed`, the stations take the protocols in turn, and
        the meters go by OPC UA.
        """
        rows = {}
        for point in self._equipment.points:
            served = self._rows[self._protocol(point, over)]
            cells = served[point] if point in served else self._rows["modbus"][point]
            rows[tuple(cells)] = cells  # all the points of a SunSpec device have the same row
        return list(rows.values())

    def _protocol(self, point: Listed, over: str) -> str:
        if over != "mixed":
            return over
        if (station := self._equipment.station(point)) is None:
            return "modbus" if point.place is None else "opcua"
        return ("sunspec", "modbus", "opcua")[station % len(PROTOCOLS)]


@contextmanager
def serving(equipment: Equipment, port: int, protocols: Collection[str] = PROTOCOLS) -> Iterator[Served]:
    """Modbus is on `port`, SunSpec on the next and OPC UA on the one after. With port 0, each takes a free one."""
    if not 0 <= port <= _MOST_PORT - 2:
        raise InputError(f"There are no ports {port} to {port + 2}. Give another --port, such as 5020.")
    with ExitStack() as stack:
        loop = BackgroundLoop("emulator")
        stack.callback(loop.close)
        rows = {}
        for offset, protocol in enumerate(PROTOCOLS):
            if protocol not in protocols:
                continue
            server = _server(protocol, equipment)
            endpoint = Endpoint("opc.tcp" if protocol == "opcua" else protocol, _HOST, port + offset if port else 0)
            try:
                rows[protocol] = loop.run(server.start(endpoint))
            except OSError:
                raise InputError(f"Port {endpoint.port} is in use or not allowed. Give another --port.") from None
            stack.callback(lambda started: loop.run(started.stop()), server)
        yield Served(equipment, rows)


def _server(protocol: str, equipment: Equipment) -> _Server:
    with protocol_libraries():
        if protocol == "opcua":
            from voltvar.live.emulator.opcua_server import OpcUaServer

            return OpcUaServer(equipment)
        from voltvar.live.emulator.modbus_server import ModbusServer, PlainRegisters

        if protocol == "modbus":
            return ModbusServer(equipment, PlainRegisters)
        from voltvar.live.emulator.sunspec_registers import SunSpecRegisters

        return ModbusServer(equipment, SunSpecRegisters)
