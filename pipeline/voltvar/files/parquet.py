"""Parquet files with a versioned header and page checksums."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from voltvar.files.stored import atomic, check_format
from voltvar.runtime.types import Array

_KEY = b"voltvar"
_PAGE_BYTES, _FAR_LEVEL = 2**26, 3  # so that zstd sees the demand that each method repeats, up to a thousand buses


def list_column(matrix: Array) -> pa.Array:
    """One list a row."""
    if not matrix.size:  # Parquet has no fixed size of 0
        return pa.ListArray.from_arrays(np.zeros(len(matrix) + 1, np.int32), pa.array(matrix.ravel()))
    return pa.FixedSizeListArray.from_arrays(pa.array(np.ascontiguousarray(matrix).ravel()), matrix.shape[1])


def to_numpy(column: pa.Array | pa.ChunkedArray) -> Array:
    """A vector, or a matrix for a column of lists."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_nested(column.type):
        return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1 if len(column.flatten()) else 0)
    return column.to_numpy(zero_copy_only=False)


def open_writer(path: Path, schema: pa.Schema, header: dict[str, Any], level: int = 1) -> pq.ParquetWriter:
    schema = schema.with_metadata({_KEY: json.dumps(header)})
    lists = [each for each in schema if pa.types.is_nested(each.type) and pa.types.is_floating(each.type.value_type)]
    packing = {"compression": "zstd", "use_byte_stream_split": [f"{each.name}.list.element" for each in lists]}
    options = {"write_page_checksum": True, "use_dictionary": False, "data_page_size": _PAGE_BYTES}
    return pq.ParquetWriter(path, schema, compression_level=level, **options, **packing)


def write_table(path: Path, table: pa.Table, header: dict[str, Any]) -> None:
    with atomic(path) as partial, open_writer(partial, table.schema, header, _FAR_LEVEL) as writer:
        writer.write_table(table)


def open_file(path: Path, kind: str, newest: int) -> tuple[pq.ParquetFile, dict[str, Any]]:
    """Open a file and check its header. Call it, and read, inside `stored.reading`."""
    file = pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False)
    header = json.loads((file.schema_arrow.metadata or {}).get(_KEY, "{}"))
    check_format(path, header, kind, newest)
    return file, header
