"""The state of the grid from its readings, how sure that is, and which meters are not to be believed.

`export.tracing` makes ONNX of this too. `estimator` says what the arrays are.
"""

import numpy as np

from voltvar.runtime.arrays import pick, within
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

# A reading's score is its distance from what all the others say, in standard deviations.
_SCORE_AT_ONCE, _OFF_AT_ONCE_PU = 12.0, 0.01
_SCORE_IN, _SCORE_OUT, _OFF_PU = 2.0, 3.5, 0.005
FROZEN_STEPS, _SCORE_CHANGED, _CHANGED_STEPS = 3, 3.0, 96
METER_STATE = ("last_reading", "steps_unchanged", "own_score", "is_off", "shared_score")


@compiled
def estimate(values: Array, left_out: Array, model: tuple) -> tuple[Array, Array, Array, Array, Array, float]:
    """The mean of what is estimated, and each voltage's variance. Then for each reading whether it is missing, its
    score, and its distance from the others; and the sum of squares of all.
    """
    level_at, edges, places, factors, usual, slopes, precisions, gains, voltage_gains, variances, bounds = model
    total = np.sum(values[level_at])
    level = 0 if np.isnan(total) else np.sum(edges < total)
    known = np.concatenate((values, np.ones(1)))
    known = pick(np.isfinite(known), known, usual[level])
    expected = (known[factors[0]] * known[factors[1]]) @ slopes[level]
    readings, precision, variance = values[places[0]], precisions[level], variances[level]
    missing = pick((bounds[0] <= readings) & (readings <= bounds[1]), left_out, np.ones(len(readings)))
    rest = missing.copy()
    for _ in range(np.sum(1 * (missing > 0))):  # take each out of the Gaussian
        reading = np.argmax(rest)
        rest[reading] = 0.0
        column = precision[reading] / np.sqrt(precision[reading][reading])
        lost = column @ voltage_gains[level]
        variance, precision = variance + lost * lost, precision - column.reshape((-1, 1)) * column
    error = pick(missing > 0, np.zeros(len(readings)), readings - expected[places[1]])
    weights = precision @ error
    mean = expected + weights @ gains[level]
    own = np.maximum(precision.reshape((-1,))[places[3]], 1e-30)
    distance = pick(missing > 0, readings - mean[places[1]], weights / own)
    score = distance * pick(missing > 0, 1 / np.sqrt(variance[places[2]] + bounds[2] * bounds[2]), np.sqrt(own))
    return (mean, variance, missing, pick(np.isfinite(score), score, np.zeros(len(score))), distance, error @ weights)


@compiled
def screened(values: Array, state: Array, model: tuple, is_voltage: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, the variances, the missing readings and the next state, without faulty voltage meters.

    `state` has each of `METER_STATE` for all readings, and last the steps for which the grid counts as changed.
    """
    size, readings = len(is_voltage), values[model[2][0]]
    last, unchanged, own, is_off, shared = (
        state[:size],
        state[size : 2 * size],
        state[2 * size : 3 * size],
        state[3 * size : 4 * size],
        state[4 * size : 5 * size],
    )
    same, ones = is_voltage * (readings == last), np.ones(size)
    others_move = 2 * np.sum(same) < np.sum(is_voltage * np.isfinite(readings))
    unchanged = same * (unchanged + (1.0 if others_move else 0.0))
    left_out = np.maximum(is_off, 1.0 * (unchanged >= FROZEN_STEPS))
    mean, variance, missing, score, distance, squares = estimate(values, left_out, model)

    # One meter is to blame if all the others agree without it.
    in_use = is_voltage * (1 - missing)
    worst = np.argmax(in_use * np.abs(score))
    alone = (squares - score[worst] * score[worst] < 3 * size) & (in_use[worst] > 0)
    blamed = (np.arange(size) == worst) * (1.0 if alone & (np.abs(distance[worst]) > _OFF_PU) else 0.0)
    own = 0.75 * own + 0.25 * np.maximum(blamed, is_off) * within(score, -8 * ones, 8 * ones)
    is_off = 1.0 * (np.abs(own) > pick(is_off > 0, _SCORE_IN * ones, _SCORE_OUT * ones))
    shared = 0.9 * shared + 0.1 * in_use * within(score, -4 * ones, 4 * ones)
    doubted = np.sum((np.abs(shared) > _SCORE_CHANGED) | (is_off > 0))
    changed = _CHANGED_STEPS * np.ones(1) if doubted > 1 else np.maximum(state[5 * size : 5 * size + 1] - 1, 0.0)
    if alone & (np.abs(score[worst]) > _SCORE_AT_ONCE) & (np.abs(distance[worst]) > _OFF_AT_ONCE_PU):
        mean, variance, missing, score, distance, squares = estimate(values, np.maximum(left_out, blamed), model)
    last = pick(np.isfinite(readings), readings, last)
    return mean, variance, missing, np.concatenate((last, unchanged, own, is_off, shared, changed))
