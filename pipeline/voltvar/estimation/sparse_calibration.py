"""Estimate the lines and the loads' lasting factors from few meters, where no load is measured."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, qr, solve_triangular

from voltvar.estimation.calibration import line_priors
from voltvar.estimation.instants import NUDGE, Instants
from voltvar.estimation.lasting_errors import UNKNOWN_SOURCE_STD, groups_of, with_lasting_errors, with_source_level
from voltvar.estimation.logged import expected_profiles, with_causes_first
from voltvar.readers.grids.totals import as_totals, metered_totals
from voltvar.readers.logs.log import is_downstream
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.family import Factors, Posterior
from voltvar.simulation.held import MOMENTS
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_ITERATIONS = 7
_SLOPES_AT = (0, 2)  # the iterations that work out the slopes by the factors, which change little
_SCATTER_FROM = 3  # the first iteration whose fit is near enough to show the scatter between days
_MOST_FACTOR = 10.0  # a fit that goes beyond it, either way, has run away
_WIDER = 12.0  # the steps of a day are far from independent, so the load's variance counts this many times
_OUTLIER = 2.5  # a row's residual may be so many times the usual, before it counts less
_COMPONENTS, _ROWS_A_COMPONENT, _LEAST_COMPONENT = 32, 2, 1e-3  # of the regression of the slopes
_LOAD_STD, _REACTIVE_STD = 0.3, 0.3  # of a real feeder as a whole, from its model and history


class Slopes(NamedTuple):
    """Those of the readings by the grid's unknowns, each as rows × readings × unknowns."""

    of_all: Array
    of_first: Array | None = None  # others, to go by for the first so many readings


Steering = Callable[[Posterior, Array], Slopes]  # from the grid, and the readings' slopes by the hidden unknowns


class PriorRoots(NamedTuple):
    """The columns of a prior's root."""

    own: Array  # the error of each single factor
    common: Array  # the errors that many factors share


def calibrate_sparse(setting: Setting, moves: Transitions, n_steps: int | None = None) -> Posterior | None:
    """The readings before and after a move share their demand, so their difference shows the sensitivities.

    It starts from what a log has taught, if there was one. `n_steps` is the number of steps that the moves were picked
    from, if they are not all.
    """
    feeder, meters = setting.feeder, setting.feeder.meters
    assert meters is not None
    totals = metered_totals(feeder)
    measurements = moves.values(), moves.values(after=True)
    readings = [as_totals(values, totals)[:, meters.position] for values in measurements]
    is_used = np.all([np.isfinite(each).mean(axis=0) > 0.5 for each in readings], axis=0)
    read = np.hstack([each[:, is_used] for each in readings])
    is_whole = np.isfinite(read).all(axis=1)
    if not is_used.any() or is_whole.sum() < 2:
        return None
    # Against the year's mean, a winter's load would look like a larger load, or a power meter that reads high.
    expected, root = expected_profiles(setting, setting.history.times(moves.step))
    instants = Instants(
        setting,
        places=meters.position[is_used],
        accuracy=meters.accuracy[is_used],
        read=read,
        controls=tuple(values.take(feeder.places.controls, axis=1) for values in measurements),
        profiles=expected,
        profile_root=root,
        totals=totals,
    ).select(is_whole)
    prior = with_lasting_errors(setting.posterior or prior_of(setting), setting, instants.places)
    instants = with_causes_first(instants)
    if prior.meters is not None and prior.levels is None:
        prior = with_source_level(prior, instants, n_steps or len(moves))
    if feeder.goal.share_out_of_limits is not None:  # the plant moves on while the set points are held
        by_day = setting.demand.profiles[setting.history.days("pretrain")].astype(float)
        instants = instants.drifting(prior, np.concatenate(np.diff(by_day, axis=1)), way=MOMENTS[0])
    return fitted(instants, prior, _WIDER, partial(_slopes_from_causes, instants))


def _slopes_from_causes(instants: Instants, grid: Posterior, by_hidden: Array) -> Slopes:
    """Slopes that do not follow the residuals. The instants have their causes first.

    At a demand that was fitted to a row's own readings they would, and so favour any factor that lets less demand
    explain as much: on `case33bw`, the substation's P meter then seemed to read 5% high. So the slopes of the causes
    before the move are taken at the calendar's demand, and all others at the demand that those causes show.
    """
    n_causes = np.sum(~is_downstream(instants.setting.feeder, instants.places))
    is_cause = np.arange(instants.read.shape[1]) < n_causes
    hidden = replace(instants, read=np.where(is_cause, instants.read, np.nan)).explained(grid, by_hidden)
    before = replace(instants, controls=instants.controls[:1])
    at_calendar_demand = slopes_of(before, grid, np.zeros_like(hidden))[:, :n_causes]
    return Slopes(slopes_of(instants, grid, hidden), of_first=at_calendar_demand)


def prior_of(setting: Setting, levels: bool = False) -> Posterior:
    """What `uncertainty` says of the factors. With `levels`, the loads as a whole and the source may be off as well."""
    feeder, uncertainty = setting.feeder, setting.params.uncertainty
    line_group, load_group = groups_of(feeder, feeder.n_lines), groups_of(feeder, feeder.n_buses)
    line_groups, load_groups = len(np.unique(line_group)), len(np.unique(load_group))
    kinds = np.repeat(["r", "x", "load"], [line_groups, line_groups, load_groups])  # of each unknown
    r, x, load = (np.flatnonzero(kinds == kind) for kind in ("r", "x", "load"))
    groups = Factors(lines=np.stack([r[line_group], x[line_group]]), loads=load[load_group]).to_vector()

    is_line = kinds != "load"
    bias_std, line_std = line_priors(uncertainty)
    own_std = np.where(is_line, line_std, max(uncertainty.strays.load_spread / np.sqrt(3), 0.01))
    root = np.column_stack([np.diag(own_std), bias_std * is_line])
    if not levels:
        return Posterior(np.zeros(len(root)), root, groups)
    root = block_diag(np.column_stack([root, _LOAD_STD * ~is_line]), _REACTIVE_STD, UNKNOWN_SOURCE_STD)
    return Posterior(np.zeros(len(root)), root, groups, levels=np.setdiff1d(np.arange(len(root)), groups))


def prior_roots(prior: Posterior) -> PriorRoots:
    """The root of `prior_of` begins with a column for each of the groups."""
    return PriorRoots(*np.hsplit(prior.root, [len(np.unique(prior.groups))]))


def slopes_of(instants: Instants, grid: Posterior, hidden: Array) -> Array:
    """Rows × readings × the columns of the grid's root.

    Each column costs a power flow of each row, which on a circuit would take many minutes. But a row's slopes are about
    linear in its readings and controls. So there they are worked out for some rows, and regressed for the others.
    """
    if not instants.setting.feeder.is_unbalanced:
        return _differenced(instants, grid, hidden)
    predicted = instants.predicted(grid, hidden)
    solved = np.flatnonzero(np.isfinite(predicted).all(axis=1))
    if len(solved) < 2 * _ROWS_A_COMPONENT * _COMPONENTS:
        return _differenced(instants, grid, hidden)
    components = _main_components(np.hstack([predicted, *instants.controls])[solved])
    _, _, most_telling = qr(components.T, mode="economic", pivoting=True)
    evenly = np.linspace(0, len(solved) - 1, (_ROWS_A_COMPONENT - 1) * components.shape[1]).astype(int)
    chosen = np.union1d(most_telling[: components.shape[1]], evenly)
    of_chosen = _differenced(instants.select(solved[chosen]), grid, hidden[solved[chosen]])
    weights = np.zeros((len(predicted), len(chosen)), np.float32)
    weights[solved] = components @ np.linalg.pinv(components[chosen])
    return np.tensordot(weights, of_chosen, 1)


def _main_components(values: Array) -> Array:
    """A constant, and the main principal components of the standardised columns."""
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)
    components, sizes, _ = np.linalg.svd(standard, full_matrices=False)
    count = min(np.sum(sizes > _LEAST_COMPONENT * sizes[0]), _COMPONENTS)
    return np.column_stack([np.full(len(values), len(values) ** -0.5), components[:, :count]])


def _differenced(instants: Instants, grid: Posterior, hidden: Array) -> Array:
    here = instants.predicted(grid, hidden)
    nudges = NUDGE / np.abs(grid.root).max(axis=0).clip(1e-3)
    slopes = np.empty((*here.shape, len(nudges)), np.float32)
    for column, step in enumerate(progress(np.diag(nudges), "slopes of the readings", if_slow=True)):
        slopes[..., column] = (instants.predicted(grid.at(step), hidden) - here) / nudges[column]
    return np.nan_to_num(slopes, copy=False)


def fitted(
    instants: Instants, prior: Posterior, wider: float, steering: Steering | None = None, day: Array | None = None
) -> Posterior | None:
    """Gauss-Newton on the factors, or `None` if that runs away.

    `steering` gives the slopes to go by, in place of the readings' own. With each row's `day`, the uncertainty is at
    least what the scatter between the days shows.
    """
    standard = np.zeros(prior.root.shape[1])  # the unknowns, in standard deviations of the prior
    hidden = np.zeros((len(instants), instants.n_hidden))
    for iteration in progress(range(_ITERATIONS), "calibrate", if_slow=day is None):
        grid = prior.at(standard)
        by_hidden = instants.by_hidden(grid)
        if not np.isfinite(by_hidden).all():
            return None
        whiten = _whitening(instants.covariance(by_hidden, wider))
        hidden = instants.explained(grid, by_hidden, hidden, wider=wider)
        predicted = instants.predicted(grid, hidden)
        residual = (np.nan_to_num(instants.read - predicted) + hidden @ by_hidden) @ whiten
        weight = _row_weights(residual, is_solved=np.asarray(~np.isnan(predicted).any(axis=1)))
        if not np.isfinite(weight).all():
            return None

        if iteration in _SLOPES_AT:
            by_factor = steering(grid, by_hidden) if steering else Slopes(slopes_of(instants, grid, hidden))
        slopes = _whitened_slopes(by_factor, whiten, np.isfinite(instants.read))
        slopes *= weight[:, None, None]
        scores = np.einsum("ij,ijk->ik", weight[:, None] * residual, slopes)
        by_reading = slopes.reshape(-1, len(standard))
        information = by_reading.T @ by_reading
        if day is not None and iteration >= _SCATTER_FROM:
            scatter = _scatter(scores, day, information)
            information, scores = information / scatter, scores / scatter

        precision = information + np.eye(len(standard))
        standard = standard + cho_solve(cho_factor(precision), scores.sum(axis=0) - standard)
        if not np.abs(prior.at(standard).mean).max() < np.log(_MOST_FACTOR):
            return None
    left = solve_triangular(cholesky(precision), np.eye(len(standard)))
    return replace(prior.at(standard), root=(prior.root @ left).astype(np.float32))


def _whitening(covariance: Array) -> Array:
    """Rows with this covariance, times it, are standard normal. It mixes each column with the earlier ones alone."""
    return solve_triangular(cholesky(covariance, lower=True), np.eye(len(covariance)), lower=True).T


def _row_weights(residual: Array, is_solved: Array) -> Array:
    """An outlier counts less, and all rows do if the usual residual is larger than the noise explains."""
    size = np.where(is_solved, np.sqrt(np.square(residual).mean(axis=1)), np.inf)
    usual = np.median(size)
    return np.minimum(_OUTLIER * usual / (size + 1e-12), 1) / max(usual, 1)


def _whitened_slopes(slopes: Slopes, whiten: Array, is_read: Array) -> Array:
    """A reading that is missing has none."""
    whitened = whiten.T @ (slopes.of_all * is_read[..., None])
    if slopes.of_first is not None:
        first = slice(slopes.of_first.shape[1])
        whitened[:, first] = whiten[first, first].T @ (slopes.of_first * is_read[:, first, None])
    return whitened


def _scatter(scores: Array, day: Array, information: Array) -> float:
    """How many times more the days' scores vary than the model says, and at least 1."""
    days, number = np.unique(day, return_inverse=True)
    sums = np.zeros((len(days), len(information)))
    np.add.at(sums, number, scores - scores.mean(axis=0))
    inverse = np.linalg.inv(information + np.eye(len(information)))
    return max(float(np.sum(sums @ inverse * sums) / (np.sum(inverse * information) + 1e-12)), 1.0)
