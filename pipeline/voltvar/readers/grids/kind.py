"""What kind of grid file a file is, by its content first and its name second."""

import re
from pathlib import Path

from voltvar.config.feeder_names import GRID_SUFFIXES
from voltvar.files import workbook
from voltvar.files.text import first_bytes, open_text


def grid_suffix(path: Path) -> str | None:
    """The usual ending of its kind."""
    start = first_bytes(path, 10**15)
    if start.startswith(workbook.SIGNATURES):
        return ".xlsx"
    with open_text(path) as file:
        text = file.read(20_000)
    for suffix, pattern in {
        ".mat": r"\AMATLAB",
        ".json": r'\A\W*\{\s*\\?"',
        ".m": r"(?m)^\s*(function .*=|mpc\.)",
        ".dss": r"(?im)^\W*new\s+(object\s*=\s*)?\W?circuit\.",
    }.items():
        if re.search(pattern, text):
            return suffix
    return path.suffix.lower() if path.suffix.lower() in set(GRID_SUFFIXES) - {".xlsx"} else None


def is_grid_file(path: Path) -> bool:
    """Whether it is meant as a grid, and not as a history."""
    suffix = grid_suffix(path)
    return "bus" in workbook.sheet_names(path) if suffix == ".xlsx" else suffix is not None
