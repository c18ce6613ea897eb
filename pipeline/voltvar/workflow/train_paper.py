"""One of the paper's methods, trained as the paper does."""

import shutil

import pandas as pd

from voltvar.files.checkpoints import Description, write_checkpoint
from voltvar.files.stored import sha256, write_text
from voltvar.files.tensors import prefixed
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import write_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.training.paper import PaperRun


def train_paper(study: Study, log: RunLog, method: str) -> None:
    params, setting, files = study.params, Setting.load(study), study.learner(method)
    setting.require_equipment_for(method)
    log.params(params.pick("feeder", "seed", "device", "true_grid", "paper") | {"learner": method})
    log.dataset(study.relative(study.transitions), dataset_sha256 := sha256(study.transitions))
    log.came_from(sha256(study.true))
    run, plant, curves = PaperRun(setting, method, study.transitions), TrueGrid.load(study, setting).plant(1), []
    shutil.rmtree(files.online, ignore_errors=True)
    for day, (measured, point) in enumerate(progress(run.days(plant), f"train {method}", params.paper.days), 1):
        write_transitions(files.learning_day(day), [measured], setting.feeder, setting.history)
        curves.append({"day": day, **point})
        log.metrics(curves[-1], day)

    parts = run.parts
    description = Description("train_paper", method, params.seed, setting.feeder.identity(), dataset_sha256, None, {})
    write_checkpoint(files.champion, description, parts.state(), parts.arrays() | prefixed("actor", parts.actor))
    write_text(files.finetune_curves, pd.DataFrame(curves).sort_index(axis=1).to_csv(index=False))
    log.produced(sha256(files.champion))
