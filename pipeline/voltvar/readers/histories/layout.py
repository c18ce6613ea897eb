"""What each column is for."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa

from voltvar.readers.histories import numbers, stamps, units
from voltvar.readers.histories.block import TIMELIKE, Block, texts
from voltvar.readers.histories.sheet import NoSeriesError
from voltvar.readers.histories.stamps import DATE, TIME
from voltvar.runtime.types import Array

END = r"end|ending|ends|ende|endtime|he|to|until|bis|fin|tot|fine|hasta"
_START = r"start|starting|starttime|begin|beginning|beginn|from|von|anfang|van|début"
_UTC = r"utc|gmt"
_HALF = r"(?i)^[ap]\.?m\.?$"
_IN_UTC = r"(?i)\b(time|zeit)(s|stamps?| ?zone)?\W+((are|is) )?(in )?UTC\b(?! ?[+/-])"
_CALENDAR = {
    "year": r"year|yr|jahr|ann[ée]e|año|anno|jaar",
    "month": r"month|mo|mon|monat|mois|mes|mese|maand",
    "day": r"day|dy|tag|jour|d[ií]a|giorno|dag",
    "hour": r"hour|hr|he|hourending|stunde|heure|hora|ora|uur",
    "minute": r"minutes?|min|minuto",
}
_PERIOD = rf"{_CALENDAR['hour']}|period[eo]?|settlementperiod|sp|interval+|position|quarter|qh|isp|ptu|slot|time|zeit"
_PERIOD += "|uhrzeit|tid|tijd|klo|aika"
_TIME_WORDS = "|".join([_PERIOD, *_CALENDAR.values(), "week|weekday"])
_VALUE = r"values?|valeur|valor|valore|wert|messwert|waarde|volume|usage|quantity|reading|menge"
_IDENTITY = (
    r"id|name|meter|customer|site|station|bus|node|ean|mpan|mprn|nmi|cups|pod|ptid|lclid|series|asset|channel"
    r"|prm|zählpunkt|zähler|account|household|feeder|no|nr|number|index|postcode|zip|serial"
)


def says(heading: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading)
    return bool(re.search(rf"(?i)\b({words})\b", spaced))


def is_identity(heading: str) -> bool:
    """`Meter ID`, but not `Meter 7`."""
    return bool(re.search(rf"(?i)\b({_IDENTITY})\W*$", re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading)))


@dataclass
class Layout:
    """`time` has the columns that make the time, by their roles.

    In a file with a row a day, `across` has the time of day in seconds, or the period's number, of each value column.
    `labels` may tell the series of a long file apart.
    """

    time: dict[str, int]
    values: list[int] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    units: list[int] = field(default_factory=list)
    across: Array | None = None
    numbered: bool = False
    ending: bool | None = None
    utc: bool = False
    standard: bool = False

    @classmethod
    def find(cls, block: Block, source: str) -> Self:
        columns = _Columns(block)
        layout = cls(columns.dates(source))
        if not columns.has_time_of_day(layout.time) and not layout._find_across(block):
            layout.time |= columns.time_of_day(layout.time, source)
        layout._read_time_headings(columns)
        layout._deal_out(columns, [column for column in columns.all if column not in layout.time.values()])
        return layout

    def _find_across(self, block: Block) -> bool:
        for row in block.headings:
            bare = [re.sub(r"(?i)^[km]?wh?[ _]|[ _]?[(\[]?[km]?wh?[)\]]?$", "", cell) for cell in row]
            parts = stamps.split(pa.array([re.sub(stamps.DOTTED, r"\1:\2", cell) for cell in bare]))
            timed = [column for column, time in enumerate(parts.time.to_pylist()) if time]
            counted = {c: int(m[1]) for c, cell in enumerate(bare) if (m := re.fullmatch(r"\D{0,16}(\d{1,4})", cell))}
            if len(timed) >= 23:
                self.values, self.across = timed, np.array([stamps.read_time(parts.time[c].as_py()) for c in timed])
                self.across[-1] = self.across[-1] or stamps.DAY_SECONDS
                is_span = any(parts.until.to_pylist()) or any(parts.zone.to_pylist()[c] for c in timed)
                self.ending = False if is_span else None
                return True
            stems = {re.sub(r"\d", "", bare[column]) for column in counted}
            repeated = len(set(block.cells[:, self.time.get("date", block.anchor)])) < len(block.cells) / 20
            if len(counted) >= 23 and len(stems) == 1 and set(np.diff(list(counted.values()))) == {1} and not repeated:
                self.values, self.across, self.numbered = list(counted), np.array(list(counted.values()), float), True
                return True
        return False

    def _read_time_headings(self, columns: "_Columns") -> None:
        headings = " ".join(columns.heading[c] for role, c in self.time.items() if role in ("date", "time", "hour"))
        self.utc = says(headings, _UTC) and not re.search(r"(?i)(utc|gmt) ?[+/-]", headings)
        noted_utc = any(re.search(_IN_UTC, " ".join(row)) for row in columns.block.notes)
        self.utc |= noted_utc and not says(headings, "local")
        self.standard = any("without daylight saving" in " ".join(row).lower() for row in columns.block.above)
        if says(headings, f"{_START}|{END}"):
            self.ending = not says(headings, _START)
        for column in columns.all:
            if column in self.time.values() or not columns.filled[column]:
                continue
            same_edge = says(columns.heading[column], END) == bool(self.ending)
            if columns.kind[column] == DATE + TIME and same_edge and self.utc != says(columns.heading[column], _UTC):
                self.time.setdefault("local", column)
            elif says(columns.heading[column], "time ?zone|tz|zeitzone|offset") and not columns.numeric[column]:
                self.time.setdefault("zone", column)
            elif "period" not in self.time and numbers.matches(texts(columns.block.cells[:, column]), _HALF).all():
                self.time.setdefault("half", column)

    def _deal_out(self, columns: "_Columns", left: list[int]) -> None:
        block, wide = columns.block, self.across is not None
        left = [column for column in left if not columns.kind[column] and column not in self.values]
        repeats = len({tuple(row) for row in block.cells[:, list(self.time.values())]}) < 0.6 * len(block.cells)
        for column in left:
            heading, cells = columns.heading[column], set(block.cells[~columns.status[:, column], column]) - {""}
            stated = {cell for cell in cells if cell.strip("-0123456789.,") and units.is_unit(cell)}
            whole = columns.whole(column)
            counts_rows = whole is not None and not heading and not column and set(np.diff(whole)) == {1}
            if not heading and not column and block.headings and len(cells) == len(block.cells):
                continue  # the rows' names
            if stated and (units.is_unit_heading(heading) or (stated - {"W"} and cells - stated <= {"A", "V"})):
                self.units.append(column)
            elif units.find_unit(heading):
                self.values += [] if wide else [column]
            elif wide or (cells and not columns.numeric[column]) or (whole is not None and is_identity(heading)):
                self.labels.append(column)
            elif not counts_rows and not (whole is not None and says(heading, _TIME_WORDS)):
                self.values.append(column)
                self.labels += [column] if repeats and whole is not None and column != left[-1] else []
        named = [column for column in self.values if says(columns.heading[column], _VALUE)]
        if self.units and named and not wide:  # a column of units is for those, and not for every number
            self.values = [c for c in self.values if c in named or units.find_unit(columns.heading[c])]


class _Columns:
    """What the first rows show of each column."""

    def __init__(self, block: Block) -> None:
        self.block, self.all = block, range(block.width)
        self.heading = [block.heading(column) for column in self.all]
        flat = texts(block.cells)
        self.status = numbers.are_known_statuses(flat).reshape(block.cells.shape)
        self.status[:, :-1] &= block.numeric[:, :-1].any(axis=0)  # a column of names may have Bad Homburg
        present = ~numbers.are_missing(flat).reshape(block.cells.shape) & ~self.status
        self.filled = present.sum(axis=0)
        self.numeric = block.numeric.sum(axis=0) > self.filled / 2
        self.kind = np.where((block.kinds > 0).sum(axis=0) > 0.9 * self.filled, block.kinds.max(axis=0), 0)
        for column in np.flatnonzero(self.kind == DATE):  # 00.15.00 looks like a date
            cells = texts(block.cells[:, column])
            if numbers.matches(cells, stamps.DOTTED).all() and numbers.matches(cells, r"^0?0\.|\.00\.").any():
                self.kind[column] = TIME

    def numbers(self, column: int) -> Array:
        return numbers.parse_time(texts(self.block.cells[:, column]))

    def whole(self, column: int) -> Array | None:
        cells = self.block.cells[:, column]
        return self.numbers(column) if all(re.fullmatch(r'(=")?[0-9]+(\.0|["xX*])?', cell) for cell in cells) else None

    def dates(self, source: str) -> dict[str, int]:
        if dated := [column for column in self.all if self.kind[column] & DATE]:
            return {"date": self._best(dated)}
        counted = [c for c in self.all[:12] if self.whole(c) is not None]
        found = {
            role: column
            for role, words in _CALENDAR.items()
            for column in reversed(counted)
            if says(self.heading[column], words) and not units.find_unit(self.heading[column])
        }
        if {"month", "day"} <= found.keys() and found["month"] != found["day"]:
            return {role: column for role, column in found.items() if role in ("year", "month", "day")}
        timelike = [c for c in self.all[:12] if self.numeric[c] and (not c or says(self.heading[c], TIMELIKE))]
        for column in timelike:
            values = self.numbers(column)
            for role, scale, low, high in (
                ("serial", 1, 2e4, 8e4),
                ("epoch", 86_400, 5e8, 4e9),
                ("epoch", 8.64e7, 5e11, 4e12),
            ):
                if ((low < values) & (values < high)).all() and np.median(np.abs(np.diff(values, append=0))) <= scale:
                    return {role: column}
        for column in timelike:  # these come last, since a meter's number may be as long
            seconds = stamps.epoch_seconds(values := self.numbers(column))
            if (values > 5e14).all() and ((seconds > 5e8) & (seconds < 4e9)).all() and np.ptp(seconds) >= 1:
                return {"epoch": column}
        raise NoSeriesError(
            f"{source}, line {self.block.first_line}: no column holds dates. Add one, with times such as "
            "2024-01-31 00:15, or columns headed month, day and hour."
        )

    def has_time_of_day(self, time: dict[str, int]) -> bool:
        if "date" in time:
            return len(set(stamps.split(texts(self.block.cells[:, time["date"]])).time.to_pylist()) - {""}) > 1 or (
                self.kind[time["date"]] > DATE and self.block.width < 23 and not self._times_of_day(time)
            )
        return "epoch" in time or ("serial" in time and bool((self.numbers(time["serial"]) % 1).any()))

    def time_of_day(self, time: dict[str, int], source: str) -> dict[str, int]:
        if found := self._times_of_day(time):
            return found
        raise NoSeriesError(
            f"{source}, line {self.block.first_line}: it has dates, but no time of day or number of the period. "
            "Export readings that are 1 to 60 minutes apart."
        )

    def _times_of_day(self, time: dict[str, int]) -> dict[str, int]:
        if timed := [column for column in self.all if self.kind[column] == TIME]:
            return {"time": self._best(timed)}
        free = [c for c in self.all[:12] if self.numeric[c] and c not in time.values()]
        free = [column for column in free if not units.find_unit(self.heading[column])]
        named = [column for column in free if says(self.heading[column], _PERIOD)]
        minutes = [column for column in free if says(self.heading[column], _CALENDAR["minute"])]
        if named and minutes and named[0] != minutes[0]:
            return {"hour": named[0], "minute": minutes[0]}
        for column in named:
            values = self.numbers(column)
            if self.whole(column) is None or np.median(np.abs(np.diff(np.unique(values), append=0))) > 1:
                return {"clock": column}
            if len(set(values)) > 1 or len(named) == 1:
                return {"period": column}
        for column in free[:-1]:
            whole = self.whole(column)
            if whole is not None and whole.min() <= 1 and set(np.diff(np.unique(whole))) == {1} and whole.max() > 2:
                return {"period": column}
        return {}

    def _best(self, columns: list[int]) -> int:
        """Of several, one that tells the rows apart, is in UTC, and gives the start."""
        distinct = {column: len(set(self.block.cells[:, column])) for column in columns}

        def rank(column: int) -> tuple[bool, ...]:
            heading = self.heading[column]
            zoned = says(heading, _UTC) or re.search(r"(:\d\d ?[+-]\d\d:?\d\d|Z)$", self.block.cells[0, column])
            coarse = distinct[column] < max(distinct.values()) / 2.5
            return coarse, not zoned, says(heading, END) and not says(heading, _START), not says(heading, _START)

        return min(columns, key=rank)
