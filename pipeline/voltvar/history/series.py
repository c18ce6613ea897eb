"""A history: whole days of named profiles, each day in one split."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from voltvar.config import HistoryParams
from voltvar.errors import InputError
from voltvar.files import parquet
from voltvar.files.stored import reading
from voltvar.runtime.types import Array

STEPS_PER_DAY = 96
Split = Literal["pretrain", "validation", "test", "finetune"]
_FORMAT, _VERSION = "voltvar.history", 1


def hour_of(steps: Any) -> Any:
    """The time of day."""
    return steps % STEPS_PER_DAY * (24 / STEPS_PER_DAY)


def on_clock_of(own: pd.Index, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Where either has no zone, both are taken to show the same standard time."""
    zone = pd.DatetimeIndex(own).tz
    return times.tz_convert(zone) if zone and times.tz else times.tz_localize(None).tz_localize(zone)


@dataclass(frozen=True, eq=False)
class History:
    """`profiles` has a row a quarter-hour, indexed by time. A *step* is a position in it."""

    profiles: pd.DataFrame
    day_split: Array

    def days(self, split: Split) -> Array:
        """The steps of a split, as days × 96, in the order of the calendar."""
        return np.flatnonzero(self.day_split == split)[:, None] * STEPS_PER_DAY + np.arange(STEPS_PER_DAY)

    def spread_days(self, split: Split, count: int) -> Array:
        """So many days of a split, evenly from its first to its last."""
        days = self.days(split)
        return days[np.linspace(0, len(days) - 1, count).round().astype(int)]

    def times(self, steps: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.profiles.index[steps])

    def save(self, path: Path) -> None:
        frame = self.profiles.rename_axis("time").reset_index()
        frame.insert(1, "split", np.repeat(self.day_split, STEPS_PER_DAY))
        header = {"format": _FORMAT, "format_version": _VERSION, **self.profiles.attrs}
        parquet.write_table(path, pa.Table.from_pandas(frame, preserve_index=False), header)

    @classmethod
    def load(cls, path: Path) -> Self:
        with reading(path, "history"):
            file, _ = parquet.open_file(path, _FORMAT, _VERSION)

            def column(name: str) -> pa.ChunkedArray:  # one at a time, to hold no second copy of them all
                return file.read([name], use_threads=False)[name]

            names = [name for name in file.schema_arrow.names if name not in ("time", "split")]
            values = np.empty((file.metadata.num_rows, len(names)), np.float32)
            for position, name in enumerate(names):
                values[:, position] = column(name).to_numpy()
            times = pd.DatetimeIndex(column("time").to_pandas(), name="time")
            day_split = np.array(column("split")[::STEPS_PER_DAY].to_pylist())
            return cls(pd.DataFrame(values, times, names, copy=False), day_split)


def split_days(n_days: int, params: HistoryParams) -> Array:
    """Deal the days out by a seeded shuffle. What is left over belongs to stage two.

    Test and validation days are dealt first, so that more or fewer training days leave them as they are.
    """
    counts = [params.test_days, params.validation_days, params.pretrain_days]
    if sum(counts) >= n_days:
        raise InputError(
            f"params.yaml: history asks for {sum(counts)} pretraining, validation and test days, which "
            f"leaves none of the history's {n_days} for fine-tuning. Lower history.pretrain_days."
        )
    labels = np.repeat(["test", "validation", "pretrain", "finetune"], [*counts, n_days - sum(counts)])
    return labels[np.argsort(np.random.default_rng(params.seed).permutation(n_days))]
