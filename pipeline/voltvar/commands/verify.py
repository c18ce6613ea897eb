"""`voltvar verify`: a schedule of on and off days, and the saving that was measured on them."""

import argparse
import json
from datetime import date, datetime, timedelta

import numpy as np

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.history import History
from voltvar.live.clock import zone_of
from voltvar.live.files import LiveFiles, is_emulated
from voltvar.live.verification.days import read_days
from voltvar.live.verification.expectation import expectation_of
from voltvar.live.verification.findings import LEAST_DAYS, findings_of
from voltvar.live.verification.schedule import MOST_DAYS, balanced_schedule, write_schedule
from voltvar.live.verification.statement import as_json, as_text
from voltvar.study import Study

_YEARS = range(1901, 2189)  # so that the whole schedule has dates that can be read again


def verify(study: Study, options: argparse.Namespace) -> None:
    if options.points and not options.points.is_file():
        raise InputError(f"{options.points} is missing. Give --points the file that `voltvar serve` takes.")
    files = LiveFiles.of(study, options.points)
    if options.schedule:
        _plan(study, files, options)
    elif options.start:
        raise InputError("--start is the first day of a new schedule. Give --schedule DAYS too, or leave it out.")
    else:
        _measure(study, files, options)


def _measure(study: Study, files: LiveFiles, options: argparse.Namespace) -> None:
    if not files.journal.exists():
        raise InputError(
            f"{files.journal} is missing, so there are no days to compare. Plan some with `voltvar verify --schedule "
            "DAYS`, and run `voltvar serve --mode control`."
        )
    feeder = Feeder.load(study.approximate)
    findings = findings_of(read_days(files.journal, feeder), feeder)
    stated = as_json if options.json else as_text
    print(stated(findings, expectation_of(study, findings)))


def _plan(study: Study, files: LiveFiles, options: argparse.Namespace) -> None:
    path, n_days = files.schedule, options.schedule
    if path.exists():
        raise InputError(f"{path} exists, and a new schedule overwrites nothing. Edit it, or move it aside.")
    if n_days > MOST_DAYS:
        raise InputError(f"--schedule is {n_days:,} days, and the limit is {MOST_DAYS:,}. Plan fewer.")
    start = options.start or _default_start(study, files)
    if start.year not in _YEARS:
        raise InputError(f"--start is {start}. Give a day of the years {_YEARS[0]} to {_YEARS[-1]}.")
    schedule = balanced_schedule(start, n_days, np.random.default_rng())
    write_schedule(path, schedule)
    n_on, last = sum(schedule.values()), max(schedule)
    if options.json:
        content = {"schedule": path, "first_day": start, "last_day": last, "on_days": n_on, "off_days": n_days - n_on}
        print(json.dumps(content, default=str))
        return
    print(f"{path} has {n_on} on and {n_days - n_on} off days, from {start} to {last}.")
    print("`voltvar serve` follows it in the modes control and learn, also if it is already running.")
    if n_days < 2 * LEAST_DAYS:
        print(f"Warning: these days are too few for any interval, which takes {LEAST_DAYS} of each kind.")


def _default_start(study: Study, files: LiveFiles) -> date:
    """The emulator's clock is that of the history."""
    history = History.load(study.history)
    if is_emulated(files.points):
        return history.times(np.array([0]))[0].date()
    return datetime.now(zone_of(history)).date() + timedelta(days=1)
