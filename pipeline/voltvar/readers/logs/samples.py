"""A log's file as named series of samples, each at its own times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from voltvar.config.inputs import LogColumn, LogFile
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import numbers
from voltvar.readers.histories.block import texts
from voltvar.readers.histories.calendar import read_wall_clock
from voltvar.readers.histories.cells import NoSeriesError, Sheet, read_sheets
from voltvar.readers.histories.layout import says
from voltvar.readers.histories.scan import Scan, scan
from voltvar.readers.logs import quality
from voltvar.readers.logs.cell_units import in_one_unit
from voltvar.readers.logs.clock import on_standard_time
from voltvar.readers.logs.columns import STATES, Table, dealt
from voltvar.readers.logs.own_times import side_by_side
from voltvar.runtime.types import Array

MOST_VALUES, _MOST_SERIES = 200_000_000, 20_000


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
    quality_headings: list[str]


@dataclass(frozen=True, eq=False)
class _Scanned:
    """A table whose rows have been read. The rows that have the same name in their labels form a group."""

    table: Table
    found: Scan
    group: Array  # by row of `found.labels`
    names: list[tuple[str, ...]]  # by group
    with_units: list[int]  # the value columns whose cells may carry a unit

    def cells(self, column: int) -> Array:
        """By row of labels, the cell of a label, or the unit in the cell of a value."""
        layout = self.table.layout
        return self.found.labels[:, [*layout.labels, *layout.units, *self.with_units].index(column)]


@dataclass(frozen=True, eq=False)
class _Unplaced:
    """A series before the clock is read. `times` are rows of the time cells, and a bad value is infinite."""

    name: str
    parts: tuple[str, ...]
    times: Array
    values: Array
    fault: str


def read_samples(path: Path, options: LogFile, timezone: str | None, uses: Sequence[LogColumn] = ()) -> list[Recorded]:
    """One for each sheet that holds readings. `uses` may say what its columns of quality mean."""
    found, left_out = read_sheets(path, options, lambda sheet: _read_sheet(sheet, options, timezone, uses))
    return [replace(each, notes=[*each.notes, *left_out]) for each in found.values()]


def _read_sheet(sheet: Sheet, options: LogFile, timezone: str | None, uses: Sequence[LogColumn]) -> Recorded:
    notes = list(sheet.notes)
    scans = [_scanned(dealt(own, uses), options) for own in side_by_side(sheet, MOST_VALUES, notes)]
    layout = scans[0].table.layout
    if len({(*each.found.time, each.table.layout.utc) for each in scans}) > 1:
        raise InputError(f"{sheet.source}: its time columns are not all of one form. Save each form as its own file.")
    across = 1 if layout.across is None else len(layout.across)
    cells = {role: np.concatenate([each.found.time[role] for each in scans]) for role in layout.time}
    lines = np.concatenate([each.found.line for each in scans])
    wall = read_wall_clock(cells, lines, layout, np.ones(len(lines) * across, bool), sheet.source, options.dates)
    if wall.yearless:
        raise InputError(f"{sheet.source}: its dates have no year, which a log needs. Export it with one.")

    unplaced, first_time = list[_Unplaced](), 0
    for scanned, bad in zip(scans, _marked_bad(scans, uses, notes), strict=True):
        unplaced += _series(scanned, bad, first_time)
        first_time += len(scanned.found.line)
    if not any(len(each.times) for each in unplaced):
        raise NoSeriesError(f"{sheet.source}: every reading is missing. Export it again.")
    times = [each.times for each in unplaced]
    placed, zone_seconds = on_standard_time(wall, times, sheet.source, options, timezone, notes)

    series = []
    for seconds in placed:
        each = unplaced.pop(0)
        order = np.argsort(seconds, kind="stable")[: np.isfinite(seconds).sum()]
        values = np.where(np.isinf(each.values), np.nan, each.values)[order]
        series.append(Samples(each.name, each.parts, seconds[order], values, each.fault))
    headings = [each.table.block.heading(column) for each in scans for column in each.table.qualities]
    return Recorded(series, zone_seconds, [*wall.notes, *notes, *_losses(series, headings, sheet.source)], headings)


def _losses(series: list[Samples], quality_headings: list[str], source: str) -> list[str]:
    """Notes on the values that are left out. If the quality leaves none, the file is refused."""
    lost = sum(int(np.isnan(each.values).sum()) for each in series)
    notes = [f"{lost:,} values are marked as bad or missing, and are left out."] if lost else []
    empty = [each.name for each in series if len(each.values) and np.isnan(each.values).all()]
    if not empty or not quality_headings:
        return notes
    remedy = quality.remedy(quality_headings[0])
    if len(empty) == len(series) and not any(each.fault for each in series):
        raise InputError(f"{source}: every reading is marked as bad. Export a time with good readings. {remedy}")
    return [*notes, f"Warning: every reading of {listed(empty)} is marked as bad or missing. {remedy}"]


def _scanned(table: Table, options: LogFile) -> _Scanned:
    sheet, block, layout = table.sheet, table.block, table.layout
    if not layout.values:
        raise NoSeriesError(f"{sheet.source}, line {block.first_line}: no column holds numbers beside the time.")
    with_units = []
    if layout.across is None:
        is_long = len(layout.values) == 1  # then tags with units may come after the first rows
        with_units = [c for c in layout.values if is_long or numbers.are_quantities(texts(block.cells[:, c])).any()]
    found = scan(sheet, block, layout, options.decimal, STATES, MOST_VALUES, with_units)
    return _Scanned(table, found, *_groups(found, table), with_units)


def _groups(found: Scan, table: Table) -> tuple[Array, list[tuple[str, ...]]]:
    """Each row of labels' series, and their names. A label that all rows share names nothing."""
    block, layout = table.block, table.layout
    columns = layout.labels + layout.units
    cells = pd.DataFrame(found.labels[:, : len(columns)], columns=columns).drop(columns=list(table.qualities))
    varying = [column for column in cells if column in layout.units or cells[column].nunique() > 1]
    cells = cells[varying] if len(layout.values) > 1 or set(varying) - set(layout.units) else cells

    def shown(column: int, cell: str) -> str:
        if column in layout.units:
            return f"({cell})" if cell else ""
        if block.heading(column).casefold() == "phase" and cell in ("1", "2", "3"):
            return f"L{cell}"
        return f"bus {cell}" if says(block.heading(column), "bus|node") and not says(cell, "bus|node") else cell

    rows = [tuple(map(shown, cells.columns, row)) for row in cells.to_numpy()]
    names = {name: number for number, name in enumerate(dict.fromkeys(rows))}
    if len(names) * (len(layout.values) if layout.across is None else 1) > _MOST_SERIES:
        raise InputError(f"{table.sheet.source} has more than {_MOST_SERIES:,} series, the limit. Export one feeder's.")
    return np.array([names[row] for row in rows], np.int16), list(names)


def _marked_bad(scans: list[_Scanned], uses: Sequence[LogColumn], notes: list[str]) -> list[Array]:
    """For each table, whether a quality rejects a value, by row of labels and value column.

    Columns that do the same job for different values are judged together, as one system wrote them.
    """
    means = {use.name: use.means for use in uses}
    bad = [np.zeros((len(each.group), len(each.table.layout.values)), bool) for each in scans]
    jobs: dict[str, list[tuple[int, int]]] = {}
    for number, each in enumerate(scans):
        for column in each.table.qualities:
            if means.get(each.table.block.heading(column), "") is not None:
                jobs.setdefault(each.table.job(column), []).append((number, column))
    activity = [_activity(each) if each.table.qualities else {} for each in scans]
    for job, members in jobs.items():
        counts, headings = [], []
        for number, column in members:
            each, rated = scans[number], scans[number].table.qualities[column]
            sums = {name: table[:, rated].sum(axis=1) for name, table in activity[number].items()}
            counts.append(pd.DataFrame(sums).groupby(_plain(each.cells(column))).sum())
            headings.append(each.table.block.heading(column))
        marks = quality.Marks(scans[0].table.sheet.source, headings[0], job, pd.concat(counts).groupby(level=0).sum())
        stated = [cell for heading in headings for cell in quality.stated_good(means.get(heading))]
        good = quality.good_cells(marks, stated, notes)
        for number, column in members:
            rejected = ~pd.Series(_plain(scans[number].cells(column))).isin(good).to_numpy()
            bad[number][:, scans[number].table.qualities[column]] |= rejected[:, None]
    return bad


def _plain(cells: Array) -> Array:
    """Without typographic forms, such as full-width letters or narrow spaces."""
    return pc.utf8_normalize(texts(cells), "NFKC").to_numpy(zero_copy_only=False)


def _activity(scanned: _Scanned) -> dict[str, Array]:
    """The counts of `quality.Marks`, by row of labels and value column."""
    shape = len(scanned.group), len(scanned.table.layout.values)
    readings, moving = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    for _, label, values in scanned.found.parts:
        order = np.argsort(scanned.group[label], kind="stable")
        label, values = label[order], values[order]
        moves = np.isfinite(values) & (values != 0) & (values != np.roll(values, 1, axis=0))
        for position in range(shape[1]):
            readings[:, position] += np.bincount(label[~np.isnan(values[:, position])], minlength=shape[0])
            moving[:, position] += np.bincount(label[moves[:, position]], minlength=shape[0])
    return {"readings": readings, "moving": moving}


def _series(scanned: _Scanned, bad: Array, first_time: int) -> list[_Unplaced]:
    """A series for each group and value column. The table's times are numbered from `first_time`."""
    table, found = scanned.table, scanned.found
    across = 1 if table.layout.across is None else len(table.layout.across)
    columns = table.layout.values if across == 1 else table.layout.values[:1]
    units, factors = dict[int, list[str]](), np.ones(bad.shape, np.float64)
    for column in scanned.with_units:
        names = [" ".join(name) or table.block.heading(column) for name in scanned.names]
        units[column], factor = in_one_unit(scanned.cells(column), scanned.group, names, table.sheet.source)
        factors[:, columns.index(column)] = factor
    pieces: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
    while found.parts:
        time, label, values = found.parts.pop(0)
        values = np.where(bad[label], np.inf, values * factors[label]).astype(np.float32)
        if len(columns) == 1 and len(scanned.names) > 1 and across == 1:
            values[np.isnan(values)] = np.inf  # a row of its own says that it is missing, and not that it stays
        order = np.argsort(own := scanned.group[label], kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            codes = ((first_time + time[rows, None]) * across + np.arange(across, dtype=np.int32)).ravel()
            for position, cells in enumerate(values[rows].reshape(len(codes), -1).T):
                there = ~np.isnan(cells)
                pieces.setdefault((own[rows[0]], position), []).append((codes[there], cells[there]))

    series = []
    for number, position in sorted(pieces):
        times, values = map(np.concatenate, zip(*pieces.pop((number, position)), strict=True))
        column = columns[position]
        if len(times) or len(scanned.names) == 1:
            name, parts = _named(scanned, number, column, units[column][number] if column in units else "")
            fault = f"{table.sheet.source}, {found.faults[column]}" if column in found.faults else ""
            series.append(_Unplaced(name, parts, times, values, fault))
    return series


def _named(scanned: _Scanned, group: int, column: int, unit: str) -> tuple[str, tuple[str, ...]]:
    """A series' name and its parts. `unit` is that of its cells, if they have one."""
    sheet, layout, labels = scanned.table.sheet, scanned.table.layout, scanned.names[group]
    heading = scanned.table.block.heading(column) if layout.across is None else ""
    needs_heading = len(layout.values) > 1 or not any(labels) or "(" in heading
    parts = tuple(filter(None, [sheet.title, *labels, heading if needs_heading else ""]))
    parts = parts or (f"column {sheet.first_column + column + 1}",)
    name = " ".join(parts)
    if not unit or any(f"{left}{unit}{right}".casefold() in name.casefold() for left, right in ("()", "[]")):
        return name, (*parts, f"{heading} {unit}") if unit else parts
    return f"{name} ({unit})", (*parts, f"{heading} {unit}")
