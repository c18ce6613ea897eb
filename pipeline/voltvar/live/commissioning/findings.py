"""A fault of `points.csv` with its remedy, and the other ways in which a point's registers could be read."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voltvar.live.addresses import SWAPPED, ModbusAddress, SunSpecAddress
from voltvar.live.links.numbers import from_registers, to_registers
from voltvar.live.points import Point
from voltvar.runtime.types import Array


class Finding(NamedTuple):
    lines: tuple[int, ...]  # of `points.csv`
    text: str

    @classmethod
    def of(cls, points: Sequence[Point], fault: str, remedy: str) -> "Finding":
        by_line = {point.line: point for point in sorted(points, key=lambda point: point.line)}
        where = " and ".join(f"line {line} ({point.means!r})" for line, point in by_line.items())
        return cls(tuple(by_line), f"{where}: {fault}. Remedy: {remedy}.")


def set_factor(point: Point, ratio: float) -> str:
    """The remedy for a point whose factor must be `ratio` times what it is."""
    if isinstance(point.address, SunSpecAddress) and abs(ratio) != 1:
        return "check that this is the inverter's address, and the scale factors that the inverter reports"
    return f"set its factor to {point.factor * ratio:g}"


def exchange(first: Point, second: Point) -> str:
    low, high = sorted((first.line, second.line))
    return f"exchange the addresses of lines {low} and {high}"


def round_ratio(ratio: float) -> float:
    """The power of ten, with its sign, that a measured ratio stands for. One that is near none keeps two digits."""
    power = math.copysign(10.0 ** round(math.log10(abs(ratio))), ratio)
    return power if 0.7 < ratio / power < 1.4 else float(f"{ratio:.2g}")


def swapped_type(point: Point) -> ModbusAddress | None:
    """The same registers with their words in the other order, if the point has several."""
    address = point.address
    if isinstance(address, ModbusAddress) and address.size > 1:
        return address._replace(is_swapped=not address.is_swapped)
    return None


def other_types(point: Point) -> Iterator[ModbusAddress]:
    """The same registers with their words swapped, and with a sign if they have none."""
    if swapped := swapped_type(point):
        yield swapped
    if isinstance(point.address, ModbusAddress) and point.address.type.startswith("uint"):
        yield point.address._replace(type=point.address.type.removeprefix("u"))


def make_type(address: ModbusAddress) -> str:
    return f"make its type {address.type}{SWAPPED if address.is_swapped else ''}"


def read_as(point: Point, other: ModbusAddress, readings: Array) -> Array:
    """What the point would have read with one of its `other_types`."""
    assert isinstance(point.address, ModbusAddress)
    raw = readings / point.factor
    if not point.address.type.startswith("float"):
        raw = np.rint(raw)
    values = np.full(len(raw), np.nan)
    for index in np.flatnonzero(np.isfinite(raw)):
        values[index] = from_registers(to_registers(raw[index], point.address), other)
    with np.errstate(over="ignore", invalid="ignore"):
        return values * point.factor
