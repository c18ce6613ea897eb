"""The position critic's perceptron as a torch module, and its fit to the costs of groups of positions."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from voltvar.control.alsac.optimiser import descend
from voltvar.control.controller.search import USUAL_LOG_PRICE, ValueNetwork
from voltvar.runtime.types import Array

GROUPS_A_BATCH = 128
_HIDDEN_UNITS, _EPOCHS = 32, 3
_LEAST_UPDATES = 150  # in a round
_SMALL_ERROR = 0.2  # beyond it, the loss is linear in the error


class Groups(NamedTuple):
    """What the critic is fitted to. A group is a few positions at one step, under one price and one future."""

    inputs: Array  # groups × positions × the critic's inputs
    price: Array  # of a move, for each group
    costs: Array  # groups × positions


class PositionNetwork(nn.Module):
    """What `search.critic_values` computes, but with gradients. That is compiled by Numba, which has none."""

    def __init__(self, weights: ValueNetwork) -> None:
        super().__init__()
        self.first = _parameter(weights.first)
        self.first_bias = _parameter(weights.first_bias)
        self.by_price = _parameter(weights.by_price)
        self.second = _parameter(weights.second)
        self.second_bias = _parameter(weights.second_bias)
        self.last = _parameter(weights.last)

    @classmethod
    def new(cls, n_inputs: int, rng: np.random.Generator) -> Self:
        """A network with random hidden layers, which starts at zero everywhere."""

        def drawn(*shape: int) -> Array:
            return rng.uniform(-1, 1, shape) / np.sqrt(max(shape))

        weights = ValueNetwork(
            first=drawn(n_inputs, _HIDDEN_UNITS),
            first_bias=drawn(_HIDDEN_UNITS),
            by_price=drawn(_HIDDEN_UNITS),
            second=drawn(_HIDDEN_UNITS, _HIDDEN_UNITS),
            second_bias=drawn(_HIDDEN_UNITS),
            last=np.zeros(_HIDDEN_UNITS),
        )
        return cls(weights)

    @classmethod
    def linear(cls, slopes: Array) -> Self:
        """A network whose value is exactly its inputs times these slopes, since hinge(x) − hinge(−x) is 2x."""
        both_signs = np.zeros(_HIDDEN_UNITS)
        both_signs[:2] = 1.0, -1.0
        weights = ValueNetwork(
            first=np.outer(slopes, both_signs),
            first_bias=np.zeros(_HIDDEN_UNITS),
            by_price=np.zeros(_HIDDEN_UNITS),
            second=np.outer(both_signs / 2, both_signs),
            second_bias=np.zeros(_HIDDEN_UNITS),
            last=both_signs / 2,
        )
        return cls(weights)

    def forward(self, inputs: Tensor, log_price: Tensor) -> Tensor:
        """The cost of each position. `log_price` is taken from the usual one, and has a last axis of length 1."""
        bias = self.first_bias + log_price * self.by_price
        hidden = _smooth_hinge(inputs @ self.first + bias)
        hidden = _smooth_hinge(hidden @ self.second + self.second_bias)
        return hidden @ self.last

    def arrays(self) -> ValueNetwork:
        """A copy of the weights, as the search takes them."""
        return ValueNetwork(**{name: weight.detach().double().numpy() for name, weight in self.named_parameters()})


def fit(network: PositionNetwork, optimiser: torch.optim.Optimizer, groups: Groups, rng: np.random.Generator) -> float:
    """Pass over the groups a few times, or more often if they are few. Return the mean loss."""
    inputs = torch.tensor(groups.inputs, dtype=torch.float32)
    costs = torch.tensor(groups.costs, dtype=torch.float32)
    log_price = torch.tensor(np.log(groups.price) - USUAL_LOG_PRICE, dtype=torch.float32).view(-1, 1, 1)
    losses = []
    for _ in range(max(_EPOCHS, _LEAST_UPDATES * GROUPS_A_BATCH // len(costs))):
        for batch in torch.tensor(rng.permutation(len(costs))).split(GROUPS_A_BATCH):
            loss = difference_loss(network(inputs[batch], log_price[batch]), costs[batch])
            losses.append(descend(loss, optimiser, "position critic"))
    return float(np.mean(losses))


def difference_loss(values: Tensor, costs: Tensor) -> Tensor:
    """Huber's loss of the differences within each group. An error that a whole group shares costs nothing."""
    errors = values - costs
    own_errors = errors - errors.mean(dim=1, keepdim=True)
    return functional.smooth_l1_loss(own_errors, torch.zeros_like(own_errors), beta=_SMALL_ERROR)


def _smooth_hinge(values: Tensor) -> Tensor:
    return values + (values.square() + 1).sqrt() - 1


def _parameter(weight: Array) -> nn.Parameter:
    return nn.Parameter(torch.tensor(weight, dtype=torch.float32))
