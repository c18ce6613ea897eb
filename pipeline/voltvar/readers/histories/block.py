"""Where in a sheet the readings stand, and what stands above them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, takewhile
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.readers.histories import numbers, stamps, units
from voltvar.readers.histories.sheet import NoSeriesError, Row, Sheet, as_grid
from voltvar.runtime.types import Array

_LONG_RUN = 45  # rows, which is more than a preamble has
_HEADING_ROWS = 8
TIMELIKE = r"time|timestamp|date|datetime|datum|zeit|zeitstempel|epoch|unix|serial|ts"
_FORMAT = r"(?i)\b(yyyy|jjjj|hh:mm|dd[./-]mm|mm[./-]dd)|^[(\[].*[)\]]$"


def texts(cells: Array | pa.Array) -> pa.Array:
    return pc.utf8_trim(
        cells if isinstance(cells, pa.Array) else pa.array(cells.ravel(), pa.string()), " \t\0\xa0\u200b\u202f"
    )


def is_aside(row: list[str]) -> bool:
    """Blank, a rule, or a comment."""
    return not "".join(row).strip(" \t-=") or row[0].lstrip().startswith(("#", "//"))


def title_first(rows: list[Row]) -> list[Row]:
    """A title between the headings and the readings is moved above the headings."""
    *before, title = [row for row in rows if not is_aside(row[1])] or [(0, [])]
    names = before[-1][1] if before and not any(title[1][1:]) else []
    is_heading = any(re.match(rf"(?i)(t|{TIMELIKE})\b[^:]*$", cell) for cell in names) and any(names[1:])
    if not is_heading or numbers.matches(pa.array(names), r"^\d").any():
        return rows
    return [*(row for row in rows if row[0] < before[-1][0]), title, before[-1]]


@dataclass(frozen=True, eq=False)
class Block:
    """The first rows of readings. `anchor` is the column that tells such a row from any other."""

    first_line: int
    cells: Array
    kinds: Array  # as `stamps.kinds`
    numeric: Array
    anchor: int
    above: list[list[str]]
    headings: list[list[str]]  # rows, the nearest first

    @classmethod
    def find(cls, sheet: Sheet) -> Self:
        rows = [(line, [cell.strip(" \t\xa0\u200b") for cell in row]) for line, row in sheet.sample()]
        kept = [row for row in rows if not is_aside(row[1])]
        width = max((len(row) for _, row in kept), default=0)
        cells = as_grid([row for _, row in kept], width)
        flat = texts(cells)
        kinds, numeric = (test(flat).reshape(cells.shape) for test in (stamps.kinds, numbers.are_readings))
        runs = [(*_long_run(kinds[:, column] > 0), column) for column in range(width)]
        counted = [(*_long_run(numeric[:, column]), column) for column in range(min(width, 5))]
        longest = max((run[1] for run in runs), default=0)
        if longest < max((run[1] for run in counted), default=0) / 2:  # the time is in numbers
            runs, longest = counted, max(run[1] for run in counted)
        if not longest or width < 2:
            raise NoSeriesError(
                f"{sheet.source}: its first {len(rows)} lines have no rows with a time and a number. "
                "A history has a time such as 2024-01-31 00:15, and a column of readings."
            )
        first, _, anchor = next(run for run in runs if run[1] >= 0.9 * longest)
        chosen = (np.arange(len(kept)) >= first) & (kinds[:, anchor] > 0 if runs is not counted else numeric[:, anchor])
        first_line = kept[first - _follows_mistyped(cells, numeric, first, anchor)][0]
        above = title_first([row for row in rows if row[0] < first_line])
        used = np.flatnonzero((cells[chosen] != "").any(axis=0))
        above = _over_row_names(above, cells[chosen], kinds[first], used[-1] + 1, sheet.delimiter == " ")
        headings = _headings(above, width, used, sheet.delimiter == " ", anchor)
        notes = [row for _, row in above if any(row)]
        width = 1 + max([used[-1], *(column for row in headings for column, cell in enumerate(row) if cell)])
        cells, kinds, numeric = (table[chosen, :width] for table in (cells, kinds, numeric))
        return cls(first_line, cells, kinds, numeric, anchor, notes, [row[:width] for row in headings])

    @property
    def notes(self) -> list[list[str]]:
        """What stands above the row that names the columns."""
        named = [cell for cell in self.headings[self._name_row][1:] if cell] if self.headings else None
        return list(takewhile(lambda row: [" ".join(cell.split()) for cell in row[1:] if cell] != named, self.above))

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    def heading(self, column: int) -> str:
        """All that stands above a column."""
        return " ".join(row[column] for row in self.headings[self._name_row :: -1] if row[column])

    def names(self, columns: Sequence[int]) -> list[str]:
        """Rows further up, and the units, are taken in only where they tell columns apart."""
        rows = self.headings[self._name_row :] or [[""] * self.width]
        full = [rows[0][column] for column in columns]
        names = [units.without_unit(name) for name in full]
        for row in rows[1:]:
            spanned = [next((cell for cell in row[column:0:-1] if cell), "") for column in columns]
            longer = [f"{upper} {name}".strip() for upper, name in zip(spanned, names, strict=True)]
            names = longer if len(set(longer)) > len(set(names)) else names
        names = full if len(set(full)) > len(set(names)) else names
        return [
            name if name and names.count(name) == 1 else f"{name} column {column + 1}".strip()
            for name, column in zip(names, columns, strict=True)
        ]

    @property
    def _name_row(self) -> int:
        """The nearest row of headings that is no row of units."""
        for position, row in enumerate(self.headings[:-1]):
            label = row[self.anchor]
            unnamed = not label or re.search(_FORMAT, label) or units.is_unit_heading(label) or label in ("-", "UTC")
            if not (unnamed and any(map(units.is_unit, row))):
                return position
        return max(len(self.headings) - 1, 0)


def _long_run(fits: Array) -> tuple[int, int]:
    """Where the first long run of fitting rows starts, and how many fit from there on.

    A run goes on over a single odd row, for that to be reported as the fault that it is.
    """
    runs, start = [(0, 0)], 0
    for fit, group in groupby(fits):
        length = len(list(group))
        runs += [(start, length)] if fit else []
        start += length
    enough = min(max(length for _, length in runs), _LONG_RUN)
    position = next(position for position, run in enumerate(runs) if run[1] >= enough)
    while position > 1 and runs[position][0] - sum(runs[position - 1]) == 1 and not fits[: runs[position - 1][0]].any():
        if runs[position - 1] == (0, runs[position - 1][1]) or runs[position - 1][1] < 3:
            break
        position -= 1
    return runs[position][0], int(fits[runs[position][0] :].sum())


def _follows_mistyped(cells: Array, numeric: Array, first: int, anchor: int) -> bool:
    """Whether a row of readings whose time is mistyped stands between the headings and row `first`."""
    columns = np.flatnonzero(numeric[first] & (np.arange(cells.shape[1]) != anchor))
    if first < 2 or not len(columns) or not numeric[first - 1, columns].all() or numeric[first - 2].any():
        return False
    heading, label = cells[first - 2 : first, anchor]
    is_measured = re.search(r"\d", label) or re.search(r"\d[.,]\d", " ".join(cells[first - 1, columns]))  # no ids
    is_timed = re.search(rf"(?i)(?<![a-z])(t|{TIMELIKE}|period|interval|start|end)(?![a-z])", heading)
    return bool(label and is_measured and is_timed and all(cells[first - 2, columns]))


def _over_row_names(above: list[Row], cells: Array, kinds: Array, width: int, spaced: bool) -> list[Row]:
    """R gives the rows' names no heading, so that its headings stand one column too far left."""
    line, row = next((row for row in reversed(above) if not is_aside(row[1])), (0, []))
    row = row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]
    parted = spaced and stamps.DATE in kinds and stamps.TIME in kinds  # one heading may stand over both
    if not row or not 0 < width - len(row) <= 1 + parted or len(set(cells[:, 0])) < len(cells):
        return above
    is_time = [bool(re.search(rf"(?i)(?<![a-z])({TIMELIKE}|year|month|start|end|from)", cell)) for cell in row]
    counted = bool(numbers.matches(texts(cells[:, 0]), r"^\d{1,7}$").all())
    if kinds[0]:  # the times are the names
        shifted = not is_time[0] and bool(units.find_unit(row[0]) or (spaced and not parted))
    elif kinds.any():
        left, right = (sum(is_time[at] for at in np.flatnonzero(kinds[by:]) if at < len(row)) for by in (0, 1))
        shifted = right > left or (counted and not left and not re.search(r"(?i)(id|no|nr|index|row|#)\W*$", row[0]))
    else:
        shifted = is_time[0] and counted
    return [(at, ["", *row] if shifted and at == line else own) for at, own in above]


def _headings(above: list[Row], width: int, used: Array, spaced: bool, anchor: int) -> list[list[str]]:
    rows = [row for _, row in above]
    while rows and not "".join(rows[-1]).strip("-= "):
        rows.pop()
    plain = [row for row in rows if not is_aside(row) or not any(row)]
    while plain and not any(plain[-1]):
        plain.pop()
    if plain and any(plain[-1][1:]):
        rows = plain
    elif rows:  # the headings may be a comment
        rows = [[rows[-1][0].lstrip("#/ "), *rows[-1][1:]]]
    headings: list[list[str]] = []
    for row in rows[: -_HEADING_ROWS - 1 : -1]:
        if spaced and len(row) == len(used) - 1:  # one heading over the date and the time
            row = [*row[: anchor + 1], "", *row[anchor + 1 :]]
        wider = bool(headings) and any(row[max(len(rows[-1]), used[-1] + 1) :])  # a table of facts above them
        if not any(row[1:]) or wider or (spaced and len(row) != len(used)):
            break
        headings.append([" ".join(cell.split()) for cell in (row + [""] * width)[:width]])
    return headings
