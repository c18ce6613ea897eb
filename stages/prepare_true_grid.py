"""Write the true grid."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.prepare_true_grid import prepare_true_grid

    with stage_run(study.root, "prepare_true_grid") as log:
        prepare_true_grid(study, log)
