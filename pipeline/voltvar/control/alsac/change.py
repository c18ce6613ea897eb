"""AL-SAC whose critics predict what a move changes, with a constraint for each state and signal."""

import math

import numpy as np
import torch
from d3rlpy.optimizers import OptimizerWrapper
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import TorchObservation
from torch import Tensor

from voltvar.control.alsac.change_critics import SMALL_MOVE, ChangeCritics
from voltvar.control.alsac.gradients import Values, actor_outputs, columns, huber, library, squashed
from voltvar.control.alsac.impl import ALSACImpl, flat, require_finite
from voltvar.control.alsac.optimiser import RotatedAdam

_SMALL_ERROR = 0.003
_LEAST_LAMBDA = 0.01  # steps in log λ could not leave 0
_MEMORY = 0.02  # of the running mean of the violation, most of which comes in a few batches


class ChangeImpl(ALSACImpl):
    """No action changes a later state, so what follows a step is the same for all and γ drops out."""

    @property
    def _critics(self) -> ChangeCritics:
        assert isinstance(self._modules.critics, ChangeCritics)
        return self._modules.critics

    @property
    def _reward_columns(self) -> int:
        return 3 + self._critics.limits.shape[1]

    @np.errstate(all="ignore")  # a loss that is not finite gets its own error
    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        self._check(batch)
        config, started = self._config, grad_step >= self._config.actor_start
        metrics = self._update_critics(batch) if not started or grad_step % config.update_critic_interval == 0 else {}
        return metrics | (self._update_actor(flat(batch.observations), batch.rewards) if started else {})

    def _update_critics(self, batch: TorchMiniBatch) -> dict[str, float]:
        """Each error counts by the length of its move, so that small moves teach the slopes as much as large ones."""
        config, critics = self._config, self._critics
        observations, actions, rewards = map(columns, (flat(batch.observations), batch.actions, batch.rewards))
        weight = 1 / (((actions - critics.parts(observations)[1]) ** 2).sum(0) ** 0.5 + SMALL_MOVE)
        losses, gradients = [], []
        for predicted, target, factor in (
            (critics.rewards(observations, actions), config.reward_scale * rewards[:1], weight),
            (critics.signal_changes(observations, actions), rewards[3:], weight / config.signal_reach),
        ):
            loss, by_error = huber((predicted.values - target) * factor, _SMALL_ERROR)
            losses.append(loss)
            gradients += predicted.to_parameters(by_error * factor)
        _descend(sum(losses), gradients, self._modules.critic_optim, "critics")
        return {"reward_critic_loss": losses[0], "cost_critic_loss": losses[1]}

    def _update_actor(self, rows: Tensor, rewards: Tensor) -> dict[str, float]:
        config, critics, observations, seen = self._config, self._critics, columns(rows), self._as_seen(rows)
        xp, (least_cost, weight) = library(observations), columns(rewards[:, 1:3])
        mean, log_std, to_parameters = actor_outputs(
            self._modules.actor, observations if seen is rows else columns(seen), config.activation == "relu"
        )
        noise = columns(torch.randn(len(rows), len(mean), device=rows.device))
        actions, entropy, to_outputs = squashed(mean, log_std, noise)
        weight, middle, reward = weight / len(rows), xp.tanh(mean), critics.rewards(observations, actions)
        excursions, to_middle = critics.excursions(observations, middle)
        violation = float(weight @ (excursions.clip(0, None).sum(0) - least_cost).clip(0, None))
        multiplier, alpha = self._step_multipliers(violation, entropy)
        # The slope of max(0, λ + ρg)² / 2ρ, or of λ max(0, g).
        if config.augmented:
            price = (multiplier + config.penalty_weight * config.cost_scale * excursions).clip(0, config.max_price)
            by_excursions = config.cost_scale * weight * price
        else:
            by_excursions = config.cost_scale * multiplier * weight * (excursions > 0)
        first_is_less = reward.values[0] <= reward.values[1]
        by_reward = -weight * xp.stack([first_is_less, ~first_is_less])
        loss = float((by_excursions * excursions).sum() + (by_reward * reward.values).sum()) - alpha * entropy
        by_mean, by_log_std = to_outputs(reward.to_actions(by_reward), -alpha)
        by_mean = by_mean + to_middle(by_excursions) * (1 - middle * middle)
        _descend(loss, to_parameters(by_mean, by_log_std), self._modules.actor_optim, "actor")
        metrics = {"actor_loss": loss, "lambda": multiplier, "alpha": alpha, "entropy": entropy}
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
        rewards = self._critics.rewards(columns(flat(x)), columns(action)).values
        return torch.as_tensor(rewards).mean(0) / self._config.reward_scale


def _descend(loss: float, gradients: list[Values], optimiser: OptimizerWrapper, name: str) -> None:
    require_finite(loss, name)
    assert isinstance(optimiser.optim, RotatedAdam)
    optimiser.optim.descend(gradients)
