"""AL-SAC on tiny tasks whose answers are known."""

import pickle

import d3rlpy
import numpy as np
import pytest
import torch
from d3rlpy.dataset import Episode, InfiniteBuffer, ReplayBuffer, TransitionMiniBatch
from d3rlpy.logging import FileAdapterFactory
from d3rlpy.torch_utility import TorchMiniBatch

from voltvar.control.alsac import ALSAC, ALSACConfig
from voltvar.control.alsac.paper_form import augmented_penalty
from voltvar.errors import InputError, TrainingError

TINY = {
    "actor_hidden_units": [16],
    "critic_hidden_units": [32, 32],
    "activation": "silu",
    "batch_size": 128,
    "gamma": 0.0,
    "actor_learning_rate": 4e-3,
    "critic_learning_rate": 1e-2,
    "lambda_step": 0.05,
    "initial_alpha": 0.01,
    "log_alpha": True,
    "alpha_step": 0.005,
    "target_entropy": -2.0,
}
ORIGIN = np.zeros((1, 1), np.float32)


def build(**changes):
    d3rlpy.seed(0)
    algorithm = ALSACConfig(**TINY | changes).create()
    algorithm.create_impl((1,), 1)
    return algorithm


def batch_of(task, rng, size=128):
    action = rng.uniform(-1, 1, (size, 1))
    state, reward, cost, following, terminal = task(rng, action)
    columns = state, action, np.hstack([reward, cost]), following, action, terminal, np.ones((size, 1))
    return TransitionMiniBatch(*(column.astype(np.float32) for column in columns), [])


def train(algorithm, task, updates):
    rng = np.random.default_rng(0)
    history = [algorithm.update(batch_of(task, rng)) for _ in range(updates)]
    return {name: np.mean([metrics[name] for metrics in history[-300:]]) for name in history[-1]}


def bandit(rng, action):
    """Reward −(a − 0.6)² and cost a + 1. With a budget b below 1.6, a* = b − 1 and λ* = 2 (0.6 − a*)."""
    return 0 * action, -((action - 0.6) ** 2), action + 1, 0 * action, 1 + 0 * action


def two_steps(rng, action):
    """The first action earns −(a + 0.5)², and the second step pays 2a: a* = γ − 0.5."""
    second, first_action = rng.integers(2, size=action.shape), rng.uniform(-1, 1, action.shape)
    reward = np.where(second, 2 * first_action, -((action + 0.5) ** 2))
    return second * (2 + first_action), reward, 0 * action, 2 + action, second


@pytest.mark.parametrize(
    "changes", [{}, {"augmented": False, "bfloat16": True}, {"critic": "convex", "convex_units": 4}]
)
def test_a_binding_constraint_ends_at_the_constrained_optimum(changes):
    algorithm = build(cost_budget=1.1, **changes)
    end = train(algorithm, bandit, 800)
    assert algorithm.predict(ORIGIN).item() == pytest.approx(0.1, abs=0.05)
    assert end["lambda"] == pytest.approx(1.0, abs=0.15)
    assert end["entropy"] == pytest.approx(-2.0, abs=0.3)


def test_a_slack_constraint_takes_lambda_to_zero():
    algorithm = build(cost_budget=1.9, initial_lambda=2.0)
    assert train(algorithm, bandit, 700)["lambda"] == 0
    assert algorithm.predict(ORIGIN).item() == pytest.approx(0.6, abs=0.06)


@pytest.mark.parametrize(("gamma", "bfloat16"), [(0.0, False), (0.9, False), (0.9, True)])
def test_gamma_trades_now_against_later(gamma, bfloat16):
    algorithm = build(gamma=gamma, tau=0.05, cost_budget=1.0, bfloat16=bfloat16)
    train(algorithm, two_steps, 500)
    assert algorithm.predict(ORIGIN).item() == pytest.approx(gamma - 0.5, abs=0.1)


def test_targets_are_pessimistic_with_entropy_in_the_reward_alone():
    algorithm = build(gamma=0.5, initial_alpha=0.3, reward_scale=2.0, cost_scale=10.0)
    body = algorithm.modules.target_critics.body
    body.weights[-1].data.zero_()
    body.biases[-1].data = torch.tensor([7.0, 3.0, 1.0, 5.0]).view(4, 1, 1)
    batch = TorchMiniBatch.from_batch(batch_of(two_steps, np.random.default_rng(0)), 0.5, False, "cpu")
    torch.manual_seed(1)
    targets = algorithm.impl.compute_targets(batch)
    torch.manual_seed(1)
    log_probability = algorithm.modules.actor(batch.next_observations).sample().log_probability
    discount = 0.5 * (1 - batch.terminals[:, 0])
    torch.testing.assert_close(targets.reward, 2 * batch.rewards[:, 0] + discount * (3 - 0.3 * log_probability))
    torch.testing.assert_close(targets.cost, 10 * batch.rewards[:, 1] + discount * 5)


def test_log_probability_matches_torchs_distribution():
    actor, states = build().modules.actor, torch.randn(200, 1)
    actions, log_probability = actor(states).sample()
    mean, log_std = actor(states)
    normal = torch.distributions.Normal(mean, log_std.exp())
    squashed = torch.distributions.TransformedDistribution(normal, torch.distributions.TanhTransform())
    torch.testing.assert_close(log_probability, squashed.log_prob(actions)[:, 0], atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("excess", [-10.0, -0.5, 0.0, 2.0])
def test_the_augmented_term(excess):
    expected = (max(0, 0.7 + 0.2 * excess) ** 2 - 0.7**2) / (2 * 0.2)
    assert augmented_penalty(torch.tensor(excess), 0.7, 0.2).item() == pytest.approx(expected, abs=1e-6)


def test_multipliers_step_towards_their_constraints():
    algorithm = build(log_alpha=False, initial_alpha=0.0, target_entropy=5.0, cost_budget=-3.0, initial_lambda=0.5)
    metrics = algorithm.update(batch_of(bandit, np.random.default_rng(0)))
    assert metrics["cost_excess"] > 0
    assert metrics["lambda"] == pytest.approx(0.5 + 0.05 * metrics["cost_excess"])
    assert metrics["alpha"] == pytest.approx(0.005 * (5 - metrics["entropy"]))


def test_actor_multipliers_and_targets_are_delayed():
    algorithm, rng = build(gamma=0.9, tau=0.25, update_actor_interval=3, cost_budget=-1.0), np.random.default_rng(0)
    changed = []
    for _ in range(4):
        before = algorithm._state()[1]
        algorithm.update(batch_of(two_steps, rng))
        after = algorithm._state()[1]
        changed.append(
            {key.split(".")[0] for key in before if "optim" not in key and (before[key] != after[key]).any()}
        )
    assert changed[1] == changed[2] == {"critics"}
    assert changed[0] == changed[3] == {"critics", "actor", "multipliers", "target_critics"}
    name = "critics.body.weight_0"
    np.testing.assert_allclose(after[f"target_{name}"], 0.75 * before[f"target_{name}"] + 0.25 * after[name], atol=1e-6)


def buffer_with(reward_columns):
    rng = np.random.default_rng(0)
    columns = (rng.uniform(-1, 1, (50, width)).astype(np.float32) for width in (3, 2, reward_columns))
    return ReplayBuffer(InfiniteBuffer(), episodes=[Episode(*columns, terminated=True)])


def test_fit_save_and_load_as_any_d3rlpy_algorithm(tmp_path):
    scalers = {
        "observation_scaler": d3rlpy.preprocessing.StandardObservationScaler(),
        "action_scaler": d3rlpy.preprocessing.MinMaxActionScaler(),
    }
    algorithm = ALSACConfig(**TINY | scalers | {"gamma": 0.9, "actor_views": [[0, 1], [1, 2]]}).create()
    epochs = algorithm.fit(
        buffer_with(2), 20, 10, logger_adapter=FileAdapterFactory(str(tmp_path)), show_progress=False
    )
    assert {"lambda", "alpha", "reward_critic_loss", "cost_critic_loss"} <= set(epochs[-1][1])
    states = np.ones((5, 3), np.float32)
    actions = algorithm.predict(states)
    assert algorithm.sample_action(states).std(axis=0).min() > 0
    algorithm.save(str(tmp_path / "model.d3"))
    algorithm.save_checkpoint(tmp_path / "model.safetensors")
    for loaded in (
        d3rlpy.load_learnable(str(tmp_path / "model.d3")),
        ALSAC.load_checkpoint(tmp_path / "model.safetensors"),
    ):
        np.testing.assert_array_equal(loaded.predict(states), actions)
        np.testing.assert_array_equal(loaded.predict_value(states, actions), algorithm.predict_value(states, actions))
        assert loaded.modules.multipliers.entropy == algorithm.modules.multipliers.entropy != 0.01


def test_a_loaded_checkpoint_trains_on_identically(tmp_path):
    algorithm = build(gamma=0.9, update_actor_interval=2)
    rng = np.random.default_rng(0)
    for _ in range(5):
        algorithm.update(batch_of(two_steps, rng))
    algorithm.save_checkpoint(tmp_path / "model")
    batches, ends = [batch_of(two_steps, rng) for _ in range(4)], []
    for candidate in (algorithm, ALSAC.load_checkpoint(tmp_path / "model")):
        torch.manual_seed(3)
        ends.append([candidate.update(batch) for batch in batches])
    assert ends[0] == ends[1]


def test_a_pickle_is_never_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "model").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(InputError, match="no voltvar checkpoint"):
        ALSAC.load_checkpoint(tmp_path / "model")
    assert not (tmp_path / "ran").exists()


def test_nan_stops_before_any_weight_changes():
    algorithm, batch = build(), batch_of(bandit, np.random.default_rng(0))
    batch.rewards[3, 1] = np.nan
    with pytest.raises(TrainingError):
        algorithm.update(batch)
    assert all(np.isfinite(array).all() for array in algorithm._state()[1].values())


def test_misuse_is_explained():
    algorithm, buffer = ALSACConfig(**TINY).create(), buffer_with(1)
    algorithm.build_with_dataset(buffer)
    with pytest.raises(InputError, match="two columns"):
        algorithm.update(buffer.sample_transition_batch(8))
    with pytest.raises(InputError, match="cannot carry a cost"):
        algorithm.fit_online(None)
    with pytest.raises(InputError, match=r"gamma.*reward_scaler"):
        ALSACConfig(gamma=2, reward_scaler=d3rlpy.preprocessing.StandardRewardScaler())
