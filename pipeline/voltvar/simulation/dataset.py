"""Simulated days of transitions, from a model and a history alone."""

from collections.abc import Iterator

import numpy as np

from voltvar.config.params import DatasetParams
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.opf import optimal_schedule
from voltvar.runtime.types import Array
from voltvar.simulation.demand import Demand
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.plant import collapse_violation_pu
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions


def simulate_history(setting: Setting) -> Iterator[Transitions]:
    """Stage one's dataset."""
    params, days = setting.params.dataset, setting.history.days("pretrain")
    return simulate_days(setting.feeder, setting.family, setting.demand, days, params, params.seed)


def simulate_days(
    feeder: Feeder, family: ModelFamily, demand: Demand, days: Array, params: DatasetParams, seed: int
) -> Iterator[Transitions]:
    """An episode for each day and pass, each on its own copy of the model.

    The behaviour is that copy's OPF with noise, so the data is dense around the answer and still
    shows what lies further off.
    """
    for episode, steps in enumerate(np.tile(days, (params.passes, 1))):
        rng = np.random.default_rng([seed, episode])
        model = family.draw(rng)
        best = optimal_schedule(feeder, model, *demand.at(steps), tolerance=0.03)  # noise is added anyway
        share = np.exp(rng.uniform(np.log(params.min_noise), np.log(params.max_noise), (len(steps) + 1, 1)))
        noise = share * feeder.half_range_mvar * rng.standard_normal((len(share), feeder.n_devices))
        actions = feeder.clip(np.vstack([best[:1], best]) + noise)
        yield _episode(feeder, model, demand, steps, actions, best, episode)


def _episode(
    feeder: Feeder, model: PowerFlow, demand: Demand, steps: Array, actions: Array, best: Array, episode: int
) -> Transitions:
    """`actions` has one row more than `steps`: the set points that the day starts under."""
    # The step after midnight may belong to another split, so the day's last demand stands in for it.
    p_mw, q_mvar = demand.at(np.append(steps, steps[-1]))
    observed = feeder.metering.read(model.solve(p_mw, q_mvar - feeder.at_buses(actions)))
    outcome = model.solve(p_mw[:-1], q_mvar[:-1] - feeder.at_buses(actions[1:]))
    least = model.solve(p_mw[:-1], q_mvar[:-1] - feeder.at_buses(best))
    return Transitions(
        episode=np.full(len(steps), episode),
        step=steps,
        observation=observed[:-1],
        previous_action=actions[:-1],
        action=actions[1:],
        reward=-outcome.loss_mw,
        cost=np.nan_to_num(feeder.violation_pu(outcome.vm_pu), nan=collapse_violation_pu(feeder)),
        optimal_action=best,
        least_cost=feeder.violation_pu(least.vm_pu),
        outcome=feeder.metering.read(outcome),
        next_observation=observed[1:],
        terminal=np.zeros(len(steps), bool),
        timeout=steps == steps[-1],
        valid=np.isfinite(observed[:-1, 0] + observed[1:, 0] + outcome.loss_mw),
    )
