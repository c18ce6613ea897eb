"""Calibrate the model on a log.

A control such as droop answers the very loads that no meter shows, so a plain fit takes some of that answer for the
lines' doing. The slopes are therefore taken at the set points that the sun, the load and the source would predict.
Likewise the powers' own slopes are taken at the demand that the calendar predicts, and not at what they read.
"""

from dataclasses import replace

import numpy as np

from voltvar.estimation.instants import Instants, split_controls
from voltvar.estimation.lasting_errors import with_lasting_errors, with_meter_factors, with_source_level
from voltvar.estimation.logged import from_causes, instants_of, spread_rows, with_causes_first
from voltvar.estimation.sparse_calibration import Slopes, fitted, prior_of, slopes_of
from voltvar.readers.logs.log import Log, is_downstream, source_voltages
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting

_LEAST_ROWS, _MOST_ROWS = 100, 4000
_MOST_SLOPES = 2e7  # rows × readings × unknowns, which bounds the memory
_LEAST_CORRELATION = 0.9  # of the loads' deviations from one step to the next
_KNOTS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)  # the quantiles of its voltage at which a device's curve may bend


def fit_log(setting: Setting, log: Log) -> Posterior | None:
    """The posterior of the grid, or `None` if no grid near the model gives these readings."""
    feeder, whole = setting.feeder, with_causes_first(instants_of(setting, log))
    # With a power factor for each phase of each load of a circuit, the fit to a short log does not settle.
    with_unknowns = with_meter_factors if feeder.is_unbalanced else with_lasting_errors
    prior = with_unknowns(prior_of(setting, levels=True), setting, whole.places)
    usable = np.flatnonzero(log.usable)
    affordable = _MOST_SLOPES / len(whole.places) / len(prior.mean)
    rows = spread_rows(usable, int(np.clip(affordable, _LEAST_ROWS, _MOST_ROWS)))
    if prior.meters is not None:
        prior = with_source_level(prior, whole.select(rows), len(usable))
    if feeder.steppers:  # neighbours at one position are solved together
        _, position = split_controls(feeder, log.controls[rows])
        rows = rows[np.lexsort(position.T)]

    # Neighbouring steps share most of their loads' deviations, so many rows say less than their number suggests.
    correlation = max(setting.params.uncertainty.strays.load_correlation, _LEAST_CORRELATION)
    wider = 1 + len(rows) / len(usable) * 2 * correlation / (1 - correlation)
    causes = from_causes(_with_source_around(whole).select(rows))
    is_cause = ~is_downstream(feeder, whole.places)

    def steering(grid: Posterior, by_hidden: Array) -> Slopes:
        hidden = causes.explained(grid, by_hidden)
        expected = replace(causes, controls=(_expected_controls(causes, grid, hidden),))
        at_calendar_demand = slopes_of(expected, grid, np.zeros_like(hidden)).compress(is_cause, axis=1)
        return Slopes(slopes_of(expected, grid, hidden), of_first=at_calendar_demand)

    return fitted(whole.select(rows), prior, wider, steering, log.day[rows])


def _with_source_around(instants: Instants) -> Instants:
    """The substation's voltage is that of the steps before and after, whose noise is not this step's."""
    feeder, read = instants.setting.feeder, instants.read.copy()
    own = np.isin(instants.places, source_voltages(feeder))
    read[:, own] = np.mean([np.roll(read[:, own], by, axis=0) for by in (-2, -1, 1, 2)], axis=0)
    return replace(instants, read=read)


def _expected_controls(instants: Instants, grid: Posterior, hidden: Array) -> Array:
    """Each set point as a broken line in its bus's voltage with idle devices, and a straight one in the others'."""
    feeder, controls = instants.setting.feeder, instants.controls[0].copy()
    now, _ = instants.under(instants.conditions(grid, hidden), controls)
    vm_pu = np.nan_to_num(now.solve(instants.model(grid), feeder.device_set.idle).vm_pu[:, feeder.device_bus], nan=1.0)
    for device, own in enumerate(vm_pu.T):
        hinges = np.maximum(own[:, None] - np.quantile(own, _KNOTS), 0)
        known = np.column_stack([np.ones(len(own)), vm_pu - 1, hinges])
        controls[:, device] = known @ np.linalg.lstsq(known, controls[:, device], 1e-6)[0]
    return controls
