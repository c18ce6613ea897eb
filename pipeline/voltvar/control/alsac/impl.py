"""What the two forms of AL-SAC's update share. They are in `change` and `paper_form`."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from d3rlpy.algos.qlearning.base import QLearningAlgoImplBase
from d3rlpy.optimizers import OptimizerWrapper
from d3rlpy.torch_utility import Modules, TorchMiniBatch
from d3rlpy.types import Shape, TorchObservation
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.alsac.networks import Actor, Multipliers
from voltvar.control.alsac.optimiser import descend
from voltvar.control.alsac.settings import ALSACSettings
from voltvar.errors import InputError, TrainingError

_SPREAD_WEIGHT = 1e-3  # in imitation, so that fitting the spread takes little from fitting the mean
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)  # at a standard deviation of 1


@dataclass(frozen=True)
class ALSACModules(Modules):
    actor: Actor
    critics: nn.Module
    target_critics: nn.Module  # empty for the critics of change
    multipliers: Multipliers
    actor_optim: OptimizerWrapper
    critic_optim: OptimizerWrapper


class CriticLoss(NamedTuple):
    reward: Tensor
    cost: Tensor


class ImitationLoss(NamedTuple):
    action: Tensor
    spread: Tensor


class ALSACImpl(QLearningAlgoImplBase):
    """d3rlpy's `update` turns a batch into tensors and calls `inner_update`, which each form defines."""

    _modules: ALSACModules

    def __init__(
        self, observation_shape: Shape, action_size: int, modules: ALSACModules, config: ALSACSettings, device: str
    ) -> None:
        super().__init__(observation_shape, action_size, modules, device)
        self._config = config
        noise = config.actor_input_noise
        self._input_noise = None if noise is None else torch.tensor(noise, device=device)

    @property
    def modules(self) -> ALSACModules:
        return self._modules

    @property
    @abstractmethod
    def _reward_columns(self) -> int:
        """How wide a batch's rewards must be."""

    @abstractmethod
    def compute_critic_loss(self, batch: TorchMiniBatch) -> CriticLoss:
        """The losses of the reward critics and of the cost critics."""

    @abstractmethod
    def _next_lambda(self, cost: float) -> float:
        """λ after one step, given this form's measure of the constraint."""

    def update_critics(self, batch: TorchMiniBatch) -> dict[str, float]:
        loss = self.compute_critic_loss(batch)
        descend(loss.reward + loss.cost, self._modules.critic_optim.optim, "critics")
        return {"reward_critic_loss": loss.reward.item(), "cost_critic_loss": loss.cost.item()}

    def update_targets(self) -> None:
        """Move the target networks towards the critics, in a form that has any."""

    def imitate(self, batch: TorchMiniBatch, examples: TorchMiniBatch) -> dict[str, float]:
        """An update in which the critics learn as ever, but the actor copies the examples' actions."""
        self._check(batch)
        metrics = self.update_critics(batch)
        loss = self.compute_imitation_loss(examples)
        self._step_actor(loss.action + _SPREAD_WEIGHT * loss.spread)
        self.update_targets()
        return metrics | {"actor_loss": loss.action.item()}

    def compute_imitation_loss(self, examples: TorchMiniBatch) -> ImitationLoss:
        """The squared errors of the mean action, and of the log spread against that of the target entropy."""
        policy = self._modules.actor(self._as_seen(flat(examples.observations)))
        wanted_log_std = self._target_entropy / self._action_size - _NORMAL_ENTROPY
        return ImitationLoss(
            action=functional.mse_loss(policy.mean_action(), examples.actions),
            spread=(policy.log_std - wanted_log_std).square().mean(),
        )

    def _step_actor(self, loss: Tensor) -> float:
        return descend(loss, self._modules.actor_optim.optim, "actor")

    def _step_multipliers(self, cost: float, entropy: float) -> tuple[float, float]:
        """Step λ and α, and return them."""
        if not math.isfinite(cost + entropy):
            raise TrainingError("The actor's cost or entropy is not finite.")
        multiplier = self._next_lambda(cost)
        alpha = self._next_alpha(entropy)
        self._modules.multipliers.cost.fill_(multiplier)
        self._modules.multipliers.entropy.fill_(alpha)
        return multiplier, alpha

    def _next_alpha(self, entropy: float) -> float:
        """max(0, α + η (target entropy − entropy)), or the same step in log α."""
        alpha = self._modules.multipliers.alpha
        step = self._config.alpha_step * (self._target_entropy - entropy)
        if self._config.log_alpha:
            return alpha * math.exp(min(step, 1.0))
        return max(0.0, alpha + step)

    @property
    def _target_entropy(self) -> float:
        return -self._action_size if self._config.target_entropy is None else self._config.target_entropy

    def _as_seen(self, observations: Tensor) -> Tensor:
        """What the actor sees in training: the features, which lead a row, with the meters' noise on each."""
        if self._input_noise is None or not self._config.actor_noise_share:
            return observations
        exact = observations[:, : len(self._input_noise)]
        return torch.addcmul(exact, self._input_noise, torch.randn_like(exact), value=self._config.actor_noise_share)

    def _check(self, batch: TorchMiniBatch) -> None:
        if batch.rewards.shape[1:] != (self._reward_columns,):
            raise InputError(
                f"AL-SAC needs rewards with {self._reward_columns} columns (two columns, reward and cost, "
                f"unless its critic is 'change'), not of shape {tuple(batch.rewards.shape)}. "
                "Build the episodes with numpy.column_stack."
            )

    def inner_predict_best_action(self, x: TorchObservation) -> Tensor:
        return self._modules.actor(flat(x)).mean_action()

    def inner_sample_action(self, x: TorchObservation) -> Tensor:
        return self._modules.actor(flat(x)).sample().actions


def flat(observations: TorchObservation) -> Tensor:
    """d3rlpy also allows a tuple of tensors as an observation, which AL-SAC refuses."""
    if not isinstance(observations, Tensor):
        raise InputError("AL-SAC takes one vector an observation, not a tuple of them.")
    return observations
