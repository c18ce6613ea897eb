"""A checkpoint that breaks its budget of moves or of time out of limits is not promoted and not champion."""

import numpy as np
import pytest

from voltvar.config.params import GateParams
from voltvar.files.checkpoints import Description
from voltvar.grid.conditions import Conditions
from voltvar.training.measured import MeasuredScore, budget_use, without_unavoidable

FINE = {"gap_percent": 1.0, "excess_violation_pu": 0.0, "failed_steps": 0}


def test_37_moves_a_day_break_a_budget_of_6_even_on_one_day():
    assert budget_use([37.0], 6.0) > 1
    assert budget_use([30.0, 44.0, 37.0], 6.0) > 1


@pytest.mark.parametrize("days", [2, 7, 20])
def test_chance_seldom_breaks_a_budget_that_is_kept(days):
    moves = np.random.default_rng(days).poisson(0.97 * 6, (500, days))
    assert np.mean([budget_use(list(each), 6.0) > 1 for each in moves]) < 0.06


def test_twenty_days_show_a_budget_that_is_overrun_by_half():
    moves = np.random.default_rng(0).poisson(9, (500, 20))
    assert np.mean([budget_use(list(each), 6.0) > 1 for each in moves]) > 0.95


@pytest.mark.parametrize("score", ["moves_budget_use", "time_budget_use"])
def test_the_gate_names_a_broken_budget(score):
    def failures(use):
        return Description("pretrain", "alsac", 0, {}, "", None, FINE | {score: use}).gate_failures(GateParams())

    assert failures(0.9) == []
    assert failures(1.5) == [f"its validation {score} is 1.5, and gate.max_budget_use is 1"]


def test_a_broken_budget_loses_to_a_higher_loss_and_to_a_smaller_breach():
    keeps = MeasuredScore(2.0, 0.0, 0, moves_per_day=5.0, moves_budget_use=0.7)
    restless = MeasuredScore(1.0, 0.0, 0, moves_per_day=37.0, moves_budget_use=5.0)
    often_out = MeasuredScore(1.5, 0.0, 0, share_out_of_limits=0.03, time_budget_use=2.0)
    assert restless.worse_than(keeps, 1e-5) == "37.0 moves a day, which is over the budget"
    assert often_out.worse_than(keeps, 1e-5) == "3.00% of the time out of limits, which is over the budget"
    assert keeps.worse_than(restless, 1e-5) is None
    assert often_out.worse_than(restless, 1e-5) is None


def test_a_step_that_the_optimum_cannot_hold_does_not_count_against_the_budget(setting):
    load_mw = np.outer([0.02, 0.3, 0.3], np.ones(33))  # no set point holds the limits at the higher load
    day = Conditions(setting.feeder, load_mw, load_mw / 2)
    assert without_unavoidable(np.array([1 / 3, 1.0, 0.0]), day, setting.model).tolist() == [1 / 3, 0.0, 0.0]
