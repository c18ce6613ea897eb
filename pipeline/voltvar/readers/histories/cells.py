"""CSV, Excel and Parquet files as rows of text, so that one reader serves them all."""

import csv
import datetime as dt
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from voltvar.errors import InputError
from voltvar.files import workbook
from voltvar.files.text import first_bytes, listed, open_text
from voltvar.readers.histories import nem12, numbers, stamps
from voltvar.readers.histories.sheet import MAX_VALUES, SAMPLE_CELLS, TOO_MANY, NoSeriesError, Row, Sheet
from voltvar.readers.histories.stacked import unstacked

__all__ = ["MAX_VALUES", "TOO_MANY", "NoSeriesError", "Sheet", "open_sheets"]

MAX_BYTES = 64 * 10**9
_MAX_LINE = 5_000_000
_ARCHIVES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!")


def open_sheets(path: Path, encoding: str | None, chosen: str | None = None) -> Iterator[Sheet]:
    """A sheet for each table in the file. `chosen` names one of them, or a workbook's sheet with all its tables."""
    names, found = list[str](), False
    for own in _own_sheets(path, encoding):
        is_parquet = not own.name and not own.delimiter
        for sheet in [own] if is_parquet else nem12.channels(own) if nem12.is_nem(own) else unstacked(own):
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
