"""AL-SAC whose critics predict what a move changes, with a constraint for each state and signal."""

import math

import torch
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import TorchObservation
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.alsac.impl import ALSACImpl, descend, flat

_SMALL_MOVE, _SMALL_ERROR = 0.02, 0.003
_LEAST_LAMBDA = 0.01  # steps in log λ could not leave 0
_MEMORY = 0.02  # of the running mean of the violation, most of which comes in a few batches


class ChangeCritics(nn.Module):
    """Two reward critics, and a cost critic for each signal. All give a change from the previous action.

    For a move m, a reward is −g(s)·m − exp(k(s) + w·m) |L m|², as a network's loss is about a quadratic over V².
    g and k are linear in the features and in `units` products of two such terms. A signal's square is about linear
    in the move, with slopes that a few gates adapt to the state.
    """

    _GATES = 4
    limits: Tensor

    def __init__(self, n_features: int, size: int, units: int, limits: list[list[float]], reach: float) -> None:
        super().__init__()
        self._widths, self._reach = [n_features, size, len(limits)], 0.4 * reach * len(limits) ** 0.5
        self.factors = nn.Parameter(0.1 * torch.randn(n_features + size, 2 * units))
        self.linear = nn.Parameter(torch.zeros(1 + n_features + size + units, 2 * (1 + size)))
        self.curvature = nn.Parameter(functional.pad(0.5 * torch.eye(size), (0, 1)).repeat(1, 2))  # L, and w
        self.gates = nn.Parameter(0.1 * torch.randn(n_features + size, self._GATES))
        self.slopes = nn.Parameter(torch.zeros((1 + self._GATES) * size, len(limits)))
        low, high = torch.tensor(limits).T
        self.register_buffer("limits", torch.stack([(low + high) / 2, (high - low) / 2]), persistent=False)

    def parts(self, observations: Tensor) -> list[Tensor]:
        """The features, the previous action, and the signals under it."""
        return list(observations.split(self._widths, dim=1))

    def rewards(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Of shape (batch, 2)."""
        features, previous, _ = self.parts(observations)
        features, move = torch.cat([features, previous], dim=1), actions - previous
        first, second = (features @ self.factors).chunk(2, dim=1)
        terms = functional.pad(torch.cat([features, 0.3 * first * second], dim=1), (1, 0), value=1.0)
        shape, sizes = (len(move), 2, -1), [move.shape[1], 1]
        slope, log_scale = (terms @ self.linear).view(shape).split(sizes, dim=2)
        roots, skew = (move @ self.curvature).view(shape).split(sizes, dim=2)
        curved = roots.square() * (skew.tanh() + 0.3 * log_scale.clamp(-10, 10)).exp()
        return -torch.addcmul(4 * curved, slope, move[:, None]).sum(2)

    def signal_changes(self, observations: Tensor, actions: Tensor) -> Tensor:
        features, previous, signals = self.parts(observations)
        inputs = torch.cat([features, 2 * (actions + previous).detach()], dim=1)
        gates = functional.pad(0.1 * inputs @ self.gates, (1, 0), value=1.0)
        gated = (gates[:, :, None] * (actions - previous)[:, None]).flatten(1)
        linear = (self._reach * gated) @ self.slopes
        return linear / torch.add(signals, linear.detach(), alpha=0.5).clamp_(min=0.5)

    def signal_slopes(self, observations: Tensor, actions: Tensor) -> Tensor:
        """Of shape (batch, signals, actions)."""
        here, nudges = self.signal_changes(observations, actions), _SMALL_MOVE * torch.eye(actions.shape[1]).to(actions)
        return (
            torch.stack([self.signal_changes(observations, actions + each) - here for each in nudges], 2) / _SMALL_MOVE
        )

    def excursions(self, observations: Tensor, actions: Tensor) -> Tensor:
        """How far each signal would lie outside its limits, which is negative inside them."""
        signals = self.parts(observations)[2] - self.limits[0]
        return (signals + self.signal_changes(observations, actions)).abs() - self.limits[1]


class ChangeImpl(ALSACImpl):
    """No action changes a later state, so what follows a step is the same for all and γ drops out."""

    @property
    def _critics(self) -> ChangeCritics:
        assert isinstance(self._modules.critics, ChangeCritics)
        return self._modules.critics

    @property
    def _reward_columns(self) -> int:
        return 3 + self._critics.limits.shape[1]

    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        self._check(batch)
        config, started = self._config, grad_step >= self._config.actor_start
        metrics = self._update_critics(batch) if not started or grad_step % config.update_critic_interval == 0 else {}
        return metrics | (self._update_actor(flat(batch.observations), *batch.rewards.T[1:3]) if started else {})

    def _update_critics(self, batch: TorchMiniBatch) -> dict[str, float]:
        """Each error counts by the length of its move, so that small moves teach the slopes as much as large ones."""
        config, critics, observations = self._config, self._critics, flat(batch.observations)
        weight = 1 / ((batch.actions - critics.parts(observations)[1]).norm(dim=1, keepdim=True) + _SMALL_MOVE)
        errors = (
            (critics.rewards(observations, batch.actions) - config.reward_scale * batch.rewards[:, :1]) * weight,
            (critics.signal_changes(observations, batch.actions) - batch.rewards[:, 3:])
            * (weight / config.signal_reach),
        )
        losses = [functional.smooth_l1_loss(each, torch.zeros_like(each), beta=_SMALL_ERROR) for each in errors]
        descend(losses[0] + losses[1], self._critic_parameters, self._modules.critic_optim, "critics")
        return {"reward_critic_loss": losses[0].item(), "cost_critic_loss": losses[1].item()}

    def _update_actor(self, observations: Tensor, least_cost: Tensor, weight: Tensor) -> dict[str, float]:
        config, actor = self._config, self._modules.actor
        mean, log_std = actor(self._as_seen(observations))
        actions, log_probability = actor.squashed(mean, log_std)
        reward, entropy = self._critics.rewards(observations, actions).amin(1), -log_probability.mean()
        excursions = self._critics.excursions(observations, mean.tanh())
        with torch.no_grad():
            violation = (weight * (excursions.relu().sum(1) - least_cost).relu()).mean().item()
            multiplier, alpha = self._step_multipliers(violation, entropy.item())
            # The slope of max(0, λ + ρg)² / 2ρ, or of λ max(0, g).
            if config.augmented:
                price = (multiplier + config.penalty_weight * config.cost_scale * excursions).clamp_(
                    0, config.max_price
                )
            else:
                price = multiplier * (excursions > 0)
        loss = (weight * (config.cost_scale * (price * excursions).sum(1) - reward)).mean() - alpha * entropy
        descend(loss, self._actor_parameters, self._modules.actor_optim, "actor")
        metrics = {"actor_loss": loss.item(), "lambda": multiplier, "alpha": alpha, "entropy": entropy.item()}
        return metrics | {"cost": violation, "cost_budget": config.cost_budget}

    def _next_lambda(self, cost: float) -> float:
        config, multipliers = self._config, self._modules.multipliers
        recent = (1 - _MEMORY) * float(multipliers.recent_cost) + _MEMORY * min(cost, 20 * config.cost_budget + 1e-9)
        multipliers.recent_cost.fill_(recent)
        change = config.log_lambda_step * min(recent / max(config.cost_budget, 1e-12) - 1, 1)
        stepped = float(multipliers.cost) * math.exp(change)
        # The augmented term starts λ / ρ inside a limit. Half a unit is as much margin as a budget may buy.
        most = min(config.max_price, 0.5 * config.penalty_weight) if config.augmented else config.max_price
        return min(max(stepped, _LEAST_LAMBDA), most) if config.log_lambda_step else stepped

    def inner_predict_value(self, x: TorchObservation, action: Tensor) -> Tensor:
        return self._critics.rewards(flat(x), action).mean(1) / self._config.reward_scale
