"""`voltvar inspect`: what was understood of a file."""

import argparse
import json
from pathlib import Path

from voltvar.commands.options import log_params, read_histories
from voltvar.commands.summaries import grid_text, history_text, log_text, read_grid
from voltvar.config.feeder_names import is_known
from voltvar.readers.grids.kind import is_grid_file
from voltvar.readers.logs.reader import is_log
from voltvar.study import Study


def inspect(options: argparse.Namespace) -> None:
    study = Study.around(Path.cwd())
    path = study.find_log(Path(options.file)) if study else Path(options.file)
    if (is_known(options.file) and not path.is_file()) or is_grid_file(path):
        summary, describe = read_grid(options.file, options).summary(), grid_text
    elif (
        options.grid
        or options.column
        or (study and path.name in study.log_files())
        or is_log(path, log_params({path.name: path}, options).files[0].encoding)
    ):
        from voltvar.commands.inspect_log import inspect_log  # a history needs no pandapower

        summary, describe = inspect_log(path, options, None if options.grid else study), log_text
    else:
        (reading,) = read_histories({"history": path}, options)[1].values()
        summary, describe = reading.summary(), history_text
    print(json.dumps(summary) if options.json else describe(options.file, summary))
