"""Adam in the eigenbasis of each weight matrix's gradients (SOAP: Vyas et al., arXiv:2409.11321)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _BASIS_MEMORY = 0.9, 0.99, 0.97
_SAMPLE_EVERY, _TURN_EVERY = 3, 30


class RotatedAdam(torch.optim.Optimizer):
    """A limit is far steeper than the loss, and only along a few directions, which plain Adam cannot tell apart.

    Parameters are matrices, or stacks of them. A single row or column is not rotated.
    """

    def __init__(self, parameters: Sequence[Tensor], learning_rate: float) -> None:
        super().__init__(parameters, {"lr": learning_rate})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        parameters, rate = self.param_groups[0]["params"], self.param_groups[0]["lr"]
        states = [self.state[each] or self._start(each) for each in parameters]
        steps = [state["step"] for state in states]
        count, gradients = int(steps[0]), []
        for parameter, state in zip(parameters, states, strict=True):
            gradient = parameter.grad
            if "left" in state:
                if count % _SAMPLE_EVERY == 0:
                    state["rows"].lerp_(gradient @ gradient.mT, 1 - _BASIS_MEMORY)
                    state["columns"].lerp_(gradient.mT @ gradient, 1 - _BASIS_MEMORY)
                if count % _TURN_EVERY == _TURN_EVERY - 1:
                    _turn(state)
                gradient = state["left"].mT @ gradient @ state["right"]
            gradients.append(gradient)
        moves = [
            torch.zeros_like(each) if "left" in state else each for each, state in zip(parameters, states, strict=True)
        ]
        torch._foreach_add_(steps, 1)
        means, squares = ([state[name] for state in states] for name in ("mean", "square"))
        torch._fused_adam_(
            moves, gradients, means, squares, [], steps,
            lr=rate, beta1=_MOMENTUM, beta2=_MEMORY, weight_decay=0.0, eps=1e-10, amsgrad=False, maximize=False,
        )  # fmt: skip
        for parameter, state, move in zip(parameters, states, moves, strict=True):
            if "left" in state:
                parameter += state["left"] @ move @ state["right"].mT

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


def _turn(state: dict[str, Tensor]) -> None:
    """To the latest eigenbases, taking both of Adam's moments along."""
    left, right = (
        torch.linalg.eigh(state[name].double()).eigenvectors.float().contiguous() for name in ("rows", "columns")
    )
    by_row, by_column = left.mT @ state["left"], state["right"].mT @ right
    state["mean"] = by_row @ state["mean"] @ by_column
    state["square"] = by_row.square() @ state["square"] @ by_column.square()
    state["left"], state["right"] = left, right
