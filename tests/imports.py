"""The import graph of the source, read without running it."""

import ast
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE = ROOT / "pipeline"


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_files(path):
    """The package's files that `path` imports, with the packages above them."""
    for name in imported_names(path):
        parts = name.split(".")
        for end in range(1, len(parts) + 1):
            base = SOURCE.joinpath(*parts[:end])
            yield from (file for file in (base.with_suffix(".py"), base / "__init__.py") if file.is_file())


def closure(path):
    found, waiting = set(), [path]
    while waiting:
        new = set(imported_files(waiting.pop())) - found
        found |= new
        waiting += new
    return found
