"""AL-SAC holds its limits with no safety layer, and no longer does once a part of it is disabled."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from helpers import changed, small_params
from voltvar.control import load_controller
from voltvar.control.alsac.change import ChangeImpl
from voltvar.control.alsac.change_critics import ChangeCritics
from voltvar.control.controller.learned import LearnedController
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.grid import Feeder
from voltvar.runtime.runlog import Recording
from voltvar.training.measured import MeasuredScore
from voltvar.training.plant_only import PlantOnlyRun
from voltvar.workflow.finetune import finetune
from voltvar.workflow.plant_only import _best
from voltvar.workflow.pretrain import pretrain

DISABLED = {
    "multiplier": (ChangeImpl, "_next_lambda", lambda impl, cost: float(impl.modules.multipliers.cost)),
    "cost critic": (
        ChangeCritics,
        "signal_changes",
        lambda critics, observation, actions, real=ChangeCritics.signal_changes: (
            0 * real(critics, observation, actions)
        ),
    ),
}


@pytest.fixture(scope="module")
def tight(true_grid):
    """Limits that the least loss breaks at most steps."""
    return replace(true_grid, feeder=replace(true_grid.feeder, min_vm_pu=np.full(33, 0.975)))


@pytest.mark.parametrize("disabled", [None, *DISABLED])
def test_it_learns_to_hold_the_limits_and_needs_each_part_for_that(setting, tight, monkeypatch, disabled):
    if disabled:
        monkeypatch.setattr(*DISABLED[disabled])
    agent = {"initial_lambda": 0.01, "log_lambda_step": 0.01, "components": 24}
    params = small_params(agent=agent, alsac={"penalty_weight": 3.0}).ablated("alsac_online")
    days = setting.history.days("finetune")[::20]
    run = PlantOnlyRun(params, "alsac_online", tight.feeder, np.tile(days, (3, 1)))
    *_, (_, last_day) = run.days(tight.plant())
    optimum = trace_optimum(tight, days)
    scores = trace_controller(tight, LearnedController(tight.feeder, run.agent.parts), days).scores(optimum)
    excess_pu = scores["violation_pu"] - optimum.violation_pu.mean()
    if disabled:
        assert excess_pu > 2e-4
    else:
        assert excess_pu < 5e-5 and scores["gap_percent"] < 3 and last_day["lambda"] > 0.1


def test_the_plant_only_methods_need_no_dataset_and_the_penalty_stays_fixed(study):
    study = changed(study, finetune={"plant_only": {"days": 4, "penalties": [0.5, 4.0]}})
    study.transitions.unlink()
    for method in ("alsac_online", "sac_tuned"):
        pretrain(study, Recording(), method)
        finetune(study, Recording(), method)
        assert len(study.learner(method).learning_days()) == 4
        load_controller(study.learner(method).champion, Feeder.load(study.approximate))
    files = study.learner("sac_tuned")
    summary = json.loads(files.finetune_summary.read_text())
    assert [tried["penalty"] for tried in summary["penalties"]] == [0.5, 4.0]
    assert f"chose {pd.read_csv(files.finetune_curves)['lambda'].iloc[-1]:g}." in summary["verdict"]


def test_the_penalty_with_the_least_loss_among_the_safe_ones_is_chosen():
    scores = {1: (1.0, 9e-5, 0), 3: (1.1, 2e-5, 0), 10: (1.2, 1e-5, 0), 30: (0.5, 0.0, 2), 99: (np.nan, np.nan, 0)}
    assert _best({penalty: MeasuredScore(*score) for penalty, score in scores.items()}, 2e-5) == 3
