"""A sweep's folder: the outputs of finished tasks, and the tables made from them."""

import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from voltvar._files import check_format, reading, write_bytes, write_json, write_text
from voltvar.sweep.plan import Job, Task
from voltvar.sweep.worker import Files

_FORMAT, _VERSION = "voltvar.sweep", 1
_SUMMARISED = ("loss_mw", "gap_percent", "violation_pu", "learning_violation_pu")


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._state = path, path / "sweep.json"
        self._scores: dict[str, dict[str, dict[str, Any]]] = {}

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
        return summary.reset_index()

    def _row(self, job: Job, method: str, errors: Mapping[str, str]) -> dict[str, Any]:
        task = job.evaluation
        swept = {name: value if isinstance(value, str) else json.dumps(value) for name, value in job.values.items()}
        row = {"feeder": task.params.feeder, "method": method, "seed": task.params.seed, **swept}
        if task.key not in self._scores and self.is_done(task):
            with reading(path := self.outputs(task) / "reports" / "results.csv", "table", "Delete its task's folder."):
                table = pd.read_csv(path, float_precision="round_trip").drop(columns=["feeder", "seed"])
                self._scores[task.key] = table.set_index("method").to_dict("index")
        if method in (scores := self._scores.get(task.key, {})):
            return row | {"status": "finished", **scores[method], "error": ""}
        if scores:
            return row | {"status": "failed", "error": "The evaluation has no such method."}
        return row | {"status": "failed" if task.key in errors else "pending", "error": errors.get(task.key, "")}
