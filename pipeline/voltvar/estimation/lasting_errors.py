"""Add the meters' lasting errors and the loads' lasting power factors to the unknowns of a calibration.

An error that all voltage meters share reads just like a source whose voltage is off. A calibration therefore always
has the source's level among its unknowns too, and what the readings cannot tell apart stays in the posterior.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from voltvar.estimation.instants import Instants
from voltvar.grid import Feeder
from voltvar.readers.logs.log import source_voltages
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior, prior_meter_errors
from voltvar.simulation.setting import Setting

UNKNOWN_SOURCE_STD = 0.03  # of a real source's mean voltage around the model's
_SET_SOURCE_STD = 0.002  # the same, while the substation's meter bears the model's out
_MOST_GROUPS = 120  # of lines, and of loads, that have a factor of their own
_MOST_REDUCED_GROUPS = 48  # a reduced circuit's are sums already, in which single errors cancel
_MOST_OWN_ERRORS = 500  # the limit of few meters. The errors of more readings than that average out


def groups_of(feeder: Feeder, count: int) -> Array:
    """The group of each of so many lines or buses. Where they are too many, neighbours share one."""
    most = _MOST_REDUCED_GROUPS if feeder.is_reduced else _MOST_GROUPS
    return np.arange(count) * min(count, most) // max(count, 1)


def with_lasting_errors(grid: Posterior, setting: Setting, read_at: Array) -> Posterior:
    """With the unknowns that `uncertainty` asks for and that it lacks, for readings at these places."""
    if grid.reactive is None:
        grid = _with_reactive_factors(grid, setting)
    return with_meter_factors(grid, setting, read_at)


def with_source_level(prior: Posterior, instants: Instants, n_steps: int) -> Posterior:
    """With the source's level as uncertain as these instants leave it. They were picked from so many steps."""
    std = _source_std(instants, prior, n_steps)
    if prior.levels is None:
        grown, levels = _grown(prior, np.array([[0.0], [std]]))  # the level of all reactive power stays at 1
        return replace(grown, levels=levels)
    _, source = prior.levels
    root = prior.root.copy()
    root[source] *= std / np.linalg.norm(root[source])
    return replace(prior, root=root)


def _source_std(instants: Instants, prior: Posterior, n_steps: int) -> float:
    """How far the source's mean voltage over so many steps may be off the model's, as a share of it.

    It is at least what the substation's meter shows. So a source that is set otherwise than the model says is not taken
    for an error of all meters.
    """
    setting = instants.setting
    is_source = np.tile(np.isin(instants.places, source_voltages(setting.feeder)), len(instants.controls))
    ratios = instants.read[:, is_source] / instants.predicted(prior)[:, is_source]
    if not np.isfinite(ratios).any():
        return UNKNOWN_SOURCE_STD
    shown = abs(np.nanmean(ratios) - 1)
    laws = setting.params.uncertainty.strays
    independent_steps = max(n_steps * (1 - laws.source_correlation) / (1 + laws.source_correlation), 1)
    wandering = laws.source_noise / np.sqrt(independent_steps)
    return float(max(shown, np.hypot(_SET_SOURCE_STD, wandering)))


def _with_reactive_factors(grid: Posterior, setting: Setting) -> Posterior:
    spread = setting.params.uncertainty.strays.reactive_spread
    if not spread:
        return grid
    group = groups_of(setting.feeder, setting.feeder.n_buses)
    uniform_std = spread / np.sqrt(3)
    grown, unknowns = _grown(grid, uniform_std * np.eye(group.max() + 1))
    return replace(grown, reactive=unknowns[group])


def with_meter_factors(grid: Posterior, setting: Setting, read_at: Array) -> Posterior:
    """The feeder's own meters get one even if they are not read, so that the controller knows of them all."""
    feeder = setting.feeder
    if grid.meters is not None:
        return grid
    places = np.union1d(read_at, feeder.meters.position) if feeder.meters else np.unique(read_at)
    own_std, shared_std = prior_meter_errors(feeder, setting.params.uncertainty, places)
    may_err = own_std + shared_std > 0
    if not may_err.any():
        return grid

    has_own = own_std > 0
    if len(places) > _MOST_OWN_ERRORS:
        is_at_substation = np.isin(feeder.value_bus[places], feeder.substations)
        has_own &= is_at_substation | np.isin(places, feeder.meters.position if feeder.meters else [])
    own_columns = own_std[:, None] * (places[:, None] == places[has_own])
    grown, unknowns = _grown(grid, np.column_stack([own_columns, shared_std])[may_err])
    return replace(grown, meters=unknowns, meter_at=places[may_err])


def _grown(grid: Posterior, root: Array) -> tuple[Posterior, Array]:
    """With further unknowns that are independent of the others and have this root, and their numbers."""
    unknowns = len(grid.mean) + np.arange(len(root))
    return replace(grid, mean=np.append(grid.mean, np.zeros(len(root))), root=block_diag(grid.root, root)), unknowns
