"""AL-SAC under a budget of time out of limits, for signals that move on while an action is held.

Its methods follow the equations under "Holding a share of the time" in `docs/al-sac.md`.
"""

import torch
from torch import Tensor
from torch.nn import functional

from voltvar.control.alsac.change import ChangeImpl
from voltvar.control.alsac.rows import Observation, Outcome

# τ: the price begins so far inside a limit, and is full as far outside it. It is in units of the scaled cost, so
# 0.001 p.u. in the pipeline: less than a voltage drifts in a step, but wide enough for many rows to have a gradient.
_RAMP = 0.1
_MOST_LAMBDA = 100.0  # at which a budget that cannot be met has stopped buying anything
_OUT_OF_LIMITS = 3e-5  # the worst signal's excursion, at which those of a feeder's buses add up to about 1e-4
_UNAVOIDABLE = 1e-4  # a step whose least cost is above it is excused whole


class HeldImpl(ChangeImpl):
    """Each moment of a step is one constraint, on the signal that is then furthest out."""

    def predict_excursions(self, observation: Observation, actions: Tensor, outcome: Outcome) -> Tensor:
        moments = actions.new_tensor(self._config.held_moments)
        return self._critics.held_excursions(observation, actions, outcome.signal_drifts, moments)

    def compute_penalty(self, excursions: Tensor) -> Tensor:
        """A share for each moment of max(0, λ + ρg)² / 2ρ, where ρ = λ / τ and the price stops at 2λ.

        ρ follows λ, so that λ alone sets how much the actor pays, and can hold a loose budget as well as a tight one.
        """
        multiplier = self._modules.multipliers.lambda_ / excursions.shape[1]
        if not self._config.augmented:
            return multiplier * excursions.relu()
        into_ramp = (excursions + _RAMP).relu()
        ramp = functional.smooth_l1_loss(into_ramp, torch.zeros_like(into_ramp), reduction="none", beta=2 * _RAMP)
        return 2 * multiplier * ramp

    def measure_violation(self, excursions: Tensor, outcome: Outcome) -> float:
        """The predicted share of the moments out of limits. A step that no action holds counts as within them."""
        is_out = (excursions.detach() > _OUT_OF_LIMITS) & (outcome.least_cost <= _UNAVOIDABLE)
        return (outcome.weight * is_out).mean().item()

    @property
    def _most_lambda(self) -> float:
        return _MOST_LAMBDA
