"""Estimate the lines and the loads' lasting factors from few meters, where no load is measured."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, solve_triangular

from voltvar.estimation.calibration import line_priors
from voltvar.estimation.instants import NUDGE, Instants, root_of
from voltvar.readers.grids.totals import as_totals, metered_totals
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_MOST_GROUPS, _ITERATIONS = 120, 7
_WIDER = 12.0  # the steps of a day are far from independent, so the load's variance counts this many times
_OUTLIER = 2.5  # a row's residual may be so many times the usual, before it counts less
_LOAD_STD, _REACTIVE_STD, _SOURCE_STD = 0.3, 0.3, 0.03  # of a real feeder as a whole, from its model and history
Steering = Callable[[Posterior, Array], Sequence[Array]]


def calibrate_sparse(setting: Setting, moves: Transitions) -> Posterior | None:
    """The readings before and after a move share their demand, so their difference shows the sensitivities.

    It starts from what a log has taught, if there was one.
    """
    meters = setting.feeder.meters
    assert meters is not None
    totals = metered_totals(setting.feeder)
    read = np.hstack([as_totals(moves.values(after), totals)[:, meters.position] for after in (False, True)])
    used = np.isfinite(read).mean(axis=0).reshape(2, -1).min(axis=0) > 0.5
    rows = np.isfinite(read := read[:, np.tile(used, 2)]).all(axis=1)
    if not used.any() or rows.sum() < 2:
        return None
    pairs = (moves.previous_action, moves.previous_position), (moves.action, moves.position)
    controls = tuple(np.hstack([each for each in pair if each is not None], dtype=float) for pair in pairs)
    profiles = setting.demand.profiles[setting.history.days("pretrain").ravel()].astype(float)
    expected = np.tile(profiles.mean(axis=0), (len(read), 1)), root_of(profiles)
    instants = Instants(setting, meters.position[used], meters.accuracy[used], read, controls, *expected, totals=totals)
    return fitted(instants.select(rows), setting.posterior or prior_of(setting), _WIDER)


def prior_of(setting: Setting, levels: bool = False) -> Posterior:
    """With `levels`, the loads as a whole and the source may be off as well. Its last columns are the common errors."""
    n_lines, n_buses, uncertainty = setting.feeder.n_lines, setting.feeder.n_buses, setting.params.uncertainty
    lines, buses = (np.arange(count) * min(count, _MOST_GROUPS) // max(count, 1) for count in (n_lines, n_buses))
    first_load = 2 * (per_kind := min(n_lines, _MOST_GROUPS))
    groups = np.concatenate([lines, per_kind + lines, first_load + buses])
    is_line, (bias_std, line_std) = np.arange(groups.max() + 1) < first_load, line_priors(uncertainty)
    own = np.where(is_line, line_std, max(uncertainty.strays.load_spread / np.sqrt(3), 0.01))
    root = np.column_stack([np.diag(own), bias_std * is_line])
    if not levels:
        return Posterior(np.zeros(len(root)), root, groups)
    root = block_diag(np.column_stack([root, _LOAD_STD * ~is_line]), _REACTIVE_STD, _SOURCE_STD)
    return Posterior(np.zeros(len(root)), root, groups, len(is_line) + np.arange(2))


def slopes_of(instants: Instants, grid: Posterior, hidden: Array) -> Array:
    """Rows × readings × the columns of the grid's root. Each column costs a power flow of all rows."""
    here, nudges = instants.predicted(grid, hidden), NUDGE / np.abs(grid.root).max(axis=0).clip(1e-3)
    slopes = np.empty((*here.shape, len(nudges)), np.float32)
    for column, step in enumerate(np.diag(nudges)):
        slopes[..., column] = (instants.predicted(grid.at(step), hidden) - here) / nudges[column]
    return np.nan_to_num(slopes, copy=False)


def fitted(
    instants: Instants, prior: Posterior, wider: float, steering: Steering | None = None, day: Array | None = None
) -> Posterior | None:
    """Gauss-Newton on the factors, or `None` if that runs away.

    `steering` gives the slopes to go by: those of all readings, and then others for the first ones. With each row's
    `day`, the doubt is at least what the scatter between the days shows.
    """
    standard, hidden = np.zeros(prior.root.shape[1]), np.zeros((len(instants), instants.n_hidden))
    for iteration in progress(range(_ITERATIONS), "calibrate") if steering else range(_ITERATIONS):
        if not np.isfinite(by_hidden := instants.by_hidden(grid := prior.at(standard))).all():
            return None
        root = cholesky(wider * by_hidden.T @ by_hidden + np.diag(np.square(instants.noise)), lower=True)
        hidden = instants.explained(grid, by_hidden, hidden, wider=wider)
        whiten = solve_triangular(root, np.eye(len(root)), lower=True).T
        residual = (
            np.nan_to_num(instants.read - (now := instants.predicted(grid, hidden))) + hidden @ by_hidden
        ) @ whiten
        if iteration in (0, 2):  # they change little
            by_factor = steering(grid, by_hidden) if steering else [slopes_of(instants, grid, hidden)]
        size = np.where(np.isnan(now).any(axis=1), np.inf, np.sqrt(np.square(residual).mean(axis=1)))
        weight = np.minimum(_OUTLIER * np.median(size) / (size + 1e-12), 1) / max(np.median(size), 1)
        if not np.isfinite(weight).all():
            return None
        slopes = np.empty(by_factor[0].shape)
        for own in by_factor:
            count = own.shape[1]
            slopes[:, :count] = whiten[:count, :count].T @ (own * np.isfinite(instants.read[:, :count, None]))
        slopes *= weight[:, None, None]
        scores = np.einsum("ij,ijk->ik", weight[:, None] * residual, slopes)
        information = (flat := slopes.reshape(-1, len(standard))).T @ flat
        if day is not None and iteration > 2:
            scatter = _scatter(scores, day, information)
            information, scores = information / scatter, scores / scatter
        precision = information + np.eye(len(standard))
        standard = standard + cho_solve(cho_factor(precision), scores.sum(axis=0) - standard)
        if not np.abs(prior.at(standard).mean).max() < np.log(10):
            return None
    left = solve_triangular(cholesky(precision), np.eye(len(standard)))
    return replace(prior.at(standard), root=(prior.root @ left).astype(np.float32))


def _scatter(scores: Array, day: Array, information: Array) -> float:
    """How many times more the days' scores vary than the model says, and at least 1."""
    days, number = np.unique(day, return_inverse=True)
    sums = np.zeros((len(days), len(information)))
    np.add.at(sums, number, scores - scores.mean(axis=0))
    inverse = np.linalg.inv(information + np.eye(len(information)))
    return max(float(np.sum(sums @ inverse * sums) / (np.sum(inverse * information) + 1e-12)), 1.0)
