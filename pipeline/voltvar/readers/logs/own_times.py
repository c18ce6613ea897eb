"""Tables that stand side by side, as when a historian exports a time column for each tag."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from voltvar.errors import InputError
from voltvar.readers.histories import numbers, stamps
from voltvar.readers.histories.block import TIMELIKE, Block, texts
from voltvar.readers.histories.layout import says
from voltvar.readers.histories.sheet import Piece, Row, Sheet, too_many
from voltvar.readers.logs.columns import holds_values


def side_by_side(sheet: Sheet, most_values: int, notes: list[str]) -> list[Sheet]:
    """A sheet for each time column that has values of its own. A plain table stays one sheet."""
    block = Block.find(sheet)
    timed = [_holds_times(block, column) for column in range(block.width)]
    spans = _spans(timed)
    if len(spans) < 2:
        return [sheet]
    empty = [span for span in spans if not any(holds_values(block, column) for column in span if not timed[column])]
    if len(spans) - len(empty) < 2:
        return [sheet]
    for span in empty:
        spans.remove(span)
        notes.append(f"Warning: columns {span.start + 1} to {span.stop} have no readings, and are left out.")

    @cache
    def pieces() -> list[Piece]:
        """The file is read once for all its tables."""
        kept, cells = [], 0
        for piece in sheet.pieces(block.first_line, block.width):
            cells += len(piece.lines) * block.width
            if cells > 2 * most_values:
                raise InputError(f"{sheet.source} has {too_many(most_values)}")
            kept.append(Piece(piece.lines, piece.columns))
        return kept

    sample = [row for row in sheet.sample() if row[0] >= block.first_line]
    sheets = []
    preamble = [[" ".join(row).strip()] for row in block.notes]
    for span, headings in zip(spans, _headings(block, spans, timed), strict=True):
        above = [*preamble, headings]
        first_rows = [*enumerate(above, block.first_line - len(above))]
        first_rows += [(line, row[span.start : span.stop]) for line, row in sample]
        sheets.append(replace(sheet, rows=_Span(first_rows, pieces, span), first_column=span.start))
    return sheets


@dataclass(frozen=True, eq=False)
class _Span:
    """Some neighbouring columns of a sheet. Its first rows show the layout, and its pieces have all readings."""

    first_rows: list[Row]
    all_pieces: Callable[[], list[Piece]]
    columns: range

    def __call__(self) -> Iterator[Row]:
        return iter(self.first_rows)

    def pieces(self, width: int) -> Iterator[Piece]:
        for piece in self.all_pieces():
            own = piece.columns[self.columns.start : self.columns.stop]
            filled = np.any([numbers.matches(column, r"\S") for column in own], axis=0)
            yield Piece(piece.lines[filled], [column.filter(filled) for column in own])


def _holds_times(block: Block, column: int) -> bool:
    """Whether it has dates or times of day, as text or as the days of Excel or the seconds of Unix."""
    if not block.kinds[:, column].any() and not says(block.heading(column), TIMELIKE):
        return False
    cells = texts(block.cells[:, column])
    filled = ~numbers.are_missing(cells)
    if block.kinds[:, column].any():
        is_dotted = numbers.matches(cells, stamps.DOTTED) | block.numeric[:, column]
        return bool((block.kinds[~is_dotted, column] > 0).sum() > filled.sum() / 2)
    return bool((numbers.parse_time(cells)[filled] > 2e4).all())


def _spans(timed: list[bool]) -> list[range]:
    """The columns of each table. Its time comes first, unless the tables repeat a pattern or end with their times."""
    width = len(timed)
    starts = [column for column in range(width) if timed[column] and not (column and timed[column - 1])]
    if len(starts) < 2:
        return [range(width)]
    period = starts[1] - starts[0]
    if set(np.diff(starts)) == {period} and starts[0] < period and width <= period * len(starts):
        cuts = [start - starts[0] for start in starts[1:]]
    elif timed[-1] and not timed[0]:
        cuts = [column for column in range(1, width) if timed[column - 1] and not timed[column]]
    else:
        cuts = starts[1:]
    return [range(start, stop) for start, stop in pairwise([0, *cuts, width])]


def _headings(block: Block, spans: list[range], timed: list[bool]) -> list[list[str]]:
    """Each table's headings. Where all tables have the same, the tag's name stands above them or over the time."""
    own = [[block.heading(column) for column in span] for span in spans]
    values = {column for span in spans for column in span if not timed[column] and holds_values(block, column)}
    tags = {tuple(block.heading(column) for column in span if column in values) for span in spans}
    if len(tags) > 1:
        return own
    above = [[row[column] for row in reversed(block.headings) for column in span] for span in spans]
    common = set.intersection(*map(set, above))
    for span, headings, cells in zip(spans, own, above, strict=True):
        name = [cell for cell in cells if cell and cell not in common]
        for position, column in enumerate(span):
            if name and timed[column] and headings[position] in name:
                headings[position] = "time"
            elif name and column in values:
                detail = re.sub(r"(?i)\bvalues?\b", "", headings[position])
                headings[position] = " ".join([*name, detail]).strip()
    return own
