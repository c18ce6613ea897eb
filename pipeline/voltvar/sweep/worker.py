"""Run one task in a scratch study. Inputs and outputs travel as bytes, so no folder is shared."""

import contextlib
import io
import os
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from voltvar.config import Params
from voltvar.errors import VoltvarError
from voltvar.files.stored import code_sha256, write_bytes
from voltvar.runtime.process import prepare_process
from voltvar.runtime.runlog import Recording
from voltvar.study import Study
from voltvar.workflow.stages import stages_of

Files = dict[str, bytes]  # by path in the study


@dataclass
class Outcome:
    log: Recording = field(default_factory=Recording)
    files: Files = field(default_factory=dict)
    error: str | None = None


def run_task(stage: str, learner: str | None, params: Params, driver_code_sha256: str, *inputs: Files) -> Outcome:
    prepare_process()
    os.environ["VOLTVAR_PROGRESS"] = "0"
    outcome, started = Outcome(), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch, contextlib.redirect_stdout(io.StringIO()):
        study, given = (
            Study(Path(scratch), params),
            {name: content for files in inputs for name, content in files.items()},
        )
        try:
            if code_sha256() != driver_code_sha256:
                raise VoltvarError("This worker has another voltvar than the driver. Install the same on every node.")
            for name, content in given.items():
                write_bytes(study.root / name, content)
            stages_of(params)[stage].run(study, outcome.log, learner)
        except Exception as error:  # the sweep reports it, and goes on with the other jobs
            outcome.error = str(error) if isinstance(error, VoltvarError) else f"{type(error).__name__}: {error}"
            return outcome
        made = {study.relative(path): path for path in study.root.rglob("*") if path.is_file()}
        outcome.files = {name: path.read_bytes() for name, path in made.items() if name not in given}
    outcome.log.metrics({"seconds": time.monotonic() - started})
    return outcome
