"""Adam in the eigenbasis of each weight matrix's gradients (SOAP: Vyas et al., arXiv:2409.11321)."""

import math
from collections.abc import Iterable
from inspect import unwrap

import torch
from torch import Tensor
from torch.optim.adam import adam

from voltvar.errors import TrainingError

_MOMENTUM, _SQUARE_MEMORY, _EPSILON = 0.9, 0.99, 1e-10  # Adam's β₁, β₂ and ε
_COVARIANCE_MEMORY = 0.97
_SAMPLE_EVERY, _TURN_EVERY = 3, 30  # in steps, since the eigenbases change slowly and are costly to find

State = dict[str, Tensor]


def descend(loss: Tensor, optimiser: torch.optim.Optimizer, name: str) -> float:
    """Take one step down a loss, and return its value. `name` says whose loss it is, if it is not finite.

    Only the optimiser's own parameters get gradients, so the actor's loss costs none for the critics' weights.
    """
    value = loss.item()
    if not math.isfinite(value):
        raise TrainingError(f"The loss of the {name} is not finite.")
    parameters = [parameter for group in optimiser.param_groups for parameter in group["params"]]
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
        parameter.grad = gradient.contiguous()  # as fused Adam needs it
    optimiser.step()
    return value


class RotatedAdam(torch.optim.Optimizer):
    """A limit is far steeper than the loss, and only along a few directions, which plain Adam cannot tell apart.

    So each gradient G is rotated into the eigenbases of G Gᵀ and Gᵀ G, Adam finds its step there, and that step is
    rotated back. That holds for matrices and stacks of them. A vector, a single row or a single column is not rotated.

    A checkpoint holds each parameter's state under these names:

    - `step`, `mean` and `square` are Adam's count and its two moments, in the rotated basis.
    - `rows` and `columns` are the running means of G Gᵀ and Gᵀ G.
    - `left` and `right` are their eigenvectors, as of the last turn.
    """

    # Torch's wrappers of these import its compiler, which takes two seconds and 100 MB.
    add_param_group = unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = unwrap(torch.optim.Optimizer.state_dict)
    load_state_dict = unwrap(torch.optim.Optimizer.load_state_dict)

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float) -> None:
        super().__init__(parameters, {"lr": learning_rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override, unused-ignore]
        for group in self.param_groups:
            parameters = group["params"]
            states = [self._state_of(parameter) for parameter in parameters]
            gradients = []
            for parameter, state in zip(parameters, states, strict=True):
                _follow_bases(state, parameter.grad)
                gradients.append(_rotated(state, parameter.grad))
            moves = _adam_moves(states, gradients, group["lr"])
            for parameter, state, move in zip(parameters, states, moves, strict=True):
                parameter.add_(_rotated_back(state, move))

    def _state_of(self, parameter: Tensor) -> State:
        if not self.state[parameter]:
            self.state[parameter] = _first_state(parameter)
        return self.state[parameter]


def _first_state(parameter: Tensor) -> State:
    state = {"step": torch.zeros(()), "mean": torch.zeros_like(parameter), "square": torch.zeros_like(parameter)}
    if parameter.dim() > 1 and min(parameter.shape[-2:]) > 1:
        *stack, n_rows, n_columns = parameter.shape
        state["left"] = torch.eye(n_rows, device=parameter.device).repeat(*stack, 1, 1)
        state["right"] = torch.eye(n_columns, device=parameter.device).repeat(*stack, 1, 1)
        state["rows"] = torch.zeros_like(state["left"])
        state["columns"] = torch.zeros_like(state["right"])
    return state


def _rotated(state: State, gradient: Tensor) -> Tensor:
    return state["left"].mT @ gradient @ state["right"] if "left" in state else gradient


def _rotated_back(state: State, move: Tensor) -> Tensor:
    return state["left"] @ move @ state["right"].mT if "left" in state else move


def _follow_bases(state: State, gradient: Tensor) -> None:
    """Now and then, take the gradient into its covariances, and turn to their eigenvectors."""
    if "left" not in state:
        return
    steps_done = int(state["step"])
    if steps_done % _SAMPLE_EVERY == 0:
        state["rows"].lerp_(gradient @ gradient.mT, 1 - _COVARIANCE_MEMORY)
        state["columns"].lerp_(gradient.mT @ gradient, 1 - _COVARIANCE_MEMORY)
    if (steps_done + 1) % _TURN_EVERY == 0:
        _turn(state)


def _turn(state: State) -> None:
    """Go over to the latest eigenbases, and take both of Adam's moments along."""
    left, right = _eigenvectors(state["rows"]), _eigenvectors(state["columns"])
    by_row = left.mT @ state["left"]
    by_column = state["right"].mT @ right
    state["mean"].copy_(by_row @ state["mean"] @ by_column)
    state["square"].copy_(by_row.square() @ state["square"] @ by_column.square())
    state["left"].copy_(left)
    state["right"].copy_(right)


def _eigenvectors(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.float()


def _adam_moves(states: list[State], gradients: list[Tensor], learning_rate: float) -> list[Tensor]:
    """The moves that torch's Adam makes with these gradients. It also advances each state's count and moments."""
    moves = [torch.zeros_like(gradient) for gradient in gradients]
    adam(
        params=moves,
        grads=gradients,
        exp_avgs=[state["mean"] for state in states],
        exp_avg_sqs=[state["square"] for state in states],
        max_exp_avg_sqs=[],
        state_steps=[state["step"] for state in states],
        fused=gradients[0].is_cpu,  # which needs the counts on the gradients' device
        amsgrad=False,
        beta1=_MOMENTUM,
        beta2=_SQUARE_MEMORY,
        lr=learning_rate,
        weight_decay=0.0,
        eps=_EPSILON,
        maximize=False,
    )
    return moves
