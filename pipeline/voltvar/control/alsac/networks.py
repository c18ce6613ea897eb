"""AL-SAC's networks. Those of one kind are stacked, so that each layer is one batched product."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.controller.proposal import MAX_LOG_STD, MIN_LOG_STD
from voltvar.runtime.types import Array

ACTIVATIONS = {"silu": functional.silu, "relu": torch.relu_}
PAPER_CRITICS = 4  # two of the reward, and then two of the cost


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

    @property
    def n_inputs(self) -> int:
        return self.weights[0].shape[1]

    def start_at(self, outputs: Tensor) -> None:
        """Set the output layer to give just this, whatever the inputs."""
        self.weights[-1].data.zero_()
        self.biases[-1].data[:] = outputs

    def forward(self, inputs: Tensor, extra: Tensor | None = None) -> Tensor:
        """Inputs without the first axis go to every member.

        `extra` holds further inputs, such as a critic's actions, whose gradient is wanted without that of the rest.
        """
        kind, members = self._hidden_type, len(self.weights[0])
        whole = inputs if extra is None else torch.cat([inputs, extra.detach()], dim=-1)
        hidden = whole.to(kind).expand(members, -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.weights[:-1], self.biases[:-1], strict=True)):
            hidden = torch.baddbmm(bias.to(kind), hidden, weight.to(kind))
            if layer == 0:
                hidden = _with_gradient(hidden, extra, weight)
            hidden = self._activation(hidden)
        outputs = self._output_layer(hidden.float())
        if self.shortcut is None:
            return outputs
        outputs = outputs.baddbmm(whole.expand(members, -1, -1), self.shortcut)
        return _with_gradient(outputs, extra, self.shortcut)

    def _output_layer(self, hidden: Tensor) -> Tensor:
        weight, bias = self.weights[-1], self.biases[-1]
        if weight.shape[2] == 1:  # BLAS is slow at a batch of one-column products
            return (hidden * weight.mT).sum(2, keepdim=True) + bias
        return torch.baddbmm(bias, hidden, weight)

    def arrays(self) -> dict[str, Array]:
        """A copy of the weights by their names, which later updates leave alone."""
        return {name: weight.detach().cpu().numpy().copy() for name, weight in self.named_parameters()}


def _with_gradient(product: Tensor, extra: Tensor | None, weight: Tensor) -> Tensor:
    """Add zero to a product that took `extra` detached, so that its gradient costs its few rows of `weight` alone."""
    if extra is None or not extra.requires_grad:
        return product
    zero = (extra - extra.detach()).to(product.dtype).expand(len(weight), -1, -1)
    _, extra_rows = weight.detach().split([weight.shape[1] - extra.shape[1], extra.shape[1]], dim=1)
    return product.baddbmm_(zero, extra_rows.to(product.dtype))


class Sample(NamedTuple):
    actions: Tensor
    log_probability: Tensor  # one number a row


class Policy(NamedTuple):
    """A tanh-Gaussian for each row. The fields are those of the Gaussian, before the tanh."""

    mean: Tensor
    log_std: Tensor

    def mean_action(self) -> Tensor:
        return self.mean.tanh()

    def sample(self) -> Sample:
        """The noise is drawn apart from the fields, so gradients pass through the sample to them."""
        noise = torch.randn_like(self.mean)
        raw = torch.addcmul(self.mean, self.log_std.exp(), noise)
        log_density = -0.5 * (noise.square() + math.log(2 * math.pi)) - self.log_std
        log_slope = 2 * (math.log(2) - torch.logaddexp(raw, -raw))  # log(1 − tanh²), without overflow
        return Sample(raw.tanh(), (log_density - log_slope).sum(dim=1))


class Actor(nn.Module):
    """One network for all actions, or one for each action that sees only its own `views` of the observation."""

    views: Tensor | None

    def __init__(self, body: StackedMLP, views: Sequence[Sequence[int]] | None) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("views", None if views is None else torch.tensor(views), persistent=False)

    def forward(self, observations: Tensor) -> Policy:
        if self.views is None:
            features = observations[:, : self.body.n_inputs]  # what follows them is for the critics of change
            mean, log_std = self.body(features).squeeze(0).chunk(2, dim=1)
        else:
            own_features = observations[:, self.views].transpose(0, 1)  # actors × batch × features
            mean, log_std = self.body(own_features).permute(2, 1, 0)
        return Policy(mean, log_std.clamp(MIN_LOG_STD, MAX_LOG_STD))


class Values(NamedTuple):
    """Of the paper's form. Its critics give each field the shape (2, batch), since there are two of each kind."""

    reward: Tensor
    cost: Tensor

    def pessimistic(self) -> "Values":
        """Q_r and Q_c: the smaller of the two reward values, and the larger of the two cost values."""
        return Values(self.reward.amin(dim=0), self.cost.amax(dim=0))


class MLPCritics(nn.Module):
    """Two reward critics and two cost critics, each a perceptron on the observation and the action."""

    def __init__(self, body: StackedMLP) -> None:
        super().__init__()
        self.body = body

    def forward(self, observations: Tensor, actions: Tensor, fitting: bool = False) -> Values:
        return Values(*self.body(observations, actions).squeeze(2).chunk(2))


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
        self.slopes = _uniform(units**-0.5, PAPER_CRITICS, action_size, units)
        self.skew = nn.Parameter(torch.zeros(2, action_size))

    def forward(self, observations: Tensor, actions: Tensor, fitting: bool = False) -> Values:
        """Costs are mostly zero, so hinges drift to where they have no gradient and stay there.

        While `fitting`, the nearest hinge gets a gradient all the same, with no change of value.
        """
        n_units = self.slopes.shape[2]
        levels, log_scale, offsets = self.body(observations).split([1, 1, n_units], dim=2)
        moved = torch.bmm(actions.expand(PAPER_CRITICS, -1, -1), self.slopes)
        units = torch.addcmul(offsets, self._GAIN * (0.25 * log_scale).exp(), moved)
        reward_units, cost_units = units.chunk(2)
        reward_level, _ = levels.squeeze(2).chunk(2)
        reward = reward_level - (self.skew @ actions.T).exp() * reward_units.square().sum(2)
        cost = functional.softplus(cost_units, self._SHARPNESS).sum(2)
        if fitting:
            nearest = cost_units.amax(2).clamp(max=0)
            cost = cost + self._LEAK * (nearest - nearest.detach())
        return Values(reward, cost)


class Multipliers(nn.Module):
    """λ for the cost and α for the entropy. They follow their own rules, not an optimiser."""

    cost: Tensor  # λ
    entropy: Tensor  # α
    recent_cost: Tensor  # the running mean of the violation, which a checkpoint holds if the form `remembers` one

    def __init__(self, cost: float, entropy: float, remembers: bool) -> None:
        super().__init__()
        self.register_buffer("cost", torch.tensor(cost, dtype=torch.float64))
        self.register_buffer("entropy", torch.tensor(entropy, dtype=torch.float64))
        self.register_buffer("recent_cost", torch.tensor(0.0, dtype=torch.float64), persistent=remembers)

    @property
    def lambda_(self) -> float:
        return self.cost.item()

    @property
    def alpha(self) -> float:
        return self.entropy.item()
