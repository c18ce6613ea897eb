"""A table as rows of text, whatever kind of file it came from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from typing import Self

import numpy as np
import pyarrow as pa

from voltvar.errors import InputError
from voltvar.runtime.types import Array


def too_many(limit: int) -> str:
    return f"more than {limit:,} values, which is the limit. Export a shorter time or fewer series."


MAX_VALUES = 2 * 10**9
TOO_MANY = too_many(MAX_VALUES)
SAMPLE_ROWS, SAMPLE_CELLS, _PIECE_CELLS = 400, 300_000, 500_000
Row = tuple[int, list[str]]  # with its line in the file


class NoSeriesError(InputError):
    """A sheet holds something else than a history."""


def as_grid(rows: Sequence[list[str]], width: int) -> Array:
    return np.array([row if len(row) == width else (row + [""] * width)[:width] for row in rows], object).reshape(
        len(rows), width
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """Some rows as columns of text, which are many times quicker to go through."""

    lines: Array
    columns: list[pa.Array]
    rows: Sequence[Row] = ()  # as they came, if not all are of one width

    @classmethod
    def each_of(cls, rows: Iterator[Row], width: int) -> Iterator[Self]:
        while some := list(islice(rows, max(_PIECE_CELLS // width, 1))):
            cells = pa.array(as_grid([row for _, row in some], width).T.ravel(), pa.string())
            columns = [cells.slice(start, len(some)) for start in range(0, len(cells), len(some))]
            yield cls(np.array([line for line, _ in some]), columns, some)

    def row(self, position: int) -> list[str]:
        return self.rows[position][1] if self.rows else [column[position].as_py() for column in self.columns]


@dataclass(frozen=True)
class Sheet:
    """`rows` may have a method `pieces` of its own, which takes a width and gives at least so many columns."""

    name: str
    source: str  # for messages
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    title: str = ""  # stands before its series' names
    notes: tuple[str, ...] = ()  # for the user
    first_column: int = 0  # where it starts in the file, if other tables stand to its left

    def sample(self) -> list[Row]:
        rows, cells = list[Row](), 0
        for row in islice(self.rows(), SAMPLE_ROWS):
            rows.append(row)
            if (cells := cells + len(row[1])) > SAMPLE_CELLS and len(rows) > 100:
                break
        return rows

    def pieces(self, first_line: int, width: int) -> Iterator[Piece]:
        if not hasattr(self.rows, "pieces"):
            yield from Piece.each_of(dropwhile(lambda row: row[0] < first_line, self.rows()), width)
            return
        for piece in self.rows.pieces(width):
            if (start := int(np.searchsorted(piece.lines, first_line))) < len(piece.lines):
                yield Piece(piece.lines[start:], [column[start:] for column in piece.columns], piece.rows[start:])
