"""Critics that predict what a move changes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.alsac.gradients import Values, library, under_ones, view

SMALL_MOVE = 0.02


class Prediction(NamedTuple):
    """With functions from a gradient of the `values` to that of the actions, and to those of its parameters."""

    values: Values
    to_actions: Callable[[Values], Values]
    to_parameters: Callable[[Values], list[Values]]


class ChangeCritics(nn.Module):
    """Two reward critics, and a cost critic for each signal. All give a change from the previous action.

    For a move m, a reward is −g(s)·m − exp(k(s) + w·m) |L m|², as a network's loss is about a quadratic over V².
    g and k are linear in the features and in `units` products of two such terms. A signal's square is about linear
    in the move, with slopes that a few gates adapt to the state. The batch is the last axis, as in `gradients`.
    """

    _GATES = 4
    limits: Tensor

    def __init__(self, n_features: int, size: int, units: int, limits: list[list[float]], reach: float) -> None:
        super().__init__()
        self._features, self._states, self._reach = n_features, n_features + size, 0.4 * reach * len(limits) ** 0.5
        self.factors = nn.Parameter(0.1 * torch.randn(n_features + size, 2 * units))
        self.linear = nn.Parameter(torch.zeros(1 + n_features + size + units, 2 * (1 + size)))
        self.curvature = nn.Parameter(functional.pad(0.5 * torch.eye(size), (0, 1)).repeat(1, 2))  # L, and w
        self.gates = nn.Parameter(0.1 * torch.randn(n_features + size, self._GATES))
        self.slopes = nn.Parameter(torch.zeros((1 + self._GATES) * size, len(limits)))
        low, high = torch.tensor(limits).T
        self.register_buffer("limits", torch.stack([(low + high) / 2, (high - low) / 2]), persistent=False)

    def parts(self, observations: Values) -> tuple[Values, Values, Values]:
        """The features, the previous action, and the signals under it."""
        return observations[: self._features], observations[self._features : self._states], observations[self._states :]

    def rewards(self, observations: Values, actions: Values) -> Prediction:
        """Of shape (2, batch). Its parameters are the first three."""
        xp, (size, count) = library(actions), actions.shape
        state, move = observations[: self._states], actions - self.parts(observations)[1]
        linear, curvature = view(self.linear), view(self.curvature)
        first, second = (view(self.factors).T @ state).reshape(2, -1, count)
        terms = under_ones(state, 0.3 * first * second)
        of_state, of_move = (linear.T @ terms).reshape(2, -1, count), (curvature.T @ move).reshape(2, -1, count)
        slope, log_scale = of_state[:, :size], of_state[:, size:].clip(-10, 10)
        roots, skew = of_move[:, :size], xp.tanh(of_move[:, size:])
        scale = 4 * xp.exp(skew + 0.3 * log_scale)
        curved = scale * (roots * roots).sum(1)[:, None]

        def by_move(by: Values) -> Values:
            return (-by[:, None] * xp.concatenate([2 * scale * roots, curved * (1 - skew * skew)], 1)).reshape(
                -1, count
            )

        def to_parameters(by: Values) -> list[Values]:
            by_scale = -0.3 * by[:, None] * curved * (log_scale == of_state[:, size:])
            by_state = xp.concatenate([-by[:, None] * move, by_scale], 1).reshape(-1, count)
            by_products = 0.3 * linear[1 + self._states :] @ by_state
            by_factors = xp.concatenate([by_products * second, by_products * first])
            return [state @ by_factors.T, terms @ by_state.T, move @ by_move(by).T]

        return Prediction(
            -curved[:, 0] - (slope * move).sum(1),
            lambda by: curvature @ by_move(by) - (by[:, None] * slope).sum(0),
            to_parameters,
        )

    def signal_changes(self, observations: Values, actions: Values) -> Prediction:
        """Of shape (signals, batch). No gradient goes through the divisor, nor through the gates to the actions."""
        (features, previous, signals), slopes = self.parts(observations), view(self.slopes)
        inputs, move = library(actions).concatenate([features, 2 * (actions + previous)]), actions - previous
        gates = self._reach * under_ones(0.1 * (view(self.gates).T @ inputs))[:, None]
        gated = (gates * move).reshape(len(slopes), move.shape[1])
        linear = slopes.T @ gated
        divisor = (signals + 0.5 * linear).clip(0.5, None)

        def by_gated(by_linear: Values) -> Values:
            return (slopes @ by_linear).reshape(-1, *move.shape)

        def to_parameters(by: Values) -> list[Values]:
            by_gates = (by_gated(by_linear := by / divisor)[1:] * move).sum(1)
            return [0.1 * self._reach * (inputs @ by_gates.T), gated @ by_linear.T]

        return Prediction(linear / divisor, lambda by: (by_gated(by / divisor) * gates).sum(0), to_parameters)

    def signal_slopes(self, observations: Values, actions: Values) -> Tensor:
        """Of shape (batch, signals, actions)."""
        here = self.signal_changes(observations, actions).values
        nudges = view(SMALL_MOVE * torch.eye(len(actions), device=self.limits.device))[:, :, None]
        slopes = [self.signal_changes(observations, actions + each).values - here for each in nudges]
        return torch.stack([torch.as_tensor(each).T for each in slopes], 2) / SMALL_MOVE

    def excursions(self, observations: Values, actions: Values) -> tuple[Values, Callable[[Values], Values]]:
        """How far each signal would lie outside its limits, which is negative inside them; and its `to_actions`."""
        changes, (middle, half) = self.signal_changes(observations, actions), view(self.limits)[:, :, None]
        offset = self.parts(observations)[2] - middle + changes.values
        return abs(offset) - half, lambda by: changes.to_actions(by * library(by).sign(offset))
