"""A history: whole days of named profiles, each day in one split.

The built-in year is SimBench's profiles for 2016 (ODbL 1.0, doi:10.3390/en13123290).
"""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from voltvar.config import HistoryParams
from voltvar.errors import InputError
from voltvar.files import parquet
from voltvar.files.stored import reading
from voltvar.runtime.types import Array, Net

STEPS_PER_DAY = 96
Split = Literal["pretrain", "validation", "test", "finetune"]
_FORMAT, _VERSION = "voltvar.history", 1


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


def simbench_history(params: HistoryParams | None = None) -> History:
    """366 days of 14 load and 8 PV profiles, on German standard time (UTC+1) all year."""
    profiles = _profiles()
    return History(profiles, split_days(len(profiles) // STEPS_PER_DAY, params or HistoryParams()))


def assign_profiles(net: Net) -> None:
    """Name each load's and PV plant's SimBench profile in the column `profile` of its table.

    Bus b follows load profile b mod 14, and the k-th PV plant follows PV profile k mod 8.
    """
    names = _profiles().columns
    pv, loads = names[names.str.startswith("PV")], names[~names.str.startswith("PV")]
    net.load["profile"] = loads[net.bus.index.get_indexer(net.load.bus) % len(loads)]
    has_pv = net.sgen.peak_p_mw.to_numpy() > 0
    net.sgen["profile"] = np.where(has_pv, pv[(np.cumsum(has_pv) - 1) % len(pv)], "")


def built_in_profiles(sort: str) -> pd.DataFrame:
    """Those for `load`, `pv` or `wind`, or a constant one."""
    profiles = _profiles("simbench_2016_wind" if sort == "wind" else "simbench_2016")
    if sort in ("load", "pv"):
        return profiles.loc[:, profiles.columns.str.startswith("PV") == (sort == "pv")]
    return profiles if sort == "wind" else pd.DataFrame({"constant": np.float32(1)}, profiles.index)


def _profiles(name: str = "simbench_2016") -> pd.DataFrame:
    with (files("voltvar.history") / "data" / f"{name}.parquet").open("rb") as file:
        return pd.read_parquet(file).set_index("time")
