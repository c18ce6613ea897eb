"""Transitions in memory, and their Parquet format."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from voltvar.files import parquet
from voltvar.files.stored import atomic, check_identity, reading
from voltvar.grid import Feeder
from voltvar.history import History
from voltvar.runtime.types import Array

_FORMAT, _VERSION = "voltvar.transitions", 3  # which only steppers and the objective `energy` need, and 2 few meters
_VALUES_PER_PIECE = 400_000


@dataclass(frozen=True, eq=False)
class Transitions:
    """Columns of equal length. `docs/formats.md` describes them."""

    episode: Array
    step: Array
    observation: Array
    previous_action: Array
    action: Array
    reward: Array
    cost: Array
    optimal_action: Array
    least_cost: Array
    outcome: Array
    next_observation: Array
    terminal: Array
    timeout: Array
    valid: Array
    device_p_mw: Array | None = None
    previous_position: Array | None = None
    position: Array | None = None

    def __len__(self) -> int:
        return len(self.step)

    def columns(self) -> dict[str, Array]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def values(self, after: bool = False) -> Array:
        """Those of the measurement before each move, or `after` it."""
        own = np.full_like(self.action, np.nan) if self.device_p_mw is None else self.device_p_mw
        position = self.position if after else self.previous_position
        parts = [self.outcome, self.action, own] if after else [self.observation, self.previous_action, own]
        return np.hstack(parts if position is None else [*parts, position], dtype=float)

    @property
    def held(self) -> Array:
        """The valid rows in which no stepper moved."""
        return (
            self.valid if self.position is None else self.valid & (self.position == self.previous_position).all(axis=1)
        )

    def select(self, rows: Array | slice) -> Self:
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].columns()})


def write_transitions(
    path: Path, parts: Iterable[Transitions], feeder: Feeder, history: History | pd.DatetimeIndex
) -> int:
    """Write the parts as they come, a few megabytes at a time. Returns the number of rows.

    In place of a history, it takes each step's time.
    """
    rows, writer = 0, None
    with atomic(path) as partial:
        try:
            for piece in _pieces(parts):
                table = _to_table(piece, history)
                writer = writer or parquet.open_writer(partial, table.schema, _header(feeder))
                writer.write_table(table)
                rows += len(piece)
        finally:
            if writer:
                writer.close()
    return rows


def read_transitions(path: Path, feeder: Feeder) -> Iterator[Transitions]:
    """Read a dataset in pieces. Refuses one that is damaged or was made for another feeder."""
    with reading(path, "dataset"):
        file, header = parquet.open_file(path, _FORMAT, _VERSION)
        check_identity(path, header["feeder"], feeder.identity())
        optional = {"optimal_action", "device_p_mw", "previous_position", "position"} - set(file.schema_arrow.names)
        names, first_row = [field.name for field in fields(Transitions) if field.name not in optional], 0
        for batch in file.iter_batches(
            max(_VALUES_PER_PIECE // len(feeder.metering), 1), columns=names, use_threads=False
        ):
            columns = {name: parquet.to_numpy(batch.column(name)) for name in names}
            piece = Transitions(
                **columns, **{name: np.full_like(columns["action"], np.nan) for name in optional & {"optimal_action"}}
            )
            _check_finite(piece, first_row, feeder)
            first_row += len(piece)
            yield piece


def count_transitions(path: Path) -> int:
    with reading(path, "dataset"):
        return int(parquet.open_file(path, _FORMAT, _VERSION)[0].metadata.num_rows)


def _header(feeder: Feeder) -> dict[str, Any]:
    observed = "MW, MVAr and p.u., as the names say"
    return {
        "format": _FORMAT,
        "format_version": _VERSION if feeder.steppers or feeder.saves_energy else 2 if feeder.meters else 1,
        "feeder": feeder.identity(),
        "units": {
            **dict.fromkeys(("observation", "outcome", "next_observation"), observed),
            **dict.fromkeys(("action", "previous_action", "optimal_action"), "MVAr"),
            "reward": "MW",
            **dict.fromkeys(("cost", "least_cost"), "p.u."),
        },
        "observation_names": feeder.metering.names(feeder.bus_names.index),
        "action_names": [f"setpoint_mvar[{sgen}]" for sgen in feeder.devices.index],
    }


def _pieces(parts: Iterable[Transitions]) -> Iterator[Transitions]:
    waiting: list[Transitions] = []
    for part in parts:
        waiting.append(part)
        if sum(part.observation.size for part in waiting) >= _VALUES_PER_PIECE:
            yield Transitions.join(waiting)
            waiting = []
    if waiting:
        yield Transitions.join(waiting)


def _to_table(piece: Transitions, history: History | pd.DatetimeIndex) -> pa.Table:
    times = history.times(piece.step) if isinstance(history, History) else history[piece.step]
    columns = {"episode": piece.episode, "time": times}
    for name, column in piece.columns().items():
        columns[name] = parquet.list_column(column.astype(np.float32)) if column.ndim == 2 else column
    return pa.table(columns)


def _check_finite(piece: Transitions, first_row: int, feeder: Feeder) -> None:
    for name in (
        "previous_action",
        "action",
        "reward",
        "cost",
        *(() if feeder.meters else ("observation", "next_observation")),
    ):
        bad = ~np.isfinite(np.column_stack([getattr(piece, name)])).all(axis=1) & piece.valid
        if bad.any():
            raise ValueError(f"`{name}` is not finite in row {first_row + bad.argmax()}")
