"""AL-SAC's networks. Those of one kind are stacked, so that each layer is one batched product."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.controller.proposal import MAX_LOG_STD, MIN_LOG_STD

ACTIVATIONS = {"silu": functional.silu, "relu": torch.relu_}


def _uniform(bound: float, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


class StackedMLP(nn.Module):
    """Independent perceptrons: (members, batch, inputs) → (members, batch, outputs).

    `shortcut` adds a linear path from the inputs to the outputs. With `bfloat16`, the hidden layers
    compute in that type, while the weights, the output layer and the shortcut stay in float32.
    """

    def __init__(self, members: int, sizes: Sequence[int], activation: str, shortcut: bool, bfloat16: bool) -> None:
        super().__init__()
        self.weights = [_uniform(n**-0.5, members, n, m) for n, m in pairwise(sizes)]
        self.biases = [_uniform(n**-0.5, members, 1, m) for n, m in pairwise(sizes)]
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            self.register_parameter(f"weight_{layer}", weight)
            self.register_parameter(f"bias_{layer}", bias)
        self.shortcut = nn.Parameter(torch.zeros(members, sizes[0], sizes[-1])) if shortcut else None
        self._activation = ACTIVATIONS[activation]
        self._hidden_type = torch.bfloat16 if bfloat16 else torch.float32

    def starting_at(self, outputs: Tensor | float) -> Self:
        """With an output layer that gives just this, whatever the inputs."""
        self.weights[-1].data.zero_()
        self.biases[-1].data[:] = outputs
        return self

    def forward(self, inputs: Tensor, extra: Tensor | None = None) -> Tensor:
        """Inputs without the first axis go to every member. `extra` holds the last of the inputs."""
        kind, members = self._hidden_type, len(self.weights[0])
        whole = inputs if extra is None else torch.cat([inputs, extra.detach()], dim=-1)
        hidden = whole.to(kind).expand(members, -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.weights[:-1], self.biases[:-1], strict=True)):
            hidden = torch.baddbmm(bias.to(kind), hidden, weight.to(kind))
            if layer == 0:
                hidden = _with_gradient(hidden, extra, weight)
            hidden = self._activation(hidden)
        if self.weights[-1].shape[2] == 1:  # BLAS is slow at a batch of one-column products
            outputs = (hidden.float() * self.weights[-1].mT).sum(2, keepdim=True) + self.biases[-1]
        else:
            outputs = torch.baddbmm(self.biases[-1], hidden.float(), self.weights[-1])
        if self.shortcut is None:
            return outputs
        return _with_gradient(outputs.baddbmm(whole.expand(members, -1, -1), self.shortcut), extra, self.shortcut)


def _with_gradient(product: Tensor, extra: Tensor | None, weight: Tensor) -> Tensor:
    """Add zero to a product that took `extra` detached, so that its gradient costs its few rows of `weight` alone."""
    if extra is None or not extra.requires_grad:
        return product
    zero = (extra - extra.detach()).to(product.dtype).expand(len(weight), -1, -1)
    return product.baddbmm_(zero, weight.detach()[:, -extra.shape[1] :].to(product.dtype))


class Actor(nn.Module):
    """A tanh-Gaussian policy: one network for all actions, or one an action with its own `views`."""

    views: Tensor | None

    def __init__(self, body: StackedMLP, views: Sequence[Sequence[int]] | None) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("views", None if views is None else torch.tensor(views), persistent=False)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the log standard deviation, before the tanh."""
        if self.views is None:
            mean, log_std = self.body(observations[:, : self.body.weights[0].shape[1]])[0].chunk(2, dim=1)
        else:
            mean, log_std = self.body(observations[:, self.views].transpose(0, 1)).permute(2, 1, 0)
        return mean, log_std.clamp(MIN_LOG_STD, MAX_LOG_STD)

    def sample(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.squashed(*self(observations))

    @staticmethod
    def squashed(mean: Tensor, log_std: Tensor) -> tuple[Tensor, Tensor]:
        """Reparameterised actions, and their log probabilities."""
        noise = torch.randn_like(mean)
        raw = torch.addcmul(mean, log_std.exp(), noise)
        log_slope = 2 * (math.log(2) - raw - functional.softplus(-2 * raw))  # log(1 − tanh²), without overflow
        log_probability = -(0.5 * noise.square() + log_std + log_slope + 0.5 * math.log(2 * math.pi)).sum(1)
        return raw.tanh(), log_probability


class MLPCritics(nn.Module):
    """Two reward critics and two cost critics, each a perceptron on the observation and the action."""

    def __init__(self, body: StackedMLP) -> None:
        super().__init__()
        self.body = body

    def forward(self, observations: Tensor, actions: Tensor, fitting: bool = False) -> Tensor:
        """Values of shape (4, batch): the reward critics, then the cost critics."""
        return self.body(observations, actions)[..., 0]


class ConvexCritics(nn.Module):
    """Critics for a reward that is about quadratic in the action, and a cost that sums hinges.

    With units u = c(s) + exp(k(s)) W a, a reward critic is v(s) − exp(w·a) Σ u² and a cost critic is
    Σ softplus(u). The perceptron gives c, k and v from the observation alone. Network loss and voltage
    violation have these shapes, so the slope in the action is right with few samples, and far from them.
    The factor exp(w·a) stands for the loss's 1 / V², without which the critic's optimum lies to one side.
    """

    _GAIN = 4.0  # lets Adam's small steps reach the steep slopes of a cost
    _SHARPNESS = 25.0
    _LEAK = 0.3

    def __init__(self, body: StackedMLP, action_size: int, units: int) -> None:
        super().__init__()
        self.body = body
        self.slopes = _uniform(units**-0.5, 4, action_size, units)
        self.skew = nn.Parameter(torch.zeros(2, action_size))

    def forward(self, observations: Tensor, actions: Tensor, fitting: bool = False) -> Tensor:
        """Values of shape (4, batch): the reward critics, then the cost critics.

        Costs are mostly zero, so hinges drift to where they have no gradient and stay there. While
        `fitting`, the nearest hinge gets a gradient all the same, with no change of value.
        """
        outputs = self.body(observations)
        value, log_scale, offsets = outputs.split([1, 1, outputs.shape[2] - 2], dim=2)
        moved = torch.bmm(actions.expand(4, -1, -1), self.slopes)
        reward_units, cost_units = torch.addcmul(offsets, self._GAIN * (0.25 * log_scale).exp(), moved).chunk(2)
        reward = value[:2, :, 0] - (self.skew @ actions.T).exp() * reward_units.square().sum(2)
        cost = functional.softplus(cost_units, self._SHARPNESS).sum(2)
        if fitting:
            nearest = cost_units.amax(2).clamp(max=0)
            cost = cost + self._LEAK * (nearest - nearest.detach())
        return torch.cat([reward, cost])


class Multipliers(nn.Module):
    """λ for the cost and α for the entropy. They follow their own rules, not an optimiser."""

    cost: Tensor
    entropy: Tensor
    recent_cost: Tensor

    def __init__(self, cost: float, entropy: float, remembers: bool) -> None:
        super().__init__()
        self.register_buffer("cost", torch.tensor(cost, dtype=torch.float64))
        self.register_buffer("entropy", torch.tensor(entropy, dtype=torch.float64))
        self.register_buffer("recent_cost", torch.tensor(0.0, dtype=torch.float64), persistent=remembers)
