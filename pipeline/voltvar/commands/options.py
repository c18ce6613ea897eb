"""The command line's options as parameters."""

import argparse
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from voltvar.config.inputs import Device, HistoryFile, HistoryParams, LogColumn, LogFile, LogParams
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories.block import Block
from voltvar.readers.histories.cells import open_sheets
from voltvar.readers.histories.layout import Layout
from voltvar.readers.histories.reader import Reading, read_history
from voltvar.readers.histories.series import Series, find_series
from voltvar.readers.histories.table import read_table

_Section = TypeVar("_Section", bound=BaseModel)
_OPEN = ("dates", "decimal", "stamps", "encoding", "sheet")  # what any table may leave open


def checked(section: type[_Section], settings: Mapping[str, Any], option: str | None = None) -> _Section:
    try:
        return section.model_validate({name: value for name, value in settings.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        option = option or f"--{str(problem['loc'][0]).replace('_', '-').replace('units', 'unit')}"
        raise InputError(f"{option}: {problem['msg'].removeprefix('Value error, ')}.") from error


def bus_label(text: str) -> int | str:
    """A number with a leading zero is a name."""
    return int(text) if re.fullmatch(r"0|[1-9][0-9]{0,17}", text.strip()) else text


def parse_device(text: str) -> Device:
    """`BUS,MIN_MVAR,MAX_MVAR[,PV_MW]`, where the bus is an index or a name."""
    bus, *numbers = (part.strip() for part in text.split(","))
    try:
        values = dict(
            zip(("min_q_mvar", "max_q_mvar", "peak_p_mw")[: max(len(numbers), 2)], map(float, numbers), strict=True)
        )
    except ValueError as error:
        raise InputError(f"--device {text}: write BUS,MIN_MVAR,MAX_MVAR, and ,PV_MW for a new PV plant.") from error
    return checked(Device, {"bus": bus_label(bus), **values}, f"--device {text}")


def read_histories(
    paths: Mapping[str, Path], options: argparse.Namespace
) -> tuple[list[HistoryFile], dict[str, Reading]]:
    """`paths` has the files by their names in the study. Each entry keeps only the units and `keep` it needs."""
    timezone, entries, readings = checked(HistoryParams, {"timezone": options.timezone}).timezone, [], {}
    spellings = {name: {name, path.name, str(path)} for name, path in paths.items()}
    files = {spelling for each in spellings.values() for spelling in each}
    logs = {spelling for text in options.log for spelling in (text, Path(text).name)}
    units = {key: unit for key, unit in _pairs(options.unit) if key and key not in files}
    for setting in ("dates", "decimal", "stamps", "encoding"):
        if unknown := [key for key, _ in _pairs(getattr(options, setting)) if key and key not in files | logs]:
            raise InputError(f"--{setting}: {listed(unknown)} is none of the history files{' or logs' * bool(logs)}.")
    if unknown := [file for file in options.any_year if file not in files]:
        raise InputError(f"--any-year: {listed(unknown)} is none of the history files.")
    given = {}
    for name in paths:
        settings: dict[str, Any] = {
            setting: _for_file(getattr(options, setting), spellings[name]) for setting in ("unit", *_OPEN)
        }
        settings |= {"file": name, "units": units, "any_year": bool(spellings[name] & set(options.any_year))}
        given[name] = checked(HistoryFile, settings)
    found = {name: _survey(paths[name], entry) for name, entry in given.items() if entry.unit}
    general = [name for name in found if not spellings[name] & {key for key, _ in _pairs(options.unit)}]
    for name, entry in given.items():
        sharing = [each for file in (general if name in general else [name]) for each in found.get(file, [])]
        overruled = _overruled(found.get(name, []), sharing, entry)
        trial = entry.model_copy(update={"units": overruled | entry.units, "keep": options.keep})
        reading = read_history(paths[name], trial, timezone, strict=False)
        known = set(reading.units)
        if set(entry.units) - known:  # a column may have been joined with others
            known |= {each.name for each in _survey(paths[name], entry, whole=True)}
        own = {key: unit for key, unit in entry.units.items() if key in known}
        entries.append(entry.model_copy(update={"units": overruled | own, "keep": list(reading.keep)}))
        readings[name] = reading
    names = [name for reading in readings.values() for name in reading.units]
    if unknown := [name for name in options.keep if name not in names]:
        known_names = f"The series are {listed(names)}." if names else "Name its file with --history."
        raise InputError(f"--keep: no history file has the series {listed(unknown)}. {known_names}")
    if unknown := [key for key in units if not any(key in entry.units for entry in entries)]:
        raise InputError(f"--unit: {listed(unknown)} is no file or series. The series are {listed(names)}.")
    return entries, readings


def log_params(paths: Mapping[str, Path], options: argparse.Namespace, own: LogParams | None = None) -> LogParams:
    """For logs by their names in the study. The options come before the study's `own` settings."""
    own, files = own or LogParams(), []
    for name, path in paths.items():
        known = next((entry.model_dump() for entry in own.files if entry.file == name), {"file": name})
        given = {each: _for_file(getattr(options, each), {name, path.name, str(path)}) for each in _OPEN}
        files.append(checked(LogFile, known | {each: value for each, value in given.items() if value}))
    if wrong := [text for text in options.column if not text.partition("=")[0] or "=" not in text]:
        raise InputError(
            f"--column {wrong[0]}: write NAME=HEADING, as in 'PT3=bus 17 V (kV)', or NAME= to leave it out."
        )
    columns = [LogColumn(name=name, means=means or None) for name, means in _pairs(options.column)]
    zone = checked(LogParams, {"timezone": options.timezone}).timezone or own.timezone
    return own.changed({"files": files, "columns": [*columns, *own.columns], "timezone": zone})


def _survey(path: Path, entry: HistoryFile, whole: bool = False) -> list[Series]:
    """A file's series. Its first rows are enough if they show one that needs the entry's unit."""
    found: list[Series] = []
    for sheet in open_sheets(path, entry.encoding, entry.sheet):
        for part in [replace(sheet, rows=sheet.sample().__iter__), sheet][whole:]:
            series: list[Series] = []
            with suppress(InputError):  # reading the file reports it
                layout = Layout.find(block := Block.find(part), part.source)
                if layout.values:
                    table = read_table(part, block, layout, entry.decimal)
                    series = find_series(table, block, layout, part.source, entry.unit, entry.units)[0]
            if any(not each.stated and each.name not in entry.units for each in series):
                break
        found += series
    return found


def _overruled(series: list[Series], sharing: list[Series], entry: HistoryFile) -> dict[str, str]:
    """The series whose own unit gives way to the user's: none, if any that `sharing` has is in need of it."""
    free = [each for each in sharing if each.name not in entry.units]
    if not entry.unit or not all(each.stated for each in free):
        return {}
    meant = [each for each in free if each.unit.endswith("counter")] or free
    return {each.name: entry.unit for each in series if each in meant and each.stated != entry.unit}


def _pairs(texts: Iterable[str]) -> list[tuple[str, str]]:
    return [text.rpartition("=")[::2] for text in texts]


def _for_file(texts: Sequence[str], spellings: set[str]) -> str | None:
    values = dict(_pairs(texts))
    return next((values[key] for key in (*spellings, "") if key in values), None)
