"""Fine-tune the promoted checkpoint against the plant, and name the champion."""

import sys

from _launch import launch

with launch() as study:
    from voltvar.tracking.registry import Registry
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.finetune import finetune

    learner = sys.argv[1]
    with stage_run(study.root, f"finetune {learner}") as log:
        finetune(study, log, learner)
        Registry(log.store, study.params.feeder, learner).crown(study.learner(learner), log)
