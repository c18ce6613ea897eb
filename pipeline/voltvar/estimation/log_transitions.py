"""A log's steps as transitions, completed by the calibrated model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltvar.estimation.logged import instants_of
from voltvar.grid.optimise.opf import best_schedule
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.grids.totals import as_totals
from voltvar.readers.logs.log import Log
from voltvar.simulation.dataset import simulate_moves
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions


def log_transitions(setting: Setting, log: Log, grid: Posterior) -> Iterator[Transitions]:
    """An episode a day, in which a step is a row of the log. The action and the metered outcome are as logged.

    The readings are corrected by their meters' fitted factors.
    With meters at every bus, the observation keeps the model's error too, so that a move's effect is free of it.
    """
    feeder, whole = setting.feeder, instants_of(setting, log)
    by_hidden, model = whole.select(log.usable).by_hidden(grid), whole.model(grid)
    is_observed = np.isin(whole.places, feeder.places.observation)
    metered = whole.places[is_observed]
    for day in np.unique(log.day[log.usable]):
        steps = np.flatnonzero(log.usable & (log.day == day))
        instants, quarters = whole.select(steps), steps % STEPS_PER_DAY
        explained = instants.conditions(grid, instants.explained(grid, by_hidden))
        now, logged_mvar = instants.under(explained, log.controls[steps])
        actions = feeder.clip(logged_mvar)
        previous = np.vstack([actions[:1], actions[:-1]])
        best = best_schedule(now, model, tolerance=0.03)
        demand = RecordedDemand.of_day(now, quarters)
        moves = simulate_moves(feeder, model, demand, quarters, previous, actions, best, day, now.position)
        corrected = instants.read[:, is_observed] / grid.meter_factors(metered)
        error = np.nan_to_num(corrected - as_totals(moves.outcome, log.totals)[:, metered])
        for readings in (moves.outcome, *(() if feeder.meters else (moves.observation, moves.next_observation))):
            readings[:, metered] += error
        yield replace(moves, step=steps)
