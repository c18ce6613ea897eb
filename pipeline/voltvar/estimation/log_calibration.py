"""Calibrate the model on a log.

A control such as droop answers the very loads that no meter shows, so a plain fit takes some of that answer for the
lines' doing. The slopes are therefore taken at the set points that the sun, the load and the source would predict.
Likewise the powers' own slopes are taken at the demand that the calendar predicts, and not at what they read.
"""

from dataclasses import replace

import numpy as np

from voltvar.estimation.instants import Instants
from voltvar.estimation.logged import from_causes, instants_of, spread_rows
from voltvar.estimation.sparse_calibration import fitted, prior_of, slopes_of
from voltvar.readers.logs.log import Log, is_downstream, source_voltages
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting

_MOST_ROWS, _MOST_SLOPES, _LEAST_ROWS = 4000, 2e7, 100
_CORRELATION, _KNOTS = 0.9, (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


def fit_log(setting: Setting, log: Log) -> Posterior | None:
    prior, whole, usable = prior_of(setting, levels=True), instants_of(setting, log), np.flatnonzero(log.usable)
    order = np.argsort(is_effect := is_downstream(setting.feeder, whole.places), kind="stable")
    whole = replace(whole, places=whole.places[order], accuracy=whole.accuracy[order], read=whole.read[:, order])
    rows = spread_rows(
        usable, int(np.clip(_MOST_SLOPES / len(whole.places) / len(prior.mean), _LEAST_ROWS, _MOST_ROWS))
    )
    if setting.feeder.steppers:  # neighbours at one position are solved together
        rows = rows[np.lexsort(log.controls[rows, setting.feeder.n_devices :].T)]
    instants, correlation = whole.select(rows), max(setting.params.uncertainty.strays.load_correlation, _CORRELATION)
    wider = 1 + len(rows) / len(usable) * 2 * correlation / (1 - correlation)
    causes, count = from_causes(_with_source_around(whole).select(rows)), np.sum(~is_effect)

    def steering(grid: Posterior, by_hidden: Array) -> list[Array]:
        hidden = causes.explained(grid, by_hidden)
        expected = replace(causes, controls=(_expected_controls(causes, grid, hidden),))
        return [slopes_of(expected, grid, hidden), slopes_of(expected, grid, 0 * hidden)[:, :count]]

    return fitted(instants, prior, wider, steering, log.day[rows])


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
