"""`voltvar inspect`: what was understood of a file."""

import argparse
import json
from pathlib import Path
from typing import Any

from voltvar.commands.options import checked, read_histories
from voltvar.config.feeder_names import is_known
from voltvar.config.inputs import GridParams
from voltvar.files.text import aligned
from voltvar.readers.grids.kind import is_grid_file

_SERIES_SHOWN = 30


def inspect(options: argparse.Namespace) -> None:
    path = Path(options.file)
    if (is_known(options.file) and not path.is_file()) or is_grid_file(path):
        summary, describe = read_grid(options.file, options).summary(), grid_text
    else:
        (reading,) = read_histories({"history": path}, options)[1].values()
        summary, describe = reading.summary(), history_text
    print(json.dumps(summary) if options.json else describe(options.file, summary))


def grid_units(options: argparse.Namespace) -> dict[str, Any]:
    return {"impedance_unit": options.impedance_unit, "power_unit": options.power_unit}


def read_grid(text: str, options: argparse.Namespace) -> Any:
    from voltvar.readers.reading import read_source  # a history needs no pandapower

    params, path = checked(GridParams, grid_units(options)), Path(text)
    is_file = path.is_file() or (not is_known(text) and (path.suffix or len(path.parts) > 1))
    return read_source(path if is_file else text, params)


def grid_text(name: str, summary: dict[str, Any]) -> str:
    counts = ", ".join(
        f"{summary[table]:,} {table}" for table in ("buses", "lines", "trafos", "loads", "sgens", "ext_grids")
    )
    state = f"As it stands: {summary['load_mw']:.5g} MW of load"
    if summary["loss_mw"] is not None:
        state += (
            f", {summary['loss_mw']:.5g} MW of loss, and {summary['min_vm_pu']:.4f} to {summary['max_vm_pu']:.4f} p.u"
        )
    return "\n  ".join([f"{name}: {counts}.", f"{state}.", *summary["notes"]])


def history_text(name: str, summary: dict[str, Any]) -> str:
    cells = [["series", "unit", "peak, MW", "energy, MWh", "missing"]]
    for series in summary["series"][:_SERIES_SHOWN]:
        figures = ["" if series[key] is None else f"{series[key]:.6g}" for key in ("peak_mw", "energy_mwh")]
        cells.append([repr(series["name"]), series["unit"], *figures, f"{series['missing']:,}"])
    more = [f"and {left:,} more series"] if (left := len(summary["series"]) - _SERIES_SHOWN) > 0 else []
    head = "{}: {steps:,} steps of {step_minutes} minutes, from {start} to {end}.".format(name, **summary)
    return "\n  ".join([head, *aligned(cells).split("\n"), *more, *summary["notes"]])
