"""Advice on a log, as figures, set points and a page."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.config.inputs import LogParams
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError
from voltvar.estimation.lasting_errors import with_lasting_errors
from voltvar.estimation.log_findings import LEAST_DAYS, calibrated_on, findings_text, unknown_from, whole_days
from voltvar.estimation.sparse_calibration import prior_of
from voltvar.evaluation.advice import Advice, allowing_for_lasting_errors, unsupported
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256, write_json, write_text
from voltvar.files.text import listed
from voltvar.readers.grids.totals import metered_totals
from voltvar.readers.logs.log import Log
from voltvar.readers.logs.places import Places
from voltvar.report.advice import advice_page, figures_of, recommended, setpoints_csv
from voltvar.report.advice_ladder import advice_ladder
from voltvar.report.experience import experience
from voltvar.simulation.calibrated import Calibration
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.calibrate import read_log
from voltvar.workflow.tuned_settings import settings_of

_FORMAT, _FILES = "voltvar.advice", ("advice.json", "setpoints.csv", "index.html")


def advise_on(study: Study, learner: str, paths: Mapping[str, Path], params: LogParams, folder: Path) -> dict[str, Any]:
    """With the champion, or before stage two the promoted checkpoint. A study without a log calibrates on this one."""
    own, setting = study.learner(learner), Setting.load(study)
    checkpoint = own.champion if study.params.true_grid.enabled and own.champion.exists() else own.promoted
    parts, (summary, setpoints, page) = ControllerParts.load(checkpoint, setting.feeder), map(folder.joinpath, _FILES)
    if (summary.exists() or setpoints.exists() or page.exists()) and not (
        summary.is_file() and _FORMAT.encode() in summary.read_bytes()
    ):
        raise InputError(f"{folder} has one of {listed(list(_FILES))}, and no earlier advice. Give another --output.")
    recorded = read_log(setting, paths, params)
    notes = [*recorded.notes, *_lost_meters(recorded), *_lost_phases(recorded)]
    calibration = _calibration(
        study, setting, recorded, is_own=(paths, params) == (study.log_files(), study.params.log)
    )
    setting = allowing_for_lasting_errors(setting)
    grid = calibration.posterior if calibration else prior_of(setting, levels=True)
    grid = with_lasting_errors(grid, setting, recorded.places[recorded.is_reading])
    refusal = (
        unsupported(setting, recorded, grid) if calibration else f"it takes {LEAST_DAYS} days to calibrate the model"
    )
    settings = None if refusal else settings_of(study, setting.feeder)
    advice = Advice.of(setting, recorded, grid, partial(LearnedController, setting.feeder, parts), settings)
    found = {"format": _FORMAT, "format_version": 1, "learner": learner, "checkpoint_sha256": sha256(checkpoint)}
    found |= figures_of(advice, refusal) | {"steps_left_out": int((~recorded.usable).sum()), "notes": notes}
    found |= {"unknown": unknown_from(setting, recorded)}
    found["controller"] = experience(read_description(checkpoint), study.params.true_grid).statement
    ladder = None if found["refusal"] else advice_ladder(advice, learner, study.params.prices)
    found |= recommended(ladder)
    findings = findings_text(calibration.findings) if calibration else []
    text = advice_page(advice, found, ", ".join(paths), findings, ladder)
    write_json(summary, found)
    headings = Places(setting.feeder).headings
    write_text(setpoints, setpoints_csv(advice, [headings[at] for at in setting.feeder.control_places]))
    write_text(page, text)
    return found


def _calibration(study: Study, setting: Setting, recorded: Log, is_own: bool) -> Calibration | None:
    """On the study's own log, or without one on the `recorded` log, if that is long enough.

    The stored calibration may have taken the meters for better than advice may, so the own log is fitted again. If its
    files are gone, the stored one serves.
    """
    if not study.params.log.files:
        if len(whole_days(recorded)) < LEAST_DAYS:
            return None
    elif not all(path.is_file() for path in study.log_files().values()):
        return Calibration.load(study.calibration, setting.feeder)
    elif not is_own:
        recorded = read_log(setting, study.log_files(), study.params.log)
    calibration, _ = calibrated_on(allowing_for_lasting_errors(setting), recorded)
    return calibration


def _lost_phases(recorded: Log) -> list[str]:
    """A warning if the log has only the total of what the controller reads by phase."""
    feeder = recorded.feeder
    by_phase = np.setdiff1d(recorded.totals, metered_totals(feeder))
    if feeder.meters:
        by_phase = np.intersect1d(by_phase, feeder.meters.position)
    if not len(by_phase):
        return []
    return ["Warning: the controller reads the substation by phase, so the model divides the log's totals among them."]


def _lost_meters(recorded: Log) -> list[str]:
    feeder, source = recorded.feeder, recorded.source
    if recorded.lacks or not recorded.usable.any():
        raise InputError(
            f"{source}: {recorded.lacks or 'no step has its set points and half of its readings. Export it again.'}"
        )
    needed = feeder.meter_set.position
    names = [Places(feeder).headings[at] for at in np.setdiff1d(needed, recorded.places)[:5]]
    if 2 * (lost := len(np.setdiff1d(needed, recorded.places))) > len(needed):
        raise InputError(
            f"{source} lacks {lost} of the controller's {len(needed)} readings, such as {listed(names)}. Make a study "
            "for its meters, with `voltvar init --log`."
        )
    return [f"Warning: the controller has to do without {lost} of its readings, such as {listed(names)}."] * bool(lost)
