from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from d3rlpy.algos import DDPG, SAC

from helpers import changed, documented_method, replay_in_pandapower, small_params
from voltvar.config.methods import METHODS, names_in
from voltvar.config.params import PaperParams, Params
from voltvar.control import load_controller
from voltvar.control.alsac import ALSAC
from voltvar.errors import InputError
from voltvar.evaluation.steps_file import read_steps
from voltvar.files.checkpoints import read_checkpoint
from voltvar.runtime.runlog import Recording
from voltvar.simulation import Measurement
from voltvar.simulation.setting import Setting
from voltvar.sweep.plan import plan_jobs
from voltvar.training.paper import PaperRun
from voltvar.training.replay import Encoding, Replay, sample
from voltvar.workflow import train_paper as stage
from voltvar.workflow.evaluate import evaluate
from voltvar.workflow.evaluate_baselines import evaluate_baselines
from voltvar.workflow.own_method import own_method
from voltvar.workflow.pretrain import pretrain

PAPER = {"days": 2, "hidden_units": [16, 16], "batch_size": 160}
EXAMPLE = documented_method()


def test_the_defaults_are_the_papers_settings():
    expected = {"days": 200, "hidden_units": [256, 256], "batch_size": 256, "gamma": 0.995}
    expected |= {"learning_rate": 5e-4, "multiplier_step": 1e-5}
    assert PaperParams().model_dump(include=set(expected)) == expected


@pytest.mark.parametrize(
    ("method", "kind", "local"),
    [("sac_5", SAC, []), ("ddpg_0.5", DDPG, []), ("alsac_paper", ALSAC, []), ("alsac_paper", ALSAC, ["case33bw"])],
)
def test_the_stored_controller_is_the_trained_actor_and_nothing_else(study, monkeypatch, method, kind, local):
    study, runs = changed(study, paper=PAPER | {"local_feeders": local}), []
    monkeypatch.setattr(stage, "PaperRun", lambda *arguments: runs.append(PaperRun(*arguments)) or runs[0])
    stage.train_paper(study, Recording(), method)
    algorithm, feeder, files = runs[0].learner.algorithm, Setting.load(study).feeder, study.learner(method)
    assert type(algorithm) is kind and algorithm.grad_step == 2 * 96 - 161
    seen = np.stack(pd.read_parquet(files.learning_day(2)).observation[::10]).astype(float)
    controller = load_controller(files.champion, feeder)

    def decide(observation):
        return controller.decide(Measurement(observation, np.zeros(4))).copy()

    expected = feeder.from_unit(algorithm.predict(runs[0].parts.features.transform(seen)))
    np.testing.assert_allclose([decide(row) for row in seen], expected, atol=1e-5)
    elsewhere = np.where(np.arange(99) % 33 == 17, seen[0], seen[5])
    assert (decide(elsewhere)[0] == decide(seen[0])[0]) == bool(local)


def test_the_five_share_one_scaling_and_the_penalty_is_in_the_reward(pretrained_study, monkeypatch):
    setting = Setting.load(changed(pretrained_study, paper=PAPER))
    runs = {method: PaperRun(setting, method, pretrained_study.transitions) for method in names_in("paper")}
    features = runs["sac_5"].parts.features
    assert all(np.array_equal(run.parts.features.projection, features.projection) for run in runs.values())
    seen = np.stack(pd.read_parquet(pretrained_study.transitions).observation)
    assert features.transform(seen).std(axis=0).max() == pytest.approx(0.25, rel=0.02)

    replay, rewards = Replay(1, Encoding(setting.feeder, features, keep_next=True)), {}
    replay.size, replay.rewards[0] = 1, (-0.25, 0.5)
    for method, run in runs.items():
        monkeypatch.setattr(run.learner.algorithm, "update", lambda batch: {"rewards": batch.rewards[0].tolist()})
        rewards[method] = run.learner.update(sample(np.random.default_rng(0), [(replay, 1)]))["rewards"]
    penalised = {"sac_0.5": [-0.5], "sac_5": [-2.75], "ddpg_0.5": [-0.5], "ddpg_5": [-2.75]}
    assert rewards == penalised | {"alsac_paper": [-0.25, 0.5]}


def test_the_learning_days_are_scored_as_pandapower_solves_them(study):
    study = changed(study, paper=PAPER, compare={"paper": ["ddpg_5"]})
    study = replace(study, params=study.params.model_copy(update={"learners": []}))
    stage.train_paper(study, Recording(), "ddpg_5")
    evaluate_baselines(study, Recording())
    evaluate(study, Recording())
    learning, day = pd.read_csv(study.learning), pd.read_parquet(study.learner("ddpg_5").learning_day(2))
    assert learning.day.tolist() == [1, 2] and (learning.optimum_loss_mw < learning.loss_mw).all()
    assert (learning.loss_mw[1], learning.violation_pu[1]) == pytest.approx((-day.reward.mean(), day.cost.mean()), 1e-4)
    p_mw, q_mvar = Setting.load(study).demand.at(day.step[50])
    loss_mw, _ = replay_in_pandapower(pp.from_json(str(study.true)), p_mw, q_mvar, day.action[50].astype(float))
    assert loss_mw == pytest.approx(-day.reward[50], abs=1e-6)
    row = pd.read_csv(study.results).set_index("method").loc["ddpg_5"]
    assert row.learning_violation_pu == pytest.approx(learning.violation_pu.mean()) and row.intervention_share == 0


@pytest.mark.parametrize("name", [name for name in names_in("ablations") if len(METHODS[name].changes) == 1])
def test_an_ablation_changes_one_setting(name):
    base = Params(agent={"gamma": 0.99})
    ours, ablated = (pd.json_normalize(params.model_dump()).iloc[0] for params in (base, base.ablated(name)))
    assert [key for key in ours.index if ours[key] != ablated[key]] == list(METHODS[name].changes)


def test_scratch_makes_no_update_and_one_model_has_its_own_dataset(study):
    study = changed(study, pretrain={"updates": 20})
    for name in ("alsac_scratch", "alsac_one_model"):
        pretrain(study, Recording(), name)
    assert pd.read_csv(study.learner("alsac_scratch").pretrain_curves)["update"].tolist() == [0]
    datasets = [
        read_checkpoint(study.learner(name).promoted)[0].dataset_sha256
        for name in ("alsac", "alsac_scratch", "alsac_one_model")
    ]
    assert datasets[0] == datasets[1] != datasets[2]


def test_imitation_learns_the_opfs_set_points_whatever_the_rewards(study):
    table, answer = pq.read_table(study.transitions), [0.5, -0.5, 1.0, 0.2]
    field = table.schema.field("optimal_action")
    column = pa.array([answer] * len(table), field.type)
    pq.write_table(table.set_column(table.schema.get_field_index(field.name), field, column), study.transitions)
    study = changed(study, pretrain={"updates": 400}, safety={"enabled": False})
    pretrain(study, Recording(), "alsac_imitation")
    controller = load_controller(study.learner("alsac_imitation").promoted, Setting.load(study).feeder)
    seen = Measurement(np.array(table["observation"][40].as_py()), np.zeros(4))
    np.testing.assert_allclose(controller.decide(seen), answer, atol=0.05)


def write_method(study, code, name="integral"):
    study.own_method(name).parent.mkdir(exist_ok=True)
    study.own_method(name).write_text(code, encoding="utf-8")


def test_the_documented_method_runs_and_lowers_the_violation(study):
    write_method(study, EXAMPLE)
    own_method(study, Recording(), "integral")
    evaluate_baselines(study, Recording())
    ours, none = read_steps(study.learner("integral").test_steps)["integral"], read_steps(study.baselines)["none"]
    assert np.array_equal(ours.step, none.step) and ours.violation_pu.sum() < 0.5 * none.violation_pu.sum()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (None, "integral.py is missing"),
        ("def make_controller(:\n", "SyntaxError.*line 1"),
        ("x = 1\n", "no attribute 'make_controller'"),
        ("def make_controller(feeder, history, plant, seed):\n    1 / 0\n", "line 2: ZeroDivisionError"),
        ("def make_controller(f, h, plant, s):\n    plant.measure(h.days('test')[0, 5])\n", "not for training"),
        (EXAMPLE.replace("3.0 * error_pu", "np.nan"), "not 4 finite set points"),
    ],
)
def test_a_faulty_method_is_named_with_its_place(study, code, message):
    if code:
        write_method(study, code)
    with pytest.raises(InputError, match=message):
        own_method(study, Recording(), "integral")


def test_a_sweep_limits_a_method_to_its_feeders_and_follows_a_methods_code():
    def plan(code):
        methods = ["sac_5@case69", "alsac_imitation", "mine@case33bw"]
        return plan_jobs(small_params(paper=PAPER), ["case33bw", "case69"], methods, sources={"mine": code})

    assert [(job.evaluation.params.feeder, *job.methods) for job in plan(b"1")] == [
        ("case33bw", "alsac_imitation"),
        ("case33bw", "mine"),
        ("case69", "sac_5"),
        ("case69", "alsac_imitation"),
    ]
    same = [a.evaluation.key == b.evaluation.key for a, b in zip(plan(b"1"), plan(b"2"), strict=True)]
    assert same == [True, False, True, True]
