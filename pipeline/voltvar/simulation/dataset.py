"""Simulated days of transitions, from a model and a history alone."""

from collections.abc import Iterator

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.planning import explored
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation.plant import collapse_violation_pu
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_HELD_STEPS = 4


def simulate_history(setting: Setting) -> Iterator[Transitions]:
    """Stage one's dataset: an episode for each day and pass, each on its own copy of the model.

    The behaviour is that copy's OPF with noise, so the data is dense around the answer and still
    shows what lies further off.
    """
    params, days, feeder = setting.params.dataset, setting.history.days("pretrain"), setting.feeder
    for episode, steps in enumerate(np.tile(days, (params.passes, 1))):
        rng = np.random.default_rng([params.seed, episode])
        model, demand = setting.family.draw_with(setting.demand, rng)
        now = explored(Conditions.of(feeder, demand, steps), model, rng, _HELD_STEPS)
        best = now.optimum(model, tolerance=0.03)  # noise is added anyway
        actions = scattered(feeder, np.vstack([best[:1], best]), params.min_noise, params.max_noise, rng)
        yield simulate_moves(feeder, model, demand, steps, actions[:-1], actions[1:], best, episode, now.position)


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
    before, outcome, following = now.solve(model, previous), now.solve(model, actions), then.solve(model, actions)
    return Transitions(
        episode=np.full(len(steps), episode),
        step=steps,
        observation=feeder.metering.read(before),
        previous_action=previous,
        action=actions,
        reward=-feeder.objective_mw(outcome),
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
