"""What was understood of a grid, a history and a log, as text."""

import argparse
from pathlib import Path
from typing import Any

from voltvar.commands.options import checked
from voltvar.config.feeder_names import is_known
from voltvar.config.inputs import GridParams
from voltvar.files.text import aligned

_SERIES_SHOWN, _COLUMNS_SHOWN = 30, 200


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


def log_text(name: str, summary: dict[str, Any]) -> str:
    """The columns that were not matched come first."""
    lines = []
    for series in sorted(summary["series"], key=lambda series: bool(series.get("place")))[:_COLUMNS_SHOWN]:
        if "place" not in series:
            told = (
                f"{series['quantity']}, in {series['unit'] or 'no stated unit'}" if series["quantity"] else "no reading"
            )
        else:
            told = (
                f"{series['place'].partition(' (')[0]}, read in {series['remark']}"
                if series["place"]
                else f"NOT MATCHED: {series['remark']}"
            )
        lines.append(f"{series['name']!r}: {told}" + f"; {series['missing']:,} steps missing" * bool(series["missing"]))
    more = [f"and {left:,} more columns"] if (left := len(summary["series"]) - _COLUMNS_SHOWN) > 0 else []
    head = "{}: a log of {steps:,} quarter-hours from {start} to {end}, stored every {stored_every_seconds:g} s."
    return "\n  ".join([head.format(name, **summary), *lines, *more, *summary["notes"]])
