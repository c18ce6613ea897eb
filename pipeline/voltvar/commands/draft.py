"""A study in the making, and its grid from the command line's options."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from voltvar.commands.options import bus_label, checked, parse_device
from voltvar.commands.summaries import grid_text, grid_units, read_grid
from voltvar.config.feeder_names import BENCHMARKS, IEEE_FEEDERS
from voltvar.config.inputs import GridParams
from voltvar.config.params import Params
from voltvar.config.params_file import check_params
from voltvar.config.scenarios import ENDS, LASTING_ERRORS, SCENARIOS, circuit_settings, scenario_settings
from voltvar.errors import InputError
from voltvar.files.notes import is_warning
from voltvar.grid import benchmark_net
from voltvar.opendss.syntax import command
from voltvar.readers import case
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.grids.kind import grid_suffix
from voltvar.readers.grids.limits import limits_in
from voltvar.readers.grids.model import Model
from voltvar.readers.grids.source import SourceGrid
from voltvar.readers.reading import Source


class Draft:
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
        if isinstance(grid, SourceCircuit):
            self.note([warning for warning in grid.link_warnings if warning not in self.notes])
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


def add_grid(draft: Draft, options: argparse.Namespace) -> tuple[Source, Model]:
    grid, name, path = read_grid(options.grid, options), options.grid, Path(options.grid)
    summary = grid.summary()
    remarks = [note for note in summary["notes"] if not is_warning(note)]  # `init` ends with the warnings
    print(grid_text(options.grid, summary | {"notes": remarks}))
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
    if options.device and not is_benchmark(grid):  # a circuit's model has other names for their buses
        pairs = zip(model.devices, draft.params.grid.devices or (), strict=True)
        draft.set("grid", devices=[own.changed({"bus": given.bus, "name": given.name}) for own, given in pairs])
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


def is_benchmark(grid: Source) -> bool:
    """Whether it is one of the feeders that are shipped, whose devices keep their whole range."""
    return grid.source in BENCHMARKS or grid.source in IEEE_FEEDERS


def _model(draft: Draft, grid: Source) -> Model:
    try:
        return case.make_model(grid, draft.params, is_new=not is_benchmark(grid))
    except InputError as error:
        raise InputError(str(error).removeprefix("params.yaml: ")) from None


def _meters(options: argparse.Namespace) -> dict[str, Any]:
    """`--meter` alone gives the other meters of `field` too, with loads that keep to the history."""
    chosen = scenario_settings([*options.scenario, "field"], "")
    others = {name: chosen[name] for name in SCENARIOS["field"] if not name.endswith("strays")}
    if options.log:  # its columns are the meters, real loads stray, and real meters err for good
        if options.meter:
            raise InputError("--meter: with --log, the log's columns are the meters. Leave it out.")
        strays = LASTING_ERRORS["uncertainty.strays"] | chosen["uncertainty.strays"]
        return others | LASTING_ERRORS | {"grid.meters": None, "uncertainty.strays": strays}
    if not options.meter:
        return {}
    own = [{"bus": bus, "quantity": "vm_pu", "accuracy": ENDS["accuracy"]} for bus in bus_labels(options.meter)]
    return others | {"grid.meters": [meter for meter in others["grid.meters"] if meter != ENDS] + own}


def bus_labels(texts: Sequence[str]) -> list[int | str]:
    return list(dict.fromkeys(map(bus_label, texts)))
