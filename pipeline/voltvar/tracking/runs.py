"""A stage's log as an MLflow run."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow.entities import Dataset, DatasetInput, Metric, Param, RunTag
from mlflow.utils.validation import MAX_PARAM_VAL_LENGTH

from voltvar import __version__
from voltvar.tracking.store import Store, open_store

_FLUSH_SECONDS = 5.0
# The scores that the UI opens on. Its table writes a number below `_SMALLEST_PLAIN` with an exponent and then cuts that
# off, so these are in units in which such a number is nothing.
OPENING_SCORES = ("gap_percent", "out_of_limits_percent", "hours_out_of_limits_per_year", "moves_per_day")
_SMALLEST_PLAIN = 1e-6


@contextmanager
def start_run(store: Store, name: str, parent_id: str | None = None, again: str | None = None) -> Iterator["MlflowLog"]:
    """A run that ends with the block: as failed or killed if that ends with an error.

    It goes on in the run `again`, if the store has that.
    """
    tags = {"mlflow.source.name": "voltvar", "voltvar.version": __version__, **_git_tags(store.root)}
    tags["voltvar.study"] = store.study_id
    if experiment := os.environ.get("DVC_EXP_NAME"):
        tags["dvc.experiment"] = experiment
    if parent_id:
        tags["mlflow.parentRunId"] = parent_id
    if again and find_runs(store, {"attributes.run_id": again}):
        store.client.update_run(run_id := again, "RUNNING")
    else:
        run_id = store.client.create_run(store.experiment_id, run_name=name, tags=tags).info.run_id
    log = MlflowLog(store, run_id, parent_id)
    try:
        yield log
    except KeyboardInterrupt:
        log.status = "KILLED"
        raise
    except Exception as error:
        log.fail(str(error))
        raise
    finally:
        log.flush()
        store.client.set_terminated(run_id, log.status)


@contextmanager
def start_stage_run(store: Store, name: str) -> Iterator["MlflowLog"]:
    """The run of a DVC stage. DVC runs a study's stage once at a time, so an open one was killed.

    A stage ends with DVC, unless DVC was killed before the stage had found it. The lock then lets that stage finish
    first, so that the outputs which remain are the later run's.
    """
    marker = store.root / "mlruns" / ".open-run"
    with FileLock(marker.with_name(f".{name}.lock")):
        if marker.exists():
            for run in find_runs(store, {"attributes.run_id": marker.read_text(), "attributes.status": "RUNNING"}):
                store.client.set_terminated(run.info.run_id, "KILLED")
        with start_run(store, name) as log:
            marker.write_text(log.run_id)
            log.tags({"stage": name.split()[0]})
            try:
                yield log
            finally:
                marker.unlink(missing_ok=True)


@contextmanager
def stage_run(root: Path, name: str) -> Iterator["MlflowLog"]:
    with open_store(root) as store, start_stage_run(store, name) as log:
        yield log


def find_runs(store: Store, equal: Mapping[str, str]) -> list[Any]:
    """The runs with these values, newest first. Values are hashes, ids and fixed words, never users' text."""
    query = " AND ".join(f"{key} = '{value}'" for key, value in equal.items())
    return list(store.client.search_runs([store.experiment_id], query))


def producer(store: Store, sha256: str) -> Any | None:
    """The newest finished run that produced the file with this hash."""
    runs = find_runs(store, {"tags.`voltvar.output_sha256`": sha256, "attributes.status": "FINISHED"})
    return runs[0] if runs else None


class MlflowLog:
    """A `RunLog`. Metrics go out in batches, which is a hundred times faster than one by one."""

    def __init__(self, store: Store, run_id: str, parent_id: str | None) -> None:
        self.store, self.run_id, self._parent_id = store, run_id, parent_id
        self.status = "FINISHED"  # what it will end as
        self._waiting: list[Metric] = []
        self._flushed = time.monotonic()
        self._dataset: tuple[str, str] | None = None

    def params(self, values: Mapping[str, Any]) -> None:
        self.store.client.log_batch(self.run_id, params=list(_flatten("", values)))

    def metrics(self, values: Mapping[str, float], step: int = 0) -> None:
        now_ms = int(time.time() * 1000)
        self._waiting += [Metric(name, float(value), now_ms, step) for name, value in values.items()]
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self.store.client.log_batch(self.run_id, metrics=self._waiting)
        self._waiting, self._flushed = [], time.monotonic()

    def tags(self, values: Mapping[str, str]) -> None:
        self.store.client.log_batch(self.run_id, tags=[RunTag(name, value) for name, value in values.items()])

    def artifact(self, name: str, content: bytes) -> None:
        folder, _, file_name = name.rpartition("/")
        with tempfile.TemporaryDirectory() as scratch:
            (Path(scratch) / file_name).write_bytes(content)
            self.store.client.log_artifact(self.run_id, str(Path(scratch) / file_name), folder or None)

    def dataset(self, source: str, sha256: str) -> None:
        self._dataset = source, sha256
        dataset = Dataset(source.removeprefix("datasets/"), sha256[:32], "local", json.dumps({"uri": source}))
        self.store.client.log_inputs(self.run_id, [DatasetInput(dataset)])

    def produced(self, sha256: str) -> None:
        self.tags({"voltvar.output_sha256": sha256})

    def came_from(self, sha256: str) -> None:
        if source := producer(self.store, sha256):
            self.link(source.info.run_id)

    def fail(self, reason: str) -> None:
        self.status = "FAILED"
        self.tags({"voltvar.error": reason[:2000]})

    def link(self, run_id: str) -> None:
        address = f"#/experiments/{self.store.experiment_id}/runs/{run_id}"
        self.tags({"source_run_id": run_id, "mlflow.note.content": f"Came from [run {run_id[:8]}]({address})."})

    def method(self, name: str, params: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        tiny = [score for score in OPENING_SCORES if score in metrics and abs(metrics[score]) < _SMALLEST_PLAIN]
        with start_run(self.store, name, self._parent_id) as log:
            log.params(params)
            log.metrics({**metrics, **dict.fromkeys(tiny, 0.0)})
            log.tags({"method": name})
            log.link(self.run_id)
            if self._dataset:
                log.dataset(*self._dataset)


def _flatten(name: str, value: Any) -> Iterator[Param]:
    """MLflow cuts a long value short, so a long list of sections is logged by entry, and any other value in parts."""
    text = str(value)
    if len(text) > MAX_PARAM_VAL_LENGTH and isinstance(value, list) and isinstance(value[0], Mapping):
        for position, entry in enumerate(value):
            yield from _flatten(f"{name}.{position}", entry if len(str(entry)) > MAX_PARAM_VAL_LENGTH else str(entry))
    elif isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flatten(f"{name}.{key}".lstrip("."), inner)
    else:
        for part, start in enumerate(range(0, len(text) or 1, MAX_PARAM_VAL_LENGTH), 1):
            yield Param(f"{name}.part{part}" if start else name, text[start : start + MAX_PARAM_VAL_LENGTH])


def _git_tags(root: Path) -> dict[str, str]:
    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True, check=True).stdout.strip()

    try:
        changed = git("status", "--porcelain", "--untracked-files=no")
        return {"mlflow.source.git.commit": git("rev-parse", "HEAD"), "voltvar.git_dirty": str(bool(changed)).lower()}
    except (OSError, subprocess.CalledProcessError):  # no git, or no commit yet
        return {}
