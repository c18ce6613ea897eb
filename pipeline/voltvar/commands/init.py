"""`voltvar init`: a new study, from the user's grid and history and the checkout's files."""

import argparse
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from voltvar.commands.inspect import (
    checked,
    grid_text,
    grid_units,
    history_text,
    parse_device,
    read_grid,
    read_histories,
)
from voltvar.config.feeder_names import BENCHMARKS, GRID_SUFFIXES
from voltvar.config.inputs import GridParams, HistoryParams
from voltvar.config.params import Params, TrueGridParams
from voltvar.config.params_file import check_params
from voltvar.errors import InputError
from voltvar.files.stored import atomic, sha256
from voltvar.files.text import first_bytes, listed
from voltvar.grid import Feeder, benchmark_net
from voltvar.readers import case
from voltvar.readers.grids.kind import grid_suffix
from voltvar.readers.grids.model import Model, limits_in, true_feeder
from voltvar.readers.grids.source import SourceGrid, read_grid_file
from voltvar.simulation.outlook import outlook
from voltvar.simulation.setting import Setting
from voltvar.workflow.pipeline_files import pipeline_files

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has a copy, which setup.py makes. An editable install reads the checkout.
_ROOT = _PACKAGE / "template" if (_PACKAGE / "template").is_dir() else _PACKAGE.parents[1]
_COPIED = ("stages/_launch.py", ".dvc/config", ".dvc/.gitignore", "inputs/README.md", "true_grid/README.md")
_IGNORED = "__pycache__/\n/dvc_plots/\n/datasets/\n/models/\n/mlruns/\n/reports/\n/exports/\n/.python\n"


class _Draft:
    """The study so far: its changed settings by their dotted names, the files to copy, and what was assumed."""

    def __init__(self) -> None:
        self.changes, self.copies, self.notes = dict[str, Any](), dict[str, Path](), list[str]()

    def set(self, section: str, **settings: Any) -> None:
        for name, value in settings.items():
            if isinstance(value, list):
                value = [
                    each.model_dump(exclude_defaults=True) if isinstance(each, BaseModel) else each for each in value
                ]
            self.changes[f"{section}.{name}".lstrip(".")] = value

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
    made = _history(draft, options, grid, model)
    setting = Setting(draft.params, *case.completed(model, made, draft.params))
    _true_grid(draft, options, setting.feeder)
    if not setting.feeder.n_devices:
        draft.note(["Warning: no generator can be a device. List yours under `grid.devices` in params.yaml first."])
    else:
        draft.note(outlook(setting))
    write_study(folder, study_files(draft.changes, draft.notes if made else []), draft.copies)
    print("The study is made, and its params.yaml holds these choices. Next:")
    print(f"  cd {shlex.quote(str(folder))} && dvc repro && voltvar export")


def _grid(draft: _Draft, options: argparse.Namespace) -> tuple[SourceGrid, Model]:
    grid, name, path = read_grid(options.grid, options), options.grid, Path(options.grid)
    print(grid_text(options.grid, grid.summary()))
    draft.notes += grid.notes
    if path.is_file():
        name = re.sub(r"[^\w.-]+", "_", path.stem)[:80].strip("._-") or "feeder"
        draft.copies[f"inputs/{name}{grid_suffix(path)}"] = path
    draft.set("", feeder=name)
    stated = checked(GridParams, grid_units(options) | {"max_devices": options.max_devices})
    draft.set("grid", **stated.model_dump(exclude_defaults=True))
    if options.device:
        draft.set("grid", devices=[parse_device(text) for text in options.device])
    if is_benchmark := grid.source in BENCHMARKS:
        grid = replace(grid, net=benchmark_net(name, draft.params.grid))
    else:
        draft.set("grid", substation_vm_pu=None, **limits_in(grid))
    model, limits = case.make_model(replace(grid, notes=[]), draft.params), draft.params.grid
    if model.devices and not is_benchmark:
        draft.set("grid", devices=model.devices)
    others = sum(len(entry.buses) for entry in limits.limits)
    band = f"Voltage limits: {limits.min_vm_pu} to {limits.max_vm_pu} p.u."
    draft.note([*model.notes, model.reach, f"{band} {others} buses have others." if others else band])
    return grid, model


def _history(draft: _Draft, options: argparse.Namespace, grid: SourceGrid, model: Model) -> Any:
    paths: dict[str, Path] = {}
    reserved = {"README.md", *(draft.changes["feeder"] + suffix for suffix in GRID_SUFFIXES)}
    for path in map(Path, dict.fromkeys(options.history)):
        name = path.name
        while name in paths or f"inputs/{name}" in draft.copies or name in reserved:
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
        stated = checked(TrueGridParams, {"plant": f"{Path(place).name}:{name}"}, "--true-grid")
        draft.set("true_grid", plant=stated.plant)
        draft.note([f"The plant is your class {name}. It is first run by `dvc repro`."])
    else:
        path, params = Path(options.true_grid), draft.params.grid
        true_feeder(read_grid_file(path, params), model, params)
        draft.copies[f"true_grid/{path.name}"] = path
        draft.set("true_grid", file=path.name)
        draft.note([f"The true grid is the network of {path.name}, with the model's demand and devices."])


def study_files(changes: Mapping[str, Any], notes: Sequence[str]) -> dict[str, bytes]:
    """`changes` has settings by their dotted names. `notes` head `params.yaml` as comments."""
    files = {path.relative_to(_ROOT).as_posix(): path.read_bytes() for glob in _COPIED for path in _ROOT.glob(glob)}
    return files | {
        **{name: text.encode() for name, text in pipeline_files(with_code=False).items()},
        "params.yaml": _params_text(changes, notes).encode(),
        ".dvcignore": (_ROOT / ".dvcignore").read_bytes(),
        ".gitignore": _IGNORED.encode(),
        ".python": sys.executable.encode(),
    }


def _params_text(changes: Mapping[str, Any], notes: Sequence[str]) -> str:
    """The shipped file, with only the lines of the changed settings rewritten."""
    lines = (_ROOT / "params.yaml").read_text(encoding="utf-8").splitlines()
    section = ""
    for number, line in enumerate(lines):
        if found := re.match(r"( *)(\w+):([^#]*?)( #.*)?$", line):
            indent, key, _, comment = found.groups("")
            section = section if indent else key
            if (name := f"{section}.{key}" if indent else key) in changes:
                value = changes[name]
                rows = [f"\n{indent}  - {_flow(row)}" for row in value] if isinstance(value, list) else []
                lines[number] = f"{indent}{key}:" + ("" if rows else f" {_flow(value)}") + comment + "".join(rows)
    if notes:
        printable = ["".join(letter if letter.isprintable() else " " for letter in note) for note in notes]
        wrapped = [textwrap.fill(note, 120, initial_indent="# - ", subsequent_indent="#   ") for note in printable]
        heading = "# docs/parameters.md explains every setting. `voltvar init` understood and assumed:"
        lines[0] = "\n".join([heading, *wrapped])
    return "\n".join(lines) + "\n"


def _flow(value: Any) -> str:
    yaml, wrapped = YAML(), CommentedSeq([CommentedMap(value) if isinstance(value, dict) else value])
    wrapped.fa.set_flow_style()
    yaml.width = 10**9
    with io.StringIO() as text:
        yaml.dump(wrapped, text)
        return "null" if value is None else text.getvalue().strip()[1:-1]


def write_study(folder: Path, files: Mapping[str, bytes], copies: Mapping[str, Path]) -> None:
    """All of it or nothing, and never over another file. The user's own ignore files stay."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the study.")

    def is_there(name: str) -> bool:
        if name in (".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore") or name.endswith("README.md"):
            return (folder / name).exists()
        path = folder / name
        return path.is_file() and (
            sha256(path) == sha256(copies[name]) if name in copies else path.read_bytes() == files[name]
        )

    new = [name for name in (*copies, *sorted(files, key="params.yaml".__eq__)) if not is_there(name)]
    if taken := [name for name in new if (folder / name).exists() or (folder / name).is_symlink()]:
        raise InputError(f"{folder} already has {listed(taken)}, and init overwrites nothing. Name another folder.")
    try:
        for name in new:
            with atomic(folder / name) as partial:
                shutil.copyfile(copies[name], partial) if name in copies else partial.write_bytes(files[name])
    except BaseException:
        for name in new:
            with suppress(OSError):
                (folder / name).unlink()
        raise
    _give_dvc_a_repository(folder)


def _give_dvc_a_repository(folder: Path) -> None:
    def git(*arguments: str) -> int:
        return subprocess.run(["git", *arguments], cwd=folder, capture_output=True, check=False).returncode

    with suppress(OSError):
        if git("check-ignore", "-q", "dvc.lock") == 1 or git("init", "-q") == 0:  # 1: inside one, which tracks it
            return
    if not (local := folder / ".dvc" / "config.local").exists():
        local.write_text("[core]\n    no_scm = true\n")
