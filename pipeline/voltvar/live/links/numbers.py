"""Numbers as equipment holds them: in a type of a fixed size, and in Modbus registers."""

import math
from collections.abc import Sequence

import numpy as np

from voltvar.live.addresses import ModbusAddress
from voltvar.live.links.link import Reading


def fitted(value: float, type_name: str) -> float:
    """The value as `bool` or a NumPy type of this name holds it. Raises `ValueError` if it does not fit."""
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a number to send")
    if type_name.startswith("float"):
        if abs(value) <= float(np.finfo(type_name).max):
            return float(np.array(value, type_name))
    else:
        whole = int(round(value, 6))  # so that 0.3 / 0.1 is 3, and not 2
        lowest, highest = (0, 1) if type_name == "bool" else (np.iinfo(type_name).min, np.iinfo(type_name).max)
        if lowest <= whole <= highest:
            return whole
    raise ValueError(f"{value:g} does not fit the type {type_name}")


def finite_reading(value: float, time_s: float | None = None) -> Reading:
    if math.isfinite(value):
        return Reading(float(value), time_s)
    return Reading(math.nan, time_s, f"it reads {value}")


def to_registers(value: float, address: ModbusAddress) -> list[int]:
    if address.type == "bool":
        return [int(value)]
    words = np.array([value], _big_endian(address.type)).view(">u2").tolist()
    return words[::-1] if address.is_swapped else words


def from_registers(words: Sequence[int], address: ModbusAddress) -> float:
    if address.type == "bool":
        return float(words[0])
    high_first = words[::-1] if address.is_swapped else words
    return float(np.array(high_first, ">u2").view(_big_endian(address.type))[0])


def _big_endian(type_name: str) -> np.dtype:
    return np.dtype(type_name).newbyteorder(">")
