"""Simulate stage one's transitions."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.build_dataset import build_dataset

    with stage_run(study.root, "build_dataset") as log:
        build_dataset(study, log)
