"""A sweep's folder: the outputs of finished tasks, and the tables made from them."""

import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from voltvar.files.stored import check_format, reading, write_bytes, write_json, write_text
from voltvar.sweep.plan import Job, Task
from voltvar.sweep.worker import Files

_FORMAT, _VERSION = "voltvar.sweep", 1
_SUMMARISED = ("loss_mw", "gap_percent", "violation_pu", "learning_violation_pu", "share_out_of_limits")


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._state = path, path / "sweep.json"
        self._tables: dict[Path, pd.DataFrame] = {}

    def run_id(self) -> str | None:
        """The MLflow parent run of an earlier start."""
        if not self._state.exists():
            return None
        with reading(self._state, "sweep state", "Delete it; finished tasks are kept."):
            state = json.loads(self._state.read_text(encoding="utf-8"))
            check_format(self._state, state, _FORMAT, _VERSION)
            return str(state["run_id"])

    def remember_run(self, run_id: str) -> None:
        write_json(self._state, {"format": _FORMAT, "format_version": _VERSION, "run_id": run_id})

    def outputs(self, task: Task) -> Path:
        return self.path / "tasks" / task.key

    def is_done(self, task: Task) -> bool:
        return self.outputs(task).is_dir()

    def store(self, task: Task, files: Files) -> None:
        """All of a task's outputs appear at once, or none."""
        partial = self.path / "tasks" / f".{task.key}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        for name, content in files.items():
            write_bytes(partial / name, content)
        partial.rename(self.outputs(task))

    def load(self, task: Task) -> Files:
        folder = self.outputs(task)
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    def write_tables(self, jobs: Sequence[Job], errors: Mapping[str, str]) -> pd.DataFrame:
        """Write a row for every job, finished or not, and return the summary over the seeds."""
        results = pd.DataFrame([self._row(job, method, errors) for job in jobs for method in job.methods])
        results = results.reindex(columns=[*results.columns.union(_SUMMARISED, sort=False).drop("error"), "error"])
        groups = results.assign(finished=results.status == "finished", failed=results.status == "failed").groupby(
            ["feeder", *jobs[0].values, "method"], sort=False
        )
        summary = groups.agg(seeds=("seed", "size"), finished=("finished", "sum"), failed=("failed", "sum"))
        for name in _SUMMARISED:  # a mean with a seed missing is no mean
            summary[name] = groups[name].agg(lambda values: values.mean(skipna=False))
            summary[f"{name}_std"] = groups[name].agg(lambda values: values.std(skipna=False))
        write_text(self.path / "results.csv", results.to_csv(index=False))
        write_text(self.path / "summary.csv", summary.to_csv())
        curves = [self._learning(job) for job in jobs if self.is_done(job.evaluation)]
        write_text(self.path / "learning.csv", pd.concat(curves).to_csv(index=False) if curves else "")
        return summary.reset_index()

    def _learning(self, job: Job) -> pd.DataFrame:
        return self._table(job.evaluation, "learning.csv").assign(**_swept(job))

    def _table(self, task: Task, name: str) -> pd.DataFrame:
        if (path := self.outputs(task) / "reports" / name) not in self._tables:
            with reading(path, "table", "Delete its task's folder."):
                self._tables[path] = pd.read_csv(
                    path, float_precision="round_trip", keep_default_na=False, na_values=""
                )
        return self._tables[path]

    def _row(self, job: Job, method: str, errors: Mapping[str, str]) -> dict[str, Any]:
        task = job.evaluation
        row = {"feeder": task.params.feeder, "method": method, "seed": task.params.seed, **_swept(job)}
        if self.is_done(task):
            for scores in self._table(task, "results.csv").to_dict("records"):
                if scores["method"] == method:
                    return row | {"status": "finished", **scores, "error": ""}
            return row | {"status": "failed", "error": "The evaluation has no such method."}
        return row | {"status": "failed" if task.key in errors else "pending", "error": errors.get(task.key, "")}


def _swept(job: Job) -> dict[str, str]:
    return {name: value if isinstance(value, str) else json.dumps(value) for name, value in job.values.items()}
