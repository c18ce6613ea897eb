"""A study with hand-made settings, and the files that `voltvar settings` writes of them."""

from contextlib import chdir

from helpers import small_params, write_params
from voltvar.commands.main import main
from voltvar.control.settings.settings import LocalSettings
from voltvar.readers.case import completed
from voltvar.study import Study
from voltvar.workflow.prepare import read_case

EXPECTED = {"loss_mw": 0.1, "objective_mw": 0.1, "share_out_of_limits": 0.01, "moves_per_day": 5, "loop_gain": 0.5}


def hand_made(curves, bands):
    return LocalSettings(curves, bands, EXPECTED, "stated")


def study_with_files(root, settings, **changes):
    write_params(root, **changes)
    study = Study(root, small_params(**changes))
    feeder, history = completed(*read_case(study, None), study.params)
    feeder.save(study.approximate)
    history.save(study.history)
    settings.save(study.settings, feeder)
    with chdir(root):
        main(["settings"])
    return study
