"""A table as rows of text, whatever kind of file it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from voltvar.errors import InputError

MAX_VALUES = 2 * 10**9
TOO_MANY = f"more than {MAX_VALUES:,} values, which is the limit. Export a shorter time or fewer series."
SAMPLE_ROWS, SAMPLE_CELLS = 400, 300_000
Row = tuple[int, list[str]]  # with its line in the file


class NoSeriesError(InputError):
    """A sheet holds something else than a history."""


@dataclass(frozen=True)
class Sheet:
    name: str
    source: str  # for messages
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    title: str = ""  # stands before its series' names
    notes: tuple[str, ...] = ()  # for the user

    def sample(self) -> list[Row]:
        rows, cells = list[Row](), 0
        for row in islice(self.rows(), SAMPLE_ROWS):
            rows.append(row)
            if (cells := cells + len(row[1])) > SAMPLE_CELLS and len(rows) > 100:
                break
        return rows
