"""A stage as DVC runs it: in a process of its own, logged to MLflow."""

from pathlib import Path

from voltvar.config.methods import METHODS
from voltvar.errors import InputError
from voltvar.runtime.process import prepare_process, reported_errors
from voltvar.study import Study
from voltvar.workflow.stages import NOTE_OBJECTIVE, Stage, stages_of


def run_stage(root: str | Path, name: str, item: str | None = None) -> None:
    """Run a stage of the study at `root`, for one `item` of its list. An error ends the process with its message."""
    prepare_process()
    with reported_errors():
        if name == NOTE_OBJECTIVE.work:  # too slight for a run of its own
            return NOTE_OBJECTIVE.run(Study.open(Path(root)), None, None)
        study = Study.open(Path(root))
        _require_its_pipeline(study)
        _run(study, stages_of(study.params)[name], item or "")


def _require_its_pipeline(study: Study) -> None:
    if not (path := study.root / "dvc.yaml").exists():
        return
    text, params = path.read_text(encoding="utf-8", errors="replace"), study.params
    if ("stages/calibrate.py" in text) != bool(params.log.files) or (
        "stages/finetune.py" in text
    ) != params.true_grid.enabled:
        raise InputError(
            "dvc.yaml does not have the stages that `log.files` and `true_grid.enabled` in params.yaml ask for. "
            "Run `voltvar pipeline`, and then `dvc repro` again."
        )


def _run(study: Study, stage: Stage, item: str) -> None:
    from voltvar.tracking import promotion, registry, runs, store  # NumPy must wait for `prepare_process`

    with store.open_store(study.root) as opened:
        if stage.registry == "promote":  # it logs a run only when the choice changes
            return promotion.promote(study, opened, item)
        models = {name: registry.Registry(opened, study.params.feeder, name) for name in {item, *study.params.trained}}
        with runs.start_stage_run(opened, f"{stage.work} {item}".strip()) as log:
            if stage.registry == "cite":
                names = (pair for name in study.params.trained for pair in models[name].names().items())
                return stage.run(study, log, item, versions=dict(names))
            stage.run(study, log, item)
            if stage.registry == "register" and not METHODS[item].plant_only:
                models[item].register(study.learner(item).pretrained, log)
            elif stage.registry == "crown":
                models[item].crown(study.learner(item), log)
