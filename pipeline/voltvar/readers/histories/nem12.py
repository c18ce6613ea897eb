"""Australia's meter data format NEM12, as a sheet for each channel."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import numbers, units
from voltvar.readers.histories.sheet import Row, Sheet
from voltvar.runtime.types import Array

_NO_ACTIVE_POWER = r"[G-MP-Z]"  # how the suffixes of reactive and apparent energy, power factor and voltage begin
_REACTIVE = r"[QK]"  # the main meter's lagging and leading energy
_DAY_MINUTES = 1440


class _Day(NamedTuple):
    """A 300 record, with NaN for intervals of null quality."""

    updated: str
    line: int
    date: str
    meter: str
    unit: str
    values: Array

    def split(self, count: int) -> Array:
        """The values for so many intervals a day."""
        common = math.lcm(count, len(self.values))
        means = np.repeat(self.values, common // len(self.values)).reshape(count, -1).mean(axis=1)
        return means / (count / len(self.values)) if units.is_energy(self.unit) or not self.unit else means


@dataclass
class _Records:
    channels: dict[str, list[_Day]] = field(default_factory=dict)
    reactive: dict[str, list[_Day]] = field(default_factory=dict)
    others: set[str] = field(default_factory=set)
    details: list[str] = field(default_factory=list)  # the 200 record in force
    day: _Day | None = None

    def add(self, line: int, row: list[str]) -> None:
        if row[0] == "200":
            if len(row) < 9 or not row[8].isdecimal() or not 0 < int(row[8]) <= 60 or _DAY_MINUTES % int(row[8]):
                raise ValueError("a 200 record has the interval's length, of 1 to 60 minutes, in its ninth field")
            self.details, self.day = row, None
        elif row[0] == "300":
            self._add_day(line, row)
        elif row[0] == "400":
            first, last = (int(cell) if cell.isdecimal() else 0 for cell in [*row, "", ""][1:3])
            if self.day is None or len(row) < 4 or not 1 <= first <= last <= len(self.day.values):
                raise ValueError("a 400 record names a first and a last interval of the 300 record above it")
            if row[3].upper().startswith("N"):
                self.day.values[first - 1 : last] = np.nan
        elif row[0] not in ("100", "500", "900") and self.details:
            raise ValueError(f"{row[0][:40]!r} is no record of NEM12")

    def _add_day(self, line: int, row: list[str]) -> None:
        if not self.details:
            raise ValueError("no 200 record above it names its meter")
        _, nmi, _, register, suffix, _, meter, stated, minutes, *_ = self.details
        count, name = _DAY_MINUTES // int(minutes), f"{nmi} {suffix or register}".strip()
        end = next((at for at in range(2, len(row)) if re.fullmatch(r"(?i)[AEFNSV]\d{0,2}", row[at])), None)
        if (found := (end or len(row)) - 2) != count and (end or found < count or any(row[count + 2 :])):
            raise ValueError(f"it has {found} values, but a day has {count} intervals of {minutes} minutes")
        values = np.array([_value(cell) for cell in row[2 : count + 2]])
        quality, _, _, updated = [*row[count + 2 :], "", "", "", ""][:4]
        unit = units.find_any_unit(stated.upper()) or (units.OTHER if stated else "")
        self.day = _Day(updated, line, row[1], meter, unit, values * (np.nan if quality.upper()[:1] == "N" else 1))
        if units.is_reactive(unit) and re.match(_REACTIVE, suffix.upper()):
            self.reactive.setdefault(name, []).append(self.day)
        elif unit == units.OTHER or units.is_reactive(unit) or re.match(_NO_ACTIVE_POWER, suffix.upper()):
            self.others.add(name)
        else:
            self.channels.setdefault(name, []).append(self.day)


def is_nem(sheet: Sheet) -> bool:
    """Some networks leave out the 100 record."""
    start = "\n".join(",".join(cell.strip() for cell in row[:2]) for _, row in sheet.sample()[:50] if any(row))
    return bool(re.search(r"(?im)^100,NEM1[23]$|^200,\w{10,11}\n300,\d{8}$", start))


def channels(sheet: Sheet) -> Iterator[Sheet]:
    records = _Records()
    for line, cells in sheet.rows():
        if (row := [cell.strip() for cell in cells])[:1] == ["250"]:
            raise InputError(f"{sheet.source} is NEM13, which has no intervals. Ask for interval data, in NEM12.")
        try:
            if any(row) and not row[0].startswith("#"):
                records.add(line, row)
        except ValueError as error:
            raise InputError(f"{sheet.source}, line {line}: {error}. Mend it, or export the file again.") from error
    if not records.channels:
        raise InputError(f"{sheet.source} has no NEM12 channel of active energy. Export one such as E1 or B1.")
    counts = {len(day.values) for days in records.channels.values() for day in days}
    notes = ["It is NEM12, on standard time. An E channel is taken from the grid, and a B channel is fed into it."]
    notes += [f"Left out as no active or reactive power: {listed(sorted(records.others))}."] if records.others else []
    notes += ["Its longer intervals are split evenly into the shortest."] if len(counts) > 1 else []
    for name, days in (records.channels | records.reactive).items():
        kept, again = _latest(days, count := math.lcm(*counts))
        own = [f"In {name!r}, days come again (lines {listed(again)}). The latest update counts."] if again else []
        rows = partial(_rows, name, kept, count)
        yield Sheet(name, f"{sheet.source}, channel {name!r}", rows, notes=(*notes, *own))


def _value(cell: str) -> float:
    if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", cell):
        return float(cell.replace(",", "."))
    if re.match(numbers.MISSING, cell):
        return math.nan
    raise ValueError(f"{cell[:40]!r} is no number")


def _latest(days: list[_Day], count: int) -> tuple[list[_Day], list[int]]:
    """One record a date, and the lines of those that came again. The day that a meter is changed has one of each."""
    kept, again = dict[str, _Day](), list[int]()
    dated = all(day.updated.isdecimal() for day in days)
    for day in sorted(days, key=lambda day: day.updated if dated else ""):
        values = day.split(count)
        if old := kept.get(day.date):
            silent = np.isnan(values) | ((values == 0) & (old.meter != day.meter) & ~np.isnan(old.values))
            values = np.where(silent, old.values * units.per_mw(day.unit) / units.per_mw(old.unit), values)
            again.append(max(day.line, old.line))
        kept[day.date] = day._replace(values=values)
    return sorted(kept.values(), key=lambda day: day.line), again


def _rows(name: str, days: list[_Day], count: int) -> Iterator[Row]:
    edges = [f"{minute // 60:02d}:{minute % 60:02d}" for minute in range(0, _DAY_MINUTES + 1, _DAY_MINUTES // count)]
    yield 0, ["Times are without daylight saving"]
    yield 0, ["Date", "Name", "Unit", *map("{}-{}".format, edges, edges[1:])]
    for day in days:
        yield day.line, [day.date, name, day.unit, *(f"{value:.16e}" for value in day.values.tolist())]
