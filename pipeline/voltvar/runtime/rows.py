"""Tools for code that makes many decisions at once, with a row of each array for each decision.

Three conventions make such code read like code for one decision:

- The first axis counts the rows. What is one number for a decision, such as the hour, is a column.
- An array with a single axis is the same for every row, and NumPy broadcasts it.
- A *record* is a named tuple of such arrays, of other records, or of `None`.

An `if` cannot branch on an array, so `on_rows` stands in for it, and `each_row` for a loop that differs from row to
row. The export calls the same code with the tensors of an ONNX graph, and registers its own versions of the functions
that are marked `singledispatch`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np

from voltvar.runtime.types import Array

_Record = TypeVar("_Record")


def total(values: Array) -> Array:
    """The sum of each row, as a column. For truth values it is a count."""
    return values.sum(axis=-1, keepdims=True)


def any_of(tests: Array) -> Array:
    return tests.any(axis=-1, keepdims=True)  # type: ignore[return-value]


def all_of(tests: Array) -> Array:
    return tests.all(axis=-1, keepdims=True)  # type: ignore[return-value]


def side_by_side(*parts: Array) -> Array:
    return np.concatenate(parts, axis=-1)


def mapped(function: Callable[..., Any], record: _Record, *others: Any) -> _Record:
    """A record of the same form, with `function` applied to each array and to its counterparts in the `others`."""
    if not isinstance(record, tuple):
        return record if record is None else function(record, *others)
    fields = [mapped(function, *parts) for parts in zip(record, *others, strict=True)]
    rebuilt: Any = getattr(record, "_make", tuple)
    return rebuilt(fields)


def arrays_in(record: Any) -> Iterator[Any]:
    """The arrays of a record, in the order of its fields."""
    if isinstance(record, tuple):
        for field in record:
            yield from arrays_in(field)
    elif record is not None:
        yield record


def selected(record: _Record, rows: Any) -> _Record:
    """Some of a record's rows, or with a whole number one of them."""
    return mapped(lambda array: array[rows] if array.ndim > 1 else array, record)


def joined(records: Sequence[_Record]) -> _Record:
    """The rows of several records, one after the other."""
    return mapped(lambda *arrays: np.concatenate(arrays), *records)


@singledispatch
def on_rows(chosen: Any, function: Callable[..., _Record], *records: Any, otherwise: _Record) -> _Record:
    """`function(*records)` for the rows that are `chosen`, and `otherwise` for the rest, which cost no work."""
    rows = chosen.nonzero()[0]
    if not len(rows):
        return otherwise
    if len(rows) == len(chosen):
        return function(*records)

    def merged(rest: Array, found: Array) -> Array:
        whole = np.array(np.broadcast_to(rest, (len(chosen), *found.shape[1:])))
        whole[rows] = found
        return whole

    return mapped(merged, otherwise, function(*selected(records, rows)))


def each_row(function: Callable[..., _Record], record: tuple, *shared: Any) -> _Record:
    """The results of `function(row, *shared)` for each row of the record, which must begin with an array of rows."""
    return row_by_row(record[0], function, record, shared)


@singledispatch
def row_by_row(first: Any, function: Callable[..., _Record], record: tuple, shared: tuple) -> _Record:
    record = mapped(np.ascontiguousarray, record)  # Numba would compile the function again for another layout
    results = [function(selected(record, row), *shared) for row in range(len(first))]
    return mapped(lambda *arrays: np.array(arrays), *results)


@singledispatch
def looked_up(index: Any, table: Array) -> Any:
    """For each row, the entry of the table that its `index` names."""
    return table[index[:, 0]]


@singledispatch
def times_looked_up(index: Any, vectors: Array, matrices: Array) -> Any:
    """Each row's vector times the matrix that its `index` names. The matrices are too large to copy for each row."""
    if len(index) == 1:
        return vectors @ matrices[index.item()]
    products = np.empty((len(vectors), matrices.shape[-1]))
    for number in np.unique(index):
        rows = index[:, 0] == number
        products[rows] = vectors[rows] @ matrices[number]
    return products
