"""Read a history file, whatever its form."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar.config.inputs import HistoryFile, SeriesUse
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import registers, sense
from voltvar.readers.histories.block import Block
from voltvar.readers.histories.calendar import WallClock, read_wall_clock
from voltvar.readers.histories.cells import MAX_VALUES, TOO_MANY, NoSeriesError, Sheet, read_sheets
from voltvar.readers.histories.clock import Clock, read_clock
from voltvar.readers.histories.counters import idle_counters
from voltvar.readers.histories.findings import Findings
from voltvar.readers.histories.layout import Layout
from voltvar.readers.histories.power import to_power_mw
from voltvar.readers.histories.series import Series, find_series
from voltvar.readers.histories.table import read_table
from voltvar.readers.histories.units import is_reactive
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Reading:
    """Mean power over each interval, with NaN where it is missing. A series in `pu` is a shape.

    `units` has the series of both `power_mw` and `reactive_mvar`.
    """

    start: pd.Timestamp  # on standard time, with its offset from UTC if that is known
    step_minutes: int
    power_mw: dict[str, Array]
    units: dict[str, str]  # as in the file
    shown: tuple[str, str]
    yearless: bool
    notes: list[str]
    keep: Sequence[str] = ()  # the series that the user vouches for
    reactive_mvar: dict[str, Array] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(next(iter((self.power_mw or self.reactive_mvar).values())))

    def summary(self) -> dict[str, Any]:
        def figure(value: float, name: str) -> float | None:
            return None if self.units[name] == "pu" else float(f"{value:.12g}")

        series = [
            {
                "name": name,
                "unit": self.units[name],
                "peak_mw": figure(np.nan_to_num(np.fmax.reduce(power)), name),
                "energy_mwh": figure(np.nansum(power) * self.step_minutes / 60, name),
                "missing": int(np.isnan(power).sum()),
            }
            for name, power in self.power_mw.items()
        ]
        reactive = [
            {
                "name": name,
                "unit": self.units[name],
                "peak_mvar": figure(np.nan_to_num(power)[np.abs(np.nan_to_num(power)).argmax()], name),
                "energy_mvarh": figure(np.nansum(power) * self.step_minutes / 60, name),
                "missing": int(np.isnan(power).sum()),
            }
            for name, power in self.reactive_mvar.items()
        ]
        times = {"start": self.shown[0], "end": self.shown[1], "steps": self.steps, "step_minutes": self.step_minutes}
        return times | {"series": series, "reactive_series": reactive, "notes": self.notes}


def read_history(
    path: Path,
    options: HistoryFile,
    timezone: str | None = None,
    uses: Sequence[SeriesUse] = (),
    strict: bool = True,
    reactive: bool = True,
) -> Reading:
    """All sheets of a workbook that hold a history are read, unless `options` names one.

    A series that `uses` names is joined to no other. Unless `strict`, `keep` may name series of other files too.
    Unless `reactive`, columns of reactive power are left out.
    """

    def read(sheet: Sheet) -> Reading:
        apart = {use.name.removeprefix(f"{options.file}:").removeprefix(f"{sheet.name} ") for use in uses}
        return _read_sheet(sheet, options, timezone, apart | {use.name for use in uses}, reactive)

    readings, left_out = read_sheets(path, options, read)
    left_out += _drop_reactive_on_other_clocks(readings)
    reading = next(iter(readings.values())) if len(readings) == 1 else _joined(readings, path)
    if strict and (unknown := [name for name in options.keep if name not in reading.units]):
        raise InputError(f"{path} has no series {listed(unknown)} to `keep`. It has {listed(list(reading.units))}.")
    notes = [*dict.fromkeys(reading.notes), *left_out]
    keep = [name for name in dict.fromkeys(options.keep) if name in reading.units]
    reactive_mvar = {name: power for name, power in reading.power_mw.items() if is_reactive(reading.units[name])}
    power_mw = {name: power for name, power in reading.power_mw.items() if name not in reactive_mvar}
    return replace(reading, power_mw=power_mw, reactive_mvar=reactive_mvar, notes=notes, keep=keep)


def _read_sheet(
    sheet: Sheet, options: HistoryFile, timezone: str | None, apart: Collection[str], reactive: bool
) -> Reading:
    """Reactive power is still among its `power_mw`."""
    block, source = Block.find(sheet), sheet.source
    layout = Layout.find(block, source)
    if not layout.values:
        raise NoSeriesError(f"{source}, line {block.first_line}: no column holds numbers beside the time.")
    table = read_table(sheet, block, layout, options.decimal)
    values, line = table.values.reshape(len(table.line), -1), table.line
    if layout.across is not None:
        values, line = table.values.swapaxes(1, 2).reshape(-1, len(table.groups)), np.repeat(line, len(layout.across))
    has_data = np.asarray(~np.isnan(values).all(axis=1))
    if not has_data.any() and not table.faults:
        raise NoSeriesError(f"{source}: every reading is missing. Export it again.")
    series, notes = find_series(table, block, layout, source, options.unit, options.units, reactive)
    if len(series) < values.shape[1]:
        values = values[:, [each.position for each in series]]
    wall = read_wall_clock(table.time, table.line, layout, has_data, source, options.dates)
    clock = read_clock(wall, values, source, timezone, options.stamps)
    if (clock.slot.max() + 1) * len(series) > min(MAX_VALUES, 10**7 + 1000 * values.size):
        raise InputError(
            f"{source} runs from {clock.shown[0]} to {clock.shown[1]}. Mend those dates, or it spans {TOO_MANY}"
        )

    parts, notes = dict[Series, Array](), [*wall.notes, *clock.notes, *notes]
    rows, repeated = _rows_by_slot(clock)
    firsts: dict[tuple[str, str], Series] = {}
    for column, each in zip(values.T, series, strict=True):
        readings = np.where(rows >= 0, column[rows], np.nan)
        for turn in repeated:
            slots = clock.slot[turn]
            if (clash := np.abs(readings[slots] - column[turn]) > 0).any():
                row = turn[clash.argmax()]
                raise InputError(
                    f"{source}: the time of line {line[row]} comes again, and {each.name!r} is {column[row]:g} there, "
                    f"not {readings[clock.slot[row]]:g}. Delete one of the rows, or if the clock was set back "
                    "there, name its zone with --timezone."
                )
            readings[slots] = np.fmax(readings[slots], column[turn])
        first = firsts.setdefault((each.name, each.unit), each)
        if first in parts and _agree(parts[first], readings):
            parts[first] = np.fmax(parts[first], readings)
        else:
            parts[each] = readings
    lines = np.where(rows >= 0, line[rows], 0)
    findings = Findings(source, _stamps(wall, clock, rows), lines, len(table.groups) > 1, notes)
    power_mw, units = _as_power(parts, clock, options, findings, apart)
    if not "".join(power_mw).isascii() and _is_legacy(sheet, options):
        notes.append("It is not UTF-8, so its names are read as Windows-1252 (--encoding).")
    if skipped := [" ".join(filter(None, row)) for row in table.below]:
        notes.append(f"Rows without a time are left out: {listed(skipped, 2)}.")
    return Reading(clock.start, clock.step_minutes, power_mw, units, clock.shown, wall.yearless, notes)


def _as_power(
    parts: dict[Series, Array], clock: Clock, options: HistoryFile, findings: Findings, apart: Collection[str] = ()
) -> tuple[dict[str, Array], dict[str, str]]:
    """Each meter's power, checked for sense, and its unit. `parts` is used up."""
    power_mw, units, coarse = dict[str, Array](), dict[str, str](), list[str]()
    named = {*options.keep, *options.units, *apart}  # these must keep their names
    idle = idle_counters(parts, clock.step_minutes, findings)
    for each in list(parts):
        meant = replace(each, unit=f"{each.unit}-counter") if each in idle else each
        power, is_coarse = to_power_mw(parts.pop(each), meant, clock, each.name in options.keep, findings)
        _add(power_mw, units, each.name, each.unit, power, f"{each.name} [{each.unit}]")
        coarse += [each.name] * (is_coarse and each.name not in (*named, *coarse))
    findings.notes.extend(registers.merge_intervals(power_mw, units, coarse))
    findings.notes.extend(registers.merge_tariffs(power_mw, units, named))
    for name, power in power_mw.items():
        if name not in options.keep:
            shown = "Mvar" if is_reactive(units[name]) else "MW"
            power_mw[name] = sense.checked(power, name, units[name] == "pu", clock.step_minutes, findings, shown)
    return power_mw, units


def _stamps(wall: WallClock, clock: Clock, rows: Array) -> Array:
    """Each interval's stamp in seconds. One without a row counts on from the row before."""
    steps = np.arange(len(rows))
    last = np.maximum.accumulate(np.where(rows >= 0, steps, 0))
    return np.round((wall.day + wall.time)[rows[last]] / 60 + (steps - last) * clock.step_minutes) * 60


def _agree(one: Array, other: Array) -> bool:
    return not (np.abs(one - other) > 0).any()


def _is_legacy(sheet: Sheet, options: HistoryFile) -> bool:
    if sheet.delimiter is None or options.encoding:
        return False
    with Path(sheet.source).open("rb") as file:
        start = file.read(100_000)
    return b"\0" not in start and "\ufffd" in start.decode(errors="replace")[:-1]


def _rows_by_slot(clock: Clock) -> tuple[Array, list[Array]]:
    """Each interval's first row or -1, and the second rows, third rows and so on of those that have more."""
    placed = np.flatnonzero(clock.slot >= 0)
    turn = pd.Series(placed).groupby(clock.slot[placed]).cumcount().to_numpy()
    rows = np.full(clock.slot.max() + 1, -1)
    rows[clock.slot[placed[turn == 0]]] = placed[turn == 0]
    return rows, [placed[turn == number] for number in range(1, turn.max() + 1)]


def _add(power_mw: dict[str, Array], units: dict[str, str], name: str, unit: str, power: Array, other: str) -> None:
    """Parts of one series are joined. If they contradict each other, they are two, and the second is named `other`."""
    if name in power_mw and _agree(power_mw[name], power):
        power_mw[name] = np.fmax(power_mw[name], power)
    else:
        name = other if name in power_mw else name
        power_mw[name], units[name] = power, unit


def _share_a_clock(one: Reading, other: Reading) -> bool:
    kinds = {(part.step_minutes, part.start.tz is None, part.yearless) for part in (one, other)}
    return len(kinds) == 1 and not (one.start - other.start) % pd.Timedelta(minutes=one.step_minutes)


def _drop_reactive_on_other_clocks(readings: dict[str, Reading]) -> list[str]:
    """Sheets of reactive power that cannot be joined to those of active power are taken out. Gives the notes."""
    only_reactive = [sheet for sheet, part in readings.items() if all(map(is_reactive, part.units.values()))]
    active = next((part for sheet, part in readings.items() if sheet not in only_reactive), None)
    odd = [sheet for sheet in only_reactive if active and not _share_a_clock(readings[sheet], active)]
    for sheet in odd:
        del readings[sheet]
    note = f"Warning: the reactive power of {listed(odd)} has another clock, and is left out. Save it as its own file."
    return [note] if odd else []


def _joined(readings: dict[str, Reading], path: Path) -> Reading:
    parts: Sequence[Reading] = list(readings.values())
    step = pd.Timedelta(minutes=parts[0].step_minutes)
    if not all(_share_a_clock(part, parts[0]) for part in parts):
        raise InputError(f"{path}: the sheets {listed(list(readings))} have different clocks. Choose one with --sheet.")
    first, last = min(parts, key=lambda part: part.start), max(parts, key=lambda part: part.start + part.steps * step)
    steps, power_mw, units = (last.start - first.start) // step + last.steps, dict[str, Array](), dict[str, str]()
    for sheet, part in readings.items():
        before = (part.start - first.start) // step
        for name, power in part.power_mw.items():
            padded = np.pad(power, (before, steps - before - len(power)), constant_values=np.nan)
            _add(power_mw, units, name, part.units[name], padded, f"{sheet} {name}")
    notes = [note for part in parts for note in part.notes]
    return replace(first, power_mw=power_mw, units=units, shown=(first.shown[0], last.shown[1]), notes=notes)
