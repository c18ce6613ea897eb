"""What is understood of a log: alone, on a grid, or in a study."""

import argparse
import io
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.commands.draft import Draft, add_grid
from voltvar.commands.options import log_params
from voltvar.estimation.log_faults import mended
from voltvar.estimation.log_findings import require_days, whole_days
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers import case
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.grids.meters import MOST_BUSES
from voltvar.readers.logs.log import REMEDY, Log
from voltvar.readers.logs.matching import Match, matched
from voltvar.readers.logs.reader import LogTable, read_log_table
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.prepare import read_case


def inspect_log(path: Path, options: argparse.Namespace, study: Study | None) -> dict[str, Any]:
    paths = {path.name: path}
    table = read_log_table(paths, log_params(paths, options, study.params.log if study else None))
    if study:
        params, (model, made) = study.params, read_case(study, table)
    elif options.grid:
        with redirect_stdout(io.StringIO()):
            grid, model = add_grid(draft := Draft(), options)
        params = draft.params
        model = case.make_model(grid, params, table) if isinstance(grid, SourceCircuit) else model
        made = case.make_profiles(grid, model, None, params.history)
    else:
        hint = "To match its columns to a grid and check them, add --grid, or run this in a study."
        return table.summary() | {"notes": [*table.notes, hint]}
    setting = Setting(params, *case.completed(model, made, params))
    return _summary(table, setting, *matched(table, setting.feeder))


def log_summary(table: LogTable, setting: Setting) -> dict[str, Any]:
    """What a new study makes of its log. One that is too short to calibrate on is refused."""
    found, matches = matched(table, setting.feeder)
    if found.lacks:  # its columns may yet be matched, so all that it has counts
        is_logged = np.isfinite([column.means for column in table.columns]).any(axis=0)
        days = np.flatnonzero(is_logged.reshape(-1, STEPS_PER_DAY).mean(axis=1) >= 0.5)
    else:
        days = whole_days(found)
    require_days(table.source, len(days))
    summary = _summary(table, setting, found, matches)
    if len(found.totals) and not setting.params.grid.meters:
        summary["notes"].append(
            "The controller has an input for each phase of a total, and uses only their sum. Give each a third of it."
        )
    return summary


def _checked_notes(setting: Setting, found: Log) -> list[str]:
    """The search for faults takes too long on a whole large circuit."""
    if setting.feeder.n_buses <= MOST_BUSES:
        return list(mended(setting, found).notes)
    return [*found.notes, "The stage `calibrate` checks its signs, meters and clocks, once the circuit is reduced."]


def _summary(table: LogTable, setting: Setting, found: Log, matches: list[Match]) -> dict[str, Any]:
    summary = table.summary()
    for series, match in zip(summary["series"], matches, strict=True):
        series |= {"place": match.place, "remark": match.remark}
    unmatched = [match.name for match in matches if match.place is None]
    notes = [*_checked_notes(setting, found), *[REMEDY] * bool(unmatched)]
    return summary | {
        "matched": [match.name for match in matches if match.place],
        "unmatched": unmatched,
        "notes": notes,
    }
