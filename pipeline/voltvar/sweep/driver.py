"""Run a sweep's tasks on Ray. As each comes back, log it under one parent run, store it, and renew the tables."""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from voltvar.errors import InputError, VoltvarError
from voltvar.files.stored import check_format, code_sha256, reading, write_bytes, write_json, write_text
from voltvar.files.text import aligned
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import Recording
from voltvar.study import Study
from voltvar.sweep.plan import Job, Task
from voltvar.sweep.worker import Files, Outcome, connect, run_task
from voltvar.tracking.runs import MlflowLog, start_run
from voltvar.tracking.store import open_store
from voltvar.workflow.stages import STAGES

_RETRIES = 3  # when a worker or its node dies; a task that fails by itself is not tried again
_FORMAT, _VERSION = "voltvar.sweep", 1
_SUMMARISED = ("loss_mw", "gap_percent", "violation_pu", "learning_violation_pu")


class SweepFolder:
    """The outputs of finished tasks, and the tables made from them."""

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
        done = [job for job in jobs if self.is_done(job.evaluation)]
        curves = [self._table(job.evaluation, "learning.csv").assign(**_swept(job)) for job in done]
        write_text(self.path / "learning.csv", pd.concat(curves).to_csv(index=False) if curves else "")
        return summary.reset_index()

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


def run_sweep(study: Study, jobs: Sequence[Job], path: Path, address: str | None, workers: int | None) -> None:
    """Raises at the end if a job failed. Run again, it does what is left, failed jobs included."""
    path.mkdir(parents=True, exist_ok=True)
    folder = SweepFolder(path)
    try:
        lock = FileLock(path / ".lock").acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"Another sweep is running in {path}. Wait for it, or give another --name.") from error
    with lock, open_store(study.root) as store, start_run(store, f"sweep {path.name}", again=folder.run_id()) as log:
        folder.remember_run(log.run_id)
        left, errors = _tasks_left(jobs, folder), dict[str, str]()
        print(f"{len(jobs)} jobs, with {len(left)} tasks left to run.")
        summary = folder.write_tables(jobs, errors)
        if left:
            with connect(address, workers) as ray:
                for task, outcome in progress(_execute(ray, left, folder, errors), "sweep", len(left)):
                    if outcome.error is None:
                        _log(log, task, outcome, jobs)
                        folder.store(task, outcome.files)
                    elif outcome.log.calls or task.stage == "evaluate":
                        _log(log, task, outcome, jobs)
                    if task.stage == "evaluate":
                        summary = folder.write_tables(jobs, errors)
        for name in ("results.csv", "summary.csv"):
            log.artifact(name, (path / name).read_bytes())
        print(f"{_summary_text(summary)}\n\nEach seed's scores are in {path / 'results.csv'}.")
        if failed := [errors[job.evaluation.key] for job in jobs if job.evaluation.key in errors]:
            raise VoltvarError("\n".join([f"{len(failed)} of {len(jobs)} jobs failed.", *dict.fromkeys(failed)]))


def _tasks_left(jobs: Sequence[Job], folder: SweepFolder) -> list[Task]:
    left: dict[str, Task] = {}

    def need(task: Task) -> None:
        if task.key not in left and not folder.is_done(task):
            for needed in task.inputs:
                need(needed)
            left[task.key] = task

    for job in jobs:
        need(job.evaluation)
    # Stage by stage: job by job, the last job's long chain would run while the other workers idle.
    # An evaluation runs as soon as it can, so that rows come in all along.
    order = ["evaluate", "evaluate_baselines", *STAGES]
    return sorted(left.values(), key=lambda task: order.index(task.stage))


def _execute(
    ray: Any, tasks: Sequence[Task], folder: SweepFolder, errors: dict[str, str]
) -> Iterator[tuple[Task, Outcome]]:
    """Yield each task's outcome, and note a failure in `errors`. The caller stores it before asking for the next.

    The driver holds every input, so a node that dies takes nothing with it but its running task.
    """
    remote = ray.remote(num_cpus=1, max_retries=_RETRIES)(run_task)
    waiting, running, shared = list(tasks), dict[Any, Task](), dict[str, Any]()
    while waiting or running:
        slots = max(int(ray.cluster_resources().get("CPU", 0)), 1) + 1  # one ahead, so that no worker idles
        for task in list(waiting):
            if error := next((errors[needed.key] for needed in task.inputs if needed.key in errors), None):
                waiting.remove(task)
                errors[task.key] = error
                yield task, Outcome(error=error)
            elif len(running) < slots and all(map(folder.is_done, task.inputs)):
                waiting.remove(task)
                shared |= {t.key: ray.put(folder.load(t)) for t in task.inputs if t.key not in shared}
                inputs = [shared[needed.key] for needed in task.inputs]
                on_gpu = task.learner is not None and task.params.device != "cpu" and "GPU" in ray.cluster_resources()
                call = remote.options(num_gpus=float(on_gpu), name=task.key)
                running[call.remote(task.stage, task.learner, task.params, code_sha256(), task.files, *inputs)] = task
        in_use = {needed.key for task in running.values() for needed in task.inputs}
        shared = {key: reference for key, reference in shared.items() if key in in_use}
        for reference in ray.wait(list(running), timeout=5)[0] if running else []:
            task = running.pop(reference)
            try:
                outcome = ray.get(reference)
            except ray.exceptions.RayError as lost:
                outcome = Outcome(error=f"{type(lost).__name__}: {str(lost).strip().splitlines()[-1]}")
            if outcome.error is not None:
                outcome.error = errors[task.key] = f"{task.name} on {task.params.feeder}: {outcome.error}"
            yield task, outcome


def _log(parent: MlflowLog, task: Task, outcome: Outcome, jobs: Sequence[Job]) -> None:
    wanted = {method for job in jobs if job.evaluation.key == task.key for method in job.methods}
    calls = [call for call in outcome.log.calls if call[0] != "method" or call[1][0] in wanted]
    with start_run(parent.store, task.name, parent.run_id) as log:
        log.tags({"stage": STAGES[task.stage].work, "task": task.key})
        Recording(calls).replay(log)
        if outcome.error is not None:
            log.fail(outcome.error)


def _summary_text(summary: pd.DataFrame) -> str:
    names = list(summary.columns[: summary.columns.get_loc("seeds")])
    cells = [[*names, "seeds", "gap, %", "violation, p.u."]]
    for row in summary.to_dict("records"):
        spread = f" +- {row['gap_percent_std']:.3f}" if row["seeds"] > 1 else ""
        scores = [f"{row['gap_percent']:+.3f}{spread}", f"{row['violation_pu']:.1e}"]
        if row["finished"] < row["seeds"]:
            scores = [f"{row['failed']} failed", ""]
        cells.append([*(row[name] for name in names), str(row["seeds"]), *scores])
    return aligned(cells)
