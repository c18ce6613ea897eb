"""The DVC process that started this stage. A stage must not outlive it, or it would write over the next run's files."""

import os
import threading
import time
from contextlib import suppress
from functools import cache

import psutil

_POLL_SECONDS = 0.1  # DVC takes ten times as long to start again


@cache
def dvc_process() -> psutil.Process | None:
    """DVC, or `None` outside a stage. Shells and launchers in between have the stage's variable, and DVC has not."""
    if (stage := os.environ.get("DVC_STAGE")) is None:
        return None
    with suppress(psutil.Error):
        for process in psutil.Process().parents():
            if process.environ().get("DVC_STAGE") != stage:
                return process
    return None


def end_with_dvc() -> None:
    """End this process as soon as DVC is gone. Outputs are atomic and training resumes, so nothing needs tidying."""
    if dvc := dvc_process():
        threading.Thread(target=_exit_after, args=[dvc], daemon=True).start()


def _exit_after(dvc: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        while dvc.is_running() and dvc.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)
