"""Calibrate the model on days of measured moves: one function for meters at every bus, and one for few meters.

Each returns `None` if the days say too little, or if the model needs pandapower's solver.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltvar.estimation.calibration import calibrate_lines, line_priors
from voltvar.estimation.sparse_calibration import calibrate_sparse
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.rows import joined, mapped
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.calibrated import CalibratedModel, MeterQuality
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

LEAST_ROWS = 24  # fewer measured steps say too little to calibrate or to judge by
LEAST_DOUBT = 0.001  # of the sensitivities
_ROWS_OF_EVERY_BUS = 128
_ROWS_OF_FEW_METERS = 640
_LEAST_NOISE_SHARE = 0.3  # an actor that never meets noise leans on readings that a drift of the grid upsets
_USEFUL_LOSS_NOISE = 0.02  # a measured loss with this relative noise is trusted half
_SIZE_CLASSES = 4  # into which the moves are sorted


def calibrated_on_few_meters(setting: Setting, days: Sequence[Transitions]) -> CalibratedModel | None:
    """Fit the lines, and the loads' and meters' lasting factors. It starts from what a log has taught, if any."""
    if not isinstance(setting.model, BatchedFlow) or sum(map(len, days)) < LEAST_ROWS:
        return None
    posterior = calibrate_sparse(setting, _spread_over(days, _ROWS_OF_FEW_METERS), n_steps=sum(map(len, days)))
    return None if posterior is None else CalibratedModel.from_posterior(setting.feeder, setting.family, posterior)


def calibrated_on_every_bus(setting: Setting, days: Sequence[Transitions]) -> CalibratedModel | None:
    """Fit the lines to the measured P, Q and V, and then measure how well the result predicts each move."""
    if not isinstance(setting.model, BatchedFlow) or sum(map(len, days)) < LEAST_ROWS:
        return None
    uncertainty = setting.params.uncertainty
    moves = _spread_over(days, _ROWS_OF_EVERY_BUS)
    values = np.vstack([moves.values()[::2], moves.values(after=True)[1::2]])  # by turns before and after a move
    seen, measured = conditions_seen(setting, values), Measurement.of(values, setting.feeder)
    line_scale = calibrate_lines(setting.model, seen, measured.setpoint_mvar, measured.vm_pu, *line_priors(uncertainty))
    model = setting.model.with_line_scale(line_scale)
    error_pu = seen.solve(model, measured.setpoint_mvar).vm_pu - measured.vm_pu

    predictions = _finite(joined([_predictions(setting, model, day) for day in days if len(day)]))
    trust = _loss_trust(predictions)
    doubt, noise_pu = _doubt_and_noise(predictions)
    doubt = min(max(doubt, LEAST_DOUBT), setting.family.sensitivity_doubt)
    noise_share = min(max(noise_pu / (uncertainty.voltage_noise + 1e-12), 1 - trust, _LEAST_NOISE_SHARE), 1.0)
    meters = MeterQuality(trust, noise_share, voltage_error_pu=float(np.sqrt(np.nanmean(np.square(error_pu)))))
    return CalibratedModel(model, line_scale, setting.family.around(model, doubt), doubt, meters)


def conditions_seen(setting: Setting, values: Array) -> Conditions:
    """Those that values with every bus's state show. Unless the source is said to move, its reading is noise."""
    return Conditions.seen(setting.feeder, values, source_moves=setting.params.uncertainty.strays.source_noise > 0)


class _Predictions(NamedTuple):
    """Of a model, with an entry for each measured move."""

    change_pu: Array  # the largest change of voltage that it predicts
    error_pu: Array  # the largest error in such a change
    loss_mw: Array
    loss_error_mw: Array


def _predictions(setting: Setting, model: PowerFlow, day: Transitions) -> _Predictions:
    feeder, seen = setting.feeder, conditions_seen(setting, day.values())
    before = feeder.metering.split(day.observation.astype(float))
    outcome = feeder.metering.split(day.outcome.astype(float))
    predicted = seen.at(day.position).solve(model, day.action)
    change_pu = predicted.vm_pu - seen.solve(model, day.previous_action).vm_pu
    return _Predictions(
        change_pu=np.abs(change_pu).max(axis=1),
        error_pu=np.abs(outcome.vm_pu - before.vm_pu - change_pu).max(axis=1),
        loss_mw=predicted.loss_mw,
        loss_error_mw=feeder.objective_mw(predicted) + day.reward,
    )


def _finite(predictions: _Predictions) -> _Predictions:
    is_finite = np.isfinite(predictions).all(axis=0)
    return mapped(lambda by_move: by_move[is_finite], predictions)


def _loss_trust(predictions: _Predictions) -> float:
    """A model's error in the loss drifts with the load, but the meters' error jumps from step to step."""
    if len(predictions.loss_mw) < _SIZE_CLASSES:
        return 1.0
    jump_mw = np.median(np.abs(np.diff(predictions.loss_error_mw)))
    return float(1 / (1 + (jump_mw / (_USEFUL_LOSS_NOISE * np.median(predictions.loss_mw))) ** 2))


def _doubt_and_noise(predictions: _Predictions) -> tuple[float, float]:
    """The share by which the model's sensitivities are wrong, and about a voltage meter's noise in p.u.

    The error in the smallest moves is the meters'. What the largest have beyond it is the model's.
    """
    change_pu, error_pu = predictions.change_pu, predictions.error_pu
    moved = np.flatnonzero(change_pu > 0)
    if len(moved) < _SIZE_CLASSES:
        return np.inf, np.inf
    small, *_, large = np.array_split(moved[change_pu[moved].argsort()], _SIZE_CLASSES)
    most_noise_pu = error_pu[small].max()
    shown = np.quantile((error_pu[large] - most_noise_pu).clip(0) / change_pu[large], 0.9)
    hidden_by_noise = most_noise_pu / np.linalg.norm(change_pu[large])
    return float(shown + hidden_by_noise), float(np.median(error_pu[small])) / 3


def _spread_over(days: Sequence[Transitions], count: int) -> Transitions:
    """At most so many of the days' moves, evenly spaced."""
    lengths = [len(day) for day in days]
    is_picked = np.zeros(sum(lengths), bool)
    is_picked[np.linspace(0, len(is_picked) - 1, count).astype(int)] = True
    by_day = np.split(is_picked, np.cumsum(lengths)[:-1])
    return Transitions.join([day.select(picked) for day, picked in zip(days, by_day, strict=True)])
