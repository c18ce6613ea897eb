"""What compiled code uses in place of NumPy's own, which take Numba seconds to compile."""

import numpy as np

from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array


@compiled
def pick(test: Array, yes: Array, no: Array) -> Array:
    """`np.where`, for vectors of one length."""
    picked = np.empty(len(test))
    for position in range(len(test)):
        picked[position] = yes[position] if test[position] else no[position]
    return picked


@compiled
def with_row(matrix: Array, row: int, vector: Array) -> Array:
    """`matrix[row] = vector`."""
    for column in range(len(vector)):
        matrix[row, column] = vector[column]
    return matrix


@compiled
def within(values: Array, lowest: Array, highest: Array) -> Array:
    return np.minimum(np.maximum(values, lowest), highest)
