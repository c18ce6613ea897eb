"""The models of a SunSpec device. pysunspec2 defines and decodes them, and `ModbusUnit` carries their registers."""

import contextlib
import math

import numpy as np
from sunspec2.device import Model

from voltvar.live.addresses import Endpoint
from voltvar.live.links.link import LinkError
from voltvar.live.links.modbus_unit import ModbusUnit, RefusedError

MEASUREMENTS, RATINGS, CONTROLS, OPERATION = 701, 702, 704, 715
BASES = (40_000, 0, 50_000)  # where the standard lets a device's map begin
MARKER = [0x5375, 0x6E53]  # "SunS"
END_MODEL = 0xFFFF
HEADER = 2  # registers of each model, which hold its number and its length
_MOST_MODELS = 200
_MOST_READ = 123  # registers of a model. This leaves out only the text at the end of model 701
_N_REGISTERS = 65_536


class UnusableError(Exception):
    """The device lacks what this point needs. The message is for the operator."""


class SunSpecModels:
    """Points are known by their model's number and their name, and hold what `refresh` last read."""

    def __init__(self, unit: ModbusUnit, endpoint: Endpoint) -> None:
        """It looks for the models on the device."""
        self._unit = unit
        self._models: dict[int, Model] = {}
        self._lengths: dict[int, int] = {}
        start = self._first_model(endpoint)
        with contextlib.suppress(RefusedError):  # some devices have no whole end marker
            self._walk(start)
        if MEASUREMENTS not in self._models:
            unit.close()
            raise LinkError(f"{endpoint} has no SunSpec model {MEASUREMENTS}. List its registers as modbus:// points")

    def has(self, number: int) -> bool:
        return number in self._models

    def refresh(self, number: int) -> None:
        if not self.has(number):
            raise UnusableError(f"it has no SunSpec model {number}")
        model = self._models[number]
        words = self._unit.read("holding", model.model_addr, min(HEADER + self._lengths[number], _MOST_READ))
        if words[0] != number:
            self._unit.close()  # so that the models are looked for again
            raise LinkError("its SunSpec models have moved")
        model.set_mb(to_bytes(words))

    def raw(self, number: int, name: str) -> int | None:
        """Before its scale factor, or None if it is not implemented."""
        return self._models[number].points[name].value

    def step(self, number: int, name: str) -> float | None:
        """What one count of a point is worth, or None if it or its scale factor is not implemented."""
        point = self._models[number].points[name]
        exponent = self.raw(number, point.sf) if point.sf else 0
        if point.value is None or exponent is None or abs(exponent) > 10:
            return None
        return 10.0**exponent

    def value(self, number: int, *names: str) -> float:
        """That of the first of these points which is implemented, or NaN."""
        for name in names:
            if step := self.step(number, name):
                return self._models[number].points[name].value * step
        return math.nan

    def write(self, number: int, name: str, count: int) -> None:
        """One point at a time, since pysunspec2 would write them in the order of their addresses."""
        model = self._models[number]
        point = model.points[name]
        self._unit.write("holding", model.model_addr + point.offset, to_words(point.info.to_data(count, 2 * point.len)))

    def _first_model(self, endpoint: Endpoint) -> int:
        for base in BASES:
            with contextlib.suppress(RefusedError):
                if self._unit.read("holding", base, len(MARKER)) == MARKER:
                    return base + len(MARKER)
        self._unit.close()
        raise LinkError(f"{endpoint} is no SunSpec device. Check the unit's number")

    def _walk(self, start: int) -> None:
        for _ in range(_MOST_MODELS):
            number, length = self._unit.read("holding", start, HEADER)
            end = start + HEADER + length
            if number in (0, END_MODEL) or end + HEADER > _N_REGISTERS:
                return
            if number in (MEASUREMENTS, RATINGS, CONTROLS, OPERATION) and not self.has(number):
                self._models[number], self._lengths[number] = Model(number, start), length
            start = end


def to_words(data: bytes) -> list[int]:
    return np.frombuffer(data, ">u2").tolist()


def to_bytes(words: list[int]) -> bytes:
    return np.array(words, ">u2").tobytes()
