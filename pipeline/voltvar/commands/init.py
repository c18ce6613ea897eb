"""`voltvar init`: a new study, from the user's grid and history."""

import argparse
import math
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from voltvar.commands.inspect import grid_text, grid_units, history_text, read_grid
from voltvar.commands.options import bus_label, checked, parse_device, read_histories
from voltvar.commands.template import study_files, write_study
from voltvar.config.feeder_names import BENCHMARKS, GRID_SUFFIXES
from voltvar.config.inputs import GridParams, HistoryParams
from voltvar.config.params import Params, TrueGridParams
from voltvar.config.params_file import check_params
from voltvar.config.scenarios import ENDS, SCENARIOS, circuit_settings, effort_settings, scenario_settings
from voltvar.control.circuit_controls import own_moves_per_day
from voltvar.errors import InputError
from voltvar.files.text import first_bytes, listed
from voltvar.grid import Feeder, benchmark_net
from voltvar.opendss.syntax import command
from voltvar.readers import case
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.grids.kind import grid_suffix
from voltvar.readers.grids.limits import limits_in
from voltvar.readers.grids.model import Model
from voltvar.readers.grids.source import SourceGrid
from voltvar.readers.labels import find_rows
from voltvar.readers.reading import Source, read_source
from voltvar.simulation.outlook import outlook
from voltvar.simulation.setting import Setting

_STAND_IN = {"name": "stand-in", "min_q_mvar": -1e-4, "max_q_mvar": 1e-4}


class _Draft:
    """The study so far: its changed settings by their dotted names, the files to copy, and what was assumed."""

    def __init__(self) -> None:
        self.changes, self.copies, self.notes = dict[str, Any](), dict[str, Path](), list[str]()
        self.texts = dict[str, bytes]()

    def set(self, section: str, **settings: Any) -> None:
        for name, value in settings.items():
            if isinstance(value, list):
                value = [
                    each.model_dump(exclude_defaults=True) if isinstance(each, BaseModel) else each for each in value
                ]
            self.changes[f"{section}.{name}".lstrip(".")] = value

    def keep(self, grid: Source, path: Path, name: str) -> None:
        """A script of several files keeps its folders, behind one of this name that leads to it."""
        files = [Path(os.path.abspath(each)) for each in grid.script.files] if isinstance(grid, SourceCircuit) else []  # noqa: PTH100
        if len(files) < 2:
            self.copies[name] = path
            return
        top, folder = Path(os.path.commonpath([each.parent for each in files])), Path(name).with_suffix("")
        self.copies |= {(folder / each.relative_to(top)).as_posix(): each for each in files}
        self.texts[name] = (
            f"{command('redirect', [('', f'{folder.name}/{files[0].relative_to(top).as_posix()}')])}\n".encode()
        )

    def note(self, notes: Sequence[str]) -> None:
        self.notes += notes
        print("".join(f"  {note}\n" for note in notes), end="")

    @property
    def params(self) -> Params:
        document: dict[str, Any] = {}
        for dotted, value in self.changes.items():
            section, _, name = dotted.rpartition(".")
            (document.setdefault(section, {}) if section else document)[name] = value
        return check_params(document, "the options")


def init(options: argparse.Namespace) -> None:
    folder, draft = Path(options.folder), _Draft()
    if (folder / "params.yaml").exists():
        raise InputError(f"{folder} already has a params.yaml, and init overwrites nothing. Name another folder.")
    grid, model = _grid(draft, options)
    try:
        find_rows(model.buses, _labels(options.meter), "bus", "--meter")
    except InputError as error:
        raise InputError(str(error).removeprefix("params.yaml: ")) from None
    made = _history(draft, options, grid, model)
    setting = Setting(draft.params, *case.completed(model, made, draft.params))
    if meters := setting.feeder.meters:
        names = [setting.feeder.value_names[at] for at in meters.position]
        draft.note([f"It has {len(names)} readings: {listed(names, 60)}."])
    _budget(draft, setting)
    _effort(draft, setting.feeder)
    _true_grid(draft, options, setting.feeder)
    if not setting.feeder.n_devices:
        draft.note(["Warning: no generator can be a device. List yours under `grid.devices` in params.yaml first."])
    else:
        draft.note(outlook(setting))
    write_study(folder, study_files(draft.changes, draft.notes if made else []) | draft.texts, draft.copies)
    print("The study is made, and its params.yaml holds these choices. Next:")
    print(f"  cd {shlex.quote(str(folder))} && dvc repro && voltvar export")


def _grid(draft: _Draft, options: argparse.Namespace) -> tuple[Source, Model]:
    grid, name, path = read_grid(options.grid, options), options.grid, Path(options.grid)
    print(grid_text(options.grid, grid.summary()))
    draft.notes += grid.notes
    if path.is_file():
        name = re.sub(r"[^\w.-]+", "_", path.stem)[:80].strip("._-") or "feeder"
        draft.keep(grid, path, f"inputs/{name}{grid_suffix(path)}")
    draft.set("", feeder=name)
    stated = checked(GridParams, grid_units(options) | {"max_devices": options.max_devices})
    draft.set("grid", **stated.model_dump(exclude_defaults=True))
    if isinstance(grid, SourceCircuit):
        draft.changes |= circuit_settings(grid.source)
    elif grid.source not in BENCHMARKS:
        draft.set("grid", substation_vm_pu=None, **limits_in(grid))
    draft.changes |= scenario_settings(options.scenario, grid.source if grid.source in BENCHMARKS else "")
    draft.changes |= _meters(options) | ({"objective": options.objective} if options.objective else {})
    if options.device:
        draft.set("grid", devices=[parse_device(text) for text in options.device])
    if grid.source in BENCHMARKS and isinstance(grid, SourceGrid):
        grid = replace(grid, net=benchmark_net(name, draft.params.grid))
    model = _model(draft, grid)
    if not model.n_devices and model.stepped_elements:
        draft.set("grid", devices=[{"bus": model.last_load_bus, **_STAND_IN}])
        model = _model(draft, grid)
        model.notes.append("No generator can be a device. One of 0.1 kvar stands in, and taps and banks do the work.")
    elif model.devices and not model.is_benchmark and not options.device:
        draft.set("grid", devices=model.devices)
    for name, tables in (("taps", ("trafo", "trafo3w")), ("banks", ("shunt",))):
        if draft.changes.get(f"grid.{name}") == "all":  # written out, for the user to limit or to freeze
            draft.changes[f"grid.{name}"] = [{table: own} for table, own in model.stepped_elements if table in tables]
    limits = draft.params.grid
    others = sum(len(entry.buses) for entry in limits.limits)
    span = f"Voltage limits: {limits.min_vm_pu} to {limits.max_vm_pu} p.u."
    new = [note for note in model.notes if note not in grid.notes]
    draft.note([*new, model.reach, span + f" {others} buses have others." * bool(others)])
    return grid, model


def _model(draft: _Draft, grid: Source) -> Model:
    try:
        return case.make_model(grid, draft.params)
    except InputError as error:
        raise InputError(str(error).removeprefix("params.yaml: ")) from None


def _meters(options: argparse.Namespace) -> dict[str, Any]:
    """`--meter` alone gives the other meters of `field` too, with loads that keep to the history."""
    if not options.meter:
        return {}
    others = {name: value for name, value in SCENARIOS["field"].items() if not name.endswith("strays")}
    own = [{"bus": bus, "quantity": "vm_pu", "accuracy": ENDS["accuracy"]} for bus in _labels(options.meter)]
    return others | {"grid.meters": [meter for meter in others["grid.meters"] if meter != ENDS] + own}


def _labels(texts: Sequence[str]) -> list[int | str]:
    return list(dict.fromkeys(map(bus_label, texts)))


def _budget(draft: _Draft, setting: Setting) -> None:
    """A circuit's own controls say how many moves a day it is used to."""
    if setting.feeder.is_unbalanced and setting.feeder.steppers and "grid.moves_per_day" not in draft.changes:
        moves = own_moves_per_day(setting.feeder, setting.demand, setting.history.spread_days("validation", 4))
        draft.set("grid", moves_per_day=(budget := float(max(math.ceil(moves), draft.params.grid.moves_per_day))))
        draft.note([f"Its own controls make {moves:.3g} moves a day on the model, so the budget becomes {budget:g}."])


def _effort(draft: _Draft, feeder: Feeder) -> None:
    days = draft.params.history
    draft.changes |= effort_settings(feeder.n_buses, draft.params) if feeder.is_unbalanced else {}
    if (fewer := draft.params.history) != days:
        counts = f"{fewer.pretrain_days} for stage one, {fewer.validation_days} for validation"
        draft.note(
            [f"So large a circuit gets a short run, of fewer days: {counts} and {fewer.test_days} for the test."]
        )


def _history(draft: _Draft, options: argparse.Namespace, grid: Source, model: Model) -> Any:
    paths: dict[str, Path] = {}
    for path in map(Path, dict.fromkeys(options.history)):
        name = path.name
        while name in paths or f"inputs/{name}" in draft.copies or name == "README.md" or _is_feeder(name, draft):
            name = f"{path.resolve().parent.name or 'history'}_{name}"
        paths[name] = path
    entries, readings = read_histories(paths, options)
    for name, reading in readings.items():
        print(history_text(name, summary := reading.summary()))
        units = ", ".join(sorted(set(reading.units.values())))
        draft.notes.append(
            f"{name}: {len(reading.units)} series in {units}, every {reading.step_minutes} minutes. "
            + " ".join(summary["notes"])
        )
        draft.copies[f"inputs/{name}"] = paths[name]
    stated = checked(HistoryParams, {"timezone": options.timezone, "max_gap_minutes": options.max_gap_minutes})
    draft.set("history", files=entries, **stated.model_dump(exclude_defaults=True))
    if quarters := case.on_one_calendar(readings, draft.params.history):
        draft.set("history", series=case.default_uses(model, quarters))
    made = case.make_profiles(grid, model, quarters, draft.params.history)
    print("The history:" if made else "The history is the built-in year.")
    if made:
        draft.note([*made.notes, _split(draft, made.n_days)])
    return made


def _is_feeder(name: str, draft: _Draft) -> bool:
    return any(name == draft.changes["feeder"] + suffix for suffix in GRID_SUFFIXES)


def _split(draft: _Draft, n_days: int) -> str:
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


def _true_grid(draft: _Draft, options: argparse.Namespace, model: Feeder) -> None:
    print("The true grid:")
    place, _, name = (options.true_grid or "").rpartition(":")
    if not options.true_grid:
        drawn = draft.params.true_grid
        draft.note([f"The true grid is made up: the model's line impedances times {drawn.bias} ± {drawn.spread:.0%}."])
    elif place and name.isidentifier() and not Path(options.true_grid).exists():
        if place.endswith(".py"):
            first_bytes(Path(place), 10**8)
            draft.copies[f"true_grid/{Path(place).name}"] = Path(place)
        draft.set(
            "true_grid", plant=checked(TrueGridParams, {"plant": f"{Path(place).name}:{name}"}, "--true-grid").plant
        )
        draft.changes.pop("true_grid.strays", None)
        draft.note([f"The plant is your class {name}. It is first run by `dvc repro`."])
    else:
        path, params = Path(options.true_grid), draft.params.grid
        case.second_feeder(second := read_source(path, params), model, params)
        draft.keep(second, path, f"true_grid/{path.name}")
        draft.set("true_grid", file=path.name)
        draft.note([f"The true grid is the network of {path.name}, with the model's demand and devices."])
