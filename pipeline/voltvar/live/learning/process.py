"""The trainer's own process. It gives way to the service on the processor, and ends with it."""

import os
import sys
import time
from functools import partial
from pathlib import Path

from filelock import FileLock

from voltvar.live.files import LiveFiles
from voltvar.live.learning.folder import RunFolder
from voltvar.live.registry_watch import end_with_the_service
from voltvar.runtime.process import prepare_process, reported_errors
from voltvar.study import Study

_NICENESS = 10  # it gets a tenth of a core that it shares, so a busy machine does not starve it
_PAUSE_S = 1.0


def _train(root: str, points: str, live_folder: str, learner: str) -> None:
    end_with_the_service()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    prepare_process()
    from voltvar.live.learning.trainer import Trainer  # which takes seconds

    with reported_errors():
        folder = RunFolder.of(Study.open(Path(root)), LiveFiles(Path(points), Path(live_folder)), learner)
        with FileLock(folder.path / ".lock"):  # the trainer of a service that was just killed may take a moment to end
            Trainer(folder, partial(time.sleep, _PAUSE_S)).run()


if __name__ == "__main__":
    _train(*sys.argv[1:])
