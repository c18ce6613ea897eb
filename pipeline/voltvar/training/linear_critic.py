"""A position critic that is worked out from the model's slopes, for feeders on which that beats the learned one.

The energy is nearly linear in the position. A line regulator's step may save a fiftieth of what the substation's does,
and the learned critic's error then hides it. The linear critic values each step at its mean saving for a few
quarter-hours. It cannot look ahead, so it is of no use where moves are dear.
"""

from dataclasses import replace

import numpy as np

from voltvar.control.controller.position_critic import PositionCritic
from voltvar.grid import Feeder
from voltvar.grid.optimise.planning import Planner
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.training.position_days import has_dear_moves, position_inputs
from voltvar.training.position_network import PositionNetwork
from voltvar.training.trial_days import Played, TrialDays

_FIRST_HORIZON = 4.0  # in steps. It was about the best on J1
_TRIES, _CLOSE = 4, 0.08  # for a horizon, and how near to the budget its moves must come
_ELASTICITY = 2.5  # about the share by which the moves grow, for a share by which the horizon does
_SAMPLED_STEPS = np.arange(8, STEPS_PER_DAY, 29)  # of each day, for the slopes


def best_critic(trial: TrialDays, as_it_is: Played) -> Played:
    """That one or a linear one, whichever costs less on the trial's days."""
    feeder, critic = trial.feeder, as_it_is.critic
    if not feeder.goal.saves_energy or has_dear_moves(feeder):
        return as_it_is
    saving_mw, horizon, tried = _saving_mw(as_it_is), _FIRST_HORIZON, [as_it_is]
    for _ in progress(range(_TRIES), "linear critic", if_slow=True):
        played = trial.played(_linear(feeder, critic, horizon * saving_mw))
        log_overrun = np.log((played.moves_per_day + 1) / (feeder.aimed_moves_per_day + 1))
        if log_overrun < _CLOSE:
            tried.append(played)
        if abs(log_overrun) < _CLOSE:
            break
        horizon *= np.exp(-np.clip(log_overrun / _ELASTICITY, -0.7, 0.7))
    return min(tried, key=lambda each: each.cost_mw)


def _saving_mw(played: Played) -> Array:
    """What one step down of each stepper saves on average, around the positions that were played."""
    gradients = []
    for day in played.days[:: len(played.days) // 8]:
        planner = Planner(day.model, day.conditions.select(0))
        for step in _SAMPLED_STEPS:
            now, setpoint_mvar = day.conditions.select(step), day.setpoint_mvar[step]
            gradients += [planner.model(now, setpoint_mvar, way).gradient[planner.size :] for way in (1, -1)]
    return np.asarray(np.nanmean(gradients, axis=0))


def _linear(feeder: Feeder, critic: PositionCritic, value_mw: Array) -> PositionCritic:
    """With this value for a step of each stepper. The search takes values in units that grow with the price."""
    at, slopes = position_inputs(feeder), np.zeros(len(critic.scale))
    slopes[at] = value_mw / (critic.step_mw * (1 + critic.price) * critic.scale[at])
    weights = PositionNetwork.linear(slopes).arrays()._asdict()
    return replace(critic, **weights, surcharge=np.ones(()), is_linear=np.ones(()))
