"""The whole controller in closed loop on simulated days, by which two position critics are compared."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.held import held_voltages, share_out_of_limits
from voltvar.simulation.lasting_errors import simulated_meter_errors
from voltvar.simulation.setting import Setting
from voltvar.training.closed_loop import Episodes, Handover, columns_of, play, steps_of
from voltvar.training.measured import without_unavoidable

_MODELS, _DAYS_A_MODEL = 8, 4  # the solver takes four days of one model in the time of one
_FAILED_TIMES = 10  # a step whose power flow fails costs so many times the dearest
_SETTLED = slice(4, None)  # without the steps in which the taps and banks come from where they start


class PlayedDay(NamedTuple):
    model: PowerFlow
    conditions: Conditions  # at the positions that were chosen
    setpoint_mvar: Array


class Played(NamedTuple):
    critic: PositionCritic
    days: list[PlayedDay]
    moves_per_day: float
    cost_mw: float  # the objective, and the moves at their price

    def share_out_of_limits(self) -> float:
        """At buses in reach, and without the steps at which the optimum is out too. That takes a slow search."""
        shares = []
        for day in self.days:
            share = _share_in_reach(day, self.critic)[_SETTLED]
            shares.append(without_unavoidable(share, day.conditions.select(_SETTLED), day.model))
        return float(np.mean(shares))


class TrialDays:
    """Some of stage one's days on members of the family. Every critic meets the same days and the same noise."""

    def __init__(self, setting: Setting, family: ModelFamily, parts: ControllerParts, rng: np.random.Generator) -> None:
        self.feeder, self._parts = setting.feeder, parts
        self._by_model = [_drawn_days(setting, family, rng) for _ in range(_MODELS)]

    def played(self, critic: PositionCritic) -> Played:
        feeder = self.feeder
        controller = LearnedController(feeder, replace(self._parts, position_critic=critic).for_simulation(feeder))
        trace, _ = play(feeder, controller, self._by_model, Handover.at_rest(feeder, _MODELS * _DAYS_A_MODEL))
        days, objectives_mw, moves = [], [], []
        for drawn, episodes in zip(self._by_model, columns_of(self._by_model), strict=True):
            for steps, episode in zip(drawn.steps.T, episodes, strict=True):
                own = steps_of(trace, episode)
                assert own.position is not None
                day = Conditions.of(feeder, drawn.demand, steps, own.position)
                days.append(PlayedDay(drawn.model, day, own.setpoint_mvar))
                objectives_mw.append(day.objective_mw(day.solve(drawn.model, own.setpoint_mvar))[_SETTLED])
                moves.append(feeder.steppers.moves(own.position)[_SETTLED])
        or_failed_mw = np.nan_to_num(objectives_mw, nan=_FAILED_TIMES * np.nanmax(np.abs(objectives_mw)))
        cost_mw = or_failed_mw.mean() + critic.price_mw * np.mean(moves)
        return Played(critic, days, float(STEPS_PER_DAY * np.mean(moves)), float(cost_mw))


def _drawn_days(setting: Setting, family: ModelFamily, rng: np.random.Generator) -> Episodes:
    feeder = setting.feeder
    model, demand = family.draw_with(setting.demand, rng)
    steps = rng.choice(setting.history.days("pretrain"), _DAYS_A_MODEL).T
    noise = rng.standard_normal((*steps.shape, feeder.meter_set.n_noisy)) if feeder.meters else None
    errors = simulated_meter_errors(family, feeder, rng)
    return Episodes(model, demand, steps, hour_of(steps), noise, meter_errors=errors)


def _share_in_reach(day: PlayedDay, critic: PositionCritic) -> Array:
    """Each step's share of the time out of limits, at the buses that a wider room would help."""
    now, feeder = day.conditions, day.conditions.feeder
    then = now.select(np.minimum(np.arange(STEPS_PER_DAY) + 1, STEPS_PER_DAY - 1))
    excursion_pu = feeder.excursion_pu(held_voltages(day.model, now, then, day.setpoint_mvar))
    return share_out_of_limits((excursion_pu[..., feeder.limited] * critic.is_in_reach).sum(axis=-1))
