"""Write the report, and print the results."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.report import report

    with stage_run(study.root, "report") as log:
        report(study, log)
