"""A log's file as named series of samples, each at its own times."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from voltvar.config.inputs import LogFile
from voltvar.errors import InputError
from voltvar.readers.histories import numbers
from voltvar.readers.histories.block import Block, texts
from voltvar.readers.histories.calendar import read_wall_clock
from voltvar.readers.histories.cells import NoSeriesError, Sheet, read_sheets
from voltvar.readers.histories.layout import Layout, is_identity, says
from voltvar.readers.histories.scan import Scan, scan
from voltvar.readers.histories.units import is_unit_heading
from voltvar.readers.logs.clock import on_standard_time
from voltvar.runtime.types import Array

_MOST_VALUES, _MOST_SERIES = 200_000_000, 20_000
_STATES = {"on": 1.0, "closed": 1.0, "true": 1.0, "ein": 1.0, "off": 0.0, "open": 0.0, "false": 0.0, "aus": 0.0}
_QUALITY = r"quality|qual|validity|valid|flags?|qualität|güte"
_GOOD = r"(?i)^(|good.*|ok|valid|normal|gut|gültig|(19[2-9]|2[0-4]\d|25[0-5])(\.0)?)$"  # the numbers are OPC's
_DOUBTFUL = r"(?i)questionable|suspect|stale|substitut|estimat|manual|frozen|^false$"


@dataclass(frozen=True, eq=False)
class Samples:
    """A value is NaN where the file marks it as bad. `seconds` are on standard time, and in their order."""

    name: str
    parts: tuple[str, ...]  # of that name, each of which stands for it in `log.columns`
    seconds: Array
    values: Array
    fault: str = ""  # its first cell that is no number


@dataclass(frozen=True, eq=False)
class Recorded:
    series: list[Samples]
    zone_seconds: float | None  # how far standard time is ahead of UTC
    notes: list[str]


def read_samples(path: Path, options: LogFile, timezone: str | None) -> list[Recorded]:
    """One for each sheet that holds readings."""
    found, left_out = read_sheets(path, options, lambda sheet: _read_sheet(sheet, options, timezone))
    return [replace(each, notes=[*each.notes, *left_out]) for each in found.values()]


def dealt(sheet: Sheet) -> tuple[Block, Layout, list[int]]:
    """Its columns by their uses, and those of the labels that give a quality."""
    layout = Layout.find(block := Block.find(sheet), sheet.source)
    if layout.across is not None:
        return block, layout, []
    layout, qualities = replace(layout, values=[], labels=[], units=[]), []
    for column in sorted(set(range(block.width)) - set(layout.time.values())):
        heading, cells = block.heading(column), texts(block.cells[:, column])
        filled, statuses = ~numbers.are_missing(cells), numbers.are_known_statuses(cells)
        read = block.numeric[:, column] | np.isin([cell.lower() for cell in block.cells[:, column]], list(_STATES))
        is_text = (filled & ~read & ~statuses).sum() > read.sum()
        rates = not read.any() and (filled & numbers.matches(cells, _GOOD)).any()
        if says(heading, _QUALITY) or re.fullmatch(r"(?i)status|state", heading) or rates:
            qualities.append(column)
        elif block.kinds[:, column].all() or not (heading or is_text or column):
            continue  # another time, or the rows' numbers
        elif is_unit_heading(heading) and not read.any():
            layout.units.append(column)
        elif is_text or re.fullmatch(r"(?i)tag|point", heading) or (is_identity(heading) and len(heading.split()) < 3):
            layout.labels.append(column)
        else:
            layout.values.append(column)
    layout.labels += qualities
    return block, layout, qualities


def _read_sheet(sheet: Sheet, options: LogFile, timezone: str | None) -> Recorded:
    block, layout, qualities = dealt(sheet)
    if not layout.values:
        raise NoSeriesError(f"{sheet.source}, line {block.first_line}: no column holds numbers beside the time.")
    found, notes = scan(sheet, block, layout, options.decimal, _STATES, _MOST_VALUES), list(sheet.notes)
    across = 1 if layout.across is None else len(layout.across)
    wall = read_wall_clock(
        found.time, found.line, layout, np.ones(len(found.line) * across, bool), sheet.source, options.dates
    )
    if wall.yearless:
        raise InputError(f"{sheet.source}: its dates have no year, which a log needs. Export it with one.")
    group, names = _groups(found, block, layout, qualities, sheet)
    bad = _bad(found, layout, qualities)
    columns = layout.values if layout.across is None else layout.values[:1]
    pieces: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
    while found.parts:
        time, label, values = found.parts.pop(0)
        values = np.where(bad[label], np.inf, values).astype(np.float32)
        if len(columns) == 1 and len(names) > 1 and across == 1:
            values[np.isnan(values)] = np.inf  # a row of its own says that it is missing, and not that it stays
        order = np.argsort(own := group[label], kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            codes, some = (time[rows, None] * across + np.arange(across, dtype=np.int32)).ravel(), values[rows]
            for position, cells in enumerate(some.reshape(len(codes), -1).T):
                there = ~np.isnan(cells)
                pieces.setdefault((own[rows[0]], position), []).append((codes[there], cells[there]))
    joined = {key: [*map(np.concatenate, zip(*pieces.pop(key), strict=True))] for key in sorted(pieces)}
    joined = {key: each for key, each in joined.items() if len(each[0]) or len(names) == 1}
    if not any(len(codes) for codes, _ in joined.values()):
        raise NoSeriesError(f"{sheet.source}: every reading is missing. Export it again.")
    placed, zone_seconds = on_standard_time(
        wall, [codes for codes, _ in joined.values()], sheet.source, options, timezone, notes
    )

    series = []
    for (number, position), seconds in zip(list(joined), placed, strict=True):
        values, column = joined.pop((number, position))[1], columns[position]
        heading = " ".join(filter(None, [block.heading(column), found.suffixes.get(column)])) if across == 1 else ""
        label_parts = [*names[number], *[heading] * (len(columns) > 1 or not any(names[number]) or "(" in heading)]
        parts = tuple(filter(None, [sheet.title, *label_parts])) or (f"column {column + 1}",)
        order = np.argsort(seconds, kind="stable")[: np.isfinite(seconds).sum()]
        values = np.where(np.isinf(values), np.nan, values)[order]
        fault = f"{sheet.source}, {found.faults[column]}" if column in found.faults else ""
        series.append(Samples(" ".join(parts), parts, seconds[order], values, fault))
    if lost := sum(int(np.isnan(each.values).sum()) for each in series):
        notes.append(f"{lost:,} values are marked as bad or missing, and are left out.")
    return Recorded(series, zone_seconds, [*wall.notes, *notes])


def _groups(
    found: Scan, block: Block, layout: Layout, qualities: list[int], sheet: Sheet
) -> tuple[Array, list[tuple[str, ...]]]:
    """Each row of labels' series, and their names. A label that all rows share names nothing."""
    cells = pd.DataFrame(found.labels, columns=layout.labels + layout.units).drop(columns=qualities)
    varying = [column for column in cells if column in layout.units or cells[column].nunique() > 1]
    cells = cells[varying] if len(layout.values) > 1 or set(varying) - set(layout.units) else cells

    def shown(column: int, cell: str) -> str:
        if column in layout.units:
            return f"({cell})" if cell else ""
        return f"bus {cell}" if says(block.heading(column), "bus|node") and not says(cell, "bus|node") else cell

    rows = [tuple(map(shown, cells.columns, row)) for row in cells.to_numpy()]
    names = {name: number for number, name in enumerate(dict.fromkeys(rows))}
    if len(names) * (len(layout.values) if layout.across is None else 1) > _MOST_SERIES:
        raise InputError(f"{sheet.source} has more than {_MOST_SERIES:,} series, the limit. Export one feeder's.")
    return np.array([names[row] for row in rows], np.int16), list(names)


def _bad(found: Scan, layout: Layout, qualities: list[int]) -> Array:
    """By row of labels and value column. One column of quality is for all values, and of more each for the last."""
    bad = np.zeros((len(found.labels), len(layout.values)), bool)
    rows = sum(np.bincount(label, minlength=len(bad)) for _, label, _ in found.parts)
    for column in qualities:
        cells = found.labels[:, layout.labels.index(column)]
        usual = pd.Series(rows).groupby(cells).sum().drop("", errors="ignore")
        words = texts(cells)
        good = numbers.matches(words, _GOOD)
        if not good[cells != ""].any() and len(usual):  # codes of its own, of which the commonest is the good one
            good |= (cells == usual.idxmax()) & ~(numbers.are_known_statuses(words) | numbers.matches(words, _DOUBTFUL))
        last = max(int(np.searchsorted(layout.values, column)) - 1, 0)
        bad[:, slice(None) if len(qualities) == 1 else slice(last, last + 1)] |= ~good[:, None]
    return bad
