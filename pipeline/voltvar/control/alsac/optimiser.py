"""Adam in the eigenbasis of each weight matrix's gradients (SOAP: Vyas et al., arXiv:2409.11321)."""

from collections.abc import Sequence
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor

from voltvar.control.alsac.gradients import Values, library, view

_MOMENTUM, _MEMORY, _BASIS_MEMORY, _EPSILON = 0.9, 0.99, 0.97, 1e-10
_SAMPLE_EVERY, _TURN_EVERY = 3, 30


class RotatedAdam(torch.optim.Optimizer):
    """A limit is far steeper than the loss, and only along a few directions, which plain Adam cannot tell apart.

    Parameters are matrices, or stacks of them. A single row or column is not rotated.
    """

    _viewed: object = None  # the state that `_views` are of
    # Torch's wrappers of these import its compiler, which takes two seconds and 100 MB.
    add_param_group = unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = unwrap(torch.optim.Optimizer.state_dict)
    load_state_dict = unwrap(torch.optim.Optimizer.load_state_dict)

    def __init__(self, parameters: Sequence[Tensor], learning_rate: float) -> None:
        super().__init__(parameters, {"lr": learning_rate})

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        self.descend([view(each.grad) for each in self.param_groups[0]["params"]])

    def descend(self, gradients: Sequence[Values]) -> None:
        """A step with these gradients, in the parameters' order."""
        parameters, rate = self.param_groups[0]["params"], self.param_groups[0]["lr"]
        if self._viewed is not self.state:  # loading or resetting replaces it
            self._join(parameters)
        (steps, mean, square), xp = self._joined, library(gradients[0])
        count, turned = int(steps[0]), []
        for gradient, state in zip(gradients, self._views, strict=True):
            if "left" in state:
                if count % _SAMPLE_EVERY == 0:
                    _follow(state["rows"], gradient @ gradient.mT, _BASIS_MEMORY)
                    _follow(state["columns"], gradient.mT @ gradient, _BASIS_MEMORY)
                if count % _TURN_EVERY == _TURN_EVERY - 1:
                    _turn(state)
                gradient = state["left"].mT @ gradient @ state["right"]
            turned.append(gradient.reshape(-1))
        steps += 1
        _follow(mean, gradient := xp.concatenate(turned), _MOMENTUM)
        _follow(square, gradient * gradient, _MEMORY)
        debiased = (1 - _MEMORY ** (count + 1)) ** 0.5
        rate *= debiased / (1 - _MOMENTUM ** (count + 1))
        moves, end = rate * mean / (xp.sqrt(square) + _EPSILON * debiased), 0
        for parameter, state, own in zip(map(view, parameters), self._views, turned, strict=True):
            move = moves[end : (end := end + len(own))].reshape(parameter.shape)
            parameter -= state["left"] @ move @ state["right"].mT if "left" in state else move

    def _join(self, parameters: Sequence[Tensor]) -> None:
        """Lay the parameters' steps and moments side by side, so that one operation does for all of them."""
        states, self._joined = [self.state[each] or self._start(each) for each in parameters], []
        for name in ("step", "mean", "square"):
            joined = torch.cat([state[name].to(parameters[0].device).reshape(-1) for state in states])
            for state, part in zip(states, joined.split([state[name].numel() for state in states]), strict=True):
                state[name] = part.view_as(state[name])
            self._joined.append(view(joined))
        self._viewed, self._views = self.state, [{name: view(own[name]) for name in own} for own in states]

    def _start(self, parameter: Tensor) -> dict[str, Tensor]:
        state = self.state[parameter]
        state |= {
            "step": torch.zeros((), device=parameter.device),
            "mean": torch.zeros_like(parameter),
            "square": torch.zeros_like(parameter),
        }
        *stack, rows, columns = parameter.shape
        for basis, moment, size in (("left", "rows", rows), ("right", "columns", columns)) * (min(rows, columns) > 1):
            state[basis] = torch.eye(size, device=parameter.device).repeat(*stack, 1, 1)
            state[moment] = torch.zeros_like(state[basis])
        return state


def _follow(mean: Values, new: Values, memory: float) -> None:
    mean += (1 - memory) * (new - mean)


def _turn(state: dict[str, Values]) -> None:
    """To the latest eigenbases, taking both of Adam's moments along."""
    left, right = (
        view(torch.linalg.eigh(torch.as_tensor(state[name]).double()).eigenvectors.float())
        for name in ("rows", "columns")
    )
    by_row, by_column = left.mT @ state["left"], state["right"].mT @ right
    state["mean"][:] = by_row @ state["mean"] @ by_column
    state["square"][:] = (by_row * by_row) @ state["square"] @ (by_column * by_column)
    state["left"][:], state["right"][:] = left, right
