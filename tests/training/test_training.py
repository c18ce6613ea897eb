import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from helpers import changed, run_stage_one, small_params
from voltvar.control import load_controller
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import NoControl
from voltvar.errors import InputError, TrainingError
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.tensors import read_tensors, write_tensors
from voltvar.grid import Feeder, benchmark_net
from voltvar.runtime.runlog import Recording
from voltvar.simulation import Measurement
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import read_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.training.agent import Agent
from voltvar.training.measured import MeasuredScore
from voltvar.training.online import OnlineRun
from voltvar.training.recording import to_transitions
from voltvar.training.twin import Twin, as_metered
from voltvar.workflow.finetune import finetune
from voltvar.workflow.pretrain import pretrain


def on_update(monkeypatch, action):
    """Call `action(agent, batch, updates done)` before each update."""
    update = Agent.update

    def wrapped(agent, batch, rate, done, *rest):
        action(agent, batch, done)
        update(agent, batch, rate, done, *rest)

    monkeypatch.setattr(Agent, "update", wrapped)


def stop_at(number):
    def action(agent, batch, done):
        if done == number:
            raise KeyboardInterrupt

    return action


def summary(study):
    return json.loads(study.learner("alsac").finetune_summary.read_text())


def test_stage_one_repeats_whatever_the_true_grid(pretrained_study, tmp_path):
    other = Study(tmp_path, small_params(true_grid={"seed": 9, "bias": 0.8, "spread": 0.1}))
    run_stage_one(other)
    assert other.true.read_bytes() != pretrained_study.true.read_bytes()
    assert other.learner("alsac").pretrained.read_bytes() == pretrained_study.learner("alsac").pretrained.read_bytes()


def test_pretraining_resumes_to_the_same_checkpoint(study, monkeypatch, capsys):
    files = study.learner("alsac")
    files.pretrained.unlink()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        on_update(patch, stop_at(550))
        pretrain(study, Recording(), "alsac")
    assert not files.pretrained.exists()
    stopped = files.pretrain_resume.read_bytes()
    pretrain(study, Recording(), "alsac")
    assert "Resuming from update 500" in capsys.readouterr().out
    assert files.pretrained.read_bytes() == files.promoted.read_bytes()

    files.pretrain_resume.write_bytes(stopped)
    pretrain(changed(study, seed=1), Recording(), "alsac")
    assert "Resuming" not in capsys.readouterr().out and files.pretrained.read_bytes() != files.promoted.read_bytes()


def test_nan_stops_training_and_keeps_the_last_good_checkpoint(study, monkeypatch):
    on_update(monkeypatch, lambda agent, batch, done: done == 520 and batch.rewards.fill(np.nan))
    with pytest.raises(TrainingError, match=r"last good checkpoint is .*pretrain-resume"):
        pretrain(study, Recording(), "alsac")
    kept = Agent.load(study.learner("alsac").pretrain_resume, Feeder.load(study.approximate), "cpu")
    assert kept.algorithm.grad_step == 500


@pytest.mark.parametrize("learner", ["alsac", "alsac_local"])
def test_finetuning_resumes_to_the_same_checkpoint(study, monkeypatch, capsys, learner):
    study = changed(study, true_grid={"meters": {"voltage_noise": 1e-4, "lost_share": 0.05}})
    files = study.learner(learner)
    finetune(study, Recording(), learner)
    whole = [path.read_bytes() for path in (files.finetuned, files.finetune_curves, files.finetune_summary)]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        on_update(patch, stop_at(2 * 96 + 9))
        finetune(study, Recording(), learner)
    assert len(pd.read_parquet(files.online / "learning")) == 2 * 96 + 10  # nothing measured is lost
    finetune(study, Recording(), learner)
    assert "Resuming after day 2" in capsys.readouterr().out
    assert [path.read_bytes() for path in (files.finetuned, files.finetune_curves, files.finetune_summary)] == whole


def test_the_days_of_an_abandoned_run_are_kept(study, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        on_update(patch, stop_at(9))
        finetune(study, Recording(), "alsac")
    finetune(changed(study, finetune={"days": 1}), Recording(), "alsac")
    assert [len(pd.read_parquet(day)) for day in (study.datasets / "stopped").rglob("*.parquet")] == [10]


def test_finetuning_starts_from_all_of_the_promoted_checkpoint(study):
    finetune(changed(study, finetune={"updates_per_step": 0, "calibrate": False}), Recording(), "alsac")
    before, after = (
        read_checkpoint(path)[2] for path in (study.learner("alsac").promoted, study.learner("alsac").finetuned)
    )
    assert {"alsac.multipliers.cost", "alsac.critics.slopes", "features.mean"} < set(before) == set(after)
    assert all(np.array_equal(before[name], after[name], equal_nan=True) for name in before)


def test_finetuning_improves_a_weak_checkpoint(study):
    finetune(changed(study, finetune={"days": 5, "updates_per_step": 3}), Recording(), "alsac")
    result, files = summary(study), study.learner("alsac")
    assert result["finetuned"]["loss_mw"] < result["promoted"]["loss_mw"] and result["finetuned"]["violation_pu"] < 1e-5
    assert files.champion.read_bytes() == files.finetuned.read_bytes()


def test_any_discount_and_the_plain_critic_go_through_both_stages(study):
    study = changed(study, agent={"gamma": 0.9, "critic": "mlp"}, safety={"enabled": False}, pretrain={"updates": 50})
    files = study.learner("alsac")
    pretrain(study, Recording(), "alsac")
    files.promoted.write_bytes(files.pretrained.read_bytes())
    finetune(study, Recording(), "alsac")
    config = Agent.load(files.finetuned, Feeder.load(study.approximate), "cpu").algorithm.config
    assert config.gamma == 0.9 and config.cost_budget >= 10 * study.params.alsac.budget_without_safety_pu
    assert pd.read_csv(files.finetune_curves).intervention_share.max() == 0


def spoil_at(number):
    def action(agent, batch, done):
        if done == number:
            agent.algorithm.modules.actor.body.biases[-1].data[..., :4] += 0.5

    return action


def test_the_guard_takes_the_plant_from_a_worse_learner(study, monkeypatch):
    on_update(monkeypatch, spoil_at(2 * 96 - 1))
    finetune(study, Recording(), "alsac")
    assert any("After day 2: rolled back" in event for event in summary(study)["events"])
    files, feeder = study.learner("alsac"), Feeder.load(study.approximate)
    day = next(read_transitions(files.learning_day(3), feeder))

    def distance_mvar(path):
        decided = map(load_controller(path, feeder).decide, map(Measurement, day.observation, day.previous_action))
        return np.abs(np.array(list(decided)) - day.action).mean()

    assert distance_mvar(files.promoted) < 0.1 < 0.3 < distance_mvar(files.finetuned)


def test_a_replay_scores_as_the_closed_loop_on_the_same_grid(pretrained_study, setting):
    """The days were measured under idle devices. Each has its own length, and is replayed beside the others."""
    feeder, grid = setting.feeder, TrueGrid(setting.feeder, setting.demand, setting.params.true_grid)
    parts = ControllerParts.load(pretrained_study.learner("alsac").pretrained, feeder).for_simulation(feeder)
    days = [day[: 90 - 5 * number] for number, day in enumerate(setting.history.days("pretrain")[:9])]

    def played(controller):
        return [ControlLoop(feeder, grid.plant()).run(controller, day) for day in days]

    measured = [to_transitions(steps, None, feeder, parts.features) for steps in played(NoControl(feeder))]
    direct = MeasuredScore.of(played(LearnedController(feeder, parts)), feeder, parts.features)
    twin = Twin(setting, setting.calibrated, as_metered)
    assert vars(twin.replay_score(parts, measured)) == pytest.approx(vars(direct), abs=1e-6)
    assert direct.loss_mw < -0.9 * np.mean([day.reward.mean() for day in measured])


def test_a_worse_result_does_not_become_champion(study, monkeypatch):
    on_update(monkeypatch, spoil_at(3 * 96 - 1))
    finetune(changed(study, finetune={"rollback_loss_percent": 1e6}), Recording(), "alsac")
    files = study.learner("alsac")
    assert summary(study)["verdict"].startswith("The promoted checkpoint stays champion")
    assert files.champion.read_bytes() == files.promoted.read_bytes() != files.finetuned.read_bytes()


@pytest.mark.parametrize(
    ("score", "worse"),
    [
        ((0.9, 5e-6, 0), False),
        ((1.0, 0.0, 0), False),
        ((1.001, 1e-4, 0), True),
        ((1.2, 0.0, 0), False),  # safer comes first
        ((0.5, 2e-4, 0), True),
        ((0.5, 0.0, 1), True),
        ((np.nan, np.nan, 0), True),
    ],
)
def test_what_counts_as_worse(score, worse):
    assert bool(MeasuredScore(*score).worse_than(MeasuredScore(1.0, 1e-4, 0), tolerance_pu=1e-5)) == worse


class FaultyPlant:
    """Offers nothing but the two methods of a plant, and misbehaves at some steps of each day."""

    def __init__(self, plant):
        self._measure, self._apply, self._quarter, self.applied = plant.measure, plant.apply, 0, []

    def measure(self, step):
        self._quarter, seen = step % 96, self._measure(step)
        if self._quarter == 10:
            raise ConnectionError("no answer")
        if self._quarter == 40:
            return Measurement(seen.observation[:5], seen.setpoint_mvar)
        if self._quarter in (20, 21, 30):
            seen.vm_pu[7] = {20: np.nan, 21: np.inf, 30: 12.66}[self._quarter]
        return seen

    def apply(self, setpoint_mvar):
        self.applied.append(setpoint_mvar)
        if self._quarter == 50:
            raise TimeoutError("breaker busy")
        return self._apply(setpoint_mvar)


def test_faults_are_logged_kept_out_of_the_replay_and_survived(study, true_grid):
    plant, files = FaultyPlant(true_grid.plant()), study.learner("alsac")
    run = OnlineRun(Setting.load(study), "alsac", plant, files, "")
    run.run(Recording())
    stored = pd.read_parquet(files.online / "learning")
    assert len(stored) == 3 * 96 and set(stored.step[~stored.valid] % 96) == {10, 20, 21, 30, 40, 50}
    replay = run._sensing.replay
    assert replay.size == 3 * 90 and np.isfinite(replay.rewards[:270]).all()
    assert [day["fallback_steps"] for day in run.progress.curves] == [2, 2, 2]  # one bad voltage is only left out
    assert sum("Left out, no reading: 'vm_pu[7]'" in event for event in run.progress.events) == 6
    assert sum("ConnectionError: no answer" in event for event in run.progress.events) == 3
    np.testing.assert_array_equal(plant.applied[10], plant.applied[9])
    np.testing.assert_allclose(np.stack(stored.action), plant.applied, atol=1e-6)
    executed = true_grid.feeder.to_unit(np.stack(stored.action[stored.valid]))
    np.testing.assert_allclose(replay.actions[:270], executed, atol=1e-6)


def test_a_plant_that_never_answers_leaves_the_promoted_champion(study, monkeypatch):
    monkeypatch.setattr(TrueGrid, "plant", lambda grid, stream: FaultyPlant.__new__(FaultyPlant))
    finetune(study, Recording(), "alsac")
    assert summary(study)["champion"] == "promoted" and summary(study)["failed_steps"] == 3 * 96


def test_the_true_grid_can_run_on_pandapower(pretrained_study, setting, true_grid):
    slow = replace(true_grid, params=true_grid.params.model_copy(update={"solver": "pandapower"}))
    controller = load_controller(pretrained_study.learner("alsac").pretrained, setting.feeder)
    ends = [ControlLoop(setting.feeder, grid.plant()).run(controller, np.arange(3))[-1] for grid in (true_grid, slow)]
    assert type(slow.power_flow).__name__ == "PandapowerFlow"
    np.testing.assert_allclose(ends[0].after.observation, ends[1].after.observation, atol=1e-6)


@pytest.mark.parametrize("damage", [lambda content: content[:-9], lambda content: content[:-9] + b"123456789"])
def test_a_damaged_checkpoint_is_refused_before_training(study, damage):
    files = study.learner("alsac")
    files.promoted.write_bytes(damage(files.promoted.read_bytes()))
    with pytest.raises(InputError, match=r"promoted\.safetensors: this checkpoint is damaged"):
        finetune(study, Recording(), "alsac")
    assert not files.online.exists()


def test_a_checkpoint_of_another_feeder_or_a_later_version_is_refused(study, setting):
    path = study.learner("alsac").promoted
    with pytest.raises(InputError, match="made for another feeder"):
        load_controller(path, Feeder.from_net(benchmark_net("case69")))
    header, arrays = read_tensors(path, "voltvar.checkpoint", 3)
    write_tensors(path, header | {"format_version": 4}, arrays)
    with pytest.raises(InputError, match="Upgrade voltvar"):
        load_controller(path, setting.feeder)


def test_weak_devices_learn_from_the_loss_that_a_move_saves(tmp_path, pretrained_study):
    devices = [{"bus": bus, "min_q_mvar": -0.01, "max_q_mvar": 0.01} for bus in (17, 32)]
    study = Study(tmp_path, small_params(grid={"devices": devices, "min_vm_pu": 0.8}))
    run_stage_one(study)
    feeder, path = Feeder.load(study.approximate), study.learner("alsac").pretrained
    day = next(iter(read_transitions(study.transitions, feeder)))
    controller = load_controller(path, feeder)
    chosen_mvar = [
        controller.decide(Measurement(*row)) for row in zip(day.observation, day.previous_action, strict=True)
    ]
    assert np.mean(chosen_mvar) > 0.009  # every load draws reactive power, so the optimum is the upper limit
    usual = Agent.load(pretrained_study.learner("alsac").pretrained, Feeder.load(pretrained_study.approximate), "cpu")
    assert usual.zoom == 1 < Agent.load(path, feeder, "cpu").zoom
