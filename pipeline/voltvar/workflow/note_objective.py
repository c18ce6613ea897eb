"""The objective, as a file for DVC to compare."""

from voltvar.files.stored import write_text
from voltvar.study import Study


def note_objective(study: Study, log: None) -> None:
    write_text(study.noted_objective, study.params.objective + "\n")
