"""What compiled code uses in place of NumPy's own, which take Numba seconds to compile."""

from typing import Any

import numpy as np

from voltvar.runtime.compiled import helper
from voltvar.runtime.types import Array

# A loop whose turns do not depend on each other, but for sums by `+=`. It compiles several times as fast as an
# expression of arrays, and makes none. `export.tracing` takes all of its turns at once.
every = range


@helper
def pick(test: Array, yes: Array, no: Array) -> Array:
    """`np.where`, for vectors of one length."""
    picked = np.empty(len(test))
    for position in range(len(test)):
        picked[position] = yes[position] if test[position] else no[position]
    return picked


@helper
def with_row(matrix: Array, row: int | np.integer, vector: Array) -> Array:
    """`matrix[row] = vector`."""
    for column in range(len(vector)):
        matrix[row, column] = vector[column]
    return matrix


@helper
def within(values: Any, lowest: Any, highest: Any) -> Any:
    """Of numbers or of arrays. NaN stays NaN."""
    return np.minimum(np.maximum(values, lowest), highest)


@helper
def cleared(vector: Array) -> Array:
    """Like the next two, it changes its first argument: a new array would cost more than the arithmetic."""
    for position in range(len(vector)):
        vector[position] = 0.0
    return vector


@helper
def plus_product(total: Array, factor: float, vector: Array, matrix: Array) -> Array:
    """`total + factor * (vector @ matrix)`."""
    for row in range(len(vector)):
        weight = factor * vector[row]
        for column in range(len(total) if weight != 0 else 0):
            total[column] += weight * matrix[row, column]
    return total


@helper
def scaled_image(image: Array, scale: Array, matrix: Array, vector: Array) -> Array:
    """`scale * (matrix @ vector)`."""
    for row in range(len(image)):
        total = 0.0
        for column in range(len(vector) if scale[row] != 0 else 0):
            total += matrix[row, column] * vector[column]
        image[row] = scale[row] * total
    return image


@helper
def dot(one: Array, other: Array) -> float:
    total = 0.0
    for position in range(len(one)):
        total += one[position] * other[position]
    return total


@helper
def joined(vectors: tuple[Array, ...]) -> Array:
    """`np.concatenate`, for vectors of floats."""
    size = 0
    for vector in vectors:
        size += len(vector)
    whole = np.empty(size)
    filled = 0
    for vector in vectors:
        rest = whole[filled:]
        for position in range(len(vector)):
            rest[position] = vector[position]
        filled += len(vector)
    return whole


@helper
def as_columns(lower: Array, upper: Array) -> Array:
    """The rows of I, −I, −`lower` and `upper`, as columns."""
    count, size = lower.shape
    columns = np.empty((size, 2 * (size + count)))
    for row in range(size):
        for column in range(size):
            columns[row, column], columns[row, size + column] = 1.0 * (row == column), -1.0 * (row == column)
        for column in range(count):
            columns[row, 2 * size + column] = -lower[column, row]
            columns[row, 2 * size + count + column] = upper[column, row]
    return columns


# What `export.tracing` takes in place of these loops.
IN_NUMPY = {
    "pick": np.where,
    "cleared": lambda vector: np.zeros(len(vector)),
    "plus_product": lambda total, factor, vector, matrix: total + factor * (vector @ matrix),
    "scaled_image": lambda _, scale, matrix, vector: scale * (matrix @ vector),
    "dot": np.matmul,
    "joined": np.concatenate,
    "as_columns": lambda lower, upper: np.concatenate((unit := np.eye(lower.shape[1]), -unit, -lower, upper)).T,
}
