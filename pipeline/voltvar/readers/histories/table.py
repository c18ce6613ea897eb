"""One pass over all rows: the readings as a matrix, with a row a time and a column a series."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import numbers, stamps
from voltvar.readers.histories.block import Block, as_grid, is_aside, texts
from voltvar.readers.histories.layout import Layout, is_identity
from voltvar.readers.histories.sheet import MAX_VALUES, TOO_MANY, Sheet
from voltvar.runtime.types import Array

_PIECE_CELLS = 500_000
_Piece = tuple[Array, Array, Array]  # of some rows: the codes of their times and labels, and their values


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # times × groups × value columns
    time: dict[str, Array]  # the cells of each role, a row a time; a time that repeats has a row for each turn
    line: Array
    groups: list[dict[int, str]]  # the cells that tell them apart
    faults: dict[int, str]  # for a value column, its first cell that is no number
    suffixes: dict[int, str]  # for a value column, the unit that its cells carry
    below: list[list[str]]  # the rows that hold no readings
    statuses: dict[int, str]  # for a value column, where it has words in place of values
    title: str  # this and the notes are the sheet's
    notes: tuple[str, ...]


class _Codes:
    """Numbers the different rows of some columns, in the order in which they first come."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._columns, self._known, self.lines = list(columns), dict[str, int](), list[int]()

    def add(self, cells: Array, lines: Array) -> Array:
        parts = [texts(cells[:, column]) for column in self._columns] or [pa.repeat("", len(cells))]
        encoded = pc.binary_join_element_wise(*parts, "\x1f").dictionary_encode()
        local, before = encoded.indices.to_numpy(), len(self._known)
        codes = np.array([self._known.setdefault(row, len(self._known)) for row in encoded.dictionary.to_pylist()])
        self.lines += lines[np.unique(local, return_index=True)[1][codes >= before]].tolist()
        return codes.astype(np.int32)[local]

    def cells(self) -> Array:
        return as_grid([row.split("\x1f") for row in self._known], len(self._columns))


def read_table(sheet: Sheet, block: Block, layout: Layout, decimal: numbers.Decimal | None) -> Table:
    first = {c: next((cell for cell in block.cells[:, c] if re.match(r"\W*\d", cell)), "") for c in layout.values}
    suffixes = {
        column: found[1] for column, cell in first.items() if (found := re.search(rf"\d{numbers.UNIT_SUFFIX}", cell))
    }

    def value_cells(cells: Array) -> pa.Array:
        for column, unit in suffixes.items():
            cells[:, column] = [cell.strip().removesuffix(unit) for cell in cells[:, column]]
        return texts(cells[:, layout.values])

    if decimal is None:
        all_cells = (value_cells(cells) for cells, _ in _pieces(sheet, block, layout, []))
        decimal, doubtful = numbers.find_decimal(all_cells, sheet.delimiter == ",")
        if decimal is None:
            raise InputError(
                f"{sheet.source}: no number shows whether the mark in {doubtful!r} parts decimals or thousands. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )

    times, labels = _Codes(list(layout.time.values())), _Codes(label_columns := layout.labels + layout.units)
    pieces, below, faults, count = list[_Piece](), list[list[str]](), dict[int, str](), 0
    words: dict[int, list[tuple[int, str]]] = {}
    for cells, lines in _pieces(sheet, block, layout, below):
        flat = value_cells(cells)
        values = numbers.parse(flat, decimal).reshape(len(cells), len(layout.values))
        if np.isnan(values).any():
            bad = np.isnan(values) & ~numbers.are_missing(flat).reshape(values.shape)
            worded = bad & numbers.are_statuses(flat).reshape(values.shape) if bad.any() else bad
            for row, position in np.argwhere(worded):
                column = layout.values[position]
                words.setdefault(column, []).append((int(lines[row]), cells[row, column].strip()))
            bad = bad & ~worded
            for position in np.flatnonzero(bad.any(axis=0)):
                row, column = bad[:, position].argmax(), layout.values[position]
                faults.setdefault(column, f"line {lines[row]}, column {column + 1}: {cells[row, column][:40]!r}")
        if (count := count + values.size) > MAX_VALUES:
            raise InputError(f"{sheet.source} has {TOO_MANY}")
        pieces.append((times.add(cells, lines), labels.add(cells, lines), values))

    label_cells = labels.cells()
    keys = _keys(pieces, label_cells, [block.heading(column) for column in layout.labels])
    keys += range(len(layout.labels), len(label_columns))
    group_of = _groups(label_cells, keys)
    firsts = np.unique(group_of, return_index=True)[1]
    if len(times.lines) * len(firsts) * len(layout.values) > MAX_VALUES:
        raise InputError(f"{sheet.source} spans {TOO_MANY}")
    matrix, rows = _scatter(pieces, group_of, len(times.lines), len(firsts))
    time_cells = times.cells()[rows]
    return Table(
        matrix,
        {role: time_cells[:, position] for position, role in enumerate(layout.time)},
        np.array(times.lines)[rows],
        [{label_columns[key]: label_cells[first, key] for key in keys} for first in firsts],
        {column: f"{fault} is no number with a decimal {decimal}" for column, fault in faults.items()},
        suffixes,
        below,
        {column: _word_places(found) for column, found in words.items()},
        sheet.title,
        sheet.notes,
    )


def _word_places(found: list[tuple[int, str]]) -> str:
    lines, words = zip(*found, strict=True)
    return f"{listed(list(dict.fromkeys(words)))} (line{'s' * (len(lines) > 1)} {listed(list(lines))})"


def _pieces(sheet: Sheet, block: Block, layout: Layout, below: list[list[str]]) -> Iterator[tuple[Array, Array]]:
    """The rows of readings and their lines. Other rows are added to `below`."""
    rows = dropwhile(lambda row: row[0] < block.first_line, sheet.rows())
    dated = [column for role, column in layout.time.items() if role in ("date", "time")]
    heading_width = max((max(np.flatnonzero(np.array(row) != "")) + 1 for row in block.headings), default=block.width)
    stray, last_date = "", ""
    while piece := list(islice(rows, max(_PIECE_CELLS // block.width, 1))):
        cells, lines = as_grid([row for _, row in piece], block.width), np.array([line for line, _ in piece])
        anchor = texts(cells[:, block.anchor])
        good = stamps.kinds(anchor) > 0 if block.kinds[0, block.anchor] else numbers.are_numbers(anchor)
        for column in set(dated) - {block.anchor}:
            good &= (stamps.kinds(own := texts(cells[:, column])) > 0) | numbers.matches(own, "^$")
        good &= ~numbers.matches(texts(cells[:, 0]), "^(#|//)")
        for position in np.flatnonzero(~good):
            row = [cell.strip() for cell in piece[position][1]]
            if any(row) and row not in block.above and len(below) < 1000:
                below.append(row)
                if not stray and not is_aside(row) and _looks_like_reading(cells[position], layout):
                    untimed = (cells[position, c] for c in dated if not stamps.kinds(texts(cells[position, [c]])))
                    shown = next(untimed, row[0])
                    stray, stray_line = f"line {lines[position]}: {shown[:40]!r}", lines[position]
        if stray and (lines[good] > stray_line).any():
            raise InputError(f"{sheet.source}, {stray} is no time like those around it. Mend or delete that row.")
        for (line, row), fits in zip(piece, good, strict=True):
            if fits and len(row) > heading_width and re.search(r"^[-\d.,]*\d$", "".join(row[heading_width:]).strip()):
                raise InputError(
                    f"{sheet.source}, line {line}: there are more numbers than headings. Give each column a heading. "
                    "If commas part both the columns and the decimals, export it again with semicolons."
                )
        cells, lines = cells[good], lines[good]
        if len(cells) and "date" in layout.time:  # some give the date once a day
            dates = pd.Series(cells[:, layout.time["date"]])
            cells[:, layout.time["date"]] = dates.where(dates != "").ffill().fillna(last_date)
            last_date = cells[-1, layout.time["date"]]
        if len(cells):
            yield cells, lines


def _looks_like_reading(row: Array, layout: Layout) -> bool:
    has_number = numbers.are_numbers(texts(row[layout.values])).any()
    return bool(has_number and not re.search(r"(?i)total|sum|mean|average|min|max|mittel", " ".join(row)))


def _groups(label_cells: Array, keys: Sequence[int]) -> Array:
    return pd.factorize(np.array(["\x1f".join(row) for row in label_cells[:, list(keys)]], object))[0]


def _keys(pieces: list[_Piece], label_cells: Array, headings: Sequence[str]) -> list[int]:
    """The labels that name a series, or that are needed to tell rows of one time apart. A quality flag is neither."""
    varying = [key for key in range(len(headings)) if len(set(label_cells[:, key])) > 1]
    n_rows, n_times = sum(len(piece[0]) for piece in pieces), 1 + max(piece[0].max() for piece in pieces)

    def told_apart(keys: list[int]) -> tuple[int, int]:
        group_of = _groups(label_cells, keys)
        if (group_of.max() + 1) * n_times > min(200 * n_rows, MAX_VALUES):
            return 0, 0
        seen = np.zeros((n_times, group_of.max() + 1), bool)
        for time, label, _ in pieces:
            seen[time, group_of[label]] = True
        return int(seen.sum()), int(group_of.max() + 1)

    keys: list[int] = []
    rows, groups = told_apart(keys)
    while varying:
        trials = {key: told_apart([*keys, key]) for key in varying}
        best = max(trials, key=lambda key: (trials[key][0], -trials[key][1], "name" in headings[key].lower()))
        named = is_identity(headings[best]) and groups < trials[best][1] < n_rows / 4
        if named or trials[best][0] - rows > 0.05 * n_rows:
            keys, (rows, groups) = [*keys, best], trials[best]
        varying.remove(best)
    constant_names = [key for key, heading in enumerate(headings) if re.fullmatch(r"(?i)name|series|meter", heading)]
    return sorted(keys) or [key for key in constant_names[:1] if len(set(label_cells[:, key])) == 1]


def _scatter(pieces: list[_Piece], group_of: Array, n_times: int, n_groups: int) -> tuple[Array, Array]:
    """The matrix, and each of its rows' time. A group's second reading at a time goes into a row further down."""
    matrix = np.full((n_times, n_groups, pieces[0][2].shape[1]), np.nan)
    seen, repeats = np.zeros((n_times, n_groups), bool), []
    while pieces:
        time, label, values = pieces.pop(0)
        group = group_of[label]
        again = seen[time, group] | pd.Series(time.astype(np.int64) * n_groups + group).duplicated().to_numpy()
        matrix[time[~again], group[~again]], seen[time, group] = values[~again], True
        repeats.append((time[again], group[again], values[again]))
    time, group, values = map(np.concatenate, zip(*repeats, strict=True))
    if not len(time):
        return matrix, np.arange(n_times)
    turn = pd.Series(time).groupby([time, group]).cumcount().to_numpy()
    places, row = np.unique(turn * np.int64(n_times) + time, return_inverse=True)
    more = np.full((len(places), *matrix.shape[1:]), np.nan)
    more[row, group] = values
    return np.concatenate([matrix, more]), np.append(np.arange(n_times), places % n_times)
