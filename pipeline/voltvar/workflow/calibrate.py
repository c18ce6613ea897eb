"""The log as transitions, and the model calibrated on it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from voltvar.config.inputs import LogParams
from voltvar.estimation.log_faults import mended
from voltvar.estimation.log_findings import calibrated_on, findings_text
from voltvar.estimation.log_transitions import log_transitions
from voltvar.files.stored import sha256, write_json
from voltvar.history.series import STEPS_PER_DAY, on_clock_of
from voltvar.readers.logs.log import Log
from voltvar.readers.logs.matching import matched, unmatched_note
from voltvar.readers.logs.reader import read_log_table
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import write_transitions
from voltvar.study import Study


def read_log(setting: Setting, paths: Mapping[str, Path], params: LogParams) -> Log:
    """Matched to the feeder, and mended."""
    found, matches = matched(read_log_table(paths, params), setting.feeder)
    return mended(setting, replace(found, notes=[*found.notes, *unmatched_note(matches)]))


def calibrate(study: Study, log: RunLog) -> None:
    setting, paths = Setting.load(study), study.log_files()
    log.params(study.params.pick("feeder", "log", "uncertainty"))
    log.came_from(sha256(study.approximate))
    recorded = _without_test_days(setting, read_log(setting, paths, study.params.log))
    calibration, fitted = calibrated_on(setting, recorded)
    findings = calibration.findings
    findings["files"] = {name: sha256(path) for name, path in paths.items()}
    moves = log_transitions(setting, fitted, calibration.posterior)
    rows = write_transitions(study.logged, moves, setting.feeder, fitted.times)
    calibration.save(study.calibration, setting.feeder)
    write_json(study.findings, {"format_version": 1, **findings})
    scores = {name: value for name, value in findings.items() if isinstance(value, int | float)}
    log.metrics(
        scores | {f"factor_{name}": value for name, value in findings["factors"].items()} | {"transitions": rows}
    )
    log.artifact("calibration.json", study.findings.read_bytes())
    log.dataset(study.relative(study.logged), sha256(study.logged))
    log.produced(sha256(study.calibration))
    print("\n".join([*recorded.notes, *findings_text(findings)]))


def _without_test_days(setting: Setting, recorded: Log) -> Log:
    tested = setting.history.times(setting.history.days("test")[:, 0])
    noons = on_clock_of(tested, recorded.times)[STEPS_PER_DAY // 2 :: STEPS_PER_DAY]
    if not (shared := np.isin(noons.date, tested.date)).any():
        return recorded
    note = f"{shared.sum()} of its days are the history's test days, and are not learned from."
    return replace(recorded.on_days(np.flatnonzero(~shared)), notes=[*recorded.notes, note])
