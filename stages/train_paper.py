"""Train one of the paper's methods on the plant."""

import sys

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.train_paper import train_paper

    with stage_run(study.root, f"train_paper {sys.argv[1]}") as log:
        train_paper(study, log, sys.argv[1])
