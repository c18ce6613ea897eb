"""AL-SAC in the paper's form: discounted critics of the reward and the cost, and one constraint on the mean cost.

Its methods follow the equations under "The paper's form" in `docs/al-sac.md`.
"""

import torch
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import TorchObservation
from torch import Tensor
from torch.nn import functional

from voltvar.control.alsac.impl import ALSACImpl, CriticLoss, flat
from voltvar.control.alsac.networks import Values


class PaperFormImpl(ALSACImpl):
    @property
    def _reward_columns(self) -> int:
        return 2  # the reward and the cost

    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        """An update goes critics, multipliers, actor, targets. The last three may be delayed."""
        self._check(batch)
        metrics = self.update_critics(batch)
        if grad_step % self._config.update_actor_interval == 0:
            metrics |= self.update_actor(batch)
            self.update_targets()
        return metrics

    def compute_critic_loss(self, batch: TorchMiniBatch) -> CriticLoss:
        values = self._modules.critics(flat(batch.observations), batch.actions, fitting=True)
        targets = self.compute_targets(batch)
        return CriticLoss(
            reward=self._mean_error(values.reward, targets.reward),
            cost=self._mean_error(values.cost, targets.cost),
        )

    @torch.no_grad()
    def compute_targets(self, batch: TorchMiniBatch) -> Values:
        """r + γ (Q_r − α log π) and c + γ Q_c, by the target critics at the next state."""
        config = self._config
        reward, cost = batch.rewards.unbind(dim=1)
        now = Values(config.reward_scale * reward, config.cost_scale * cost)
        if config.gamma == 0:
            return now
        following = flat(batch.next_observations)
        actions, log_probability = self._modules.actor(following).sample()
        later = self._modules.target_critics(following, actions).pessimistic()
        discount = (config.gamma**batch.intervals * (1 - batch.terminals)).squeeze(1)
        return Values(
            reward=now.reward + discount * (later.reward - self._modules.multipliers.alpha * log_probability),
            cost=now.cost + discount * later.cost,
        )

    def _mean_error(self, values: Tensor, target: Tensor) -> Tensor:
        targets = target.expand_as(values)
        if self._config.huber_delta is None:
            return functional.mse_loss(values, targets)
        return functional.smooth_l1_loss(values, targets, beta=self._config.huber_delta)

    def update_actor(self, batch: TorchMiniBatch) -> dict[str, float]:
        """Step the multipliers, and then the actor."""
        config, observations = self._config, flat(batch.observations)
        actions, log_probability = self._modules.actor(self._as_seen(observations)).sample()
        values = self._modules.critics(observations, actions).pessimistic()
        excess = values.cost.mean() - config.cost_scale * config.cost_budget
        entropy = -log_probability.mean()

        multiplier, alpha = self._step_multipliers(excess.item(), entropy.item())
        loss = self.compute_actor_loss(values.reward, excess, entropy)
        return {
            "actor_loss": self._step_actor(loss),
            "lambda": multiplier,
            "alpha": alpha,
            "entropy": entropy.item(),
            "cost_excess": excess.item() / config.cost_scale,
        }

    def compute_actor_loss(self, rewards: Tensor, excess: Tensor, entropy: Tensor) -> Tensor:
        """−E[Q_r − α log π] + penalty(g), where g is the `excess` of E[Q_c] over the budget."""
        multipliers = self._modules.multipliers
        if self._config.augmented:
            penalty = augmented_penalty(excess, multipliers.lambda_, self._config.lambda_step)
        else:
            penalty = multipliers.lambda_ * excess
        return penalty - rewards.mean() - multipliers.alpha * entropy

    def _next_lambda(self, cost: float) -> float:
        """max(0, λ + δg)."""
        return max(0.0, self._modules.multipliers.lambda_ + self._config.lambda_step * cost)

    @torch.no_grad()
    def update_targets(self) -> None:
        if self._config.gamma == 0:
            return
        pairs = zip(self._modules.target_critics.parameters(), self._modules.critics.parameters(), strict=True)
        for target, critic in pairs:
            target.lerp_(critic, self._config.tau)

    def inner_predict_value(self, x: TorchObservation, action: Tensor) -> Tensor:
        return self._modules.critics(flat(x), action).reward.mean(dim=0) / self._config.reward_scale


def augmented_penalty(excess: Tensor, multiplier: float, step: float) -> Tensor:
    """(max(0, λ + δg)² − λ²) / 2δ, in a form that loses no digits when δ is small."""
    excess = excess.clamp(min=-multiplier / step)
    return excess * (multiplier + 0.5 * step * excess)
