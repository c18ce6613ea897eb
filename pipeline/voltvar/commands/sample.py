"""`voltvar sample`: the tutorial's files, as a utility might hand them over."""

import argparse
import io
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from voltvar.commands.main import main
from voltvar.errors import InputError
from voltvar.evaluation.scada import plant_log
from voltvar.files.stored import write_text
from voltvar.grid.sample import as_pandapower_saves, sample_net
from voltvar.history.series import STEPS_PER_DAY
from voltvar.history.simbench import built_in_profiles
from voltvar.runtime.runlog import Recording
from voltvar.runtime.types import Net
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.prepare import prepare
from voltvar.workflow.prepare_true_grid import prepare_true_grid

_FILES = {
    "feeder.json": "the model of the feeder, for pandapower",
    "load.csv": "hourly loads from the billing system",
    "pv.csv": "the output of the PV plants",
    "scada.csv": "the SCADA log of three weeks under today's controls",
}
_HISTORY = slice("2016-06-01", "2016-09-28")
_METER_OUTAGE = slice(2500, 2520)  # in hours of the history
_LOGGED_DAYS = 21
_INIT = (  # the tutorial's command, without the log
    "init study --grid feeder.json --history load.csv --history pv.csv --unit pv.csv=kW --objective energy "
    "--scenario utility --scenario switched"
)


def sample(options: argparse.Namespace) -> None:
    for path in (options.folder / name for name in _FILES):
        if path.exists():
            raise InputError(f"{path} exists, and the sample overwrites nothing. Name another folder.")
    net = sample_net()
    texts = {"feeder.json": as_pandapower_saves(net), "load.csv": _load_export(net), "pv.csv": _pv_export(net)}
    texts["scada.csv"] = _simulated_log(texts)
    for name, text in texts.items():
        write_text(options.folder / name, text)
        print(f"{options.folder / name}: {_FILES[name]}.")


def _load_export(net: Net) -> str:
    """Each load is many customers, so it mixes the built-in profiles. One meter is out for twenty hours."""
    profiles = built_in_profiles("load").loc[_HISTORY].resample("h").mean()
    weights = np.random.default_rng(0).dirichlet(np.ones(profiles.shape[1]), len(net.load))
    shapes = profiles @ weights.T
    load_kw = 1e3 * shapes / shapes.max() * net.load.p_mw
    load_kw.columns = net.load.name + " [kW]"
    load_kw.iloc[_METER_OUTAGE, -1] = np.nan
    return load_kw.tz_localize(None).to_csv(index_label="Time", float_format="%.1f", lineterminator="\n")


def _pv_export(net: Net) -> str:
    """Its headings have no unit, which the tutorial shows how to give."""
    sun = built_in_profiles("pv").loc[_HISTORY].iloc[:, 0].tz_localize(None)
    pv_kw = pd.DataFrame(np.outer(sun / sun.max(), 1e3 * net.sgen.p_mw), sun.index, net.sgen.name)
    return pv_kw.to_csv(index_label="Time", date_format="%m/%d/%Y %I:%M %p", float_format="%.1f", lineterminator="\n")


def _simulated_log(texts: dict[str, str]) -> str:
    """Simulate today's controls on the true grid of a temporary study.

    By the defaults of `true_grid`, its lines have about a quarter more impedance than the model's.
    """
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        for name, text in texts.items():
            write_text(Path(name), text)
        main(_INIT.split())
        study = Study.open(Path(folder) / "study")
        prepare(study, Recording())
        prepare_true_grid(study, Recording())
        setting = Setting.load(study)
        days = np.arange(_LOGGED_DAYS * STEPS_PER_DAY).reshape(_LOGGED_DAYS, STEPS_PER_DAY)
        log = plant_log(TrueGrid.load(study, setting), setting, "own_controls", days)
    return log.tz_localize(None).to_csv(float_format="%.5g", lineterminator="\n")
