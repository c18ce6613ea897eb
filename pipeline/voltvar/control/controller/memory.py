"""What a controller remembers from one decision to the next, and the vector that an export keeps it in."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.control.controller.device_faults import DeviceMemory
from voltvar.control.controller.trips import InterlockMemory
from voltvar.control.ledger import Ledger
from voltvar.errors import InputError
from voltvar.estimation.meter_faults import MeterMemory
from voltvar.runtime.rows import all_of, arrays_in, mapped, on_rows, side_by_side
from voltvar.runtime.types import Array


class FaultMemory(NamedTuple):
    meters: MeterMemory
    devices: DeviceMemory
    steps_lost: Array  # for how many steps in a row the actor has lacked its readings

    @classmethod
    def blank(cls, n_readings: int, n_devices: int, rows: int) -> Self:
        return cls(MeterMemory.blank(n_readings, rows), DeviceMemory.blank(n_devices, rows), np.zeros((rows, 1)))


class Memory(NamedTuple):
    """It starts at zero, and has a row for each decision.

    The order and the names of the fields, and of theirs, are those of an export's `state`. Programs rely on them.
    """

    faults: FaultMemory | None  # if the controller checks its readings
    ledger: Ledger | None  # if it moves taps or banks
    interlock: InterlockMemory  # last, since the vectors of earlier releases end before it

    @property
    def size(self) -> int:
        """The length of its vector."""
        return _size_of(self)

    def to_vectors(self) -> Array:
        """A vector for each row."""
        return side_by_side(*arrays_in(self))

    def from_vectors(self, vectors: Array) -> Self:
        """A memory of the same form as this one, whose fields are views of the vectors.

        Those of a release without the interlock are shorter, and the interlock's part then starts at zero.
        """
        if vectors.shape[1:] == (self.size - _size_of(self.interlock),):
            vectors = side_by_side(vectors, np.zeros((len(vectors), _size_of(self.interlock))))
        if vectors.shape[1:] != (self.size,):
            shape = vectors.shape[1:]
            raise InputError(f"The controller's state has the shape {(self.size,)}, not {shape}. Start at zeros.")
        ends = accumulate((array.shape[-1] for array in arrays_in(self)), initial=0)
        fields = (vectors[:, start:end] for start, end in pairwise(ends))
        return mapped(lambda _: next(fields), self)

    def repaired(self) -> Self:
        """With zero for each number that is not finite, which would otherwise blind its detector for good."""
        is_damaged = ~all_of(np.isfinite(self.to_vectors()))
        memory = on_rows(is_damaged, partial(mapped, _finite), self, otherwise=self)
        return memory._replace(interlock=memory.interlock._replace(state_was_damaged=1.0 * is_damaged))

    def names(self) -> list[str]:
        """The name of each array, in the order of the vector."""
        return list(_names_in(self))


def _size_of(record: tuple) -> int:
    return sum(array.shape[-1] for array in arrays_in(record))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _names_in(record: Any) -> Iterator[str]:
    for name, field in record._asdict().items():
        if isinstance(field, tuple):
            yield from _names_in(field)
        elif field is not None:
            yield name
