"""Run a sweep's tasks on Ray, and log each under one parent run as it comes back."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from voltvar.errors import InputError, VoltvarError
from voltvar.files.stored import code_sha256
from voltvar.files.text import aligned
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import Recording
from voltvar.study import Study
from voltvar.sweep.cluster import connect
from voltvar.sweep.folder import SweepFolder
from voltvar.sweep.plan import Job, Task
from voltvar.sweep.worker import Outcome, run_task
from voltvar.tracking.runs import MlflowLog, start_run
from voltvar.tracking.store import open_store
from voltvar.workflow.stages import CALIBRATE, STAGES, stages_of

_RETRIES = 3  # when a worker or its node dies; a task that fails by itself is not tried again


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
    order = ["evaluate", "evaluate_baselines", "prepare", CALIBRATE.work, *STAGES]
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
                gpus = float(
                    task.learner is not None and task.params.device != "cpu" and "GPU" in ray.cluster_resources()
                )
                call = remote.options(num_gpus=gpus, name=task.key)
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
        log.tags({"stage": stages_of(task.params)[task.stage].work, "task": task.key})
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
