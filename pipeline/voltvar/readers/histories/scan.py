"""One pass over all rows: each one's time, labels and numbers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import numbers, stamps
from voltvar.readers.histories.block import Block, is_aside, texts
from voltvar.readers.histories.layout import Layout
from voltvar.readers.histories.sheet import MAX_VALUES, Piece, Sheet, as_grid, too_many
from voltvar.runtime.types import Array

Part = tuple[Array, Array, Array]  # of some rows: the codes of their times and labels, and their values
_MOST_WORDS = 1000


@dataclass(frozen=True, eq=False)
class Scan:
    parts: list[Part]
    time: dict[str, Array]  # the cells of each role, a row for each code
    line: Array  # on which that time first comes
    labels: Array  # the cells of the labels and the units, a row for each code
    faults: dict[int, str]  # for a value column, its first cell that is no number
    suffixes: dict[int, str]  # for a value column, the unit that its cells carry
    below: list[list[str]]  # the rows that hold no readings
    statuses: dict[int, str]  # for a value column, where it has words in place of values


class _Codes:
    """Numbers the different rows of some columns, in the order in which they first come."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._columns, self._known, self.lines = list(columns), pa.array([], pa.string()), np.zeros(0, int)
        self._next = 0

    def add(self, columns: list[pa.Array], lines: Array) -> Array:
        parts = [texts(columns[column]) for column in self._columns] or [pa.repeat("", len(lines))]
        rows = pc.binary_join_element_wise(*parts, "\x1f") if parts[1:] else parts[0]
        again = ((self._next + np.arange(len(rows))) % max(len(self._known), 1)).astype(np.int32)
        if len(self._known) and self._known.take(again).equals(rows):  # as when each series has the same times
            self._next = again[-1] + 1
            return again
        encoded = rows.dictionary_encode()
        local, codes = encoded.indices.to_numpy(), np.full(len(encoded.dictionary), -1, np.int32)
        places = pc.index_in(self._known, encoded.dictionary).fill_null(-1).to_numpy()
        codes[places[places >= 0]] = np.flatnonzero(places >= 0)
        new = codes < 0
        codes[new] = len(self._known) + np.arange(new.sum())
        self._known = pa.concat_arrays([self._known, encoded.dictionary.filter(new)])
        self.lines = np.append(self.lines, lines[np.diff(np.maximum.accumulate(local), prepend=-1) > 0][new])
        self._next = codes[local[-1]] + 1
        return codes[local]

    def cells(self) -> Array:
        if len(self._columns) == 1:
            return self._known.to_numpy(zero_copy_only=False)[:, None]
        return as_grid([row.split("\x1f") for row in self._known.to_pylist()], len(self._columns))


def scan(
    sheet: Sheet,
    block: Block,
    layout: Layout,
    decimal: numbers.Decimal | None,
    words: Mapping[str, float] | None = None,
    most_values: int = MAX_VALUES,
    with_units: Sequence[int] = (),
) -> Scan:
    """`words` has those that stand for a number, in small letters. With it, any other is infinite and not NaN.

    In the value columns `with_units`, each cell may have a unit of its own. These come last among the labels.
    """
    first = {c: next((cell for cell in block.cells[:, c] if re.match(r"\W*\d", cell)), "") for c in layout.values}
    first = {column: cell for column, cell in first.items() if column not in with_units}
    suffixes = {
        column: found[1] for column, cell in first.items() if (found := re.search(rf"\d{numbers.UNIT_SUFFIX}", cell))
    }

    def value_cells(columns: list[pa.Array]) -> pa.Array:
        """One column after the other."""
        bare = {c: pc.replace_substring_regex(columns[c], rf"{unit}\s*$", "") for c, unit in suffixes.items()}
        bare |= {column: numbers.split_units(texts(columns[column]))[0] for column in with_units}
        return texts(pa.concat_arrays([bare.get(column, columns[column]) for column in layout.values]))

    if decimal is None:
        all_cells = (value_cells(piece.columns) for piece in _readings(sheet, block, layout, []))
        decimal, doubtful = numbers.find_decimal(all_cells, sheet.delimiter == ",")
        if decimal is None:
            raise InputError(
                f"{sheet.source}: no number shows whether the mark in {doubtful!r} parts decimals or thousands. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )

    times, labels = _Codes(list(layout.time.values())), _Codes([*layout.labels, *layout.units, *with_units])
    parts, below, faults, count = list[Part](), list[list[str]](), dict[int, str](), 0
    statuses: dict[int, list[tuple[Array, list[str]]]] = {}
    for piece in _readings(sheet, block, layout, below):
        values = numbers.parse(flat := value_cells(piece.columns), decimal)
        odd = np.flatnonzero(np.isnan(values) & (pc.binary_length(flat).to_numpy() > 0))
        encoded = flat.take(odd).dictionary_encode()
        cells, which = encoded.dictionary, encoded.indices.to_numpy()
        values[odd] = np.array([(words or {}).get(cell.lower(), np.nan) for cell in cells.to_pylist()])[which]
        bad, worded = np.isnan(values[odd]) & ~numbers.are_missing(cells)[which], numbers.are_statuses(cells)[which]
        if words is not None:
            values[odd[np.isnan(values[odd])]] = np.inf
        position, row = np.divmod(odd, len(piece.lines))
        for at in np.unique(position[bad]):
            column, own = layout.values[at], bad & (position == at)
            if (own & worded).any():
                found = cells.take(which[own & worded]).unique().to_pylist()[:_MOST_WORDS]
                statuses.setdefault(column, []).append((piece.lines[row[own & worded]], found))
            for wrong in np.flatnonzero(own & ~worded)[:1]:
                place = f"line {piece.lines[row[wrong]]}, column {sheet.first_column + column + 1}"
                faults.setdefault(column, f"{place}: {cells[which[wrong]].as_py()[:40]!r}")
        if (count := count + values.size) > most_values:
            raise InputError(f"{sheet.source} has {too_many(most_values)}")
        columns = list(piece.columns)
        for column in with_units:
            columns[column] = numbers.split_units(texts(columns[column]))[1]
        codes = (each.add(columns, piece.lines) for each in (times, labels))
        parts.append((next(codes), next(codes), values.reshape(-1, len(piece.lines)).T))

    time_cells = times.cells()
    return Scan(
        parts,
        {role: time_cells[:, position] for position, role in enumerate(layout.time)},
        times.lines,
        labels.cells(),
        {column: f"{fault} is no number with a decimal {decimal}" for column, fault in faults.items()},
        suffixes,
        below,
        {column: _word_places(found) for column, found in statuses.items()},
    )


def _word_places(found: list[tuple[Array, list[str]]]) -> str:
    lines, words = np.concatenate([lines for lines, _ in found]), [word for _, some in found for word in some]
    return f"{listed(list(dict.fromkeys(words)))} (line{'s' * (len(lines) > 1)} {listed(lines.tolist())})"


def _readings(sheet: Sheet, block: Block, layout: Layout, below: list[list[str]]) -> Iterator[Piece]:
    """The rows of readings. Other rows are added to `below`."""
    dated = [column for role, column in layout.time.items() if role in ("date", "time")]
    heading_width = max((max(np.flatnonzero(np.array(row) != "")) + 1 for row in block.headings), default=block.width)
    stray, last_date = "", ""
    for piece in sheet.pieces(block.first_line, block.width):
        columns, lines = piece.columns[: block.width], piece.lines
        anchor = texts(columns[block.anchor])
        good = stamps.kinds(anchor) > 0 if block.kinds[0, block.anchor] else numbers.are_numbers(anchor)
        for column in set(dated) - {block.anchor}:
            good &= (stamps.kinds(own := texts(columns[column])) > 0) | (pc.binary_length(own).to_numpy() == 0)
        good &= ~numbers.matches(texts(columns[0]), "^(#|//)") if block.anchor else good
        for position in np.flatnonzero(~good).tolist():
            row = [cell.strip() for cell in piece.row(position)]
            if any(row) and row not in block.above and len(below) < 1000:
                below.append(row)
                cells = as_grid([row], block.width)[0]
                if not stray and not is_aside(row) and _looks_like_reading(cells, layout):
                    untimed = (cells[c] for c in dated if not stamps.kinds(texts(cells[[c]])))
                    stray, stray_line = f"line {lines[position]}: {next(untimed, row[0])[:40]!r}", lines[position]
        if stray and (lines[good] > stray_line).any():
            raise InputError(f"{sheet.source}, {stray} is no time like those around it. Mend or delete that row.")
        for position in _wider(piece, int(heading_width)):
            if good[position] and re.search(r"^[-\d.,]*\d$", "".join(piece.row(position)[heading_width:]).strip()):
                raise InputError(
                    f"{sheet.source}, line {lines[position]}: there are more numbers than headings. Give each column a "
                    "heading. If commas part both the columns and the decimals, export it again with semicolons."
                )
        if not good.all():
            columns, lines = [column.filter(good) for column in columns], lines[good]
        if len(lines) and "date" in layout.time:  # some give the date once a day
            dates = columns[at := layout.time["date"]]
            columns[at] = pc.fill_null_forward(pc.if_else(pc.equal(dates, ""), None, dates)).fill_null(last_date)
            last_date = columns[at][-1].as_py()
        if len(lines):
            yield Piece(lines, columns)


def _wider(piece: Piece, width: int) -> Sequence[int]:
    """The rows that may have a number beyond so many columns."""
    if piece.rows:
        return [position for position, (_, row) in enumerate(piece.rows) if len(row) > width]
    return np.flatnonzero(np.any([numbers.matches(column, r"\d") for column in piece.columns[width:]], axis=0)).tolist()


def _looks_like_reading(row: Array, layout: Layout) -> bool:
    cells = texts(row[layout.values])
    has_number = (numbers.are_numbers(cells) | numbers.are_quantities(cells)).any()
    return bool(has_number and not re.search(r"(?i)total|sum|mean|average|min|max|mittel", " ".join(row)))
