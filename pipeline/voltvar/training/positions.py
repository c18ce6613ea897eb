"""The position critic and the budget's multiplier, learned on days that are simulated on a family of models.

The critic is of a position that is held for some steps, but for the moves that the limits need, and after which the
controller chooses again. That is fitted value iteration on a coarser clock. Only the differences between positions
under one and the same future are fitted, so the load to come, which no action changes, drops out.
"""

from dataclasses import replace

import numpy as np
import torch
from torch.nn import functional

from voltvar.control.alsac.networks import StackedMLP
from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.ledger import AIM
from voltvar.control.position_critic import PositionCritic
from voltvar.errors import TrainingError
from voltvar.estimation.estimator import Estimator
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.training.position_days import SimulatedDays
from voltvar.training.position_play import followed, held_costs

_HIDDEN_UNITS, _HELD_STEPS = 48, 4
_GROUP, _GROUPS_A_STEP, _BATCH_GROUPS, _EPOCHS = 4, 0.3, 128, 4  # a group is of positions at one step
_LEARNING_RATE, _HUBER = 6e-3, 0.5
_PRICE_STEP, _MOST_PRICE_STEP = 0.7, 0.35  # in log price, for a log of moves over budget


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

    `doubt` is the share by which the devices' sensitivities may be wrong.
    """
    feeder, days = setting.feeder, SimulatedDays(setting, family, estimator, rng)
    critic = days.critic(doubt, before) if before else replace(days.critic(doubt, None), rounds=np.array(rounds))
    body = StackedMLP(1, [len(critic.mean), _HIDDEN_UNITS, _HIDDEN_UNITS, 1], "silu", False, False).starting_at(0.0)
    weights = dict(zip(("first", "second", "last"), body.weights, strict=True))
    weights |= {"first_bias": body.biases[0], "second_bias": body.biases[1]}
    for name, weight in weights.items() if before else ():
        weight.data[:] = torch.tensor(getattr(before, name)).view(weight.shape)
    price_mw = (
        float(before.price_mw)
        if before
        else days.step_mw * (0.5 * STEPS_PER_DAY / feeder.moves_per_day if gamma else 1)
    )
    optimiser, inputs, curves = RotatedAdam(list(weights.values()), _LEARNING_RATE), days.inputs(critic), []
    budget = AIM * feeder.moves_per_day

    def current() -> PositionCritic:
        arrays = {name: weight.detach().numpy()[0].astype(float) for name, weight in weights.items()}
        flat = {name: arrays[name].ravel() for name in ("first_bias", "second_bias", "last")}
        return replace(critic, **arrays | flat, price_mw=np.array(price_mw))

    for number in range(rounds):
        critic, left = current(), 1 - number / rounds
        play = days.play, inputs, critic.search(feeder), price_mw / critic.unit_mw
        path = followed(feeder.steppers.start, *play)
        moves = float(feeder.steppers.moves(path).mean() * STEPS_PER_DAY)
        steps, positions = _around(path, feeder.steppers.lowest, feeder.steppers.highest, rng)
        costs = held_costs(steps, positions, _HELD_STEPS if gamma else 0, gamma, critic.unit_mw, *play)
        seen = inputs[steps, None] + (positions - days.position[steps, None]) @ critic.by_step
        error = _fit(body, optimiser, seen, costs, _LEARNING_RATE * (0.05 + 0.95 * left) * (0.5 if before else 1), rng)
        curves.append({"move_price_mw": price_mw, "moves_per_day": moves, "position_critic_loss": error})
        if number >= (0 if before else rounds // 5):  # until then the critic has not looked far enough ahead
            change = _PRICE_STEP * np.log((moves + 0.1 * budget) / (1.1 * budget))
            price_mw *= float(np.exp(np.clip(change, -_MOST_PRICE_STEP, _MOST_PRICE_STEP) * min(2 * left, 1)))
    return current(), curves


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
    body: StackedMLP, optimiser: RotatedAdam, seen: Array, costs: Array, rate: float, rng: np.random.Generator
) -> float:
    inputs, targets, losses = torch.tensor(seen, dtype=torch.float32), torch.tensor(costs, dtype=torch.float32), []
    optimiser.param_groups[0]["lr"], parameters = rate, optimiser.param_groups[0]["params"]
    for _ in range(_EPOCHS):
        for rows in torch.tensor(rng.permutation(len(seen))).split(_BATCH_GROUPS):
            errors = body(inputs[rows].flatten(0, 1)).view(len(rows), -1) - targets[rows]
            errors = errors - errors.mean(dim=1, keepdim=True)
            loss = functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=_HUBER)
            for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
                parameter.grad = gradient.contiguous()
            optimiser.step()
            losses.append(loss.item())
    if not np.isfinite(error := float(np.mean(losses))):
        raise TrainingError("The loss of the position critic is not finite.")
    return error
