"""The state of the grid from its readings, how sure that is, and which meters are not to be believed.

`export.tracing` makes ONNX of this too. `estimator` says what the arrays are.
"""

import numpy as np

from voltvar.runtime.arrays import dot, every, less_outer, plus_product, within
from voltvar.runtime.bound import Held
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

# A reading's score is its distance from what all the others say, in standard deviations.
_SCORE_AT_ONCE, _OFF_AT_ONCE_PU = 12.0, 0.01
_SCORE_IN, _SCORE_OUT, _OFF_PU = 2.0, 3.5, 0.005
FROZEN_STEPS, _SCORE_CHANGED, _CHANGED_STEPS = 3, 3.0, 96
METER_STATE = ("last_reading", "steps_unchanged", "own_score", "is_off", "shared_score")


@compiled
def estimate(values: Array, left_out: Array, held: Held) -> tuple[Array, Array, Array, Array, Array, float]:
    """The mean of what is estimated, and each voltage's variance. Then for each reading whether it is missing, its
    score, and its distance from the others; and the sum of squares of all.
    """
    level_at, edges, places, factors, usual, slopes, precisions, gains, voltage_gains, variances, bounds, _ = held.value
    size, total, level, n_missing = places.shape[1], 0.0, 0, 0
    for at in every(len(level_at)):
        total += values[level_at[at]]
    for at in every(len(edges)):
        level += edges[at] < total
    known, products = np.ones(len(values) + 1), np.zeros(factors.shape[1])
    for at in every(len(values)):
        known[at] = values[at] if np.isfinite(values[at]) else usual[level, at]
    for at in every(len(products)):
        products[at] = known[factors[0, at]] * known[factors[1, at]]
    expected = plus_product(np.zeros(slopes.shape[2]), 1.0, products, slopes[level])
    missing, error, precision, variance = np.zeros(size), np.zeros(size), precisions[level], variances[level].copy()
    for at in every(size):
        reading = values[places[0, at]]
        missing[at] = left_out[at] if (bounds[0, at] <= reading) & (reading <= bounds[1, at]) else 1.0
        error[at] = 0.0 if missing[at] > 0 else reading - expected[places[1, at]]
        n_missing += missing[at] > 0
    rest = missing.copy()
    for _ in range(n_missing):  # take each out of the Gaussian
        taken = np.argmax(rest)
        rest[taken] = 0.0
        column, factor = precision[taken], 1 / precision[taken, taken]
        lost = plus_product(np.zeros(len(variance)), 1.0, column, voltage_gains[level])
        for at in every(len(variance)):
            variance[at] = variance[at] + factor * lost[at] * lost[at]
        precision = less_outer(precision, column, factor)
    weights, diagonal = plus_product(np.zeros(size), 1.0, error, precision), precision.reshape((-1,))
    mean, score, distance = plus_product(expected, 1.0, weights, gains[level]), np.zeros(size), np.zeros(size)
    for at in every(size):
        own, is_missing = np.maximum(diagonal[places[3, at]], 1e-30), missing[at] > 0
        distance[at] = values[places[0, at]] - mean[places[1, at]] if is_missing else weights[at] / own
        scaled = distance[at] * np.sqrt(
            1 / (variance[places[2, at]] + bounds[2, at] * bounds[2, at]) if is_missing else own
        )
        score[at] = scaled if np.isfinite(scaled) else 0.0
    return mean, variance, missing, score, distance, dot(error, weights)


@compiled
def screened(values: Array, state: Array, held: Held) -> tuple[Array, Array, Array, Array]:
    """The mean, the variances, the missing readings and the next state, without faulty voltage meters.

    `state` has each of `METER_STATE` for all readings, and last the steps for which the grid counts as changed.
    """
    reading_at, is_voltage = held.value[2][0], held.value[-1]
    size, standing, read, doubted = len(is_voltage), 0.0, 0.0, 0
    unchanged, own, is_off, shared, changed = size, 2 * size, 3 * size, 4 * size, 5 * size  # where they start
    following, left_out, suspicion = np.zeros(changed + 1), np.zeros(size), np.zeros(size)
    for at in every(size):
        standing += is_voltage[at] * (values[reading_at[at]] == state[at])
        read += is_voltage[at] * np.isfinite(values[reading_at[at]])
    for at in every(size):
        reading, others_move = values[reading_at[at]], 1.0 if 2 * standing < read else 0.0
        steps = is_voltage[at] * (reading == state[at]) * (state[unchanged + at] + others_move)
        following[at] = reading if np.isfinite(reading) else state[at]
        following[unchanged + at] = steps
        left_out[at] = 1.0 if steps >= FROZEN_STEPS else state[is_off + at]
    mean, variance, missing, score, distance, squares = estimate(values, left_out, held)

    # One meter is to blame if all the others agree without it.
    for at in every(size):
        suspicion[at] = is_voltage[at] * (1 - missing[at]) * np.abs(score[at])
    worst = np.argmax(suspicion)
    alone = (squares - score[worst] * score[worst] < 3 * size) & (is_voltage[worst] * (1 - missing[worst]) > 0)
    for at in every(size):
        blamed, was_off = (at == worst) & alone & (np.abs(distance[worst]) > _OFF_PU), state[is_off + at]
        own_score = 0.75 * state[own + at] + 0.25 * (1.0 if blamed else was_off) * within(score[at], -8.0, 8.0)
        off = np.abs(own_score) > (_SCORE_IN if was_off > 0 else _SCORE_OUT)
        shared_score = 0.9 * state[shared + at] + 0.1 * is_voltage[at] * (1 - missing[at]) * within(
            score[at], -4.0, 4.0
        )
        following[own + at] = own_score
        following[is_off + at] = off
        following[shared + at] = shared_score
        left_out[at] = 1.0 if blamed else left_out[at]
        doubted += (np.abs(shared_score) > _SCORE_CHANGED) | off
    following[changed] = 1.0 * _CHANGED_STEPS if doubted > 1 else np.maximum(state[changed] - 1, 0.0)
    if alone & (np.abs(score[worst]) > _SCORE_AT_ONCE) & (np.abs(distance[worst]) > _OFF_AT_ONCE_PU):
        mean, variance, missing, score, distance, squares = estimate(values, left_out, held)
    return mean, variance, missing, following
