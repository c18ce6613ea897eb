"""Stage one's training."""

import pandas as pd

from voltvar._files import sha256, write_text
from voltvar.runlog import RunLog
from voltvar.simulation.transitions import count_transitions
from voltvar.study import Study
from voltvar.training import offline
from voltvar.training.resume import fingerprint
from voltvar.workflow.inputs import load_setting


def pretrain(study: Study, log: RunLog, learner: str) -> None:
    setting, files = load_setting(study), study.learner(learner)
    used = study.params.pick("feeder", "seed", "device", "uncertainty", "agent", learner, "safety", "pretrain")
    log.params(used | {"learner": learner, "transitions": count_transitions(study.transitions)})
    dataset_sha256 = sha256(study.transitions)
    log.dataset(study.relative(study.transitions), dataset_sha256)
    log.came_from(dataset_sha256)
    run = fingerprint(used | {"files": [dataset_sha256, sha256(study.approximate), sha256(study.history)]})
    agent, description, curves = offline.pretrain(
        setting, learner, study.transitions, dataset_sha256, files.pretrain_resume, run, log
    )
    write_text(files.pretrain_curves, pd.DataFrame(curves).sort_index(axis=1).to_csv(index=False))
    agent.save(files.pretrained, description)
    files.pretrain_resume.unlink()
    log.produced(sha256(files.pretrained))
    scores = description.validation
    print(
        f"Validation on the family of models: gap {scores['gap_percent']:+.2f}%, "
        f"violation {scores['violation_pu']:.1e} p.u."
    )
