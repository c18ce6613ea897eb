"""The gradients that are written by hand, against torch's autograd on the equations of `ALSACConfig`."""

import numpy as np
import pytest
import torch
from d3rlpy.dataset import TransitionMiniBatch
from torch.nn import functional

from voltvar.control.alsac import ALSACConfig, change_critics, gradients, optimiser
from voltvar.control.alsac.optimiser import RotatedAdam

FEATURES, SIZE, SIGNALS, ROWS = 6, 3, 5, 32


def rewards(critics, observations, actions):
    state, move = observations[:, :-SIGNALS], actions - observations[:, FEATURES:-SIGNALS]
    first, second = (state @ critics.factors).chunk(2, 1)
    terms = functional.pad(torch.cat([state, 0.3 * first * second], 1), (1, 0), value=1.0)
    slope, log_scale = (terms @ critics.linear).view(ROWS, 2, -1).split([SIZE, 1], 2)
    roots, skew = (move @ critics.curvature).view(ROWS, 2, -1).split([SIZE, 1], 2)
    return -(4 * roots**2 * (skew.tanh() + 0.3 * log_scale.clamp(-10, 10)).exp() + slope * move[:, None]).sum(2)


def changes(critics, observations, actions):
    features, previous, signals = observations.split([FEATURES, SIZE, SIGNALS], 1)
    gates = 0.1 * torch.cat([features, 2 * (actions.detach() + previous)], 1) @ critics.gates
    gated = functional.pad(gates, (1, 0), value=1.0)[:, :, None] * (actions - previous)[:, None]
    linear = 0.04 * SIGNALS**0.5 * gated.flatten(1) @ critics.slopes
    return linear / (signals + linear.detach() / 2).clamp(min=0.5)


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"activation": "silu", "shortcut": True},
        {"activation": "relu", "augmented": False, "actor_views": [[0, 1], [2, 3], [1, 5]]},
    ],
)
def test_an_update_follows_the_gradients_of_its_losses(monkeypatch, options, as_on_a_gpu):
    for module in (gradients, change_critics, optimiser) if as_on_a_gpu else ():
        monkeypatch.setattr(module, "view", torch.detach)
    torch.manual_seed(0)
    settings = {"actor_hidden_units": [8, 7], "initial_lambda": 0.7, "initial_alpha": 0.2, "cost_scale": 20.0}
    config = ALSACConfig(critic="change", signal_limits=[[0.95, 1.05]] * SIGNALS, actor_start=0, **settings, **options)
    alsac = config.create()
    alsac.create_impl((FEATURES + SIZE + SIGNALS,), SIZE)
    actor, critics, found = alsac.modules.actor, alsac.modules.critics, []
    for parameter in (*actor.parameters(), *critics.parameters()):
        parameter.data.normal_(0, 0.5)
    observations = torch.cat([torch.randn(ROWS, FEATURES + SIZE) / 2, 1 + torch.randn(ROWS, SIGNALS) / 20], 1)
    actions, targets = torch.randn(ROWS, SIZE).tanh(), torch.rand(ROWS, 3 + SIGNALS)
    seen, chosen, ones = observations.numpy(), actions.numpy(), np.ones((ROWS, 1), np.float32)
    batch = TransitionMiniBatch(seen, chosen, targets.numpy(), seen, chosen, 0 * ones, ones, [])
    with monkeypatch.context() as patch:
        patch.setattr(RotatedAdam, "descend", lambda _, given: found.extend(given))
        torch.manual_seed(1)
        metrics = alsac.update(batch)

    weight = 1 / ((actions - observations[:, FEATURES:-SIGNALS]).norm(dim=1, keepdim=True) + 0.02)
    errors = [rewards(critics, observations, actions) - targets[:, :1]]
    errors.append((changes(critics, observations, actions) - targets[:, 3:]) / 0.1)
    of_critics = sum(functional.smooth_l1_loss(each * weight, 0 * each.detach(), beta=0.003) for each in errors)
    torch.manual_seed(1)
    mean, log_std = actor(observations)
    sampled, log_probability = actor.squashed(mean.contiguous(), log_std)
    excursions = (observations[:, -SIGNALS:] + changes(critics, observations, mean.tanh()) - 1).abs() - 0.05
    price = (metrics["lambda"] + 30 * 20 * excursions).clamp(0, 30) if config.augmented else excursions > 0
    price = price.detach() * (1 if config.augmented else metrics["lambda"])
    paid = 20 * (price * excursions).sum(1) - rewards(critics, observations, sampled).amin(1)
    of_actor = (targets[:, 2] * paid).mean() + metrics["alpha"] * log_probability.mean()
    wanted = torch.autograd.grad(of_critics, [*critics.parameters()])
    wanted += torch.autograd.grad(of_actor, [*actor.parameters()])
    assert metrics["actor_loss"] == pytest.approx(of_actor.item(), rel=1e-4)
    assert metrics["reward_critic_loss"] + metrics["cost_critic_loss"] == pytest.approx(of_critics.item(), rel=1e-4)
    for ours, theirs in zip(found, wanted, strict=True):
        torch.testing.assert_close(torch.as_tensor(ours), theirs, rtol=1e-3, atol=1e-4 * theirs.abs().max().item())
    assert all(np.isfinite([*alsac.update(batch).values()]).all() for _ in range(31))  # past the optimiser's first turn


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
