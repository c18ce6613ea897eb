"""Promotion by the gate alone, as in a sweep. Under DVC, `tracking.promotion` does it in the registry."""

from voltvar.errors import GateError
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import write_bytes
from voltvar.runtime.runlog import RunLog
from voltvar.study import Study


def promote(study: Study, log: RunLog, learner: str) -> None:
    files = study.learner(learner)
    if failures := read_description(files.pretrained).gate_failures(study.params.gate):
        raise GateError(f"The pretrained checkpoint fails the gate: {'; '.join(failures)}.")
    write_bytes(files.promoted, files.pretrained.read_bytes())
