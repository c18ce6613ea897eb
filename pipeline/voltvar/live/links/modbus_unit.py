"""The connection to one Modbus TCP unit, which plain points and SunSpec both use."""

import select
import time
from collections.abc import Callable
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ConnectionException, ModbusException

from voltvar.live.addresses import Endpoint, Table
from voltvar.live.links.link import LinkError

MOST_REGISTERS = 125  # in one request, by the standard
BIT_TABLES = ("coil", "discrete")
_LONGEST_IDLE_S = 30.0  # devices and firewalls drop an idle connection, often after a minute and without a word
_GATEWAY_CODES = (ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE)
_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "device busy"}


class RefusedError(Exception):
    """The unit answered with a Modbus exception, so it is alive and has not carried out the request."""

    def __init__(self, code: int) -> None:
        super().__init__(f"it is refused with Modbus exception {code} ({_REFUSALS.get(code, 'unknown')})")
        self.code = code


class ModbusUnit:
    """Each request raises `RefusedError` or `LinkError` if it fails. None is repeated."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._endpoint, self._timeout_s = endpoint, timeout_s
        self._client = ModbusTcpClient(endpoint.host, port=endpoint.port, timeout=timeout_s, retries=0)
        self._used_s = time.monotonic()

    def read(self, table: Table, start: int, count: int) -> list[int]:
        request = {
            "holding": self._client.read_holding_registers,
            "input": self._client.read_input_registers,
            "coil": self._client.read_coils,
            "discrete": self._client.read_discrete_inputs,
        }[table]
        answer = self._ask(request, start, count=count)
        cells = answer.bits[:count] if table in BIT_TABLES else answer.registers
        if len(cells) != count:
            raise self._lost(f"answers with {len(cells)} values where {count} were asked for")
        return cells

    def write(self, table: Table, start: int, cells: list[int]) -> None:
        if table == "coil":
            self._ask(self._client.write_coil, start, value=bool(cells[0]))
            return
        if len(cells) == 1:
            try:
                self._ask(self._client.write_register, start, value=cells[0])
                return
            except RefusedError as refusal:
                if refusal.code != ExcCodes.ILLEGAL_FUNCTION:  # some devices know only the function for several
                    raise
        self._ask(self._client.write_registers, start, values=cells)

    def drop_if_stale(self) -> bool:
        """Close a connection that the other end has closed, or may have. Says whether the next request opens one."""
        if (socket := self._client.socket) is None:
            return True
        has_hung_up = bool(select.select([socket], [], [], 0)[0])
        if has_hung_up or time.monotonic() - self._used_s > _LONGEST_IDLE_S:
            self.close()
        return not self._client.connected

    def close(self) -> None:
        self._client.close()

    def _ask(self, request: Callable[..., Any], start: int, **arguments: Any) -> Any:
        try:
            if not self._client.connect():
                raise self._lost("takes no connection")
            answer = request(start, device_id=self._endpoint.unit, **arguments)
        except UnicodeError:
            raise self._lost("has no valid host name") from None
        except (ConnectionException, OSError):
            raise self._lost("has closed the connection") from None
        except ModbusException:
            raise self._lost(f"gives no valid answer within {self._timeout_s:g} s") from None
        self._used_s = time.monotonic()
        if not answer.isError():
            return answer
        if answer.exception_code in _GATEWAY_CODES:
            raise self._lost("does not answer its gateway. Check the unit's number")
        raise RefusedError(answer.exception_code)

    def _lost(self, what: str) -> LinkError:
        """The connection is closed, so that a late answer is never taken for that of the next request."""
        self.close()
        return LinkError(f"{self._endpoint} {what}")
