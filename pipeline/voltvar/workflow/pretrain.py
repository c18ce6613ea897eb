"""Stage one's training."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.files.checkpoints import Description, write_checkpoint
from voltvar.files.stored import sha256, write_bytes, write_text
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.calibrated import Calibration
from voltvar.simulation.dataset import simulate_history
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import count_transitions, write_transitions
from voltvar.study import Study
from voltvar.training import offline
from voltvar.training.resume import fingerprint

_OF_THE_LOG = ("files", "first_day", "last_day", "fitted_days", "voltage_error_after_pu", "misfit", "unknown")


def pretrain(study: Study, log: RunLog, learner: str) -> None:
    study = replace(study, params=study.params.ablated(learner))
    setting, files = Setting.load_calibrated(study), study.learner(learner)
    setting.require_equipment_for(learner)
    if METHODS[learner].plant_only:
        return _skip_stage_one(study, setting, learner)
    used = study.params.pick(
        "feeder", "seed", "device", "uncertainty", "agent", METHODS[learner].section, "safety", "pretrain"
    )
    with _dataset(study, setting, learner) as dataset:
        log.params(used | {"learner": learner, "transitions": count_transitions(dataset)})
        dataset_sha256 = sha256(dataset)
        log.dataset(study.relative(study.transitions), dataset_sha256)
        log.came_from(dataset_sha256)
        run = fingerprint(used | {"files": [dataset_sha256, sha256(study.approximate), sha256(study.history)]})
        agent, description, curves = offline.pretrain(
            setting, learner, dataset, dataset_sha256, files.pretrain_resume, run, log
        )
    if setting.posterior:
        findings = Calibration.load(study.calibration, setting.feeder).findings
        description = replace(description, log={name: findings[name] for name in _OF_THE_LOG})
    write_text(files.pretrain_curves, pd.DataFrame(curves).sort_index(axis=1).to_csv(index=False))
    agent.save(files.pretrained, description)
    if METHODS[learner].group == "ablations":  # they pass no gate: a poor one is a result
        write_bytes(files.promoted, files.pretrained.read_bytes())
    files.pretrain_resume.unlink()
    log.produced(sha256(files.pretrained))
    scores = description.validation
    print(
        f"Validation on the ensemble of models: gap {scores['gap_percent']:+.2f}%, "
        f"violation {scores['violation_pu']:.1e} p.u."
        + (f" It is out of limits {share:.2%} of the time." if (share := scores.get("share_out_of_limits")) else "")
    )


def _skip_stage_one(study: Study, setting: Setting, method: str) -> None:
    """DVC wants a stage's outputs, so they are written empty."""
    files = study.learner(method)
    for path in (files.pretrained, files.promoted):
        write_checkpoint(
            path, Description("pretrain", method, study.params.seed, setting.feeder.identity(), "", None, {}), {}, {}
        )
    write_text(files.pretrain_curves, "update\n")
    print(f"{method} has no stage one.")


@contextmanager
def _dataset(study: Study, setting: Setting, learner: str) -> Iterator[Path]:
    """The study's dataset, or the method's own."""
    if not METHODS[learner].dataset:
        yield study.transitions
        return
    changed = replace(setting, posterior=None, params=setting.params.changed(METHODS[learner].dataset))
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        path = Path(scratch) / study.transitions.name
        write_transitions(path, simulate_history(changed), setting.feeder, setting.history)
        yield path
