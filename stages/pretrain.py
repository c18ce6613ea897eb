"""Pretrain a learner on the dataset, and register the checkpoint."""

import sys

from _launch import launch

with launch() as study:
    from voltvar.tracking.registry import Registry
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.pretrain import pretrain

    learner = sys.argv[1]
    with stage_run(study.root, f"pretrain {learner}") as log:
        pretrain(study, log, learner)
        Registry(log.store, study.params.feeder, learner).register(study.learner(learner).pretrained, log)
