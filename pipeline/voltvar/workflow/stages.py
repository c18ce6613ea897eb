"""The table of stages. `dvc.yaml` and `stages/` are written from it, and a sweep is planned by it."""

from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from voltvar.config import Params
from voltvar.config.methods import METHODS
from voltvar.study import Study

ITEM = "${item}"


@dataclass(frozen=True)
class Stage:
    """The function `work` of the module of that name does it, with the study, a log, and an item of `each`."""

    work: str
    summary: str
    params: tuple[str, ...]  # all of them, if it lists none
    deps: tuple[Path, ...]
    outs: tuple[Path, ...]
    each: str | None = None  # a list in `params.yaml`
    kept: tuple[Path, ...] = ()  # outputs that DVC must not delete before the stage runs
    registry: Literal["register", "promote", "crown", "cite"] | None = None  # what it does there, under DVC

    def run_name(self, item: str | None) -> str:
        """In MLflow, where a method's scores have a run of the method's own name."""
        return f"{self.work} {'fit' if self.work in METHODS else item or ''}".strip()

    def run(self, study: Study, log: Any, item: str | None, **more: Any) -> None:
        getattr(import_module(f"voltvar.workflow.{self.work}"), self.work)(study, log, *filter(None, [item]), **more)


_STUDY = Study(Path(), Params.model_construct(feeder="${feeder}"))
_OWN = _STUDY.learner(ITEM)
_MODEL = _STUDY.approximate, _STUDY.history
_PLANT = (*_MODEL, _STUDY.true, _STUDY.true_inputs)
_MODELS = _OWN.champion.parents[1]
_SCORES = _STUDY.steps, _STUDY.results, _STUDY.learning


def _pretrain(summary: str, each: str, section: str, *outs: Path) -> Stage:
    params = "seed", "device", "uncertainty", "dataset", "agent", section, "safety", "pretrain"
    outs = _OWN.pretrained, _OWN.pretrain_curves, *outs
    return Stage("pretrain", summary, params, (*_MODEL, _STUDY.transitions), outs, each, registry="register")


def _finetune(summary: str, each: str, *sections: str) -> Stage:
    """Measured days outlive a stopped run. That also keeps it out of DVC's run cache, so `champion` is always set."""
    params = "seed", "device", "true_grid", "uncertainty", *sections, "safety", "finetune"
    outs = _OWN.finetuned, _OWN.champion, _OWN.finetune_curves, _OWN.finetune_summary
    return Stage("finetune", summary, params, (*_PLANT, _OWN.promoted), outs, each, (_OWN.online,), "crown")


STAGES = {
    "prepare": Stage(
        "prepare",
        "Write the model and the history",
        ("feeder", "objective", "grid", "history"),
        (_STUDY.inputs,),
        _MODEL,
    ),
    "prepare_true_grid": Stage(
        "prepare_true_grid",
        "Write the true grid",
        ("grid", *(f"true_grid.{name}" for name in ("seed", "bias", "spread", "file", "plant"))),
        (_STUDY.true_inputs, _STUDY.approximate),
        (_STUDY.true,),
    ),
    "build_dataset": Stage(
        "build_dataset",
        "Simulate transitions on the ensemble of models",
        ("uncertainty", "dataset"),
        _MODEL,
        (_STUDY.transitions,),
    ),
    "pretrain": _pretrain("Stage one: train on the transitions", "learners", ITEM),
    "promote": Stage(
        "promote",
        "Settle which checkpoint is promoted. It always runs, as the alias may have moved in MLflow",
        ("gate",),
        (_OWN.pretrained,),
        (),
        "learners",
        kept=(_OWN.promoted, _OWN.promotion),  # a refusal leaves the last choice in place
        registry="promote",
    ),
    "finetune": _finetune("Stage two: learn on the plant, and name the champion", "learners", ITEM),
    "pretrain_ablation": _pretrain("Stage one of an ablation", "compare.ablations", "alsac", _OWN.promoted),
    "finetune_ablation": _finetune("Stage two of an ablation", "compare.ablations", "alsac", "agent"),
    "train_paper": Stage(
        "train_paper",
        "Train one of the paper's methods on the plant",
        ("seed", "device", "true_grid", "uncertainty", "paper"),
        (*_PLANT, _STUDY.transitions),
        (_OWN.champion, _OWN.finetune_curves, _OWN.online),
        "compare.paper",
    ),
    "own_method": Stage(
        "own_method",
        "Make a method of your own, and run it on the test days",
        ("seed", "true_grid", "uncertainty"),
        (*_PLANT, _STUDY.own_method(ITEM)),
        (_OWN.test_steps,),
        "compare.own",
    ),
    "tuned_settings": Stage(
        "tuned_settings",
        "Fit the settings of the feeder's local controls",
        ("seed", "learners", "uncertainty"),
        (*_MODEL, _MODELS),
        (_STUDY.settings,),
    ),
    "evaluate_baselines": Stage(
        "evaluate_baselines",
        "Score the baselines on the test days",
        ("true_grid", "uncertainty"),
        _PLANT,
        (_STUDY.baselines,),
    ),
    "evaluate": Stage(
        "evaluate",
        "Score what was trained on the test days",
        ("seed", "learners", "compare", "true_grid", "uncertainty", "evaluate"),
        (*_PLANT, _STUDY.baselines, _STUDY.settings, _MODELS, _OWN.online.parent),
        (*_SCORES, _STUDY.metrics),
    ),
    "report": Stage(
        "report",
        "Write the report, and print the results",
        (),
        (*_PLANT, _STUDY.transitions, *_SCORES, _MODELS),
        (_STUDY.reports / "index.html", _STUDY.reports / "results.png"),
        registry="cite",
    ),
}
# DVC stops at a listed parameter that is missing, and a checkout may hold a params.yaml without `objective`.
NOTE_OBJECTIVE = Stage(
    "note_objective", "Note the objective, for `prepare` to depend on", (), (), (_STUDY.noted_objective,)
)
CALIBRATE = Stage(
    "calibrate",
    "Turn the log into transitions, and calibrate the model on it",
    ("log", "uncertainty"),
    (_STUDY.inputs, *_MODEL),
    (_STUDY.calibration, _STUDY.logged, _STUDY.findings),
)
_WITHOUT_A_PLANT = ("prepare", "calibrate", "tuned_settings", "build_dataset", "pretrain", "promote")


def stages_of(params: Params) -> dict[str, Stage]:
    """DVC has no conditions, so a study with a log, a reduced circuit or no plant has a table of its own."""
    stages = dict(STAGES)
    if params.log.files:
        more = "log", "uncertainty.voltage_noise", "uncertainty.power_noise"  # for the meters
        stages = {
            "prepare": replace(first := stages.pop("prepare"), params=first.params + more),
            "calibrate": CALIBRATE,
        } | stages
        for name, stage in stages.items():
            if stage.work in ("build_dataset", "pretrain", "finetune", "tuned_settings"):
                stages[name] = replace(stage, deps=stage.deps + CALIBRATE.outs[: 1 + (stage.work == "build_dataset")])
    if params.grid.reduce:
        stages["prepare"] = replace(first := stages["prepare"], outs=(*first.outs, _STUDY.whole))
        stages["prepare_true_grid"] = replace(last := stages["prepare_true_grid"], deps=(*last.deps, _STUDY.whole))
    if params.true_grid.enabled:
        return stages
    # The settings then need no training, so they come before it.
    tuning = stages["tuned_settings"]
    stages["tuned_settings"] = replace(tuning, deps=tuple(path for path in tuning.deps if path != _MODELS))
    return {name: stages[name] for name in _WITHOUT_A_PLANT if name in stages}
