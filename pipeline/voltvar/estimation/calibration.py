"""Estimate a net's line impedances from measured powers and voltages."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from voltvar.grid.batched import BatchedFlow
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array

_GAUSS_NEWTON_STEPS = 4
_LSQR_ITERATIONS = 150
_BEST_METER_PU = 1e-6


def calibrate_lines(model: BatchedFlow, observations: Array, bias_std: float, line_std: float) -> Array:
    """The most probable factors on each line's r and x, as two rows.

    `observations` has P, Q and V at every bus, a row an instant. The prior on the factors'
    logarithms is a common error of `bias_std` plus one of `line_std` each. Whatever the factors
    cannot explain counts as meter noise, so that poor data moves them little.
    """
    p_mw, q_mvar, measured_pu = Metering.of(observations).split(observations.astype(float))
    n_lines = len(model.line_branch)

    def log_scale(standard: Array) -> Array:
        return (bias_std * standard[0] + line_std * standard[1:]).reshape(2, n_lines)

    def residual_pu(standard: Array) -> Array:
        return measured_pu - model.with_line_scale(np.exp(log_scale(standard))).solve(-p_mw, -q_mvar).vm_pu

    standard = np.zeros(1 + 2 * n_lines)  # the errors, in units of their priors
    residual = residual_pu(standard)
    solved = np.isfinite(residual).all(axis=1)
    p_mw, q_mvar, measured_pu, residual = p_mw[solved], q_mvar[solved], measured_pu[solved], residual[solved]
    for _ in range(_GAUSS_NEWTON_STEPS if solved.any() else 0):
        by_line = model.with_line_scale(np.exp(log_scale(standard))).line_jacobian(-p_mw, -q_mvar)

        def backward(weights: Array, by_line: LinearOperator = by_line) -> Array:
            gradient = by_line.rmatvec(weights)
            return np.append(bias_std * gradient.sum(), line_std * gradient)

        jacobian = LinearOperator(
            (residual.size, len(standard)), lambda x, j=by_line: j @ log_scale(x).ravel(), backward, dtype=float
        )
        noise_pu = max(float(np.sqrt(np.mean(residual**2))), _BEST_METER_PU)
        wanted = residual.ravel() + jacobian @ standard
        candidate = lsqr(jacobian, wanted, noise_pu, atol=1e-10, btol=1e-10, iter_lim=_LSQR_ITERATIONS)[0]
        new_residual = residual_pu(candidate)
        if not np.sum(new_residual**2) < np.sum(residual**2):
            break
        standard, residual = candidate, new_residual
    return np.exp(log_scale(standard))
