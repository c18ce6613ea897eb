"""Going on from the last checkpoint of a run that was stopped."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from voltvar.errors import TrainingError
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import code_sha256


def fingerprint(inputs: dict[str, Any]) -> str:
    """A hash of a run's parameters, input hashes and code. Only an equal run may resume."""
    return hashlib.sha256(json.dumps([inputs, code_sha256()], sort_keys=True).encode()).hexdigest()


def saved_progress(path: Path, run_fingerprint: str) -> dict[str, Any] | None:
    """How far the same run came before, if it left a checkpoint."""
    progress = read_checkpoint(path)[1].get("progress") if path.exists() else None
    return progress if progress and progress["fingerprint"] == run_fingerprint else None


@contextmanager
def keeping_last_good(path: Path, setting: str) -> Iterator[None]:
    try:
        yield
    except TrainingError as error:
        raise TrainingError(
            f"Training stopped. {error} The last good checkpoint is {path}. Try a lower {setting}."
        ) from error
