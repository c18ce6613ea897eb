"""Score the classical methods on the test days."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.evaluate_baselines import evaluate_baselines

    with stage_run(study.root, "evaluate_baselines") as log:
        evaluate_baselines(study, log)
