"""What retuned settings and the optimum would have done at the demand that explains a log."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltvar.control.rivals.own_controls import raising_directions
from voltvar.control.settings.controls import Rest, Stepping, come_to_rest
from voltvar.control.settings.fit_curves import DAMPING
from voltvar.control.settings.settings import LocalSettings
from voltvar.estimation.instants import Instants
from voltvar.estimation.logged import spread_rows
from voltvar.evaluation.advice_draws import Case
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import free_optimum
from voltvar.grid.sensors import sensors_of
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.held import VIOLATING_PU
from voltvar.simulation.setting import Setting

_WARM_UP = slice(STEPS_PER_DAY // 2, None, 8)  # of a day: every second hour from noon on
_SAMPLED_PAIRS = 64  # of steps, for the optimum
_TOLERANCE = 0.003  # of a half range, for its OPF


class RetunedControls:
    """Local controls at given settings, on one draw of the grid after another."""

    def __init__(self, setting: Setting, settings: LocalSettings) -> None:
        self._feeder = feeder = setting.feeder
        self._settings = settings
        self._uncertainty = setting.params.uncertainty
        self._rng = np.random.default_rng(1)
        self._stepping = None
        if feeder.steppers:
            self._stepping = Stepping(sensors_of(feeder), raising_directions(feeder, setting.model))

    def played(self, grid: Posterior, now: Conditions, model: PowerFlow, days: Sequence[Array]) -> tuple[Rest, Array]:
        """Where they come to rest at each row of `now`, and the moves that this takes. `days` has each day's rows.

        Taps and banks remember where they stood, so they go through a day in order, with all days side by side. They
        begin where that day's own evening would leave them.
        """
        feeder, meter_factor = self._feeder, self._meter_factors(grid)
        idle_mvar = np.tile(feeder.device_set.idle, (len(now.p_mw), 1))

        def rest_at(here: Conditions, start_mvar: Array) -> Rest:
            return come_to_rest(
                self._settings,
                here,
                model,
                start_mvar,
                stepping=self._stepping,
                meter_factor=meter_factor,
                damping=DAMPING,
            )

        moves = np.zeros(len(idle_mvar))
        if not feeder.steppers:
            return rest_at(now, idle_mvar), moves

        found = Rest(idle_mvar, now.positions.copy(), np.zeros(len(moves), bool))
        before = np.array([rows[0] for rows in days])  # for each day, the row at which its controls stand
        times = range(STEPS_PER_DAY)
        for time in [*times[_WARM_UP], *times]:
            running = np.flatnonzero([time < len(rows) for rows in days])
            if not len(running):
                continue
            rows, last = np.array([days[day][time] for day in running.tolist()]), before[running]
            rest = rest_at(now.select(rows).at(found.position[last]), found.setpoint_mvar[last])
            moves[rows] = abs(rest.position - found.position[last]) @ feeder.steppers.wear
            found.setpoint_mvar[rows], found.position[rows], found.hunts[rows] = rest
            before[running] = rows
        return found, moves

    def _meter_factors(self, grid: Posterior) -> Array:
        """Each device reads its voltage with its meter's lasting error. One that the log lacks is drawn here."""
        feeder = self._feeder
        places = feeder.metering.positions("vm_pu")[feeder.device_bus]
        is_in_log, _ = grid.meter_unknowns(places)
        unknown = 1 + self._uncertainty.voltage_bias * self._rng.standard_normal(len(places))
        return np.where(is_in_log, grid.meter_factors(places), unknown)


class SampledOptimum(NamedTuple):
    below_advice_mw: float  # its mean objective
    share_out_of_limits: float
    moves_per_day: float


def sampled_optimum(instants: Instants, grid: Posterior, by_hidden: Array, advised: Array) -> SampledOptimum:
    """On the most probable grid, at a sample of the steps. They come in pairs, which show how often it moves.

    Its distance from the advice varies far less between steps than its objective does, so that is what is sampled.
    """
    feeder = instants.setting.feeder
    firsts = spread_rows(np.arange(0, len(instants) - 1, 2), _SAMPLED_PAIRS)
    rows = np.column_stack([firsts, firsts + 1]).ravel()
    some, model = instants.select(rows), instants.model(grid)
    now = some.conditions(grid, some.explained(grid, by_hidden))

    at_best, best_mvar = free_optimum(now, model, _TOLERANCE)
    best = at_best.solve(model, best_mvar)
    advised_mw = Case(*Instants.under(now, advised[rows])).at_instants(model).objective_mw
    moves = feeder.steppers.moves(at_best.positions)[1::2]
    return SampledOptimum(
        below_advice_mw=float(np.nan_to_num(advised_mw - at_best.objective_mw(best)).mean()),
        share_out_of_limits=float(np.mean(~(feeder.violation_pu(best.vm_pu) <= VIOLATING_PU))),
        moves_per_day=STEPS_PER_DAY * float(moves.mean()),
    )
