"""A stage as DVC runs it: in a process of its own, logged to MLflow."""

from functools import partial
from importlib import import_module
from pathlib import Path

from voltvar.config.methods import METHODS
from voltvar.errors import InputError
from voltvar.runtime.forking import beside, run_shared
from voltvar.runtime.process import prepare_process, reported_errors
from voltvar.study import Study
from voltvar.tracking import settled
from voltvar.workflow.stages import CALIBRATE, NOTE_OBJECTIVE, stages_of

_WARM_UP = "warm up"
_OPENING_THE_STORE = ("mlflow.store.tracking.sqlalchemy_store", "mlflow.store.model_registry.sqlalchemy_store")


def run_stage(root: str | Path, name: str, item: str | None = None, *, shared: bool = False) -> None:
    """Run a stage of the study at `root`, for one `item` of its list. An error ends the process with its message.

    A script that does nothing else may let it run in a process that has its imports `shared` with DVC's other stages.
    """
    prepare_process()
    with reported_errors():
        study = Study.open(Path(root))
        if name == NOTE_OBJECTIVE.work:  # too slight for a run of its own
            return NOTE_OBJECTIVE.run(study, None, None)
        _require_its_pipeline(study)
        if name == "promote" and (said := settled.standing(study, item or "")):
            return print(said)
        if not shared:
            return _run(study.root, name, item or "")
        steppers = "steppers" if study.params.grid.taps or study.params.grid.banks else ""
        ahead = [[_WARM_UP, steppers], *([stage.work] for stage in stages_of(study.params).values())]
        run_shared([name, item or ""], partial(_run, study.root), _load, ahead if name == "prepare" else [])


def _load(work: str, item: str = "") -> None:
    """What a stage imports, and what its libraries import on first use."""
    if work == _WARM_UP:
        return _warm_up(bool(item))
    for module in ("voltvar.tracking.promotion", *_OPENING_THE_STORE, f"voltvar.workflow.{work}"):
        import_module(module)


def _warm_up(steppers: bool) -> None:
    """Compile on another core what later stages need. pandapower's first net and first solution take a second, too."""
    from voltvar.grid import balanced, benchmark_net, net_json
    from voltvar.runtime.kernel_types import EVERY_STUDY, WITH_STEPPERS, compile_kernel, is_cached

    if missing := [name for name in (*EVERY_STUDY, *(WITH_STEPPERS if steppers else ())) if not is_cached(name)]:
        beside(compile_kernel, missing)
    balanced.solved_idle(net_json.net_from_json(net_json.net_to_json(benchmark_net("case33bw")))[0])


def _require_its_pipeline(study: Study) -> None:
    if not (path := study.root / "dvc.yaml").exists():
        return
    text, stages = path.read_text(encoding="utf-8", errors="replace"), stages_of(study.params)
    listed = {name for name in (CALIBRATE.work, "finetune") if f"stages/{name}.py" in text}
    if (wanted := stages.keys() & {CALIBRATE.work, "finetune"}) != listed and (listed or CALIBRATE.work in wanted):
        raise InputError(
            "dvc.yaml does not have the stages that `log.files` and `true_grid.enabled` in params.yaml ask for. "
            "Run `voltvar pipeline`, and then `dvc repro` again."
        )


def _run(root: Path, name: str, item: str) -> None:
    from voltvar.tracking import promotion, registry, runs, store  # NumPy must wait for `prepare_process`

    study = Study.open(root)
    stage = stages_of(study.params)[name]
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
