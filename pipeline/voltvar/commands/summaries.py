"""What was understood of a grid, a history and a log, as text."""

import argparse
from pathlib import Path
from typing import Any

from voltvar.commands.options import checked
from voltvar.config.feeder_names import is_known
from voltvar.config.inputs import GridParams
from voltvar.files.notes import arranged
from voltvar.files.text import aligned

_MOST_SERIES, _SERIES_OF_MANY = 20, 5  # a longer table shows only its first rows
_COLUMNS_SHOWN = 40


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
    return "\n  ".join([f"{name}: {counts}.", f"{state}.", *arranged(summary["notes"])])


def history_text(name: str, summary: dict[str, Any]) -> str:
    active = _series_table(summary["series"], {"peak_mw": "peak, MW", "energy_mwh": "energy, MWh"})
    reactive = _series_table(summary["reactive_series"], {"peak_mvar": "peak, Mvar", "energy_mvarh": "energy, Mvarh"})
    head = "{}: {steps:,} steps of {step_minutes} minutes, from {start} to {end}.".format(name, **summary)
    return "\n  ".join([head, *active, *reactive, *arranged(summary["notes"])])


def _series_table(series: list[dict[str, Any]], headings: dict[str, str]) -> list[str]:
    """`headings` has those of the figures, by their keys in a series."""
    shown = series if len(series) <= _MOST_SERIES else series[:_SERIES_OF_MANY]
    cells = [["series", "unit", *headings.values(), "missing"]]
    for each in shown:
        figures = ["" if each[key] is None else f"{each[key]:.6g}" for key in headings]
        cells.append([repr(each["name"]), each["unit"], *figures, f"{each['missing']:,}"])
    lines = aligned(cells).split("\n") if series else []
    if rest := series[len(shown) :]:
        units, missing = ", ".join(sorted({each["unit"] for each in rest})), sum(each["missing"] for each in rest)
        lines.append(f"and {len(rest):,} more series in {units}, with {missing:,} missing (inspect --json has all).")
    return lines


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
    more = (
        [f"and {left:,} more columns (inspect --json has all)."]
        if (left := len(summary["series"]) - _COLUMNS_SHOWN) > 0
        else []
    )
    head = "{}: a log of {steps:,} quarter-hours from {start} to {end}, stored every {stored_every_seconds:g} s."
    return "\n  ".join([head.format(name, **summary), *lines, *more, *arranged(summary["notes"])])
