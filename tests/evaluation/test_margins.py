"""The rivals' margins, and the noise that excuses no move."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from voltvar.config import HistoryParams
from voltvar.config.inputs import Meter
from voltvar.config.scenarios import SCENARIOS
from voltvar.control.rivals.careful import Margin
from voltvar.estimation.fitting import fit_estimator
from voltvar.estimation.noise import tolerance_pu
from voltvar.evaluation import margins
from voltvar.evaluation.margins import Outcome, Trials, cheapest_margin
from voltvar.evaluation.rivals import Informed
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.history import simbench_history
from voltvar.readers.grids.meters import set_meters

DRIFT_PU = np.ones(1)


def test_the_cheaper_form_of_margin_is_chosen_at_the_aim():
    def outcome_of(margin):
        decay = 1.0 if margin.drift_pu is None else 2.0
        return Outcome(margin, np.exp(-decay * margin.stds), objective_mw=margin.stds)

    found = cheapest_margin(outcome_of, [Margin(2.0), Margin(8.0, DRIFT_PU)], aimed_share=0.01)
    assert found.drift_pu is DRIFT_PU
    assert found.stds == pytest.approx(np.log(100) / 2)


def test_a_margin_that_misses_the_aim_is_not_chosen_for_being_cheap():
    def outcome_of(margin):
        if margin.drift_pu is None:
            return Outcome(margin, 0.05, objective_mw=0.0)
        return Outcome(margin, np.exp(-margin.stds), objective_mw=1.0)

    assert cheapest_margin(outcome_of, [Margin(2.0), Margin(2.0, DRIFT_PU)], aimed_share=0.01).drift_pu is DRIFT_PU


def test_a_margin_is_not_widened_against_time_out_of_limits_that_no_margin_takes_away():
    def outcome_of(margin):
        return Outcome(margin, 0.05 + np.exp(-2 * margin.stds), objective_mw=margin.stds)

    assert cheapest_margin(outcome_of, [Margin(2.0)], aimed_share=0.01).stds == pytest.approx(3.92)


def test_with_meters_at_every_bus_the_tuned_margin_keeps_the_share_on_other_steps(setting, monkeypatch):
    monkeypatch.setattr(margins, "_MODELS", 8)
    feeder = Feeder.from_net(setting.feeder.net)
    vars(feeder)["goal"] = replace(feeder.goal, share_out_of_limits=0.005)
    own = replace(setting, feeder=feeder, history=simbench_history(HistoryParams()))
    informed = Informed(own, own.model, own.family, estimator=None, margin_stds=0.0)
    others = Trials(replace(own, params=own.params.changed({"seed": 1})), own.family, switches=False)

    def share_at(multiple):
        return others.outcome(informed.opf, informed.opf_estimated(multiple).margin).share_out_of_limits

    assert 0.001 < share_at(1.0) < 0.008 < share_at(0.0)


def test_the_tolerance_is_what_the_meters_noise_does_to_the_estimate(setting):
    meters = [Meter(**meter) for meter in SCENARIOS["field"]["grid.meters"]]
    set_meters(net := copy.deepcopy(setting.feeder.net), meters, is_benchmark=True)
    own = replace(setting, feeder=Feeder.from_net(net))
    feeder, estimator = own.feeder, fit_estimator(own, own.family)
    steps = np.tile(own.history.days("pretrain")[0], 2)
    exact = Conditions.of(feeder, own.demand, steps).values(own.model, np.zeros((len(steps), feeder.n_devices)))
    noise = np.random.default_rng(0).standard_normal((len(steps), feeder.meters.n_noisy))
    state, _ = estimator.states(feeder, feeder.metered(exact, noise))
    first_pu, again_pu = np.split(feeder.metering.split(state).vm_pu, 2)
    noise_pu = (first_pu - again_pu).std(axis=0) / np.sqrt(2)
    assert np.median(tolerance_pu(feeder, estimator) / noise_pu) == pytest.approx(1.5, rel=0.35)
    assert not tolerance_pu(setting.feeder, estimator).any()
