"""Every parameter that a stage reads is one that it declares, or DVC would not run it again."""

import shutil
from functools import partial

import pytest

from helpers import changed, documented_method
from voltvar.config.schema import Section
from voltvar.runtime.runlog import Recording
from voltvar.workflow.stages import ITEM, STAGES

ABLATIONS = ["alsac_one_model", "sac_tuned"]
RUNS = [
    *[(name, None) for name in ("prepare", "prepare_true_grid", "build_dataset", "evaluate_baselines")],
    *[(name, learner) for learner in ("alsac", "alsac_local") for name in ("pretrain", "promote", "finetune")],
    *[(f"{name}_ablation", method) for method in ABLATIONS for name in ("pretrain", "finetune")],
    *[("train_paper", "alsac_paper"), ("own_method", "mine"), ("tuned_settings", None), ("evaluate", None)],
]


def places(section, prefix=""):
    """The dotted name of each section, by its identity."""
    found = {id(section): prefix}
    for name, value in section:
        found |= places(value, f"{prefix}{name}.") if isinstance(value, Section) else {}
    return found


def settings_read(params, work):
    prefixes, read = places(params), set()

    def noting(section, name):
        value = object.__getattribute__(section, name)
        if id(section) in prefixes and name in type(section).model_fields and not isinstance(value, Section):
            read.add(prefixes[id(section)] + name)
        return value

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Section, "__getattribute__", noting, raising=False)
        work()
    return read


def test_a_stage_declares_every_parameter_that_it_reads(study):
    study = changed(
        study,
        history={"pretrain_days": 2, "validation_days": 1, "test_days": 1},
        learners=["alsac", "alsac_local"],
        compare={"paper": ["alsac_paper"], "ablations": ABLATIONS, "own": ["mine"]},
        true_grid={"file": "second.json", "meters": {"voltage_noise": 1e-4}},
        pretrain={"updates": 2},
        gate={"max_gap_percent": 1e6, "max_violation_pu": 1.0},
        finetune={"days": 1, "plant_only": {"penalties": [1.0]}},
        paper={"days": 1, "hidden_units": [8], "batch_size": 90},
    )
    for folder in (study.true_inputs, study.own_method("mine").parent):
        folder.mkdir(exist_ok=True)
    shutil.copy(study.true, study.true_inputs / "second.json")
    study.own_method("mine").write_text(documented_method(), encoding="utf-8")
    assert {name for name, _ in RUNS} == STAGES.keys() - {"report"}  # the report declares them all
    for name, item in RUNS:
        read = settings_read(study.params, partial(STAGES[name].run, study, Recording(), item))
        declared = [each.replace(ITEM, str(item)) for each in STAGES[name].params]
        declared += ["feeder"]  # it is in the paths
        declared += ["log.files", "true_grid.enabled"]  # they choose the table of stages
        assert (read or item == "sac_tuned") and {
            each for each in read if not f"{each}.".startswith(tuple(f"{d}." for d in declared))
        } == set()
