"""Estimate a net's line impedances from measured powers and voltages."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from voltvar.config.params import UncertaintyParams
from voltvar.grid.conditions import Conditions
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.types import Array

_GAUSS_NEWTON_STEPS = 4
_LSQR_ITERATIONS = 150
_BEST_METER_PU = 1e-6


def line_priors(uncertainty: UncertaintyParams) -> tuple[float, float]:
    """The standard deviations of all lines' common error and of each one's own, in logarithms.

    The floors let the data overrule an uncertainty that was stated too narrowly.
    """
    bias_std = float(np.abs(np.log([uncertainty.min_bias, uncertainty.max_bias])).max())
    return max(bias_std, 0.1), max(uncertainty.spread / np.sqrt(3), 0.05)


def calibrate_lines(
    model: BatchedFlow, seen: Conditions, setpoint_mvar: Array, measured_pu: Array, bias_std: float, line_std: float
) -> Array:
    """The most probable factors on each line's r and x, as two rows.

    They are fitted to the voltages that were measured at every bus, a row an instant. The prior on the factors'
    logarithms is a common error of `bias_std` plus one of `line_std` each. Whatever the factors
    cannot explain counts as meter noise, so that poor data moves them little.
    """
    n_lines = len(model.line_impedance)

    def log_scale(standard: Array) -> Array:
        common, own = np.split(standard, [1])
        return (bias_std * common + line_std * own).reshape(2, n_lines)

    def residual_pu(standard: Array) -> Array:
        return measured_pu - seen.solve(model.with_line_scale(np.exp(log_scale(standard))), setpoint_mvar).vm_pu

    standard = np.zeros(1 + 2 * n_lines)  # the common error and each r's and x's own, in units of their priors
    residual = residual_pu(standard)
    solved = np.isfinite(residual).all(axis=1)
    seen, setpoint_mvar = seen.select(solved), setpoint_mvar[solved]
    measured_pu, residual = measured_pu[solved], residual[solved]
    q_mvar = seen.q_mvar - seen.feeder.at_buses(setpoint_mvar)
    for _ in range(_GAUSS_NEWTON_STEPS if solved.any() else 0):
        usual = None if seen.position is None else np.round(np.median(seen.position, axis=0))
        by_line = model.with_line_scale(np.exp(log_scale(standard))).line_jacobian(seen.p_mw, q_mvar, usual)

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
