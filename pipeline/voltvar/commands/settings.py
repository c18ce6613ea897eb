"""`voltvar settings`: the fitted settings as a sheet, a table, and a file for OpenDSS or pandapower."""

import argparse
from dataclasses import replace
from pathlib import Path

from voltvar.errors import InputError
from voltvar.export.settings_script import settings_script
from voltvar.export.settings_table import HEADINGS, Retuning, settings_csv
from voltvar.files.stored import write_text
from voltvar.grid import Feeder
from voltvar.grid.controlled_net import controlled_net
from voltvar.grid.installed import MARK
from voltvar.report.settings_sheet import settings_sheet
from voltvar.report.table import result_cells
from voltvar.study import Study
from voltvar.workflow.tuned_settings import BASES, settings_of, summary

_SHEET, _TABLE = "index.html", "settings.csv"
_SHOWN_METHODS = ("droop", "own_controls", "tuned_settings", "optimum")


def settings(study: Study, options: argparse.Namespace) -> None:
    if not study.approximate.exists():
        raise InputError(f"{study.approximate} is missing. `dvc repro prepare` makes it, and trains nothing.")
    feeder = Feeder.load(study.approximate)
    folder = options.output or study.root / "exports" / study.params.feeder / "settings"
    model = "settings.dss" if feeder.is_unbalanced else "settings.json"
    for name in (_SHEET, _TABLE, model):
        if (folder / name).exists() and not _is_earlier_output(folder / name):
            raise InputError(f"{folder / name} exists, and `voltvar settings` did not write it. Give another --output.")

    fitted = settings_of(study, feeder)
    if feeder.has_groups:
        fitted = replace(fitted, curves=fitted.curves.of_members(feeder.groups))
        feeder = Feeder.load(study.whole)
    retuning = Retuning.of(feeder, fitted)
    files = {
        _SHEET: settings_sheet(retuning, fitted.expected, BASES[fitted.basis], _scores(study)),
        _TABLE: settings_csv(retuning),
        model: (
            settings_script(retuning)
            if feeder.is_unbalanced
            else controlled_net(feeder, retuning.curves, retuning.bands)
        ),
    }
    for name, text in files.items():
        write_text(folder / name, text)
    print(f"{summary(fitted)}\n{folder} has {_SHEET}, {_TABLE} and {model}.")


def _is_earlier_output(path: Path) -> bool:
    """The table has no room for a mark. The sheet beside it vouches for it, and is written first."""
    if not path.is_file():
        return False
    if path.name == _TABLE:
        return path.read_bytes().startswith(",".join(HEADINGS).encode()) and _is_earlier_output(path.with_name(_SHEET))
    return f'"{MARK}"'.encode() in path.read_bytes()


def _scores(study: Study) -> list[list[str]]:
    """The headings and some rows of the results, if the stored settings have been scored."""
    if not (study.params.true_grid.enabled and study.settings.exists() and study.results.exists()):
        return []
    headings, *rows = result_cells(study)
    shown = {row[0]: row for row in rows if row[0] in _SHOWN_METHODS}
    return [headings, *shown.values()] if "tuned_settings" in shown else []
