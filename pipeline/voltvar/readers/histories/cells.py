"""CSV, Excel and Parquet files as rows of text, so that one reader serves them all."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from voltvar.config.inputs import TableFile
from voltvar.errors import InputError
from voltvar.files import workbook
from voltvar.files.text import first_bytes, listed, open_text
from voltvar.readers.histories import nem12, numbers, stamps
from voltvar.readers.histories.delimited import TextRows
from voltvar.readers.histories.sheet import (
    MAX_VALUES,
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    TOO_MANY,
    NoSeriesError,
    Piece,
    Row,
    Sheet,
)
from voltvar.readers.histories.stacked import unstacked

__all__ = ["MAX_VALUES", "TOO_MANY", "NoSeriesError", "Sheet", "open_sheets", "read_sheets"]

_Read = TypeVar("_Read")
MAX_BYTES = 64 * 10**9
_ARCHIVES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!")


def open_sheets(path: Path, encoding: str | None, chosen: str | None = None, whole: bool = True) -> Iterator[Sheet]:
    """A sheet for each table in the file. `chosen` names one of them, or a workbook's sheet with all its tables.

    Unless `whole`, the file is not gone through for tables that stand below the first.
    """
    names, found = list[str](), False
    for own in _own_sheets(path, encoding):
        is_parquet = not own.name and not own.delimiter
        for sheet in [own] if is_parquet or not whole else nem12.channels(own) if nem12.is_nem(own) else unstacked(own):
            names.append(sheet.name)
            if not sheet.name or chosen in (None, sheet.name, own.name):
                found = True
                yield sheet
    if not found:
        raise InputError(f"{path} has no sheet {chosen!r}, only {listed(names)}.")


def read_sheets(path: Path, options: TableFile, read: Callable[[Sheet], _Read]) -> tuple[dict[str, _Read], list[str]]:
    """Those that hold series by their names, and a note for each of the others."""
    found, refusals = dict[str, _Read](), list[NoSeriesError]()
    for sheet in open_sheets(path, options.encoding, options.sheet):
        try:
            found[sheet.name] = read(sheet)
        except NoSeriesError as refusal:
            refusals.append(refusal)
        except MemoryError as error:
            raise InputError(f"{path} needs more memory than is free. Split it into several files.") from error
    if not found:
        raise refusals[-1]
    return found, [f"Left out: {refusal}" for refusal in refusals]


def _own_sheets(path: Path, encoding: str | None) -> Iterator[Sheet]:
    """The content says what kind of file it is, whatever its name."""
    start = first_bytes(path, MAX_BYTES)
    if start.startswith(b"PAR1"):
        yield Sheet("", str(path), _ParquetRows(path))
    elif start.startswith(workbook.SIGNATURES):
        for name, rows in workbook.read_sheets(path):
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
        return Sheet("", str(path), TextRows(path, encoding, delimiter), delimiter)

    def fit(candidate: Sheet) -> int:
        sample = candidate.sample()
        rows = [row[:30] for _, row in sample[-60:] + sample[:-60:10]]
        cells = pa.array([cell.strip() for row in rows for cell in row + [""] * (30 - len(row))], pa.string())
        times = (stamps.kinds(cells) > 0).reshape(-1, 30).sum(axis=1)
        are_logged = numbers.are_quantities(cells) | numbers.matches(cells, "(?i)^(on|off|open|closed)$")
        values = (numbers.are_readings(cells) | are_logged).reshape(-1, 30).sum(axis=1)
        widths = np.array([len(row) for row in rows])
        fitting = np.where(times * values, 3, (widths > 1) & (times + values > widths / 2)).sum()
        return int(fitting or (len(rows) and (values > 1).mean() > 0.9))  # the time is a number, beside much text

    scores = {delimiter: fit(sheet(delimiter)) for delimiter in (stated[1] if stated else "\t;|,")}
    best = max(scores, key=scores.__getitem__)
    return sheet(best if scores[best] or stated else " ")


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


@dataclass(frozen=True)
class _ParquetRows:
    path: Path

    def __call__(self) -> Iterator[Row]:
        for piece in self.pieces(0, SAMPLE_ROWS):
            cells = np.column_stack([column.to_numpy(zero_copy_only=False) for column in piece.columns])
            yield from zip(piece.lines.tolist(), cells.tolist(), strict=True)

    def pieces(self, width: int, most_rows: int = 10**6) -> Iterator[Piece]:
        try:
            file = pq.ParquetFile(self.path)
            names = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
            if file.metadata.num_rows * (len(names) - 3) > MAX_VALUES or file.metadata.num_rows > MAX_VALUES:
                raise InputError(f"{self.path} has {TOO_MANY}")
            headings = ["index" if name.startswith("__index_level") else name for name in names] or [""]
            yield from Piece.each_of(iter([(0, headings)]), len(headings))
            done, rows = 0, min(max(4 * SAMPLE_CELLS // len(headings), 1), most_rows)
            for batch in file.iter_batches(rows, columns=names) if names else ():
                yield Piece(done + 1 + np.arange(batch.num_rows), [*map(_column_text, batch.columns)])
                done += batch.num_rows
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.path} is damaged Parquet ({str(error)[:200]}). Export it again.") from error


def _column_text(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):  # an exponent leaves no doubt
        plain = pc.and_not(pc.match_substring(text, "."), pc.match_substring_regex(text, "[eE]"))
        text = pc.if_else(plain, pc.binary_join_element_wise(text, "e0", ""), text)
    return text.fill_null("")
