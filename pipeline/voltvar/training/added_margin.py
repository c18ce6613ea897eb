"""The margin that the whole controller needs beyond what its parts have learned.

The position critic and the actor each learn to keep the budget of time out of limits, while taking it that the other
does its best. Together they may overdraw it. So the controller is played on simulated days, and if it does overdraw
it, both get a further margin.
"""

from dataclasses import replace

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.grid.conditions import Conditions
from voltvar.history.series import hour_of
from voltvar.runtime.process import progress
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.lasting_errors import simulated_meter_errors
from voltvar.simulation.setting import Setting
from voltvar.training.closed_loop import Episodes, Handover, columns_of, play, steps_of
from voltvar.training.measured import shares_out_of_limits, without_unavoidable
from voltvar.training.positions import ROOM_BY_LOG_SHARE

_MODELS, _DAYS_A_MODEL = 8, 4  # the solver takes four days of one model in the time of one
_SETTLING_STEPS = 4  # in which the taps and banks come from where they start
_TRIES = 2
_MOST_STDS = 1.5


def with_added_margin(
    setting: Setting, family: ModelFamily, parts: ControllerParts, rng: np.random.Generator
) -> PositionCritic | None:
    """The controller's position critic, with the `added_stds` that keep the budget on stage one's days."""
    aim, critic = setting.feeder.goal.aimed_share_out_of_limits, parts.position_critic
    if aim is None or critic is None:
        return critic
    groups = [_drawn_days(setting, family, rng) for _ in range(_MODELS)]
    for _ in progress(range(_TRIES), "margin in closed loop", if_slow=True):
        share = _avoidable_share(setting, replace(parts, position_critic=critic), groups)
        log_overrun = np.log((share + 0.1 * aim) / (1.1 * aim))
        added_stds = np.clip(critic.added_stds + ROOM_BY_LOG_SHARE * log_overrun, 0, _MOST_STDS)
        if added_stds == critic.added_stds:
            break
        critic = replace(critic, added_stds=np.array(added_stds))
    return critic


def _drawn_days(setting: Setting, family: ModelFamily, rng: np.random.Generator) -> Episodes:
    feeder = setting.feeder
    model, demand = family.draw_with(setting.demand, rng)
    steps = rng.choice(setting.history.days("pretrain"), _DAYS_A_MODEL).T
    noise = rng.standard_normal((*steps.shape, feeder.meter_set.n_noisy)) if feeder.meters else None
    errors = simulated_meter_errors(family, feeder, rng)
    return Episodes(model, demand, steps, hour_of(steps), noise, meter_errors=errors)


def _avoidable_share(setting: Setting, parts: ControllerParts, groups: list[Episodes]) -> float:
    feeder = setting.feeder
    controller = LearnedController(feeder, parts.for_simulation(feeder))
    trace, _ = play(feeder, controller, groups, Handover.at_rest(feeder, _MODELS * _DAYS_A_MODEL))
    shares = []
    for group, episodes in zip(groups, columns_of(groups), strict=True):
        for steps, episode in zip(group.steps.T, episodes, strict=True):
            own = steps_of(trace, episode)
            day = Conditions.of(feeder, group.demand, steps, own.position)
            share = shares_out_of_limits(day, group.model, own.setpoint_mvar)
            assert share is not None
            settled = slice(_SETTLING_STEPS, None)
            shares.append(without_unavoidable(share[settled], day.select(settled), group.model))
    return float(np.mean(shares))
