"""What the functions of `runtime.rows` mean in a graph, which has a single row. Importing this registers them."""

from collections.abc import Callable
from typing import Any

from voltvar.export.graph import Value
from voltvar.export.tracing import trace
from voltvar.runtime import rows


@rows.on_rows.register
def _on_rows(chosen: Value, function: Callable[..., Any], *records: Any, otherwise: Any) -> Any:
    return chosen.graph.branch(chosen[0, 0], lambda: function(*records), lambda: otherwise)


@rows.row_by_row.register
def _row_by_row(first: Value, function: Callable[..., Any], record: tuple, shared: tuple) -> Any:
    result = trace(first.graph, function, rows.selected(record, 0), *shared)
    return rows.mapped(lambda value: value[None], result)


@rows.looked_up.register
def _looked_up(index: Value, table: Any) -> Value:
    return index.graph.gather(table, index[0])


@rows.times_looked_up.register
def _times_looked_up(index: Value, vectors: Value, matrices: Any) -> Value:
    return vectors @ index.graph.gather(matrices, index[0, 0])
