"""Simulated days of transitions, from a model and a history alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.cores import results_of
from voltvar.runtime.types import Array
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.plant import collapse_violation_pu
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_HELD_STEPS = 4
_MOST_LOGGED = 1 / 3  # of a log's days, for each of the history's
_DAYS_WITHOUT_ACTOR = 24  # two a month


def episode_days(setting: Setting) -> Array:
    """The steps of each of the history's episodes: a row for each day and pass.

    Without devices no actor learns from the dataset. It only shows which readings are plausible, so a few days do.
    """
    days = setting.history.days("pretrain")
    if not setting.feeder.n_devices:
        return setting.history.spread_days("pretrain", min(len(days), _DAYS_WITHOUT_ACTOR))
    return np.tile(days, (setting.params.dataset.passes, 1))


def simulate_history(setting: Setting) -> Iterator[Transitions]:
    """Stage one's dataset: an episode for each day and pass, each on its own copy of the model.

    The behaviour is that copy's OPF with noise, so the data is dense around the answer and still
    shows what lies further off.
    """
    params, days = setting.params.dataset, episode_days(setting)
    family, demand = setting.family, setting.demand  # made once here, and not again in each forked process

    def simulated(episode: int) -> Transitions:
        rng = np.random.default_rng([params.seed, episode])
        return _simulated_day(setting, *family.draw_with(demand, rng), days[episode], episode, rng)

    jobs = [partial(simulated, episode) for episode in range(len(days))]
    return results_of(jobs, are_slow=setting.feeder.is_reduced)


def logged_episodes(setting: Setting, logged: Transitions) -> Array:
    """The log's day for each of its episodes: as many passes as of the history, up to a quarter of the dataset."""
    days, passes = np.unique(logged.episode[logged.valid]), setting.params.dataset.passes
    count = passes * min(len(days), int(np.ceil(_MOST_LOGGED * len(setting.history.days("pretrain")))))
    count = min(count, len(episode_days(setting)))  # which only binds without devices
    return days[np.arange(count) * len(days) // count]


def simulate_log(setting: Setting, logged: Transitions) -> Iterator[Transitions]:
    """The same at a log's demand. Its steps and episodes count on from the history's.

    The logged set points lie far from any that a good controller meets, and would only blunt the actor.
    """
    feeder, params, posterior = setting.feeder, setting.params.dataset, setting.posterior
    assert posterior is not None
    first = len(episode_days(setting))
    for episode, day in enumerate(logged_episodes(setting, logged), first):
        rng, own = np.random.default_rng([params.seed, episode]), logged.select(logged.valid & (logged.episode == day))
        model = setting.model.with_line_scale(posterior.drawn(rng).factors(feeder.n_lines)[0])
        demand = RecordedDemand.of_day(Conditions.seen(feeder, own.values()), steps := own.step % STEPS_PER_DAY)
        yield replace(
            _simulated_day(setting, model, demand, steps, episode, rng), step=len(setting.history.profiles) + own.step
        )


def _simulated_day(
    setting: Setting, model: PowerFlow, demand: Demand, steps: Array, episode: int, rng: np.random.Generator
) -> Transitions:
    feeder, params = setting.feeder, setting.params.dataset
    now = explored(Conditions.of(feeder, demand, steps), model, rng, _HELD_STEPS)
    best = best_schedule(now, model, tolerance=0.03)  # noise is added anyway
    actions = scattered(feeder, np.vstack([best[:1], best]), params.min_noise, params.max_noise, rng)
    previous, tried = now.range_mvar.clip(actions[:-1]), now.range_mvar.clip(actions[1:])
    return simulate_moves(feeder, model, demand, steps, previous, tried, best, episode, now.position)


def scattered(feeder: Feeder, setpoints: Array, least: float, most: float, rng: np.random.Generator) -> Array:
    """With Gaussian noise. Its size, a share of the half range, is log-uniform from row to row."""
    share = np.exp(rng.uniform(np.log(least), np.log(most), (len(setpoints), 1)))
    return feeder.clip(setpoints + share * feeder.half_range_mvar * rng.standard_normal(setpoints.shape))


def simulate_moves(
    feeder: Feeder,
    model: PowerFlow,
    demand: Demand,
    steps: Array,
    previous: Array,
    actions: Array,
    best: Array,
    episode: int,
    position: Array | None = None,
) -> Transitions:
    """The steppers hold their `position` through each move."""
    # The step after midnight may belong to another split, so the day's last demand stands in for it.
    midnight = (steps + 1) % STEPS_PER_DAY == 0
    now, then = (Conditions.of(feeder, demand, when, position) for when in (steps, steps + ~midnight))
    before, outcome = now.solve(model, previous), now.solve(model, actions)
    following = then.solve(model, then.executed(actions))
    return Transitions(
        episode=np.full(len(steps), episode),
        step=steps,
        observation=feeder.metering.read(before),
        previous_action=previous,
        action=actions,
        reward=-feeder.objective_mw(outcome) - now.curtailed_mw(actions),
        cost=np.nan_to_num(feeder.violation_pu(outcome.vm_pu), nan=collapse_violation_pu(feeder)),
        optimal_action=best,
        least_cost=feeder.violation_pu(now.solve(model, best).vm_pu),
        outcome=feeder.metering.read(outcome),
        next_observation=feeder.metering.read(following),
        terminal=np.zeros(len(steps), bool),
        timeout=midnight,
        valid=np.isfinite(before.loss_mw + following.loss_mw + outcome.loss_mw),
        device_p_mw=now.device_p_mw,
        previous_position=position,
        position=position,
    )
