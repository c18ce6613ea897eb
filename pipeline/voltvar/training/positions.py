"""The position critic and the budget's multiplier, learned on days that are simulated on a family of models.

The critic is of a position that is held for some steps, but for the moves that the limits need, and after which the
controller chooses again. That is fitted value iteration on a coarser clock. Only the differences between positions
under one and the same future are fitted, so the load to come, which no action changes, drops out.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.control.controller.search import USUAL_LOG_PRICE
from voltvar.errors import TrainingError
from voltvar.estimation.estimator import Estimator
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.training.position_days import SimulatedDays
from voltvar.training.position_play import Player, Settled, followed, held_costs

_HIDDEN_UNITS, _HELD_STEPS, _STEPS_A_ROUND, _LOOKING_ROUNDS = 32, 3, 12_000, 5
_GROUP, _GROUPS_A_STEP, _BATCH_GROUPS, _EPOCHS = 4, 1.0, 128, 3  # a group is of positions at one step
_LEARNING_RATE, _HUBER = 6e-3, 0.2
_FIRST_PRICE, _PRICE_SPREAD = 0.25, 0.3  # in what a step is worth, for each step between moves; and in log price
_PRICE_STEP, _MOST_PRICE_STEP = 1.0, 0.4  # in log price, for a log of moves over budget


def learn_positions(
    setting: Setting,
    family: ModelFamily,
    estimator: Estimator | None,
    doubt: float,
    gamma: float,
    rounds: int,
    rng: np.random.Generator,
    before: PositionCritic | None = None,
) -> tuple[PositionCritic, list[dict[str, float]]]:
    """The critic, and a point of its curves for each round. It goes on from the one `before`.
    Without rounds, only its slopes are new.

    `doubt` is the share by which the devices' sensitivities may be wrong.
    """
    feeder, days = setting.feeder, SimulatedDays(setting, family, estimator, rng, 1.0 if rounds else 0.1)
    critic = days.critic(doubt, before) if before else replace(days.critic(doubt, None), rounds=np.array(rounds))
    weights = _first_weights(len(critic.mean), before, rng)
    optimiser, inputs, curves = RotatedAdam(list(weights.values()), _LEARNING_RATE), days.inputs(critic), []
    settled = Settled.empty(days.play)
    count = min(int(max(setting.effort**2, setting.effort / 2) * _STEPS_A_ROUND), len(inputs))
    budget, step_mw, steppers = feeder.aimed_moves_per_day, float(critic.step_mw), feeder.steppers
    price = float(before.price_mw) / step_mw if before else _FIRST_PRICE * STEPS_PER_DAY / budget if gamma else 0.5

    def current() -> PositionCritic:
        arrays = {name: weight.detach().numpy().astype(float) for name, weight in weights.items()}
        flat = {name: arrays[name].ravel() for name in arrays.keys() - {"first", "second"}}
        return replace(critic, **arrays | flat, price_mw=np.array(price * step_mw))

    def next_price(moves: float, share: float) -> float:
        change = _PRICE_STEP * np.log((moves + 0.1 * budget) / (1.1 * budget))
        return price * float(np.exp(share * np.clip(change, -_MOST_PRICE_STEP, _MOST_PRICE_STEP)))

    for number in progress(range(rounds), "position critic") if rounds else ():
        critic, left, first = current(), 1 - number / rounds, number * count % len(inputs)
        play = days.play, settled, Player(inputs, critic.search_model(feeder))
        path = followed(first, count, price, *play)
        moves = float(steppers.moves(path, path[0]).mean() * STEPS_PER_DAY)
        rows, positions = _around(path, steppers.lowest, steppers.highest, rng)
        steps, prices = (first + rows) % len(inputs), price * np.exp(_PRICE_SPREAD * rng.standard_normal(len(rows)))
        costs = held_costs(steps, positions, prices, _HELD_STEPS if gamma else 0, gamma, step_mw, *play)
        seen = inputs[steps, None] + (positions - days.position[steps, None]) @ critic.by_step
        rate = _LEARNING_RATE * (0.05 + 0.95 * left) * (0.5 if before else 1)
        error = _fit(optimiser, seen, np.log(prices) - USUAL_LOG_PRICE, costs, rate, rng)
        curves.append({"move_price_mw": price * step_mw, "moves_per_day": moves, "position_critic_loss": error})
        price = next_price(moves, left if before or number >= _LOOKING_ROUNDS else 0.0)
    for share in (1.0, 0.7) if rounds else ():  # the finished critic, on all days
        path = followed(0, len(inputs), price, days.play, settled, Player(inputs, current().search_model(feeder)))
        price = next_price(float(steppers.moves(path, path[0]).mean() * STEPS_PER_DAY), share)
    return current(), curves


def _first_weights(inputs: int, before: PositionCritic | None, rng: np.random.Generator) -> dict[str, Tensor]:
    """Each as a matrix. A new critic starts at zero everywhere."""
    size = _HIDDEN_UNITS
    shapes = {"first": (inputs, size), "first_bias": (1, size), "by_price": (1, size)}
    shapes |= {"second": (size, size), "second_bias": (1, size)}
    drawn = {name: rng.uniform(-1, 1, shape) / np.sqrt(max(shape)) for name, shape in shapes.items()}
    return {
        name: torch.tensor(getattr(before, name, new).reshape(new.shape), dtype=torch.float32, requires_grad=True)
        for name, new in (drawn | {"last": np.zeros((size, 1))}).items()
    }


def _around(path: Array, lowest: Array, highest: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Steps, and for each a group of positions: one on the controller's path or near it, and some of its neighbours."""
    count, size = max(int(_GROUPS_A_STEP * len(path)), _BATCH_GROUPS), path.shape[1]
    steps = rng.integers(len(path), size=count)
    stray = rng.choice([0.0, 0.0, 0.5, 1.2], (count, 1, 1)) * rng.standard_normal((count, 1, size))
    middle = np.round(path[steps - 1, None] + stray).clip(lowest, highest)
    ways = np.vstack([np.eye(size), -np.eye(size)])[rng.random((count, 2 * size)).argsort(axis=1)[:, : _GROUP - 1]]
    ways = np.where((middle + ways < lowest) | (middle + ways > highest), -2 * ways, ways)
    return steps, np.concatenate([middle, middle + ways], axis=1).clip(lowest, highest)


def _fit(
    optimiser: RotatedAdam, seen: Array, log_prices: Array, costs: Array, rate: float, rng: np.random.Generator
) -> float:
    seen = np.dstack([seen, np.broadcast_to(log_prices[:, None], costs.shape)])
    inputs, targets, losses = torch.tensor(seen, dtype=torch.float32), torch.tensor(costs, dtype=torch.float32), []
    optimiser.param_groups[0]["lr"], parameters = rate, optimiser.param_groups[0]["params"]
    first, first_bias, by_price, second, second_bias, last = parameters
    for _ in range(_EPOCHS):
        for rows in torch.tensor(rng.permutation(len(seen))).split(_BATCH_GROUPS):
            hidden = inputs[rows].flatten(0, 1)
            for weight, bias in ((torch.cat([first, by_price]), first_bias), (second, second_bias)):  # `critic_values`
                hidden = torch.addmm(bias, hidden, weight)
                hidden = hidden + (hidden.square() + 1).sqrt() - 1
            errors = (hidden @ last).view(len(rows), -1) - targets[rows]
            errors = errors - errors.mean(dim=1, keepdim=True)
            loss = functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=_HUBER)
            for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
                parameter.grad = gradient.contiguous()
            optimiser.step()
            losses.append(loss.item())
    if not np.isfinite(error := float(np.mean(losses))):
        raise TrainingError("The loss of the position critic is not finite.")
    return error
