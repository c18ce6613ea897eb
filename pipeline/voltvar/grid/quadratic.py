"""The small quadratic programme behind the OPF and the safety layer."""

import numpy as np

from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

TOLERANCE = 1e-10
FREE, ACTIVE, SATURATED = range(3)
# The price of a violation, in units of the cost of the largest move per p.u. It is so high that
# the least violation comes first, and the least cost second.
PENALTY = 1e7


@compiled
def inverse_root(hessian: Array) -> Array:
    """An upper triangular R with R Rᵀ = H⁻¹. A small ridge keeps it finite for a singular H."""
    size = len(hessian)
    ridge = 1e-300
    for i in range(size):
        ridge += 1e-10 * hessian[i, i]
    root, image = np.zeros((size, size)), np.zeros((size, size))  # image = (H + ridge) R
    for j in range(size):  # Gram-Schmidt on the unit vectors, in the metric of H
        root[j, j] = 1.0
        for k in range(j):
            for i in range(j):
                root[i, j] -= image[j, k] * root[i, k]
        square = 0.0
        for i in range(size):
            image[i, j] = ridge * root[i, j]
            for k in range(j + 1):
                image[i, j] += hessian[i, k] * root[k, j]
            square += image[i, j] * root[i, j]
        scale = 1.0 / np.sqrt(max(square, ridge))
        for i in range(size):
            root[i, j] *= scale
            image[i, j] *= scale
    return root


@compiled
def _split(vectors: Array, count: int, basis: Array, triangle: Array, share: Array) -> float:
    """Split `vectors[count]` into a combination `share` of the vectors before it and a remainder.

    The remainder is left in `basis[count]`. Returns its square, which is 0 for a dependent vector.
    """
    size = vectors.shape[1]
    square = 0.0
    for j in range(count + 1):
        whole = 0.0
        for k in range(size):
            basis[j, k] = vectors[j, k]
            whole += vectors[j, k] ** 2
        for i in range(j):
            triangle[i, j] = 0.0
        for _ in range(2):  # neighbouring buses give almost parallel rows, so orthogonalise twice
            for i in range(j):
                overlap = 0.0
                for k in range(size):
                    overlap += basis[i, k] * basis[j, k]
                overlap /= triangle[i, i]
                triangle[i, j] += overlap
                for k in range(size):
                    basis[j, k] -= overlap * basis[i, k]
        square = 0.0
        for k in range(size):
            square += basis[j, k] ** 2
        triangle[j, j] = square
        if square <= 1e-20 * whole or j == size:
            square = 0.0
    for i in range(count - 1, -1, -1):
        share[i] = triangle[i, count]
        for j in range(i + 1, count):
            share[i] -= triangle[i, j] * share[j]
    return square


@compiled
def _dual_active_set(x: Array, root: Array, rows: Array, bounds: Array, ceiling: Array) -> None:
    """Move x to the minimum of ½|R⁻¹(x − x₀)|² + Σ ceilingᵢ max(0, rowsᵢ·x − boundsᵢ).

    This is the dual method of Goldfarb and Idnani, with a ceiling on each multiplier.
    """
    n_rows, size = len(bounds), len(x)
    state, multiplier = np.zeros(n_rows, np.int64), np.zeros(n_rows)
    active, count = np.zeros(size + 1, np.int64), 0
    vectors, basis = np.zeros((size + 1, size)), np.zeros((size + 1, size))
    triangle, share = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    entering, error, sign = -1, 0.0, 1.0
    for _ in range(20 * n_rows):
        if entering < 0:
            error = TOLERANCE
            for row in range(n_rows):
                excess = -bounds[row]
                for k in range(size):
                    excess += rows[row, k] * x[k]
                if state[row] == FREE and excess > error:
                    entering, error, sign = row, excess, 1.0
                elif state[row] == SATURATED and -excess > error:
                    entering, error, sign = row, -excess, -1.0
            if entering < 0:
                return
        for j in range(size):
            vectors[count, j] = 0.0
            for k in range(j + 1):
                vectors[count, j] += rows[entering, k] * root[k, j]
        square = _split(vectors, count, basis, triangle, share)

        # The step ends when the entering row is met, or when a multiplier reaches 0 or its ceiling.
        step = error / square if square > 0 else np.inf
        blocking, lands_on = -1, ACTIVE
        active[count], share[count] = entering, -1.0
        for position in range(count + 1):
            row, rate = active[position], -sign * share[position]
            if rate != 0.0:
                room = max((ceiling[row] - multiplier[row]) / rate if rate > 0 else -multiplier[row] / rate, 0.0)
                if room < step:
                    step, blocking, lands_on = room, position, SATURATED if rate > 0 else FREE
        if not step < np.inf:
            return
        for position in range(count + 1):
            multiplier[active[position]] -= sign * step * share[position]
        if square > 0:
            error -= step * square
            for k in range(size):
                for j in range(k, size):
                    x[k] -= sign * step * root[k, j] * basis[count, j]

        if blocking < 0:
            state[entering], count, entering = ACTIVE, count + 1, -1
            continue
        row = active[blocking]
        state[row], multiplier[row] = lands_on, ceiling[row] if lands_on == SATURATED else 0.0
        if blocking == count:
            entering = -1
        else:
            count -= 1
            active[blocking] = active[count]
            for k in range(size):
                vectors[blocking, k] = vectors[count, k]


@compiled
def nearest_feasible(
    target: Array,
    root: Array,
    anchor: Array,
    vm_pu: Array,
    slope_for_min: Array,
    slope_for_max: Array,
    min_vm_pu: Array,
    max_vm_pu: Array,
    min_q_mvar: Array,
    max_q_mvar: Array,
) -> Array:
    """The set points q nearest to `target` that keep `vm_pu` + slope (q − `anchor`) in limits.

    Distance is measured by the Hessian whose `inverse_root` is `root`. Where no set point holds
    the limits, the sum of the violations is least. A bus whose voltage is NaN is ignored.
    """
    n_buses, size = slope_for_min.shape
    rows = np.zeros((2 * size + 2 * n_buses, size))
    bounds, ceiling = np.empty(len(rows)), np.empty(len(rows))
    largest_cost = 1e-12
    for k in range(size):
        rows[2 * k, k], bounds[2 * k], ceiling[2 * k] = 1.0, max_q_mvar[k], np.inf
        rows[2 * k + 1, k], bounds[2 * k + 1], ceiling[2 * k + 1] = -1.0, -min_q_mvar[k], np.inf
        largest_cost += ((max_q_mvar[k] - min_q_mvar[k]) / root[k, k]) ** 2
    count = 2 * size
    for bus in range(n_buses):
        for side in range(2):
            bound = max_vm_pu[bus] - vm_pu[bus] if side else vm_pu[bus] - min_vm_pu[bus]
            reach = 0.0
            for k in range(size):
                slope = slope_for_max[bus, k] if side else -slope_for_min[bus, k]
                rows[count, k] = slope
                bound += slope * anchor[k]
                reach += max(slope * min_q_mvar[k], slope * max_q_mvar[k])
            if reach > bound:  # otherwise no set point can break this limit
                bounds[count], ceiling[count] = bound, PENALTY * largest_cost
                count += 1
    x = target.copy()
    _dual_active_set(x, root, rows, bounds[:count], ceiling)
    for k in range(size):
        x[k] = min(max(x[k], min_q_mvar[k]), max_q_mvar[k])
    return x
