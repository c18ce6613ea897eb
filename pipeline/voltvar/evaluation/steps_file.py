"""Traces as Parquet: one row for each method and step."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.evaluation.scoring import Trace
from voltvar.files import parquet
from voltvar.files.stored import reading
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_FORMAT, _VERSION = "voltvar.steps", 1
_COLUMNS = [field.name for field in fields(Trace) if field.name not in ("decision_us", "saves_energy")]
# Not every file of this version has these.
_OPTIONAL = [field.name for field in fields(Trace) if field.default is None]


def write_steps(
    path: Path,
    traces: Mapping[str, Trace],
    setting: Setting,
    grid: TrueGrid,
    seed: int | None,
    checkpoints: Mapping[str, str] | None = None,
) -> None:
    """`seed` is `None` in the baselines' own file, since no training seed changes them. `checkpoints` has hashes."""
    tables = []
    for method, trace in traces.items():
        arrays = _demand_columns(grid, trace.step)
        if grid.moves_on:
            later = _demand_columns(grid, grid.next_steps(trace.step))
            arrays |= {f"next_{name}": values for name, values in later.items()}
        arrays |= {name: getattr(trace, name) for name in _COLUMNS}
        columns = {
            "feeder": pa.repeat(setting.params.feeder, len(trace.step)),
            "method": pa.repeat(method, len(trace.step)),
            "seed": pa.repeat(pa.scalar(seed, pa.int64()), len(trace.step)),
            "time": setting.history.times(trace.step),
        }
        columns |= {name: parquet.list_column(a) if a.ndim == 2 else a for name, a in arrays.items() if a is not None}
        tables.append(pa.table(columns))
    decision_us = {method: trace.decision_us for method, trace in traces.items()}
    header = {
        "format": _FORMAT,
        "format_version": _VERSION,
        "decision_us": decision_us,
        "checkpoints": checkpoints or {},
        "objective": "energy" if grid.feeder.saves_energy else "loss",
    }
    parquet.write_table(path, pa.concat_tables(tables, promote_options="default"), header)


def _demand_columns(grid: TrueGrid, steps: Array) -> dict[str, Array]:
    """Each step's demand and source. A large circuit gets no such columns, since they would take gigabytes."""
    if grid.reduced:
        return {}
    now = grid.conditions(steps)
    source_vm_pu = np.full(len(steps), grid.feeder.source_vm_pu) * now.source
    return {"p_mw": now.p_mw, "q_mvar": now.q_mvar, "source_vm_pu": source_vm_pu}


def scored_checkpoints(path: Path) -> dict[str, str]:
    """The hash of each trained method's champion."""
    with reading(path, "table of steps"):
        return dict(parquet.open_file(path, _FORMAT, _VERSION)[1].get("checkpoints", {}))


def read_held_steps(path: Path, grid: TrueGrid) -> dict[str, Trace]:
    """With the time out of limits, which is worked out if the file is too old to have it."""
    return {method: trace.held(grid) for method, trace in read_steps(path).items()}


def read_steps(path: Path) -> dict[str, Trace]:
    with reading(path, "table of steps"):
        file, header = parquet.open_file(path, _FORMAT, _VERSION)
        names = [name for name in _COLUMNS if name not in _OPTIONAL or name in file.schema_arrow.names]
        table, traces = file.read(["method", *names]), {}
        for method, decision_us in header["decision_us"].items():
            rows = table.filter(pc.field("method") == method)
            arrays = {name: parquet.to_numpy(rows[name]) for name in names if not rows[name].null_count}
            traces[method] = Trace(**arrays, decision_us=decision_us, saves_energy=header.get("objective") == "energy")
        return traces
