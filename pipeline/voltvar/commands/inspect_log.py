"""What is understood of a log: alone, on a grid, or in a study."""

import argparse
import io
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from voltvar.commands.draft import Draft, add_grid
from voltvar.commands.options import log_params
from voltvar.estimation.log_faults import mended
from voltvar.readers import case
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.logs.log import REMEDY
from voltvar.readers.logs.matching import matched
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
    return log_summary(table, Setting(params, *case.completed(model, made, params)))


def log_summary(table: LogTable, setting: Setting) -> dict[str, Any]:
    (found, matches), summary = matched(table, setting.feeder), table.summary()
    for series, match in zip(summary["series"], matches, strict=True):
        series |= {"place": match.place, "remark": match.remark}
    unmatched = [match.name for match in matches if match.place is None]
    notes = [*mended(setting, found).notes, *[REMEDY] * bool(unmatched)]
    return summary | {
        "matched": [match.name for match in matches if match.place],
        "unmatched": unmatched,
        "notes": notes,
    }
