"""Read logs, and match their columns to a feeder."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar.config.inputs import LogColumn, LogParams
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories.cells import open_sheets
from voltvar.readers.histories.codes import find_codes
from voltvar.readers.histories.findings import run_lengths
from voltvar.readers.histories.stamps import DAY_SECONDS
from voltvar.readers.logs import holding
from voltvar.readers.logs.clock import QUARTER_SECONDS
from voltvar.readers.logs.columns import Table, dealt
from voltvar.readers.logs.headings import ACTIVE, DEVICE, POSITION, REACTIVE, SUBSTATION, VOLTAGE, Heading, words_of
from voltvar.readers.logs.own_times import side_by_side
from voltvar.readers.logs.samples import MOST_VALUES, Samples, read_samples
from voltvar.runtime.types import Array

_LIVE_SHARE, _STUCK_STEPS = 0.3, 48  # how far a voltage may be from its usual one, and how long it may stand still


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    heading: Heading
    means: Array  # by quarter-hour, in the file's unit
    use: LogColumn
    fault: str


@dataclass(frozen=True, eq=False)
class LogTable:
    """A log before it meets a grid. It has the days on which anything was logged."""

    source: str
    times: pd.DatetimeIndex
    step_seconds: float
    columns: list[Column]
    notes: list[str]
    running: Array | None = None  # by quarter-hour, whether the log has rows for it, be they good or bad

    def reads_voltage_at(self, bus: str) -> bool:
        return " ".join(words_of(bus)) in self._voltage_places

    @cached_property
    def _voltage_places(self) -> set[str]:
        return {place for each in self.columns for place in each.heading.voltage_places()}

    def summary(self) -> dict[str, Any]:
        """With the keys of a history's."""
        logged = np.flatnonzero(np.isfinite([column.means for column in self.columns]).any(axis=0))
        if self.running is not None:  # where every reading is bad, each series misses one
            logged = logged[0] + np.flatnonzero(self.running[logged[0] : logged[-1] + 1])
        series = []
        for column in self.columns:
            power_mw = column.means * column.heading.size if column.heading.quantity == ACTIVE else np.zeros(0)
            figures = (np.nanmax(power_mw), np.nansum(power_mw) / 4) if np.nansum(np.abs(power_mw)) else (None, None)
            own = {"name": column.name, "quantity": column.heading.quantity, "unit": column.heading.unit}
            missing = int(np.isnan(column.means[logged]).sum())
            series.append(own | dict(zip(("peak_mw", "energy_mwh"), figures, strict=True)) | {"missing": missing})
        start, end = self.times[logged[0]], self.times[logged[-1]] + pd.Timedelta(seconds=QUARTER_SECONDS)
        times = {"start": start.isoformat(), "end": end.isoformat(), "steps": len(logged), "step_minutes": 15}
        return {
            "kind": "log",
            **times,
            "stored_every_seconds": self.step_seconds,
            "series": series,
            "notes": self.notes,
        }


def is_log(path: Path, encoding: str | None) -> bool:
    """Whether it has a voltage and a reactive power, each of a bus, a device or the substation."""
    with suppress(InputError):
        for sheet in open_sheets(path, encoding, whole=False):
            tables = [dealt(own) for own in side_by_side(sheet, MOST_VALUES, [])]
            return {VOLTAGE, REACTIVE} <= {quantity for table in tables for quantity in _quantities(table)}
    return False


def _quantities(table: Table) -> set[str | None]:
    """Those that its headings and tags name at a place, as far as `is_log` needs them."""
    block, layout = table.block, table.layout
    found = _placed([*map(block.heading, layout.values), *set(block.cells[:, layout.labels].ravel())])
    for piece in table.sheet.pieces(block.first_line, block.width) if found and layout.labels else ():
        found |= _placed(tag for column in layout.labels for tag in piece.columns[column].unique().to_pylist()[:2000])
        if {VOLTAGE, REACTIVE} <= found:
            break
    return found


def _placed(names: Iterable[str]) -> set[str | None]:
    return {each.quantity for each in map(_heading, names) if each.names_a(f"bus|node|{SUBSTATION}|{DEVICE}")} - {None}


def read_log_table(paths: Mapping[str, Path], params: LogParams) -> LogTable:
    """`paths` has each of `params.files` by its name. Series of one name are joined."""
    source = ", ".join(map(str, paths.values()))
    sheets = [
        each for file in params.files for each in read_samples(paths[file.file], file, params.timezone, params.columns)
    ]
    if len({sheet.zone_seconds is None for sheet in sheets}) > 1:
        raise InputError(f"{source}: only some times have an offset from UTC. Name the others' zone with --timezone.")
    zone, series, spellings = sheets[0].zone_seconds, dict[str, Samples](), dict[str, str]()
    notes = list(dict.fromkeys(note for sheet in sheets for note in sheet.notes))
    for sheet in sheets:
        while sheet.series:
            each = sheet.series.pop(0)
            each = replace(each, seconds=each.seconds + (zone or 0) - (sheet.zone_seconds or 0))
            name = spellings.setdefault(
                " ".join(unicodedata.normalize("NFKC", each.name).casefold().split()), each.name
            )
            series[name] = _joined(series[name], each, source) if name in series else each
    uses = {
        name: next((use for use in params.columns if use.name in (name, *each.parts)), LogColumn(name=name))
        for name, each in series.items()
    }
    qualities = {heading for sheet in sheets for heading in sheet.quality_headings}
    if unknown := [use.name for use in params.columns if use not in uses.values() and use.name not in qualities]:
        notes.append(f"Warning: it has no column {listed(unknown)}, which `log.columns` lists.")
    headings = {name: _heading(use.means or name) for name, use in uses.items()}
    filled = {name: each for name, each in series.items() if len(each.seconds)}
    first = min(each.seconds[0] for each in filled.values()) // DAY_SECONDS
    last = max(each.seconds[-1] for each in filled.values()) // DAY_SECONDS
    edges = np.arange(first * DAY_SECONDS, (last + 1) * DAY_SECONDS + 1, QUARTER_SECONDS)
    linear = _linear(filled, headings)
    running, step_seconds = holding.running([each.seconds for each in filled.values()], edges, bool(linear))
    if step_seconds > 3600 and not linear:
        raise InputError(f"{source}: its rows are {step_seconds / 60:g} minutes apart. Export them at 60 or less.")
    kept = np.repeat((days := running.reshape(int(last - first) + 1, -1)).any(axis=1), days.shape[1])
    standing = [name for name in filled if _may_stand(headings[name])]
    on_change = bool(standing) and not any(holding.repeats(filled[name].values) for name in standing)
    columns, held = [], list[str]()
    for name, each in series.items():
        means = np.full(len(running), np.nan)
        if name in filled:
            hold, values = _hold(each, headings[name], on_change), _believed(each, headings[name], uses[name], notes)
            line = holding.longest_line(each.seconds) if name in linear else 0.0
            means[running] = holding.quarter_means(each.seconds, values, hold, edges, line)[running]
            is_sparse = len(values) * step_seconds < 0.95 * QUARTER_SECONDS * running.sum()
            if is_sparse and np.max(hold) > 3600 and name not in linear:
                held.append(name)
        means = uses[name].factor * _unstuck(means[kept], headings[name], uses[name], notes)
        columns.append(Column(name, headings[name], means, uses[name], each.fault))
    if not np.isfinite([column.means for column in columns]).any():
        raise InputError(f"{source}: no quarter-hour has readings for a third of its time. Export a longer time.")
    notes += [f"Taken as stored only on change: {listed(held)}."] if held else []
    notes += [f"Taken as a compressed archive, which is linear between its values: {listed(linear)}."] if linear else []
    times = pd.to_datetime(edges[:-1][kept], unit="s").tz_localize(
        None if zone is None else timezone(timedelta(seconds=zone))
    )
    return LogTable(source, times, step_seconds, columns, notes, running[kept])


def _heading(text: str) -> Heading:
    """An export that puts headings into words parts a unit from its prefix, as in `(K W)`."""
    return Heading.of(re.sub(r"(?i)(?<=[(\[])([km]) (?=(w|v|v ?ar?)[)\]])", r"\1", text))


def _joined(one: Samples, other: Samples, source: str) -> Samples:
    _, here, there = np.intersect1d(one.seconds, other.seconds, return_indices=True)
    if (np.abs(one.values[here] - other.values[there]) > 0).sum() > 1:  # two files may share an edge
        raise InputError(f"{source}: two columns are named {one.name!r}, and their values differ. Rename one.")
    order = np.argsort(seconds := np.append(one.seconds, other.seconds), kind="stable")
    return replace(
        one, seconds=seconds[order], values=np.append(one.values, other.values)[order], fault=one.fault or other.fault
    )


def _may_stand(heading: Heading) -> bool:
    """A device's power and a position do, for hours. A voltage and a load never do."""
    return heading.quantity in (ACTIVE, REACTIVE, POSITION) and not heading.names_a(f"bus|node|{SUBSTATION}")


def _linear(series: Mapping[str, Samples], headings: Mapping[str, Heading]) -> list[str]:
    """The series of a compressed archive. A position never is one, and a set point only among others.

    A historian compresses all that it measures alike, so where half of those series show it, the rest follow.
    """
    uneven = [name for name, each in series.items() if not holding.is_scanned(each.seconds)]
    uneven = [name for name in uneven if headings[name].quantity != POSITION]
    shown = {name for name in uneven if holding.is_compressed(series[name].seconds, series[name].values)}
    set_points = {name for name in uneven if _may_stand(headings[name]) and headings[name].quantity == REACTIVE}
    measured = {name for name in uneven if headings[name].quantity and name not in set_points}
    if not measured or 2 * len(shown & measured) < len(measured):
        return [name for name in uneven if name in shown - set_points]
    return [name for name in uneven if name in shown | measured]


def _hold(samples: Samples, heading: Heading, on_change: bool) -> Array | float:
    """How long each sample holds. Whatever the rest of the log does, a series that never repeats a zero keeps it."""
    usual = holding.hold_seconds(samples.seconds, on_change and not holding.repeats(samples.values))
    if not _may_stand(heading) or (holding.repeats(samples.values) and holding.is_regular(samples.seconds)):
        return usual
    lasting = on_change or heading.quantity == POSITION or not holding.is_regular(samples.seconds)
    return np.where(lasting | (samples.values == 0), np.inf, usual)


def _believed(samples: Samples, heading: Heading, use: LogColumn, notes: list[str]) -> Array:
    """Without a logger's codes for a missing value, and without voltages that are no supply."""
    values = samples.values.astype(float)
    if use.keep or heading.quantity is None or np.isnan(values).all():
        return values
    wrong = find_codes(samples.values.astype(float).round(4))
    if heading.quantity == VOLTAGE and (values > 0).any():
        wrong |= np.abs(values / np.median(values[values > 0]) - 1) > _LIVE_SHARE
    elif heading.quantity != POSITION and (np.abs(values) > 0).sum() > 100:
        wrong |= np.abs(values) > 50 * np.quantile(np.abs(values[np.abs(values) > 0]), 0.98)
    if wrong.any():
        when = pd.Timestamp(samples.seconds[wrong.argmax()], unit="s")
        notes.append(
            f"{samples.name!r} has {wrong.sum():,} values that cannot be readings, the first {values[wrong][0]:g} at "
            f"{when:%Y-%m-%d %H:%M}. They are left out."
        )
    return np.where(wrong, np.nan, values)


def _unstuck(means: Array, heading: Heading, use: LogColumn, notes: list[str]) -> Array:
    still = np.append(False, means[1:] == means[:-1])
    stuck = run_lengths(still) >= _STUCK_STEPS
    if use.keep or heading.quantity is None or _may_stand(heading) or not stuck.any() or np.mean(still[~stuck]) > 0.2:
        return means
    if np.mean(stuck[np.isfinite(means)]) > 0.95 or not means[stuck].any():
        return means  # a stiff source, or a bus that draws nothing
    notes.append(f"{use.name!r} is stuck for {stuck.sum() / 4:,.0f} hours, which are left out.")
    return np.where(stuck, np.nan, means)
