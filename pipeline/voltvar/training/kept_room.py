"""The last adjustment of a controller with taps and banks: who keeps the margin, and how wide it is.

The position critic has learned the room that the devices need, while taking it that they keep it clear. The actor has
learned a margin of its own, and uses that room where it pays. With strong inverters that is best. With weak ones, the
two together overdraw the budget of time out of limits. So the whole controller is played on simulated days, as it is
and with the safety layer keeping the room clear, and the better one is taken.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.held import held_voltages, share_out_of_limits
from voltvar.simulation.lasting_errors import simulated_meter_errors
from voltvar.simulation.setting import Setting
from voltvar.training.closed_loop import Episodes, Handover, columns_of, play, steps_of
from voltvar.training.measured import without_unavoidable
from voltvar.training.position_days import most_room_stds
from voltvar.training.positions import ROOM_BY_LOG_SHARE

_MODELS, _DAYS_A_MODEL = 8, 4  # the solver takes four days of one model in the time of one
_SETTLING_STEPS = 4  # in which the taps and banks come from where they start
_TRIES = 2  # of a room that is kept clear
_MOST_STDS = 3.5


class _Played(NamedTuple):
    share_out_of_limits: float  # where the optimum is within them
    cost_mw: float  # the objective, and the moves at their price


def with_room_tried(
    setting: Setting, family: ModelFamily, parts: ControllerParts, rng: np.random.Generator
) -> PositionCritic | None:
    """The controller's position critic, with the room that keeps the budget on stage one's days."""
    aim, critic = setting.feeder.goal.aimed_share_out_of_limits, parts.position_critic
    if aim is None or critic is None:
        return critic
    by_model = [_drawn_days(setting, family, rng) for _ in range(_MODELS)]
    kept = replace(critic, keeps_room=np.ones(()))
    most_stds = min(_MOST_STDS, most_room_stds(setting.feeder, critic.spread_pu))
    for _ in progress(range(_TRIES), "room in closed loop", if_slow=True):
        with_kept = _played(setting, parts, kept, by_model)
        log_overrun = np.log((with_kept.share_out_of_limits + 0.1 * aim) / (1.1 * aim))
        room_stds = np.clip(kept.room_stds + ROOM_BY_LOG_SHARE * log_overrun, 0, most_stds)
        kept = replace(kept, room_stds=np.array(room_stds))
    if critic.keeps_room or not setting.feeder.n_devices:  # the actor has then learned to rely on it
        return kept
    as_it_is = _played(setting, parts, critic, by_model)  # `with_kept` is of the room before its last, small step
    is_safe_enough = as_it_is.share_out_of_limits <= max(aim, with_kept.share_out_of_limits)
    return critic if is_safe_enough and as_it_is.cost_mw <= with_kept.cost_mw else kept


def _drawn_days(setting: Setting, family: ModelFamily, rng: np.random.Generator) -> Episodes:
    feeder = setting.feeder
    model, demand = family.draw_with(setting.demand, rng)
    steps = rng.choice(setting.history.days("pretrain"), _DAYS_A_MODEL).T
    noise = rng.standard_normal((*steps.shape, feeder.meter_set.n_noisy)) if feeder.meters else None
    errors = simulated_meter_errors(family, feeder, rng)
    return Episodes(model, demand, steps, hour_of(steps), noise, meter_errors=errors)


def _played(setting: Setting, parts: ControllerParts, critic: PositionCritic, by_model: list[Episodes]) -> _Played:
    feeder, settled = setting.feeder, slice(_SETTLING_STEPS, None)
    controller = LearnedController(feeder, replace(parts, position_critic=critic).for_simulation(feeder))
    trace, _ = play(feeder, controller, by_model, Handover.at_rest(feeder, _MODELS * _DAYS_A_MODEL))
    shares, costs_mw = [], []
    for drawn, episodes in zip(by_model, columns_of(by_model), strict=True):
        for steps, episode in zip(drawn.steps.T, episodes, strict=True):
            own = steps_of(trace, episode)
            day = Conditions.of(feeder, drawn.demand, steps, own.position)
            share = _share_in_reach(day, drawn.model, own.setpoint_mvar, critic)
            assert own.position is not None
            shares.append(without_unavoidable(share[settled], day.select(settled), drawn.model))
            objective_mw = day.objective_mw(day.solve(drawn.model, own.setpoint_mvar))
            costs_mw.append((objective_mw + critic.price_mw * feeder.steppers.moves(own.position))[settled])
    return _Played(float(np.mean(shares)), float(np.nanmean(costs_mw)))


def _share_in_reach(day: Conditions, model: PowerFlow, setpoint_mvar: Array, critic: PositionCritic) -> Array:
    """Each step's share of the time out of limits, at the buses that a wider room would help."""
    then = day.select(np.minimum(np.arange(STEPS_PER_DAY) + 1, STEPS_PER_DAY - 1))
    excursion_pu = day.feeder.excursion_pu(held_voltages(model, day, then, setpoint_mvar))
    return share_out_of_limits((excursion_pu[..., day.feeder.limited] * critic.is_in_reach).sum(axis=-1))
