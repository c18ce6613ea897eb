"""The MLflow run of live learning. The store may be down or hang, and the trainer does not wait for it."""

import time
from concurrent.futures import Future
from dataclasses import replace

from voltvar.files.stored import write_text
from voltvar.live.files import is_emulated
from voltvar.live.learning.folder import RunFolder
from voltvar.live.worker import Worker
from voltvar.runtime.runlog import Recording
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import MlflowLog, start_run
from voltvar.tracking.store import open_store

_RETRY_S = 60.0


class DeferredLog:
    """What is told to `log` is kept, and a thread sends it once the store answers. A restart keeps to the same run."""

    def __init__(self, folder: RunFolder) -> None:
        self.log = Recording()
        self._folder, self._run_id = folder, folder.path / "mlflow_run_id.txt"
        self._worker = Worker("mlflow")
        self._calls_sent = 0
        self._retry_at_s = 0.0

    def send_soon(self) -> None:
        has_news = len(self.log.calls) > self._calls_sent
        if has_news and not self._worker.is_busy and time.monotonic() >= self._retry_at_s:
            self._submit(is_last=False)

    def finish(self) -> None:
        """Register the result and end the run. It tries again until that has worked."""
        while self._submit(is_last=True).exception():
            time.sleep(_RETRY_S)
        self._worker.close()

    def _submit(self, is_last: bool) -> Future[None]:
        calls = list(self.log.calls)
        sending = self._worker.submit(lambda: self._send(calls, is_last))
        sending.add_done_callback(self._note_failure)
        return sending

    def _note_failure(self, sending: Future[None]) -> None:
        if error := sending.exception():
            if not self._retry_at_s:
                print(f"MLflow has failed, and is tried again every {_RETRY_S:g} s. {error}", flush=True)
            self._retry_at_s = time.monotonic() + _RETRY_S
        else:
            self._retry_at_s = 0.0

    def _send(self, calls: list[tuple[str, tuple]], is_last: bool) -> None:
        again = self._run_id.read_text() if self._run_id.exists() else None
        name = f"learn {self._folder.learner}"
        with open_store(self._folder.study.root) as store, start_run(store, name, again=again) as log:
            write_text(self._run_id, log.run_id)
            days_logged = store.client.get_run(log.run_id).data.metrics.get("day", 0)
            Recording([call for call in calls[self._calls_sent :] if not _is_among(call, days_logged)]).replay(log)
            if is_last:
                self._register(log)
            else:
                log.status = "RUNNING"
        self._calls_sent = len(calls)

    def _register(self, log: MlflowLog) -> None:
        folder = self._folder
        registry = Registry(log.store, folder.study.params.feeder, folder.learner)
        of_the_feeder = replace(folder.live, folder=folder.study.root / "live")
        learned_on_the_feeder = any(of_the_feeder.learning.glob(f"{folder.learner}-*/champion.*"))
        if is_emulated(folder.live.points) and learned_on_the_feeder:
            registry.register(folder.files.finetuned, log)
            print("The alias `champion` stays where it is, since the real feeder's learning has set it.", flush=True)
        else:
            registry.crown(folder.files, log)


def _is_among(call: tuple[str, tuple], days: float) -> bool:
    """Whether it logs one of the first so many days, as a resumed run does again."""
    name, arguments = call
    return name == "metrics" and "day" in arguments[0] and arguments[0]["day"] <= days
