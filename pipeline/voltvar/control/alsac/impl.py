"""One AL-SAC update: critics, multipliers, actor, targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from d3rlpy.algos.qlearning.base import QLearningAlgoImplBase
from d3rlpy.optimizers import OptimizerWrapper
from d3rlpy.torch_utility import Modules, TorchMiniBatch
from d3rlpy.types import Shape, TorchObservation
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.alsac.networks import Actor, Multipliers
from voltvar.control.alsac.settings import ALSACSettings
from voltvar.errors import InputError, TrainingError

_SPREAD_WEIGHT = 1e-3  # in imitation, so that fitting the spread takes little from fitting the mean


@dataclass(frozen=True)
class ALSACModules(Modules):
    actor: Actor
    critics: nn.Module
    target_critics: nn.Module
    multipliers: Multipliers
    actor_optim: OptimizerWrapper
    critic_optim: OptimizerWrapper


def pessimistic(values: Tensor) -> tuple[Tensor, Tensor]:
    """The smaller of the two reward values, and the larger of the two cost values."""
    reward, other_reward, cost, other_cost = values
    return torch.minimum(reward, other_reward), torch.maximum(cost, other_cost)


def augmented_penalty(excess: Tensor, multiplier: float, step: float) -> Tensor:
    """(max(0, λ + δg)² − λ²) / 2δ, in a form that loses no digits when δ is small."""
    excess = excess.clamp(min=-multiplier / step)
    return excess * (multiplier + 0.5 * step * excess)


class ALSACImpl(QLearningAlgoImplBase):
    _modules: ALSACModules

    def __init__(
        self, observation_shape: Shape, action_size: int, modules: ALSACModules, config: ALSACSettings, device: str
    ) -> None:
        super().__init__(observation_shape, action_size, modules, device)
        self._config = config
        self._scales = torch.tensor([config.reward_scale, config.cost_scale], device=device)
        noise = config.actor_input_noise
        self._input_noise = None if noise is None else torch.tensor(noise, device=device)
        self._actor_parameters = list(modules.actor.parameters())
        self._critic_parameters: list[Tensor] = list(modules.critics.parameters())
        self._target_parameters: list[Tensor] = list(modules.target_critics.parameters())

    @property
    def modules(self) -> ALSACModules:
        return self._modules

    @property
    def _target_entropy(self) -> float:
        return -self._action_size if self._config.target_entropy is None else self._config.target_entropy

    @property
    def _reward_columns(self) -> int:
        return 2

    def _check(self, batch: TorchMiniBatch) -> None:
        if batch.rewards.shape[1:] != (self._reward_columns,):
            raise InputError(
                f"AL-SAC needs rewards with {self._reward_columns} columns (two columns, reward and cost, "
                f"unless its critic is 'change'), not of shape {tuple(batch.rewards.shape)}. "
                "Build the episodes with numpy.column_stack."
            )

    def update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        """No module here has a training mode, which d3rlpy would set in each of them."""
        return self.inner_update(batch, grad_step)

    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        self._check(batch)
        metrics = self._update_critics(batch)
        if grad_step % self._config.update_actor_interval == 0:
            metrics |= self._update_multipliers_and_actor(flat(batch.observations))
            self._update_targets()
        return metrics

    def imitate(self, batch: TorchMiniBatch, examples: TorchMiniBatch) -> dict[str, float]:
        """The critics learn as ever, but the actor regresses on the examples' actions, at the target entropy."""
        metrics = self._update_critics(batch)
        mean, log_std = self._modules.actor(self._as_seen(flat(examples.observations)))
        wanted = self._target_entropy / self._action_size - 0.5 * math.log(2 * math.pi * math.e)
        error = functional.mse_loss(mean.tanh(), examples.actions)
        loss = error + _SPREAD_WEIGHT * (log_std - wanted).square().mean()
        descend(loss, self._actor_parameters, self._modules.actor_optim, "actor")
        self._update_targets()
        return metrics | {"actor_loss": error.item()}

    def _update_targets(self) -> None:
        if self._config.gamma > 0:
            with torch.no_grad():
                torch._foreach_lerp_(self._target_parameters, self._critic_parameters, self._config.tau)

    def _as_seen(self, observations: Tensor) -> Tensor:
        if self._input_noise is None or not self._config.actor_noise_share:
            return observations
        seen = observations[:, : len(self._input_noise)]
        return torch.addcmul(seen, self._input_noise, torch.randn_like(seen), value=self._config.actor_noise_share)

    @torch.no_grad()
    def compute_targets(self, batch: TorchMiniBatch) -> Tensor:
        """What the reward and the cost critics should say, of shape (2, batch)."""
        targets = (batch.rewards * self._scales).T
        if self._config.gamma == 0:
            return targets
        following = flat(batch.next_observations)
        actions, log_probability = self._modules.actor.sample(following)
        reward, cost = pessimistic(self._modules.target_critics(following, actions))
        reward = reward - float(self._modules.multipliers.entropy) * log_probability
        discount = self._config.gamma**batch.intervals * (1 - batch.terminals)
        return targets + discount.T * torch.stack([reward, cost])

    def _update_critics(self, batch: TorchMiniBatch) -> dict[str, float]:
        values = self._modules.critics(flat(batch.observations), batch.actions, fitting=True).view(2, 2, -1)
        targets = self.compute_targets(batch)[:, None].expand_as(values)
        if self._config.huber_delta is None:
            errors = functional.mse_loss(values, targets, reduction="none")
        else:
            errors = functional.smooth_l1_loss(values, targets, reduction="none", beta=self._config.huber_delta)
        losses = errors.mean(dim=(1, 2))
        metrics = dict(zip(("reward_critic_loss", "cost_critic_loss"), losses.tolist(), strict=True))
        descend(losses.sum(), self._critic_parameters, self._modules.critic_optim, "critics")
        return metrics

    def _update_multipliers_and_actor(self, observations: Tensor) -> dict[str, float]:
        config = self._config
        actions, log_probability = self._modules.actor.sample(self._as_seen(observations))
        reward, cost = pessimistic(self._modules.critics(observations, actions))
        excess, entropy = cost.mean() - config.cost_budget * config.cost_scale, -log_probability.mean()
        multiplier, alpha = self._step_multipliers(excess.item(), entropy.item())
        penalty = augmented_penalty(excess, multiplier, config.lambda_step) if config.augmented else multiplier * excess
        loss = penalty - reward.mean() - alpha * entropy
        descend(loss, self._actor_parameters, self._modules.actor_optim, "actor")
        return {
            "actor_loss": loss.item(),
            "lambda": multiplier,
            "alpha": alpha,
            "entropy": entropy.item(),
            "cost_excess": excess.item() / config.cost_scale,
        }

    def _step_multipliers(self, excess: float, entropy: float) -> tuple[float, float]:
        config, multipliers = self._config, self._modules.multipliers
        if not math.isfinite(excess + entropy):
            raise TrainingError("The actor's cost or entropy is not finite.")
        alpha, change = float(multipliers.entropy), config.alpha_step * (self._target_entropy - entropy)
        alpha = alpha * math.exp(min(change, 1.0)) if config.log_alpha else max(0.0, alpha + change)
        multiplier = self._next_lambda(excess)
        multipliers.cost.fill_(multiplier)
        multipliers.entropy.fill_(alpha)
        return multiplier, alpha

    def _next_lambda(self, cost: float) -> float:
        return max(0.0, float(self._modules.multipliers.cost) + self._config.lambda_step * cost)

    def inner_predict_best_action(self, x: TorchObservation) -> Tensor:
        return self._modules.actor(flat(x))[0].tanh()

    def inner_sample_action(self, x: TorchObservation) -> Tensor:
        return self._modules.actor.sample(flat(x))[0]

    def inner_predict_value(self, x: TorchObservation, action: Tensor) -> Tensor:
        return self._modules.critics(flat(x), action)[:2].mean(0) / self._config.reward_scale


def flat(observations: TorchObservation) -> Tensor:
    if not isinstance(observations, Tensor):
        raise InputError("AL-SAC takes one vector an observation, not a tuple of them.")
    return observations


def require_finite(loss: float, name: str) -> None:
    if not math.isfinite(loss):
        raise TrainingError(f"The loss of the {name} is not finite.")


def descend(loss: Tensor, parameters: Sequence[Tensor], optimiser: OptimizerWrapper, name: str) -> None:
    """One step on `parameters` alone: the actor's loss costs no gradients for the critics' weights."""
    require_finite(loss.item(), name)
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
        parameter.grad = gradient.contiguous()
    optimiser.step()
