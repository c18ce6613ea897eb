"""Where a point is: the `address` and `type` of a row of `points.csv`."""

import re
from typing import Literal, NamedTuple, cast, get_args
from urllib.parse import urlsplit

Table = Literal["holding", "input", "coil", "discrete"]
# Of an inverter: its power in W and var, its voltage in p.u., and whether it is connected and in local mode (1 or 0).
# The last two are written: a set point in var, and whether that is in force.
SunSpecPoint = Literal["W", "Var", "V", "ConnSt", "Local", "VarSet", "VarSetEna"]
REGISTERS = {"uint16": 1, "int16": 1, "uint32": 2, "int32": 2, "float32": 2, "float64": 4}  # that each type takes
SWAPPED = "_swapped"  # ends the name of a type whose low word comes first
_DEFAULT_PORTS = {"modbus": 502, "sunspec": 502, "opc.tcp": 4840}
_MOST_UNIT, _N_REGISTERS = 255, 65_536


class Endpoint(NamedTuple):
    """What one connection serves. Each Modbus unit has its own, so that a dead one holds up no other."""

    protocol: str
    host: str
    port: int
    unit: int = 0
    path: str = ""  # of an OPC UA server

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.protocol}://{host}:{self.port}" + (self.path if self.protocol == "opc.tcp" else f"/{self.unit}")


class ModbusAddress(NamedTuple):
    endpoint: Endpoint
    table: Table
    register: int  # counted from 0
    type: str  # one of `REGISTERS`, or `bool` for a coil or a discrete input
    is_swapped: bool = False

    @property
    def size(self) -> int:
        """In registers or bits."""
        return REGISTERS.get(self.type, 1)

    def __str__(self) -> str:
        return f"{self.endpoint}/{self.table}/{self.register}"


class OpcUaAddress(NamedTuple):
    endpoint: Endpoint
    node: str  # such as ns=2;s=Feeder.V29

    def __str__(self) -> str:
        return f"{self.endpoint}#{self.node}"


class SunSpecAddress(NamedTuple):
    endpoint: Endpoint
    point: SunSpecPoint = "W"

    def __str__(self) -> str:
        return f"{self.endpoint} {self.point}"


Address = ModbusAddress | OpcUaAddress | SunSpecAddress


def parse_address(text: str, type_name: str) -> Address:
    """Raises `ValueError` with the remedy. The message never repeats the text, which might hold a password."""
    url, _, node = text.partition("#")
    if "@" in url:
        raise ValueError("the address holds a login. Put that in VOLTVAR_OPCUA_USER and VOLTVAR_OPCUA_PASSWORD")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise ValueError("the address has no valid host and port. Write them as in 127.0.0.1:5020") from None
    if parts.scheme not in _DEFAULT_PORTS or not host:
        raise ValueError("an address begins with modbus://, sunspec:// or opc.tcp://, and then the host")
    endpoint = Endpoint(parts.scheme, host, port or _DEFAULT_PORTS[parts.scheme])
    if parts.scheme == "opc.tcp":
        if not re.fullmatch(r"(ns=\d+;)?(i=\d+|[sgb]=.+)", node):
            raise ValueError("an OPC UA address ends with # and the node, as in #ns=2;s=Feeder.V29")
        return OpcUaAddress(endpoint._replace(path=parts.path or "/"), node)
    unit, *place = parts.path.strip("/").split("/")
    if not unit.isdecimal() or int(unit) > _MOST_UNIT:
        raise ValueError(f"the host is followed by the unit, from 0 to {_MOST_UNIT}, as in 127.0.0.1:5020/1")
    endpoint = endpoint._replace(unit=int(unit))
    if parts.scheme == "modbus":
        return _modbus_address(endpoint, place, type_name.lower())
    if place:
        raise ValueError("a SunSpec address ends with the unit, as in sunspec://127.0.0.1:5021/1")
    return SunSpecAddress(endpoint)


def _modbus_address(endpoint: Endpoint, place: list[str], type_name: str) -> ModbusAddress:
    tables = get_args(Table)
    if len(place) != 2 or place[0].lower() not in tables or not place[1].isdecimal():
        raise ValueError(f"a Modbus address ends with a table ({', '.join(tables)}) and a register, as in /1/holding/0")
    table, register = cast(Table, place[0].lower()), int(place[1])
    plain = type_name.removesuffix(SWAPPED)
    if table in ("coil", "discrete"):
        if type_name not in ("", "bool"):
            raise ValueError("a coil or a discrete input is one bit. Make its type bool")
        plain = "bool"
    elif plain not in REGISTERS:
        raise ValueError(f"the type is one of {', '.join(REGISTERS)}, with {SWAPPED} if the low word comes first")
    address = ModbusAddress(endpoint, table, register, plain, type_name.endswith(SWAPPED))
    if register + address.size > _N_REGISTERS:
        raise ValueError(f"registers are counted from 0 to {_N_REGISTERS - 1}. Holding register 40001 is holding/0")
    return address
