"""A file of delimited text, as rows and as pieces."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from voltvar.errors import InputError
from voltvar.files.text import open_text
from voltvar.readers.histories.sheet import Piece, Row

_MAX_LINE, _QUOTED_LINES = 5_000_000, 10
_FIRST_LETTERS, _LETTERS = 100_000, 12_000_000  # of a piece. The first has the headings, and so goes row by row


@dataclass(frozen=True)
class TextRows:
    path: Path
    encoding: str | None
    delimiter: str

    def __call__(self) -> Iterator[Row]:
        with open_text(self.path, self.encoding) as file:
            yield from _rows(file, 1, self.path, self.delimiter)

    def pieces(self, width: int) -> Iterator[Piece]:
        with open_text(self.path, self.encoding) as file:
            line = 1
            while text := file.read(_LETTERS if line > 1 else _FIRST_LETTERS) + file.readline(_MAX_LINE):
                for _ in range(_QUOTED_LINES):
                    text += file.readline(_MAX_LINE) if '"' in text and text.count('"') % 2 else ""
                count = text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)
                count += not text.endswith(("\n", "\r"))
                if line > 1 and (columns := self._regular(text, count, width)):
                    yield Piece(np.arange(line, line + count), columns)
                else:
                    yield from Piece.each_of(
                        _rows(io.StringIO(text, newline=""), line, self.path, self.delimiter), width
                    )
                line += count

    def _regular(self, text: str, count: int, width: int) -> list[pa.Array] | None:
        """The columns, if each line is a row of one width and Arrow reads it as `_rows` would."""
        odd = ["\ufeff", "\x1a", *[' "'] * ('"' in text)]
        if self.delimiter == " " or not self.delimiter.isascii() or any(each in text for each in odd):
            return None
        names = [str(at) for at in range(max(width, text.count(self.delimiter) // count + 1 if '"' not in text else 0))]
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(text.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(text) + 1),
                arrow_csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except ValueError:
            return None
        return [column.combine_chunks() for column in table.columns] if len(table) == count else None


def _rows(file: TextIO, first_line: int, path: Path, delimiter: str) -> Iterator[Row]:
    lines = enumerate(iter(partial(file.readline, _MAX_LINE), ""), first_line)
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
    for _, line in islice(lines, _QUOTED_LINES):
        text += " " + line.rstrip("\r\n")
        if '"' in line:
            return text
    return ""
