"""Score the learned controllers on the test days."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.evaluate import evaluate

    with stage_run(study.root, "evaluate") as log:
        evaluate(study, log)
