"""The process that copies the registry's champion to a file, whenever that alias has moved."""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from voltvar.files.stored import write_bytes
from voltvar.runtime.process import prepare_process
from voltvar.study import Study

_EVERY_S = 5.0


def copy_champion(study: Study, learner: str, target: Path, known_sha256: str | None) -> str | None:
    """Returns the champion's hash. A study without a stage two has no such alias, and its `promoted` counts."""
    from voltvar.tracking.registry import Registry
    from voltvar.tracking.store import open_store

    with open_store(study.root) as store:
        registry = Registry(store, study.params.feeder, learner)
        version = registry.aliased("champion") or registry.aliased("promoted")
        if version is None or version.tags.get("sha256") == known_sha256:
            return known_sha256
        write_bytes(target, registry.download(version))
        return str(version.tags["sha256"])


def end_with_the_service() -> None:
    """The service holds the other end of this process's standard input, which closes even if it is killed."""

    def wait_and_end() -> None:
        os.read(sys.stdin.fileno(), 1)  # a buffered read holds a lock, over which Python aborts when it exits
        os._exit(0)

    threading.Thread(target=wait_and_end, daemon=True).start()


def _watch(root: str, learner: str, target: str) -> None:
    prepare_process()
    end_with_the_service()
    known_sha256 = None
    with suppress(KeyboardInterrupt):
        while True:
            with suppress(Exception):  # MLflow may be down, and the service goes on with the champion that it has
                known_sha256 = copy_champion(Study.open(Path(root)), learner, Path(target), known_sha256)
            time.sleep(_EVERY_S)


if __name__ == "__main__":
    _watch(*sys.argv[1:])
