"""Each loss of the pipeline's learner against its equation in `docs/al-sac.md`, written in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from d3rlpy.dataset import TransitionMiniBatch
from d3rlpy.torch_utility import TorchMiniBatch

from voltvar.control.alsac import ALSACConfig
from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.controller.search import USUAL_LOG_PRICE, critic_values
from voltvar.training.position_network import PositionNetwork

FEATURES, DEVICES, SIGNALS, ROWS = 6, 3, 5, 32
SETTINGS = {
    "critic": "change",
    "signal_limits": [[0.95, 1.05]] * SIGNALS,
    "actor_hidden_units": [8, 7],
    "actor_start": 0,
    "initial_lambda": 0.7,
    "initial_alpha": 0.2,
    "reward_scale": 3.0,
    "cost_scale": 20.0,
    "cost_budget": 0.01,
}

rng = np.random.default_rng(0)
features, previous = rng.normal(0, 0.5, (ROWS, FEATURES)), rng.uniform(-1, 1, (ROWS, DEVICES))
signals, actions = rng.normal(1, 0.05, (ROWS, SIGNALS)), rng.uniform(-1, 1, (ROWS, DEVICES))
gain, least_cost, weight = rng.normal(size=ROWS), rng.uniform(0, 0.1, ROWS), rng.uniform(0, 2, ROWS)
changes = rng.normal(0, 0.02, (ROWS, SIGNALS))
OBSERVATIONS = np.column_stack([features, previous, signals]).astype(np.float32)
BATCH = TransitionMiniBatch(
    observations=OBSERVATIONS,
    actions=actions.astype(np.float32),
    rewards=np.column_stack([gain, least_cost, weight, changes]).astype(np.float32),
    next_observations=OBSERVATIONS,
    next_actions=actions.astype(np.float32),
    terminals=np.zeros((ROWS, 1), np.float32),
    intervals=np.ones((ROWS, 1), np.float32),
    transitions=[],
)
TENSORS = TorchMiniBatch.from_batch(BATCH, 0.0, False, "cpu")


def build(**changed):
    torch.manual_seed(0)
    alsac = ALSACConfig(**SETTINGS | changed).create()
    alsac.create_impl(OBSERVATIONS.shape[1:], DEVICES)
    for parameter in (*alsac.modules.actor.parameters(), *alsac.modules.critics.parameters()):
        parameter.data.normal_(0, 0.3)
    return alsac


def array(tensor):
    return tensor.detach().numpy().astype(float)


def predicted_gains(critics, chosen):
    """−b·m − exp(k + tanh(w·m)) |L m|², for each of the two critics."""
    state, move = np.hstack([features, previous]), chosen - previous
    first, second = np.hsplit(state @ array(critics.factors), 2)
    terms = np.column_stack([np.ones(ROWS), state, 0.3 * first * second])
    gains = []
    for linear, curvature in zip(*(np.hsplit(array(w), 2) for w in (critics.linear, critics.curvature)), strict=True):
        slope, log_scale = terms @ linear[:, :-1], terms @ linear[:, -1]
        root, skew = move @ curvature[:, :-1], move @ curvature[:, -1]
        gains.append(-(slope * move).sum(1) - 4 * np.exp(0.3 * log_scale + np.tanh(skew)) * (root**2).sum(1))
    return np.column_stack(gains)


def predicted_changes(critics, chosen):
    """S m / (V + S m / 2)."""
    gates = 0.1 * np.hstack([features, 2 * (chosen + previous)]) @ array(critics.gates)
    gates = np.column_stack([np.ones(ROWS), gates])
    slopes = 0.04 * SIGNALS**0.5 * np.einsum("rg,gds->rsd", gates, array(critics.slopes).reshape(-1, DEVICES, SIGNALS))
    linear = np.einsum("rsd,rd->rs", slopes, chosen - previous)
    return linear / (signals + linear / 2)


def huber(errors, width):
    return np.where(abs(errors) < width, errors**2 / (2 * width), abs(errors) - width / 2)


def test_the_critics_losses_count_each_error_by_the_length_of_its_move():
    alsac = build()
    critics, loss = alsac.modules.critics, alsac.impl.compute_critic_loss(TENSORS)
    length = np.linalg.norm(actions - previous, axis=1, keepdims=True) + 0.02
    gain_errors = (predicted_gains(critics, actions) - 3 * gain[:, None]) / length
    signal_errors = (predicted_changes(critics, actions) - changes) / (0.1 * length)
    assert loss.reward.item() == pytest.approx(huber(gain_errors, 0.003).mean(), rel=1e-4)
    assert loss.cost.item() == pytest.approx(huber(signal_errors, 0.003).mean(), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"augmented": False, "actor_views": [[0, 1], [2, 3], [1, 5]]}])
def test_the_actors_loss_and_the_violation(options):
    alsac = build(**options, max_price=1e6, update_critic_interval=2)
    alsac.set_grad_step(1)  # so the critics stand still
    critics, policy = alsac.modules.critics, alsac.modules.actor(TENSORS.observations)
    torch.manual_seed(1)
    noise = array(torch.randn_like(policy.mean))
    torch.manual_seed(1)
    metrics = alsac.update(BATCH)

    mean, log_std = array(policy.mean), array(policy.log_std)
    sampled = np.tanh(mean + np.exp(log_std) * noise)
    log_pi = (-(noise**2) / 2 - log_std - np.log(2 * np.pi) / 2 - np.log(1 - sampled**2)).sum(1)
    excursions = abs(signals + predicted_changes(critics, np.tanh(mean)) - 1) - 0.05
    if alsac.config.augmented:
        penalty = np.maximum(0, metrics["lambda"] + 30 * 20 * excursions) ** 2 / (2 * 30)
    else:
        penalty = metrics["lambda"] * np.maximum(0, 20 * excursions)
    objective = weight * (predicted_gains(critics, sampled).min(1) - penalty.sum(1)) - metrics["alpha"] * log_pi
    avoidable = np.maximum(np.maximum(excursions, 0).sum(1) - least_cost, 0)
    assert metrics["actor_loss"] == pytest.approx(-objective.mean(), rel=1e-4)
    assert metrics["entropy"] == pytest.approx(-log_pi.mean(), rel=1e-4)
    assert metrics["cost"] == pytest.approx((weight * avoidable).mean(), rel=1e-4)


def test_the_price_of_an_excursion_lies_between_zero_and_its_ceiling():
    excursions = torch.tensor([-1.0, -0.01, 0.5, 5.0], requires_grad=True)
    build().impl.compute_penalty(excursions).sum().backward()
    np.testing.assert_allclose(excursions.grad, [0, 0.7 - 30 * 0.01, 0.7 + 30 * 0.5, 30], rtol=1e-5)


@pytest.mark.parametrize(
    ("first", "violation", "expected"),
    [
        (0.7, 0.005, 0.7 * np.exp(-0.1 * 0.5)),
        (0.7, 0.1, 0.7 * np.exp(0.1)),  # ten budgets count as two
        (0.01, 0.0, 0.01),
        (15.0, 0.1, 15.0),  # ρ / 2
    ],
)
def test_lambda_steps_in_its_logarithm_and_within_its_bounds(first, violation, expected):
    alsac = build(initial_lambda=first, log_lambda_step=0.1)
    alsac.modules.multipliers.recent_cost.fill_(violation)
    assert alsac.impl._next_lambda(violation) == pytest.approx(expected)


def test_while_set_points_are_held_each_moment_pays_for_its_worst_signal():
    moments = np.array([1 / 6, 1 / 2, 5 / 6])
    drifts = np.random.default_rng(1).normal(0, 0.02, (ROWS, SIGNALS))
    unavoidable = np.arange(ROWS) % 4 == 0
    rewards = np.column_stack([gain, 0.01 * unavoidable, weight, changes, drifts]).astype(np.float32)
    alsac = build(held_moments=moments.tolist(), signal_limits=[[0.9, 1.1]] * SIGNALS, update_critic_interval=2)
    alsac.set_grad_step(1)
    critics, policy = alsac.modules.critics, alsac.modules.actor(TENSORS.observations)
    after_the_move = signals + predicted_changes(critics, np.tanh(array(policy.mean)))
    is_out = np.column_stack([(abs(after_the_move + m * drifts - 1) > 0.1).any(axis=1) for m in moments])
    assert 0 < is_out.mean() < 1

    metrics = alsac.update(replace(BATCH, rewards=rewards))
    assert metrics["cost"] == pytest.approx((weight * ~unavoidable * is_out.mean(axis=1)).mean(), rel=1e-4)


def test_the_price_of_a_held_moment_ramps_up_to_twice_its_share_of_lambda():
    excursions = torch.tensor([[-1.0, -0.1, 0.0], [0.05, 0.1, 5.0]], requires_grad=True)
    build(held_moments=[0.2, 0.5, 0.8]).impl.compute_penalty(excursions).sum().backward()
    np.testing.assert_allclose(excursions.grad, 0.7 / 3 * np.array([[0, 0, 1], [1.5, 2, 2]]), atol=1e-6)


def test_an_action_beyond_its_range_is_judged_at_the_range():
    ranges = np.zeros((ROWS, 2 * DEVICES))  # every device is asleep
    alsac = build(action_ranges=True, update_critic_interval=2)
    alsac.set_grad_step(1)
    excursions = abs(signals + predicted_changes(alsac.modules.critics, np.zeros((ROWS, DEVICES))) - 1) - 0.05
    avoidable = np.maximum(np.maximum(excursions, 0).sum(1) - least_cost, 0)
    metrics = alsac.update(replace(BATCH, rewards=np.hstack([BATCH.rewards, ranges]).astype(np.float32)))
    assert metrics["cost"] == pytest.approx((weight * avoidable).mean(), rel=1e-4)


def test_imitation_regresses_on_the_examples_whatever_the_discount():
    alsac = build(gamma=0.99)
    mean = array(alsac.modules.actor(TENSORS.observations).mean)
    errors = [alsac._imitate(BATCH, BATCH)["actor_loss"] for _ in range(3)]
    assert errors[0] == pytest.approx(((np.tanh(mean) - actions) ** 2).mean(), rel=1e-4)
    assert errors[0] > errors[1] > errors[2]
    assert alsac.grad_step == 3


def test_the_position_network_that_is_fitted_is_the_one_that_the_search_uses():
    network = PositionNetwork.new(FEATURES, np.random.default_rng(0))
    network.last.data.fill_(0.5)
    log_price = torch.full((ROWS, 1), np.log(3.0) - USUAL_LOG_PRICE)
    fitted = network(torch.tensor(features, dtype=torch.float32), log_price)
    np.testing.assert_allclose(array(fitted), critic_values(features, 3.0, network.arrays()), atol=1e-4)


def test_until_its_first_turn_the_optimiser_is_adam():
    torch.manual_seed(0)
    ours = [torch.randn(2, 3, 4, requires_grad=True), torch.randn(1, 4, requires_grad=True)]
    theirs = [each.detach().clone().requires_grad_() for each in ours]
    optimisers = RotatedAdam(ours, 0.01), torch.optim.Adam(theirs, 0.01, (0.9, 0.99), 1e-10)
    for _ in range(20):
        for one, other in zip(ours, theirs, strict=True):
            one.grad = other.grad = torch.randn_like(one)
        for each in optimisers:
            each.step()
    torch.testing.assert_close(ours, theirs)
