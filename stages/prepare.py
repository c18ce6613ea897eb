"""Write the approximate model and the history."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.prepare import prepare

    with stage_run(study.root, "prepare") as log:
        prepare(study, log)
