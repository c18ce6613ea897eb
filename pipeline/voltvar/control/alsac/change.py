"""AL-SAC whose critics predict what a move changes, with a constraint for each state and signal.

This is the pipeline's learner. Its methods follow the equations of steps 2 to 5 in `docs/al-sac.md`.
"""

import math

import torch
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import TorchObservation
from torch import Tensor
from torch.nn import functional

from voltvar.control.alsac.change_critics import SMALL_MOVE, ChangeCritics
from voltvar.control.alsac.impl import ALSACImpl, CriticLoss, flat
from voltvar.control.alsac.rows import Observation, Outcome

_SMALL_ERROR = 0.003  # beyond it, a critic's loss is linear in its error
_OUT_OF_RANGE_WEIGHT = 0.05
_LEAST_LAMBDA = 0.01  # steps in log λ could not leave 0
# Most of the violation comes in a few batches, so λ follows a running mean, in which one batch has a bounded say.
_NEWEST_SHARE, _MOST_BUDGETS = 0.02, 20


class ChangeImpl(ALSACImpl):
    """No action changes a later state, so γ drops out, and the critics need no target networks."""

    @property
    def _critics(self) -> ChangeCritics:
        assert isinstance(self._modules.critics, ChangeCritics)
        return self._modules.critics

    @property
    def _reward_columns(self) -> int:
        return sum(self._critics.layout.outcome_widths)

    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        """The critics learn alone at first. After that the actor always learns, and the critics at intervals."""
        self._check(batch)
        if grad_step < self._config.actor_start:
            return self.update_critics(batch)
        metrics = {}
        if grad_step % self._config.update_critic_interval == 0:
            metrics = self.update_critics(batch)
        return metrics | self.update_actor(batch)

    def compute_critic_loss(self, batch: TorchMiniBatch) -> CriticLoss:
        """Each error is divided by the length of its move, so small moves teach the slopes as much as large ones."""
        config, critics = self._config, self._critics
        observation, outcome = self._records(batch)
        length = (batch.actions - observation.previous_action).norm(dim=1, keepdim=True) + SMALL_MOVE
        gain_errors = critics.gains(observation, batch.actions) - config.reward_scale * outcome.gain
        signal_errors = critics.signal_changes(observation, batch.actions) - outcome.signal_changes
        return CriticLoss(
            reward=_mean_huber(gain_errors / length),
            cost=_mean_huber(signal_errors / (config.signal_reach * length)),
        )

    def update_actor(self, batch: TorchMiniBatch) -> dict[str, float]:
        """Step the multipliers, and then the actor. The reward is judged at a sample, and the limits at the mean."""
        observation, outcome = self._records(batch)
        policy = self._modules.actor(self._as_seen(flat(batch.observations)))
        actions, log_probability = policy.sample()
        mean_action = policy.mean_action()
        executed = _in_range(mean_action, outcome)
        gains = self._critics.gains(observation, _in_range(actions, outcome))
        excursions = self.predict_excursions(observation, executed, outcome)
        entropy = -log_probability.mean()

        violation = self.measure_violation(excursions, outcome)
        multiplier, alpha = self._step_multipliers(violation, entropy.item())
        loss = self.compute_actor_loss(gains, excursions, entropy, outcome.weight)
        if self._config.action_ranges:  # beyond its range an action has no gradient of its own to bring it back
            loss = loss + _OUT_OF_RANGE_WEIGHT * functional.mse_loss(mean_action, executed.detach())
        return {
            "actor_loss": self._step_actor(loss),
            "lambda": multiplier,
            "alpha": alpha,
            "entropy": entropy.item(),
            "cost": violation,
            "cost_budget": self._config.cost_budget,
        }

    def predict_excursions(self, observation: Observation, actions: Tensor, outcome: Outcome) -> Tensor:
        """g for each constraint, which here is each signal just after the move."""
        return self._critics.excursions(observation, actions)

    def compute_actor_loss(self, gains: Tensor, excursions: Tensor, entropy: Tensor, weight: Tensor) -> Tensor:
        """−E[Q_r − α log π − Σᵢ penalty(gᵢ)], where Q_r is the smaller of the two critics' gains."""
        gain = gains.min(dim=1, keepdim=True).values
        penalty = self.compute_penalty(self._config.cost_scale * excursions).sum(dim=1, keepdim=True)
        return (weight * (penalty - gain)).mean() - self._modules.multipliers.alpha * entropy

    def compute_penalty(self, excursions: Tensor) -> Tensor:
        """max(0, λ + ρg)² / 2ρ for each scaled excursion g, or λ max(0, g) without the augmented term.

        Its slope is the price max(0, λ + ρg). Beyond `max_price` it goes on in a straight line, as Huber's loss does.
        """
        config, multiplier = self._config, self._modules.multipliers.lambda_
        if not config.augmented:
            return multiplier * excursions.relu()
        price = (multiplier + config.penalty_weight * excursions).relu()
        half_square = functional.huber_loss(price, torch.zeros_like(price), reduction="none", delta=config.max_price)
        return half_square / config.penalty_weight

    def measure_violation(self, excursions: Tensor, outcome: Outcome) -> float:
        """What λ holds to the budget: the mean predicted violation, above the least that any action leaves."""
        violation = excursions.detach().relu().sum(dim=1, keepdim=True)
        avoidable = (violation - outcome.least_cost).relu()
        return (outcome.weight * avoidable).mean().item()

    def _next_lambda(self, cost: float) -> float:
        """λ exp(κ min(violation / budget − 1, 1)), within λ's bounds. With κ = 0, λ is a fixed penalty."""
        config, multiplier = self._config, self._modules.multipliers.lambda_
        overrun = self._running_mean(cost) / max(config.cost_budget, 1e-12) - 1
        if not config.log_lambda_step:
            return multiplier
        stepped = multiplier * math.exp(config.log_lambda_step * min(overrun, 1))
        return min(max(stepped, _LEAST_LAMBDA), self._most_lambda)

    def _running_mean(self, violation: float) -> float:
        """Take one batch's violation into the running mean, and return that."""
        mean = self._modules.multipliers.recent_cost
        bounded = min(violation, _MOST_BUDGETS * self._config.cost_budget + 1e-9)  # a budget of 0 can be overrun too
        return mean.fill_((1 - _NEWEST_SHARE) * mean.item() + _NEWEST_SHARE * bounded).item()

    @property
    def _most_lambda(self) -> float:
        """The augmented term starts λ / ρ inside a limit. Half a unit is as much margin as a budget may buy."""
        config = self._config
        return min(config.max_price, 0.5 * config.penalty_weight) if config.augmented else config.max_price

    def inner_predict_value(self, x: TorchObservation, action: Tensor) -> Tensor:
        observation = self._critics.layout.observation(flat(x))
        return self._critics.gains(observation, action).mean(dim=1) / self._config.reward_scale

    def _records(self, batch: TorchMiniBatch) -> tuple[Observation, Outcome]:
        layout = self._critics.layout
        return layout.observation(flat(batch.observations)), layout.outcome(batch.rewards)


def _in_range(actions: Tensor, outcome: Outcome) -> Tensor:
    return actions.clamp(outcome.lowest_action, outcome.highest_action) if outcome.lowest_action.numel() else actions


def _mean_huber(errors: Tensor) -> Tensor:
    return functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=_SMALL_ERROR)
