"""Tables that stand one below the other, as a sheet for each meter or direction."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np
import pyarrow as pa

from voltvar.readers.histories import numbers, stamps, units
from voltvar.readers.histories.block import TIMELIKE, Block, is_aside, title_first
from voltvar.readers.histories.layout import says
from voltvar.readers.histories.sheet import NoSeriesError, Row, Sheet

_STAMP = re.compile(r"\W*(\d+$|([^\W\d]{2,10}\.?,? ){0,2}\d+([-/.:h]\w|\w*[,.]? \w|\w{5}|[年년]))")
_NUMBER = re.compile(r"\s*[-+−(]?[.,]?\d")
_FIGURE = r"(?i)\b((sub)?totals?|summ?e?|mean|average|min(imum)?|max(imum)?|mittel\w*|peak|count|gesamt)\b"
_WHEN = (
    rf"(?i)(?<!\w)({stamps.FULL_DATE}|t?\d\d?:\d\d(:\d\d)?( ?[ap]m)?"
    r"|(page|seite|week|day|part) \d+(?![-/.]\d)( of \d+)?"
    r"|(mon|tues|wednes|thurs|fri|satur|sun)?day|date|datum|(mon|diens|donners|frei|sams|sonn)?tag|mittwoch)(?!\w)"
)
_TIME_LABEL = r"t|hour|period|interval|start|end|from|von|uhrzeit"
_NAMING = r"meter|customer|site|station|feeder|channel|direction|nmi|mpan|ean|zähler|zählpunkt"


@dataclass
class _Part:
    above: list[Row]
    headings: list[Row]
    readings: list[Row]
    title: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The headings, whatever their case, spaces and brackets."""
        rows = (unicodedata.normalize("NFKC", ",".join(row)).casefold() for _, row in self.headings)
        return tuple(re.sub(r"[\s_()\[\]{}]", "", row).strip("#,") for row in rows)

    @property
    def stated(self) -> frozenset[str]:
        return frozenset(units.units_of_notes(row for _, row in self.above))


def unstacked(sheet: Sheet) -> list[Sheet]:
    """Blocks with the same headings, title and unit become one table."""
    try:
        block = Block.find(sheet)
    except NoSeriesError:
        return [sheet]
    if not _may_be_stacked(sheet, block):
        return [sheet]
    parts, gap = list[_Part](), list[Row]()
    for fits, group in groupby(sheet.rows(), lambda row: _is_reading(block.anchor, row[1])):
        rows = [(line, [cell.strip() for cell in row]) for line, row in group]
        if fits and _ends_mistyped(gap, block):
            rows.insert(0, gap.pop())
        above, headings = _split_gap(gap if fits else [], block)
        if not fits or (rows[0][0] < block.first_line and len(rows) < 6 and not _is_like(headings, block)):
            gap += rows  # a preamble may have dates and numbers too
            continue
        if not parts or headings or any(_is_title(row) for _, row in above):
            parts.append(_Part(above, headings or (parts[-1].headings if parts else []), rows))
        else:
            parts[-1].readings += gap + rows
        gap = []
    if len(parts) < 2:
        return [sheet]
    parts = [_dated(part, block.anchor) for part in parts]
    _set_titles(parts)
    tables: dict[object, list[_Part]] = {}
    for part in parts:
        part.above = part.above if part.stated else parts[0].above
        tables.setdefault((part.columns, part.title, part.stated), []).append(part)
    notes, sheets = (f"It has {len(parts):,} blocks, one below the other.",), []
    for number, (first, *more) in enumerate(tables.values(), 1):
        rows = [*first.above, *first.headings, *first.readings, *chain(*(part.readings for part in more)), *gap]
        name = f"{sheet.name} block {number}".strip() if len(tables) > 1 else sheet.name
        sheets.append(replace(sheet, name=name, rows=rows.__iter__, title=" ".join(first.title), notes=notes))
    return sheets


def _is_reading(anchor: int, row: list[str]) -> bool:
    if len(row) > anchor and _STAMP.match(row[anchor]):
        rest = row[anchor + 1 :] + row[:anchor]
        is_timed = r"\d:\d\d" if any(rest) else r"^\s*\d[^:]*:\d\d"
        return any(map(_NUMBER.match, rest)) or bool(rest and re.search(is_timed, row[anchor]))
    timed = [at for at, cell in enumerate(row[:5]) if re.match(r"\s*\d+[-/.].*\d:\d\d", cell)]  # in another column
    return len(timed) == 1 and sum(map(bool, map(_NUMBER.match, row))) > 1 and not re.search(_FIGURE, " ".join(row))


def _may_be_stacked(sheet: Sheet, block: Block) -> bool:
    """Whether anything new stands between readings. This keeps no rows, so a plain table may be of any size."""
    started, broken, seen = False, False, set[tuple[str, ...]]()
    for line, row in _telling_rows(sheet, block):
        if _is_reading(block.anchor, row):
            if broken:
                return True
            started = True
        elif not started:
            seen.add(tuple(row))
        elif "".join(row).strip() and (line < block.first_line or tuple(row) not in seen):
            broken = True
    return False


def _telling_rows(sheet: Sheet, block: Block) -> Iterator[Row]:
    """All rows, but of a run of plain readings only the first."""
    for piece in sheet.pieces(0, block.width):
        plain = np.zeros(len(piece.lines), bool)
        for column in range(block.width - 1, max(block.width - 6, -1), -1):
            if column != block.anchor and not plain.all():
                plain |= numbers.matches(piece.columns[column], r"^-?\d")
        plain &= numbers.matches(piece.columns[block.anchor], r"^\d+([-/.:]\d|$)")
        for position in np.flatnonzero(~(plain & np.append(False, plain[:-1]))).tolist():
            yield int(piece.lines[position]), piece.row(position)


def _is_like(headings: list[Row], block: Block) -> bool:
    """Whether a row has the first block's headings, or at least that of its time."""
    at = slice(block.anchor, block.anchor + 1)
    return any(
        row[: block.width] == own[: len(row)] or (any(own[at]) and row[at] == own[at] and any(row[1:]))
        for _, row in headings
        for own in block.headings[:1]
    )


def _ends_mistyped(gap: list[Row], block: Block) -> bool:
    """Whether its last row is a block's first reading, with a time that is mistyped."""
    if len(gap) < 2 or block.width >= 23 or not any(map(_NUMBER.match, gap[-1][1][1:])):
        return False
    is_new = gap[-1][0] >= block.first_line and any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in gap[-1][1][1:])
    return _is_like(gap[-2:-1], block) or (is_new and bool(_split_gap(gap[:-1], block)[1]))


def _is_title(row: list[str]) -> bool:
    return not is_aside(row) and not any(row[1:]) and not re.search(_FIGURE, row[0])


def _split_gap(gap: list[Row], block: Block) -> tuple[list[Row], list[Row]]:
    """What stands above a block's headings, and those: a row of names, and perhaps one of units."""
    rows = title_first([row for row in gap if "".join(row[1]).strip("-= ")])
    last = rows[-1][1] if rows else []
    label = "".join(last[block.anchor : block.anchor + 1])
    has_units = len(rows) > 1 and any(map(units.is_unit, last)) and (not label or ":" in label or label[0] in "([-")
    headings = rows[-1 - (has_units or units.is_unit_heading(label)) :]
    names = headings[0][1] if headings else []
    figures = len(names) < 23 and any(re.fullmatch(r"[-+]?[\d.,:/ -]+(e[+-]\d+)?", cell) for cell in names)
    telling = any(
        says(cell, f"{TIMELIKE}|{_TIME_LABEL}") or units.find_unit(cell) for _, row in headings for cell in row
    )
    plain = telling and not figures and sum(map(bool, names)) > 1 and not re.search(_FIGURE, names[0])
    if not (_is_like(headings, block) or (plain and not is_aside(names))):
        return rows, []
    return rows[: -len(headings)], headings


def _dated(part: _Part, anchor: int) -> _Part:
    """With a column for the date, if only the title has it."""
    first, text = part.readings[0][1], " ".join(cell for _, row in part.above for cell in row)
    kinds, dates = stamps.kinds(pa.array(first[:12])), re.findall(rf"(?i)(?<!\w)(?:{stamps.FULL_DATE})(?!\w)", text)
    names = " ".join(cell for _, row in part.headings for cell in row).casefold()
    numbered = first[anchor : anchor + 1] in (["0"], ["1"]) and not says(names, "day|month")
    if not dates or (kinds & stamps.DATE).any() or not (kinds.any() or numbered):
        return part
    headings = [(line, ["" if at else "Date", *row]) for at, (line, row) in enumerate(part.headings)]
    readings = [(line, [dates[-1], *row] if _is_reading(anchor, row) else row) for line, row in part.readings]
    return _Part(part.above, headings, readings)


def _set_titles(parts: list[_Part]) -> None:
    """The lines above the blocks that tell them apart, if those name meters or the blocks cover the same times."""
    titles = [list(_title_lines(part.above)) for part in parts]
    del titles[0][: max(len(titles[0]) - max(map(len, titles[1:])), 0)]  # the file's preamble
    times = Counter[object]()
    for part in parts:
        timed = stamps.kinds(pa.array(part.readings[0][1][:12])).nonzero()[0].tolist()
        times.update({(part.columns, *(tuple(row[at : at + 1]) for at in timed)) for _, row in part.readings})
    overlap = sum(times.values()) > 1.1 * len(times)
    common = set.intersection(*[set(title) for title in titles if title] or [set()])
    title: tuple[str, ...] = ()
    for part, lines in zip(parts, titles, strict=True):
        own = [line for line in lines if line not in common and (overlap or says(line, _NAMING))]
        part.title = title = (*title[: max(len(title) - len(own), 0)], *own)  # a meter's name may stand over many days


def _title_lines(rows: list[Row]) -> Iterator[str]:
    for _, row in rows:
        text = " ".join(row)
        if not (re.search(_FIGURE, text) and re.search(r"\d[.,]\d|[:=]\s*\d", text + ":".join(row))):
            line = " ".join(re.sub(_WHEN, "", text).replace(":", " ").split()).strip("#-=,*/ ")
            if line and not units.is_unit_heading(line):
                yield line
