"""Atomic writes, Parquet, tensors, checkpoints, text and workbooks."""
