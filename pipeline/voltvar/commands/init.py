"""`voltvar init`: a new study, from the user's grid and history."""

import argparse
import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from voltvar.commands.draft import Draft, add_grid, bus_labels, is_benchmark
from voltvar.commands.inspect_log import log_summary
from voltvar.commands.options import checked, log_params, read_histories
from voltvar.commands.summaries import history_text, log_text
from voltvar.commands.template import study_files, write_study
from voltvar.config.feeder_names import GRID_SUFFIXES
from voltvar.config.inputs import HistoryParams
from voltvar.config.params import Params, TrueGridParams
from voltvar.config.scenarios import effort_settings
from voltvar.control.rivals.circuit_controls import own_moves_per_day
from voltvar.errors import InputError
from voltvar.estimation.fitting import can_be_supervised
from voltvar.files.notes import arranged, is_warning
from voltvar.files.text import first_bytes, listed
from voltvar.grid import Feeder
from voltvar.readers import case
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.grids.model import Model
from voltvar.readers.labels import find_rows
from voltvar.readers.logs.capability import as_logged
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.reader import read_log_table
from voltvar.readers.reading import Source, read_source
from voltvar.simulation.outlook import outlook
from voltvar.simulation.setting import Setting

_UTILITY = (
    "For a grid of your own, `--scenario utility` is recommended: it judges set points while load and sun move on, "
    "with meters that have systematic errors, and holds the share of time out of limits that you allow."
)


class _WarningsLast(Draft):
    """A draft that holds its warnings back, so that they can be printed last, where they are seen."""

    def note(self, notes: Sequence[str]) -> None:
        super().note(arranged(note for note in notes if not is_warning(note)))
        self.notes += filter(is_warning, notes)

    def show(self, describe: Callable[[str, dict[str, Any]], str], name: str, summary: dict[str, Any]) -> None:
        """Print what was understood of a file, and keep its warnings with its name."""
        notes = summary["notes"]
        print(describe(name, summary | {"notes": [note for note in notes if not is_warning(note)]}))
        self.notes += [f"{note} ({name})" for note in notes if is_warning(note)]


def init(options: argparse.Namespace) -> None:
    draft = _WarningsLast()
    try:
        _make_study(draft, options)
    finally:  # a warning may also explain an error
        for warning in arranged(filter(is_warning, draft.notes)):
            print(warning)


def _make_study(draft: _WarningsLast, options: argparse.Namespace) -> None:
    folder = Path(options.folder)
    if (folder / "params.yaml").exists():
        raise InputError(f"{folder} already has a params.yaml, and init overwrites nothing. Name another folder.")
    grid, model = add_grid(draft, options)
    try:
        find_rows(model.buses, bus_labels(options.meter), "bus", "--meter")
    except InputError as error:
        raise InputError(str(error).removeprefix("params.yaml: ")) from None
    made = _history(draft, options, grid, model)
    if options.log:
        setting = _log(draft, options, grid, model, made)
    else:
        setting = Setting(draft.params, *case.completed(model, made, draft.params))
    if meters := setting.feeder.meters:
        names = [setting.feeder.value_text(at) for at in meters.position]
        draft.note([f"It has {len(names)} readings: {listed(names, 12)}."])
    _budget(draft, setting)
    _effort(draft, setting.feeder)
    _true_grid(draft, options, setting.feeder)
    if not setting.feeder.control_names:
        draft.note(["Warning: no generator can be a device. List yours under `grid.devices` in params.yaml first."])
    else:
        draft.note(outlook(setting))
    if not is_benchmark(grid) and "utility" not in options.scenario:
        draft.note([_UTILITY])
    write_study(
        folder,
        study_files(draft.changes, arranged(draft.notes) if made or options.log else [], draft.params) | draft.texts,
        draft.copies,
    )
    last = f"voltvar advise {shlex.quote(draft.params.log.files[0].file)}" if options.log else "voltvar export"
    print("The study is made, and its params.yaml holds these choices. Next:")
    print(f"  cd {shlex.quote(str(folder))} && dvc repro && {last}")


def _budget(draft: Draft, setting: Setting) -> None:
    """A circuit's own controls say how many moves a day it is used to."""
    if setting.feeder.is_unbalanced and setting.feeder.steppers and "grid.moves_per_day" not in draft.changes:
        moves = own_moves_per_day(setting.feeder, setting.demand, setting.history.spread_days("validation", 4))
        draft.set("grid", moves_per_day=(budget := float(max(math.ceil(moves), draft.params.grid.moves_per_day))))
        draft.note([f"Its own controls make {moves:.3g} moves a day on the model, so the budget becomes {budget:g}."])


def _effort(draft: Draft, feeder: Feeder) -> None:
    draft.changes |= effort_settings(feeder.n_buses, draft.params) if feeder.is_unbalanced else {}
    if feeder.is_unbalanced and not can_be_supervised(feeder):
        draft.set("grid", reduce=True)
    if draft.params.grid.reduce:
        draft.note([f"With {feeder.n_buses:,} rows, it is reduced for training. Scores come from the whole circuit."])


def _history(draft: _WarningsLast, options: argparse.Namespace, grid: Source, model: Model) -> Any:
    paths = _named(draft, options.history)
    entries, readings = read_histories(paths, options)
    for name, reading in readings.items():
        draft.show(history_text, name, reading.summary())
        units = ", ".join(sorted(set(reading.units.values())))
        draft.notes.append(
            f"{name}: {len(reading.units)} series in {units}, every {reading.step_minutes} minutes. "
            + " ".join(arranged(note for note in reading.notes if not is_warning(note)))
        )
        draft.copies[f"inputs/{name}"] = paths[name]
    stated = checked(HistoryParams, {"timezone": options.timezone, "max_gap_minutes": options.max_gap_minutes})
    draft.set("history", files=entries, **stated.model_dump(exclude_defaults=True))
    if quarters := case.on_one_calendar(readings, draft.params.history):
        draft.set("history", series=case.default_uses(model, quarters, by_number=True))
        draft.set("history", reactive=True, match_numbers=True)
    made = case.make_profiles(grid, model, quarters, draft.params.history)
    print("The history:" if made else "The history is the built-in year.")
    if made:
        draft.note([*made.notes, _split(draft, made.n_days)])
    return made


def _named(draft: Draft, given: Sequence[str]) -> dict[str, Path]:
    """Files by the names that they get in `inputs/`."""
    paths: dict[str, Path] = {}
    for path in map(Path, dict.fromkeys(given)):
        name = path.name
        while name in paths or f"inputs/{name}" in draft.copies or name == "README.md" or _is_feeder(name, draft):
            name = f"{path.resolve().parent.name or 'history'}_{name}"
        paths[name] = path
    return paths


def _log(draft: _WarningsLast, options: argparse.Namespace, grid: Source, model: Model, made: Any) -> Setting:
    """With the log's meters. One that matches too little still makes a study, whose `log.columns` can mend that."""
    table = read_log_table(paths := _named(draft, options.log), params := log_params(paths, options))
    model = case.make_model(grid, draft.params, table) if isinstance(grid, SourceCircuit) else model
    setting = Setting(draft.params, *case.completed(model, made, draft.params))
    draft.show(log_text, table.source, summary := log_summary(table, setting))
    draft.notes += [note for note in summary["notes"] if not is_warning(note)]
    draft.copies |= {f"inputs/{name}": path for name, path in paths.items()}
    draft.set("log", files=params.files, columns=params.columns, timezone=params.timezone)
    found, _ = matched(table, setting.feeder)
    devices, findings = as_logged(draft.params.grid.devices or (), found)
    if findings:
        draft.set("grid", devices=devices)
        draft.note(findings)
        model = case.make_model(grid, draft.params, table)
        setting = Setting(draft.params, *case.completed(model, made, draft.params))
    if reason := found.lacks:
        draft.note([f"Warning: {reason}"])
        return setting
    return Setting(draft.params, *case.completed(model, made, draft.params, table))


def _is_feeder(name: str, draft: Draft) -> bool:
    return any(name == draft.changes["feeder"] + suffix for suffix in GRID_SUFFIXES)


def _split(draft: Draft, n_days: int) -> str:
    """A short history gets the default's proportions, and more passes over its days."""
    default = Params()
    sizes = default.history.pretrain_days, default.history.test_days, default.finetune.days
    if (share := n_days / (sum(sizes) + default.history.validation_days)) < 1:
        test, online = (max(round(size * share), 2) for size in sizes[1:])
        pretrain = n_days - 2 * test - online
        draft.set("history", pretrain_days=pretrain, validation_days=test, test_days=test)
        draft.set("dataset", passes=math.ceil(default.dataset.passes * sizes[0] / pretrain))
        draft.set("finetune", days=online)
        draft.set("paper", days=pretrain)
    params = draft.params
    return (
        f"Of {n_days} days, {params.history.pretrain_days} are for stage one, {params.finetune.days} for stage two, "
        f"{params.history.validation_days} for validation and {params.history.test_days} for the test."
    )


def _true_grid(draft: Draft, options: argparse.Namespace, model: Feeder) -> None:
    print("The true grid:")
    place, _, name = (options.true_grid or "").rpartition(":")
    if options.log and not options.true_grid:
        draft.set("true_grid", enabled=False)
        draft.note(["There is none: the study learns from the log, and its result is the promoted checkpoint."])
    elif not options.true_grid:
        drawn = draft.params.true_grid
        draft.note([f"The true grid is made up: the model's line impedances times {drawn.bias} ± {drawn.spread:.0%}."])
    elif place and name.isidentifier() and not Path(options.true_grid).exists():
        if place.endswith(".py"):
            first_bytes(Path(place), 10**8)
            draft.copies[f"true_grid/{Path(place).name}"] = Path(place)
        draft.set(
            "true_grid", plant=checked(TrueGridParams, {"plant": f"{Path(place).name}:{name}"}, "--true-grid").plant
        )
        for simulated in ("strays", "meters", "moves_on"):
            draft.changes.pop(f"true_grid.{simulated}", None)
        draft.note([f"The plant is your class {name}. It is first run by `dvc repro`."])
        if model.device_set.has_varying_range:
            draft.note(["Its measurements must have `device_p_mw`, or the inverters are taken to be asleep."])
    else:
        path, params = Path(options.true_grid), draft.params.grid
        case.second_feeder(second := read_source(path, params), model, params)
        draft.keep(second, path, f"true_grid/{path.name}")
        draft.set("true_grid", file=path.name)
        draft.note([f"The true grid is the network of {path.name}, with the model's demand and devices."])
