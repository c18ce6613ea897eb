"""CSV, Excel, Parquet and Australia's NEM12 as rows of text, so that one reader serves them all."""

import csv
import datetime as dt
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from voltvar.errors import InputError
from voltvar.files.text import WORKBOOK_SIGNATURES, first_bytes, listed, open_text, read_sheets
from voltvar.readers.histories import numbers, stamps, units
from voltvar.readers.histories.block import MAX_VALUES, SAMPLE_CELLS, TOO_MANY, Row, Sheet
from voltvar.readers.histories.stacked import unstacked
from voltvar.runtime.types import Array

MAX_BYTES = 64 * 10**9
_MAX_LINE = 5_000_000
_ARCHIVES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!")
_NO_ACTIVE_POWER = r"[G-MP-Z]"  # how the suffixes of reactive and apparent energy, power factor and voltage begin
_DAY_MINUTES = 1440


def open_sheets(path: Path, encoding: str | None, chosen: str | None = None) -> Iterator[Sheet]:
    """A sheet for each table in the file. `chosen` names one of them, or a workbook's sheet with all its tables."""
    names, found = list[str](), False
    for own in _own_sheets(path, encoding):
        is_parquet = not own.name and not own.delimiter
        for sheet in [own] if is_parquet else _nem_channels(own) if _is_nem(own) else unstacked(own):
            names.append(sheet.name)
            if not sheet.name or chosen in (None, sheet.name, own.name):
                found = True
                yield sheet
    if not found:
        raise InputError(f"{path} has no sheet {chosen!r}, only {listed(names)}.")


def _own_sheets(path: Path, encoding: str | None) -> Iterator[Sheet]:
    """The content says what kind of file it is, whatever its name."""
    start = first_bytes(path, MAX_BYTES)
    if start.startswith(b"PAR1"):
        yield Sheet("", str(path), partial(_parquet_rows, path))
    elif start.startswith(WORKBOOK_SIGNATURES):
        for name, rows in read_sheets(path):
            yield Sheet(name, f"{path}, sheet {name!r}", partial(_workbook_rows, rows))
    elif start.startswith(_ARCHIVES):
        raise InputError(f"{path} is an archive. Unpack it first.")
    else:
        yield _text_sheet(path, encoding)


def _text_sheet(path: Path, encoding: str | None) -> Sheet:
    """With the delimiter under which most rows have a time and a number."""
    with open_text(path, encoding) as file:
        first = file.readline(100)
    if "\0" in first:
        raise InputError(f"{path} is not CSV, Excel or Parquet. Save it as one of them.")
    stated = re.match(r"\W*sep=(.)", first, re.IGNORECASE)

    def sheet(delimiter: str) -> Sheet:
        return Sheet("", str(path), partial(_text_rows, path, encoding, delimiter), delimiter)

    def fit(candidate: Sheet) -> int:
        sample = candidate.sample()
        rows = [row[:30] for _, row in sample[-60:] + sample[:-60:10]]
        cells = pa.array([cell.strip() for row in rows for cell in row + [""] * (30 - len(row))], pa.string())
        times, values = ((test(cells) > 0).reshape(-1, 30).sum(axis=1) for test in (stamps.kinds, numbers.are_readings))
        widths = np.array([len(row) for row in rows])
        return int(np.where(times * values, 3, (widths > 1) & (times + values > widths / 2)).sum())

    scores = {delimiter: fit(sheet(delimiter)) for delimiter in (stated[1] if stated else "\t;|,")}
    best = max(scores, key=scores.__getitem__)
    return sheet(best if scores[best] or stated else " ")


def _text_rows(path: Path, encoding: str | None, delimiter: str) -> Iterator[Row]:
    with open_text(path, encoding) as file:
        lines = enumerate(iter(partial(file.readline, _MAX_LINE), ""), 1)
        for number, line in lines:
            if len(line) == _MAX_LINE:
                raise InputError(f"{path}, line {number} is longer than 5 MB, the limit. Is it the right file?")
            line = line.lstrip("\ufeff").rstrip("\r\n\x1a")
            if '"' not in line:
                yield number, line.split() if delimiter == " " else line.split(delimiter)
                continue
            # A quoted cell may hold line ends, but a stray quote must not swallow the rows after it.
            while line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})"[^"]*$', line):
                if not (more := _rest_of_cell(lines)):
                    raise InputError(f'{path}, line {number}: a quote (") is opened and never closed. Remove it.')
                line += more
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}. Is it the right file?") from error
            whole_row_quoted = len(cells) == 1 and delimiter in cells[0] and delimiter != " "
            yield number, next(csv.reader(cells, delimiter=delimiter)) if whole_row_quoted else cells


def _rest_of_cell(lines: Iterator[tuple[int, str]]) -> str:
    text = ""
    for _, line in islice(lines, 10):
        text += " " + line.rstrip("\r\n")
        if '"' in line:
            return text
    return ""


def _workbook_rows(rows: list[list[Any]]) -> Iterator[Row]:
    return ((number, [_cell_text(cell) for cell in row]) for number, row in enumerate(rows, 1))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"  # an exponent leaves no doubt about the point
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
    elif isinstance(cell, dt.date) and cell.year <= 1900:  # how Excel holds 24:00
        cell = dt.timedelta(days=1)
    if isinstance(cell, dt.timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}"
    return str(cell)


def _parquet_rows(path: Path) -> Iterator[Row]:
    try:
        file = pq.ParquetFile(path)
        names = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        if file.metadata.num_rows * (len(names) - 3) > MAX_VALUES or file.metadata.num_rows > MAX_VALUES:
            raise InputError(f"{path} has {TOO_MANY}")
        yield 0, ["index" if name.startswith("__index_level") else name for name in names]
        done = 0
        for batch in file.iter_batches(max(SAMPLE_CELLS // max(len(names), 1), 1), columns=names):
            columns = [_column_text(column) for column in batch.columns]
            yield from enumerate(np.column_stack(columns).tolist(), done + 1)
            done += batch.num_rows
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged Parquet ({str(error)[:200]}). Export it again.") from error


def _column_text(column: pa.Array) -> np.ndarray:
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        text = pc.replace_substring_regex(text, r"(\.\d+)$", r"\1e0")
    return text.fill_null("").to_numpy(zero_copy_only=False)


class _Day(NamedTuple):
    """A 300 record, with NaN for intervals of null quality."""

    updated: str
    line: int
    date: str
    meter: str
    unit: str
    values: Array

    def split(self, count: int) -> Array:
        parts = count // len(self.values)
        return np.repeat(self.values / (1 if self.unit.endswith("W") else parts), parts)


@dataclass
class _Records:
    channels: dict[str, list[_Day]] = field(default_factory=dict)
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
        values = np.array([_nem_value(cell) for cell in row[2 : count + 2]])
        quality, _, _, updated = [*row[count + 2 :], "", "", "", ""][:4]
        unit = units.find_unit(stated.upper()) or (units.OTHER if stated else "")
        self.day = _Day(updated, line, row[1], meter, unit, values * (np.nan if quality.upper()[:1] == "N" else 1))
        if unit == units.OTHER or re.match(_NO_ACTIVE_POWER, suffix.upper()):
            self.others.add(name)
        else:
            self.channels.setdefault(name, []).append(self.day)


def _is_nem(sheet: Sheet) -> bool:
    """Some networks leave out the 100 record."""
    start = "\n".join(",".join(cell.strip() for cell in row[:2]) for _, row in sheet.sample()[:50] if any(row))
    return bool(re.search(r"(?im)^100,NEM1[23]$|^200,\w{10,11}\n300,\d{8}$", start))


def _nem_channels(sheet: Sheet) -> Iterator[Sheet]:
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
    notes += [f"Left out as no active power: {listed(sorted(records.others))}."] if records.others else []
    notes += ["Its longer intervals are split evenly into the shortest."] if len(counts) > 1 else []
    for name, days in records.channels.items():
        kept, again = _latest(days, count := math.lcm(*counts))
        own = [f"In {name!r}, days come again (lines {listed(again)}). The latest update counts."] if again else []
        rows = partial(_nem_rows, name, kept, count)
        yield Sheet(name, f"{sheet.source}, channel {name!r}", rows, notes=(*notes, *own))


def _nem_value(cell: str) -> float:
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


def _nem_rows(name: str, days: list[_Day], count: int) -> Iterator[Row]:
    edges = [f"{minute // 60:02d}:{minute % 60:02d}" for minute in range(0, _DAY_MINUTES + 1, _DAY_MINUTES // count)]
    yield 0, ["Times are without daylight saving"]
    yield 0, ["Date", "Name", "Unit", *map("{}-{}".format, edges, edges[1:])]
    for day in days:
        yield day.line, [day.date, name, day.unit, *(f"{value:.16e}" for value in day.values.tolist())]
