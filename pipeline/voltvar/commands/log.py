"""`voltvar log`: what the plant's meters would record under the controls that it has."""

import argparse

import pandas as pd

from voltvar.errors import InputError
from voltvar.evaluation.scada import logged_days, plant_log
from voltvar.files.stored import write_text
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study


def log(study: Study, options: argparse.Namespace) -> None:
    study.require_plant("voltvar log")
    if options.output.exists():
        raise InputError(f"{options.output} exists, and a log overwrites nothing. Give another --output.")
    if not study.true.exists():
        raise InputError(f"{study.true} is missing. `dvc repro prepare_true_grid` makes it, and trains nothing.")
    setting = Setting.load(study)
    dates = pd.DatetimeIndex(setting.history.profiles.index).normalize().unique().date
    days = logged_days(setting, options.days, int((dates < options.start).sum()) if options.start else 0)
    table = plant_log(TrueGrid.load(study, setting), setting, options.method, days)
    write_text(options.output, table.to_csv(float_format="%.7g", lineterminator="\n"))
    print(f"{options.output}: {len(days)} days under {options.method}, with {table.shape[1]} columns.")
