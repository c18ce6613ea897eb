"""Write the report, and print the results."""

from _launch import launch

with launch() as study:
    from voltvar.tracking.registry import Registry
    from voltvar.tracking.runs import stage_run
    from voltvar.workflow.report import report

    with stage_run(study.root, "report") as log:
        registries = [Registry(log.store, study.params.feeder, learner) for learner in study.params.trained]
        report(study, log, {digest: name for registry in registries for digest, name in registry.names().items()})
