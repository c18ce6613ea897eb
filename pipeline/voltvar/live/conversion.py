"""From the readings of the points to a measurement's values, in MW, MVAr, p.u. and steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltvar.grid import Feeder
from voltvar.live.meanings import Role
from voltvar.live.points import Point
from voltvar.readers.grids.totals import PHASES
from voltvar.readers.logs.matching import fitting_base, voltage_bases
from voltvar.readers.logs.places import Places
from voltvar.runtime.types import Array


class _Term(NamedTuple):
    point: int
    place: int  # that the point's reading adds to
    weight: float


class Conversion:
    """As in a log, phases' voltages are averaged and their powers added, and a circuit's total is shared out.

    A voltage in kV or V may be between lines, to neutral or on a 120 V base. Its first plausible reading settles which.
    Until then it is taken on the bus's own base, where the controller sees that it cannot be right.
    """

    def __init__(self, points: Sequence[Point], feeder: Feeder) -> None:
        places, self._size = Places(feeder), feeder.places.size
        self._scale = np.array([point.meaning.size for point in points])
        self._open_bases: dict[int, dict[str, float]] = {}
        for number, point in enumerate(points):
            if point.meaning.voltage:
                bases = self._open_bases[number] = voltage_bases(point.meaning.voltage, point.meaning.places[0], places)
                self._scale[number] = 1 / next(iter(bases.values()))
        terms = _terms(points)
        self._point = np.array([term.point for term in terms], int)
        self.places = np.array([term.place for term in terms], int)
        self._weight = np.array([term.weight for term in terms])

    def values(self, readings: Array) -> Array:
        """From each point's reading in the unit of its `means`. What no point reads is NaN."""
        for number, bases in list(self._open_bases.items()):
            if name := fitting_base(readings[number], bases):
                self._scale[number] = 1 / self._open_bases.pop(number)[name]
        values = np.full(self._size, np.nan)
        values[self.places] = 0.0
        np.add.at(values, self.places, self._weight * (readings * self._scale)[self._point])
        return values


def _terms(points: Sequence[Point]) -> list[_Term]:
    """A value's own point comes before those of its phases. A total stands for all phases unless each has a point."""
    meanings = {number: point.meaning for number, point in enumerate(points) if point.role is Role.READING}
    totals = {number: each for number, each in meanings.items() if len(each.places) > 1}
    of_phases = {number: each for number, each in meanings.items() if each.phases}
    by_place = {
        each.places[0]: [_Term(number, each.places[0], 1.0)]
        for number, each in meanings.items()
        if number not in totals and number not in of_phases
    }
    for number, total in totals.items():
        if not by_place.keys() >= set(total.places):
            by_place |= {place: [_Term(number, place, 1 / PHASES)] for place in total.places}
    for place in {each.places[0] for each in of_phases.values()} - by_place.keys():
        numbers = [number for number, each in of_phases.items() if each.places[0] == place]
        if meanings[numbers[0]].voltage:
            by_place[place] = [_Term(number, place, 1 / len(numbers)) for number in numbers]
        elif len(numbers) == PHASES:
            by_place[place] = [_Term(number, place, 1.0) for number in numbers]
    return [term for terms in by_place.values() for term in terms]
