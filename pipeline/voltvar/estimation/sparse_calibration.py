"""Estimate the lines and the loads' lasting factors from few meters, where no load is measured."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from voltvar.grid.conditions import Conditions
from voltvar.runtime.types import Array
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_MOST_GROUPS, _ITERATIONS, _NUDGE = 120, 7, 0.02
_WIDER = 12.0  # the steps of a day are far from independent, so the load's variance counts this many times
_LEAST_NOISE = 1e-3
_OUTLIER = 2.5  # a row's residual may be so many times the usual, before it counts less


def calibrate_sparse(setting: Setting, moves: Transitions, bias_std: float, line_std: float) -> Posterior | None:
    """Gauss-Newton on the factors, with each row's loads and source as unknowns that the history gives a prior.

    The readings before and after a move share those unknowns, so their difference shows the sensitivities.
    """
    feeder, meters, laws = setting.feeder, setting.feeder.meters, setting.params.uncertainty.strays
    assert meters is not None
    read = np.hstack([moves.values(after)[:, meters.position] for after in (False, True)])
    used = np.isfinite(read).mean(axis=0) > 0.5
    rows = np.isfinite(read[:, used]).all(axis=1)
    if not used.any() or rows.sum() < 2:
        return None
    read, setpoints = read[rows][:, used], (moves.previous_action[rows].astype(float), moves.action[rows].astype(float))
    positions = [None if each is None else each[rows] for each in (moves.previous_position, moves.position)]
    n_lines, n_buses = feeder.n_lines, feeder.n_buses
    lines, buses = (np.arange(count) * min(count, _MOST_GROUPS) // max(count, 1) for count in (n_lines, n_buses))
    first_load = 2 * (per_kind := min(n_lines, _MOST_GROUPS))
    groups = np.concatenate([lines, per_kind + lines, first_load + buses])
    is_line = np.arange(groups.max() + 1) < first_load
    prior_root = np.column_stack(
        [np.diag(np.where(is_line, line_std, max(laws.load_spread / np.sqrt(3), 0.01))), bias_std * is_line]
    )

    # A row's unknowns: its profiles, each load's passing factor, and the source's.
    demand, profiles = setting.demand, setting.demand.profiles[setting.history.days("pretrain").ravel()].astype(float)
    mean_profile = profiles.mean(axis=0)
    variance, directions = np.linalg.eigh(np.atleast_2d(np.cov(profiles.T)))
    profile_root, n_profiles = directions * np.sqrt(variance.clip(0)), len(variance)
    spread = np.append(np.full(n_buses, max(laws.load_noise, 0.02)), max(laws.source_noise, 1e-3))

    def predicted(standard: Array, hidden: Array, some: slice = slice(None)) -> Array:
        line_scale, lasting = Posterior(prior_root @ standard, prior_root, groups).factors(n_lines)
        passing = 1 + spread * hidden[:, n_profiles:]
        own = replace(
            demand,
            profiles=mean_profile + hidden[:, :n_profiles] @ profile_root.T,
            load_factor=lasting * passing[:, :-1],
            source_factor=passing[:, -1],
        )
        conditions, model = (
            Conditions.of(feeder, own, np.arange(len(hidden))),
            setting.model.with_line_scale(line_scale),
        )
        held = (conditions.at(None if each is None else each[some]) for each in positions)
        values = (now.values(model, each[some]) for now, each in zip(held, setpoints, strict=True))
        return np.hstack([each[:, meters.position] for each in values])[:, used]

    standard, hidden = np.zeros(prior_root.shape[1]), np.zeros((len(read), n_profiles + len(spread)))
    noise = np.maximum(np.tile(meters.accuracy, 2)[used], _LEAST_NOISE) * np.sqrt(np.square(read).mean(axis=0)) + 1e-7
    typical = np.abs(setpoints[0] - setpoints[0].mean(axis=0)).sum(axis=1).argmin()
    for iteration in range(_ITERATIONS):
        nudged = predicted(standard, _NUDGE * np.eye(hidden.shape[1] + 1, hidden.shape[1]), slice(typical, typical + 1))
        by_hidden = (nudged[:-1] - nudged[-1]) / _NUDGE
        if not np.isfinite(by_hidden).all():
            return None
        half = by_hidden.shape[1] // 2
        if np.array_equal(
            used[: len(meters.position)], used[len(meters.position) :]
        ):  # what one row's move changes in these slopes is no property of all
            by_hidden = np.tile(by_hidden[:, :half], 2)
        root = cholesky(_WIDER * by_hidden.T @ by_hidden + np.diag(np.square(noise)), lower=True)
        for _ in range(2):
            residual = np.nan_to_num(read - predicted(standard, hidden)) + hidden @ by_hidden
            hidden = _WIDER * cho_solve((root, True), residual.T).T @ by_hidden.T
        now, whiten = predicted(standard, hidden), solve_triangular(root, np.eye(len(root)), lower=True).T
        residual = (read - now + hidden @ by_hidden) @ whiten
        if iteration in (0, 2):  # the slopes cost a power flow for each factor, and change little
            nudges = _NUDGE / prior_root.max(axis=0)
            by_factor = np.stack(
                [(predicted(standard + step, hidden) - now) / step.sum() for step in np.diag(nudges)], axis=2
            )
        size = np.nan_to_num(np.sqrt(np.square(residual).mean(axis=1)), nan=np.inf)
        weight = np.minimum(_OUTLIER * np.median(size) / (size + 1e-12), 1) / max(np.median(size), 1)
        slopes = np.nan_to_num(weight[:, None, None] * (whiten.T @ by_factor)).reshape(-1, len(standard))
        precision = slopes.T @ slopes + np.eye(len(standard))
        standard = standard + cho_solve(
            cho_factor(precision), slopes.T @ np.nan_to_num(weight[:, None] * residual).ravel() - standard
        )
        if not np.abs(prior_root @ standard).max() < np.log(10):
            return None
    left = solve_triangular(cholesky(precision), np.eye(len(standard)))
    return Posterior(prior_root @ standard, (prior_root @ left).astype(np.float32), groups)
