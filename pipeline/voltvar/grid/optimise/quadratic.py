"""The small quadratic program behind the OPF and the safety layer: the nearest set points that keep the limits.

Numba compiles it, and `export.tracing` makes ONNX of the same source. So the helpers that fill an array also return
it, and tests are combined with & and |.
"""

from typing import NamedTuple

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.runtime.arrays import as_columns, cleared, dot, every, joined, plus_product, scaled_image, with_row, within
from voltvar.runtime.compiled import compiled, inlined, leaf
from voltvar.runtime.types import Array

_TOLERANCE = 1e-10  # by which a constraint may be violated
_DEPENDENT = 1e-20  # a vector depends on others if they leave no more than this share of its square
_TURNS_A_ROW = 20  # bounds the iteration, in case rounding makes it cycle
# The price of a violation, in units of the cost of the largest move per p.u. It is so high that
# the least violation comes first, and the least cost second.
_PENALTY = 1e7
_USELESS_MVAR = 3e-4  # devices with no more range than this, all together, hold no voltage

# A constraint's side. Its multiplier is 0 while it is slack, and at its ceiling once it is left violated.
_SLACK, _ACTIVE, _VIOLATED = 1.0, 0.0, -1.0
_NONE = -1


class Program(NamedTuple):
    """Find the set points q nearest to the target that keep the voltages `vm_pu` + slope (q − anchor) in limits."""

    target_mvar: Array
    root: Array  # the `inverse_root` of the Hessian that measures the distance
    anchor_mvar: Array  # the set points at which the voltages are `vm_pu`
    vm_pu: Array  # a bus whose voltage is NaN is ignored
    slope_for_min: Array  # buses × devices, in p.u. per MVAr: the slope that is held against the lower limits
    slope_for_max: Array  # and against the upper ones
    vm_limits_pu: Limits
    range_mvar: Limits


class Nearest(NamedTuple):
    setpoint: Array
    lower_prices: Array  # of each bus's limit, like the next: from 0 if it does not bind, to 1 if it stays violated
    upper_prices: Array


class _Constraints(NamedTuple):
    """q @ `columns` ≤ `bounds`. They are the devices' upper and lower limits, and then the buses' lower and upper."""

    columns: Array
    bounds: Array
    ceiling: Array  # on each one's multiplier, which is the price of violating it
    lower_voltages: slice  # where the buses' lower limits are among them
    upper_voltages: slice


class _Step(NamedTuple):
    length: float
    blocking: int  # the place in the active set of the multiplier that ends the step, or `_NONE`


@compiled
def nearest_in_limits(program: Program, gives_up: float) -> Nearest:
    """The solution, and the limits' prices. Where no set point holds the limits, the sum of the violations is least.

    If it `gives_up`, which is 1 or 0, it stops once it is plain that none does. That is far quicker.
    """
    violation_price = _violation_price(program.root, program.range_mvar)
    constraints = _constraints(program, violation_price)
    setpoint, multiplier = _dual_active_set(program.target_mvar.copy(), program.root, constraints, gives_up)
    for device in every(len(setpoint)):
        setpoint[device] = within(
            setpoint[device], program.range_mvar.lowest[device], program.range_mvar.highest[device]
        )
    for row in every(len(multiplier)):
        multiplier[row] = multiplier[row] / violation_price
    return Nearest(setpoint, multiplier[constraints.lower_voltages], multiplier[constraints.upper_voltages])


@compiled
def inverse_root(hessian: Array) -> Array:
    """An upper triangular R with R Rᵀ = H⁻¹. A small ridge keeps it finite for a singular H."""
    size = len(hessian)
    ridge = 1e-300
    for i in range(size):
        ridge += 1e-10 * hessian[i, i]
    root = np.zeros((size, size))
    image = np.zeros((size, size))  # (H + ridge) R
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


@leaf
def _violation_price(root: Array, range_mvar: Limits) -> float:
    """What a violation of 1 p.u. costs: far more than to move every device over its whole range."""
    largest_cost = 1e-12
    for device in range(len(root)):
        span_mvar = range_mvar.highest[device] - range_mvar.lowest[device]
        largest_cost = largest_cost + span_mvar * span_mvar / root[device, device] ** 2
    return _PENALTY * largest_cost


@inlined
def _constraints(program: Program, violation_price: float) -> _Constraints:
    """A device's limit is never violated. A bus's may be, at a price."""
    anchor_mvar, range_mvar = program.anchor_mvar, program.range_mvar
    vm_pu, vm_limits_pu = program.vm_pu, program.vm_limits_pu
    columns = as_columns(program.slope_for_min, program.slope_for_max)
    n_device_limits = 2 * len(anchor_mvar)
    lower_voltages = slice(n_device_limits, n_device_limits + len(vm_pu))
    upper_voltages = slice(lower_voltages.stop, lower_voltages.stop + len(vm_pu))

    # At the anchor, each constraint has as much room as the first of these is above the second.
    greater = joined((range_mvar.highest, anchor_mvar, vm_pu, vm_limits_pu.highest))
    lesser = joined((anchor_mvar, range_mvar.lowest, vm_limits_pu.lowest, vm_pu))
    whole_span_mvar = 0.0
    for device in every(len(anchor_mvar)):
        whole_span_mvar += range_mvar.highest[device] - range_mvar.lowest[device]
    is_useful = whole_span_mvar > _USELESS_MVAR  # if not, each violated limit would take an iteration in vain

    bounds = plus_product(np.zeros(len(greater)), 1.0, anchor_mvar, columns)
    ceiling = np.zeros(len(bounds))
    for row in every(len(bounds)):
        room = greater[row] - lesser[row]
        is_known = abs(room) < np.inf  # the compiler may reorder sums, and would reduce `np.isfinite` of one to True
        bounds[row] = room + bounds[row] if is_known & is_useful else np.inf
        ceiling[row] = np.inf if row < n_device_limits else violation_price
    return _Constraints(columns, bounds, ceiling, lower_voltages, upper_voltages)


@inlined
def _dual_active_set(x: Array, root: Array, constraints: _Constraints, gives_up: float) -> tuple[Array, Array]:
    """The minimum of ½|R⁻¹(x − x₀)|² + Σ ceilingᵢ max(0, x·columnᵢ − boundᵢ), and the constraints' multipliers.

    This is the dual method of Goldfarb and Idnani, with a ceiling on each multiplier. It starts at the unconstrained
    minimum x₀. The constraint with the largest error then enters: x moves to meet it, and keeps the active ones met.
    One whose multiplier reaches 0 or its ceiling on the way leaves the active set.
    """
    size = len(x)
    rows, bounds, ceiling = constraints.columns.T, constraints.bounds, constraints.ceiling
    side = np.full(len(bounds), _SLACK)
    multiplier = np.zeros(len(bounds))
    errors = np.zeros(len(bounds))
    error = 0.0  # of the entering constraint

    active = np.zeros(size + 1, np.int64)  # the first `n_active` are the active constraints, and the next is entering
    n_active = 0
    needs_another = True

    # The first `n_orthogonal` of their vectors, times R, have an orthogonal basis.
    n_orthogonal = 0
    basis = np.zeros((size + 1, size))
    inverse_square = np.zeros(size + 1)  # of each basis vector's length, and 0 for one that is out of date
    mixture = np.zeros((size + 1, size + 1))  # for each basis vector, its `share`

    # A vector is a `share` of each one before it, with −1 for itself, and a `rest` that is orthogonal to those.
    share = np.zeros(size + 1)
    rest = np.zeros(size)
    rest_square = 0.0
    overlap = np.zeros(size + 1)

    for _ in range(_TURNS_A_ROW * len(bounds)):
        if needs_another:
            errors = plus_product(cleared(errors), 1.0, x, constraints.columns)
            for row in every(len(errors)):
                errors[row] = side[row] * (errors[row] - bounds[row])
            active[n_active] = np.argmax(errors)
            error = errors[active[n_active]]
            if error <= _TOLERANCE:
                break

        # Extend the basis by Gram-Schmidt, up to the entering vector.
        for offset in range(n_active + 1 - n_orthogonal):
            place = n_orthogonal + offset
            inverse_square[place] = 0.0
            rest = plus_product(cleared(rest), 1.0, rows[active[place]], root)
            share = cleared(share)
            whole_square = dot(rest, rest)
            for _ in range(2):  # neighbouring buses give almost parallel vectors, so orthogonalise twice
                overlap = scaled_image(overlap, inverse_square, basis, rest)
                rest = plus_product(rest, -1.0, overlap, basis)
                share = plus_product(share, -1.0, overlap, mixture)
            rest_square = dot(rest, rest)
            share[place] = -1.0
            inverse_square[place] = 1.0 / rest_square
            basis = with_row(basis, place, rest)
            mixture = with_row(mixture, place, share)
            is_dependent = (rest_square <= _DEPENDENT * whole_square) | (n_active == size)
            rest_square = 0.0 if is_dependent else rest_square

        # Step towards the entering constraint. If it depends on the active ones, only the multipliers move.
        entering = active[n_active]
        way = side[entering]
        until_met = error / rest_square if rest_square > 0 else np.inf
        step = _longest_step(until_met, way, share, active, n_active, multiplier, ceiling)
        if np.isinf(step.length):
            break
        for place in range(n_active + 1):
            multiplier[active[place]] = multiplier[active[place]] - way * step.length * share[place]
        if rest_square > 0:
            x = plus_product(x, -way * step.length, rest, root.T)
            error = error - step.length * rest_square

        is_met = step.blocking == _NONE
        reaches_ceiling = (step.blocking != _NONE) & (way * share[max(step.blocking, 0)] < 0)
        if (gives_up > 0) & reaches_ceiling:
            break

        needs_another = is_met | (step.blocking == n_active)
        if is_met:
            side[entering] = _ACTIVE
            n_active = n_active + 1
            n_orthogonal = n_active
        else:
            leaving = active[step.blocking]
            side[leaving] = _VIOLATED if reaches_ceiling else _SLACK
            multiplier[leaving] = ceiling[leaving] if reaches_ceiling else 0.0
            for offset in range(n_active - step.blocking):  # those behind it close up
                place = step.blocking + offset
                active[place] = active[place + 1]
                inverse_square[place + 1] = 0.0
            n_active = n_active if needs_another else n_active - 1
            n_orthogonal = step.blocking
    return x, multiplier


@leaf
def _longest_step(
    until_met: float, way: float, share: Array, active: Array, n_active: int, multiplier: Array, ceiling: Array
) -> _Step:
    """A step ends when the entering constraint is met, or sooner if a multiplier reaches 0 or its ceiling."""
    length = until_met
    blocking = _NONE
    for place in range(n_active + 1):
        row = active[place]
        rate = -way * share[place]
        end = ceiling[row] if rate > 0 else 0.0
        room = max((end - multiplier[row]) / rate, 0.0)
        if (rate != 0) & (room < length):
            length = room
            blocking = place
    return _Step(length, blocking)
