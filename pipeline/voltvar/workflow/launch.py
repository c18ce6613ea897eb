"""A stage in this process, logged to MLflow."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from voltvar.config import Params
from voltvar.config.methods import METHODS
from voltvar.errors import InputError
from voltvar.runtime.forking import run_first
from voltvar.study import Study
from voltvar.workflow.stages import CALIBRATE, NOTE_OBJECTIVE, stages_of

_OPENING_THE_STORE = ("mlflow.store.tracking.sqlalchemy_store", "mlflow.store.model_registry.sqlalchemy_store")


def launch(root: Path, name: str, item: str, shared: bool) -> None:
    study = Study.open(root)
    if name == NOTE_OBJECTIVE.work:  # too slight for a run of its own
        return NOTE_OBJECTIVE.run(study, None, None)
    _require_its_pipeline(study)
    if not shared:
        return _run(study.root, name, item)
    run_first([name, item], partial(_run, study.root), _load, _ahead(study.params) if name == "prepare" else [])


def _ahead(params: Params) -> list[Callable[[], None]]:
    return [_warm_up, *(partial(_load, stage.work) for stage in stages_of(params).values())]


def _load(work: str, item: str = "") -> None:
    """What a stage imports, and what its libraries import on first use."""
    for module in ("voltvar.tracking.promotion", *_OPENING_THE_STORE, f"voltvar.workflow.{work}"):
        import_module(module)


def _warm_up() -> None:
    """pandapower's first net and first solution take a second, too."""
    from voltvar.grid import benchmark_net, net_json
    from voltvar.grid.solver import balanced

    balanced.solved_idle(net_json.net_from_json(net_json.net_to_json(benchmark_net("case33bw")))[0])


def _require_its_pipeline(study: Study) -> None:
    """Users may edit dvc.yaml, so only the two scripts that come and go with the parameters are looked for."""
    if not (path := study.root / "dvc.yaml").exists():
        return
    text, optional = path.read_text(encoding="utf-8", errors="replace"), {CALIBRATE.work, "finetune"}
    listed, wanted = {name for name in optional if f"stages/{name}.py" in text}, optional & {*stages_of(study.params)}
    stops_after_stage_one = not listed and not study.params.log.files  # that is sound, whatever the parameters
    if listed != wanted and not stops_after_stage_one:
        raise InputError(
            "dvc.yaml does not have the stages that `log.files` and `true_grid.enabled` in params.yaml ask for. "
            "Run `voltvar pipeline`, and then `dvc repro` again."
        )


def _run(root: Path, name: str, item: str) -> None:
    from voltvar.tracking import promotion, registry, runs, store  # `note_objective` does without MLflow

    study = Study.open(root)
    stage = stages_of(study.params)[name]
    with store.open_store(study.root) as opened:
        if stage.registry == "promote":  # it logs a run only when the choice changes
            return promotion.promote(study, opened, item)
        learners = filter(None, {item, *study.params.trained})
        models = {name: registry.Registry(opened, study.params.feeder, name) for name in learners}
        with runs.start_stage_run(opened, stage.run_name(item)) as log:
            if stage.registry == "cite":
                names = (pair for name in study.params.trained for pair in models[name].names().items())
                return stage.run(study, log, item, versions=dict(names))
            stage.run(study, log, item)
            if stage.registry == "register" and not METHODS[item].plant_only:
                models[item].register(study.learner(item).pretrained, log)
            elif stage.registry == "crown":
                models[item].crown(study.learner(item), log)
