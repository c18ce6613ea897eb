"""The small quadratic programme behind the OPF and the safety layer. `export.tracing` also makes ONNX of it."""

from typing import NamedTuple

import numpy as np

from voltvar.runtime.arrays import as_columns, cleared, dot, every, plus_product, scaled_image, with_row, within
from voltvar.runtime.compiled import compiled, inlined
from voltvar.runtime.types import Array

_TOLERANCE = 1e-10
# The price of a violation, in units of the cost of the largest move per p.u. It is so high that
# the least violation comes first, and the least cost second.
_PENALTY = 1e7
_USELESS_MVAR = 3e-4  # devices with no more range than this, all together, hold no voltage


class Nearest(NamedTuple):
    setpoint: Array
    lower_prices: Array  # of each bus's limit, like the next: from 0 if it does not bind, to 1 if it stays violated
    upper_prices: Array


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


@inlined
def _dual_active_set(
    x: Array, root: Array, columns: Array, bounds: Array, ceiling: Array, gives_up: float
) -> tuple[Array, Array]:
    """The minimum of ½|R⁻¹(x − x₀)|² + Σ ceilingᵢ max(0, rowsᵢ·x − boundsᵢ), and the multipliers.

    This is the dual method of Goldfarb and Idnani, with a ceiling on each multiplier. A row's `side` is 1 while its
    multiplier is 0, −1 while that is at its ceiling, and 0 while the row is active. The first `count` of `active`
    are those, and the next one is entering. Their first `done` vectors have an orthogonal `basis`.
    """
    size, rows = len(x), columns.T
    side, multiplier, active = np.ones(len(bounds)), np.zeros(len(bounds)), np.zeros(size + 1, np.int64)
    basis, mixture, scale = np.zeros((size + 1, size)), np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    share, more, rest, square = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size), 0.0
    count, done, error, entered, errors = 0, 0, 0.0, True, np.zeros(len(bounds))
    for _ in range(20 * len(bounds)):
        if entered:
            errors = plus_product(cleared(errors), 1.0, x, columns)
            for at in every(len(errors)):
                errors[at] = side[at] * (errors[at] - bounds[at])
            active[count] = np.argmax(errors)
            error = errors[active[count]]
            if error <= _TOLERANCE:
                break

        # Split the entering vector into a `share` of each one before it, with −1 for itself, and a `rest`.
        for offset in range(count + 1 - done):
            scale[done + offset] = 0.0
            rest, share = plus_product(cleared(rest), 1.0, rows[active[done + offset]], root), cleared(share)
            whole = dot(rest, rest)
            for _ in range(2):  # neighbouring buses give almost parallel rows, so orthogonalise twice
                more = scaled_image(more, scale, basis, rest)
                rest, share = plus_product(rest, -1.0, more, basis), plus_product(share, -1.0, more, mixture)
            square = dot(rest, rest)
            share[done + offset] = -1.0
            scale[done + offset] = 1.0 / square
            basis, mixture = with_row(basis, done + offset, rest), with_row(mixture, done + offset, share)
            square = 0.0 if (square <= 1e-20 * whole) | (count == size) else square

        # The step ends when the entering row is met, or when a multiplier reaches 0 or its ceiling.
        entering, step, blocking = active[count], error / square if square > 0 else np.inf, -1
        for position in range(count + 1):
            row, rate = active[position], -side[entering] * share[position]
            room = ((ceiling[row] if rate > 0 else 0.0) - multiplier[row]) / rate
            if (rate != 0) & (max(room, 0.0) < step):
                step, blocking = max(room, 0.0), position
        if np.isinf(step):
            break
        for position in range(count + 1):
            multiplier[active[position]] = multiplier[active[position]] - side[entering] * step * share[position]
        if square > 0:
            x, error = plus_product(x, -side[entering] * step, rest, root.T), error - step * square

        if (gives_up > 0) & (blocking >= 0) & (side[entering] * share[max(blocking, 0)] < 0):
            break

        entered = (blocking < 0) | (blocking == count)
        if blocking < 0:
            side[entering] = 0.0
            count, done = count + 1, count + 1
        else:
            row, saturates = active[blocking], side[entering] * share[blocking] < 0
            side[row] = -1.0 if saturates else 1.0
            multiplier[row] = ceiling[row] if saturates else 0.0
            for position in range(count - blocking):
                active[blocking + position] = active[blocking + position + 1]
                scale[blocking + position + 1] = 0.0
            count, done = count if entered else count - 1, blocking
    return x, multiplier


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
    gives_up: float,
) -> Nearest:
    """The set points q nearest to `target` that keep `vm_pu` + slope (q − `anchor`) in limits, and the limits' prices.

    Distance is measured by the Hessian whose `inverse_root` is `root`. Where no set point holds
    the limits, the sum of the violations is least. A bus whose voltage is NaN is ignored.
    If it `gives_up`, it stops once it is plain that none does, which is far quicker.
    """
    size, buses, price, whole_span = len(target), len(vm_pu), 1e-12, 0.0
    room, ceiling = np.zeros(2 * (size + buses)), np.zeros(2 * (size + buses))
    for device in range(size):
        span = max_q_mvar[device] - min_q_mvar[device]
        price, whole_span = price + span * span / root[device, device] ** 2, whole_span + span
    for at in every(size):
        room[at] = max_q_mvar[at] - anchor[at]
        room[size + at] = anchor[at] - min_q_mvar[at]
    for at in every(buses):
        room[2 * size + at] = vm_pu[at] - min_vm_pu[at]
        room[2 * size + buses + at] = max_vm_pu[at] - vm_pu[at]
    columns = as_columns(slope_for_min, slope_for_max)
    bounds, prices = plus_product(np.zeros(len(room)), 1.0, anchor, columns), np.zeros(2 * buses)
    for at in every(len(room)):
        counted = np.isfinite(room[at]) & (whole_span > _USELESS_MVAR)  # each violated row would take an iteration
        bounds[at] = room[at] + bounds[at] if counted else np.inf
        ceiling[at] = np.inf if at < 2 * size else _PENALTY * price
    nearest, multiplier = _dual_active_set(target.copy(), root, columns, bounds, ceiling, gives_up)
    for at in every(size):
        nearest[at] = within(nearest[at], min_q_mvar[at], max_q_mvar[at])
    for at in every(2 * buses):
        prices[at] = multiplier[2 * size + at] / (_PENALTY * price)
    return Nearest(nearest, prices[:buses], prices[buses:])
