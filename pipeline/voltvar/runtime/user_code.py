"""The Python files that a study names: a method or a plant of the user's own."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from voltvar.errors import InputError

SOURCES_RUN = set[Path | str]()  # by this process


def run_file(path: Path) -> ModuleType:
    name = f"voltvar_{path.parent.name}_{path.stem}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))  # no bytecode cache, which may be stale
    return module


@contextmanager
def blaming(source: Path | str, remedy: str) -> Iterator[None]:
    SOURCES_RUN.add(source)
    try:
        yield
    except Exception as error:  # a user's code may raise anything
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(source)]
        place = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{source}{place}: {type(error).__name__}: {str(error).rstrip('.')}. {remedy}") from error
