"""The files that a script may name, and the numbers in its data files."""

import os
import re
from pathlib import Path

import numpy as np

from voltvar.files.text import read_text
from voltvar.opendss.syntax import fields, spelled_out

SCRIPTS, DATA = (".dss", ".txt", ".dat", ".inc"), (".csv", ".txt", ".dat", ".sng", ".dbl", ".dss")
MAX_BYTES, _MAX_FILES = 500 * 10**6, 20_000


class Refusal(Exception):
    """What is wrong with a statement, and the remedy. The reader adds the file and the line."""


class Sources:
    """`files` has each one that was read, under the path that leads to it."""

    def __init__(self) -> None:
        self.files, self._bytes = dict[Path, None](), 0

    def find(self, name: str, folder: Path | None, endings: tuple[str, ...]) -> Path:
        if folder is None:
            raise Refusal("a stored circuit names no file")
        path = within(name, folder)
        if not path.is_file():
            raise Refusal(f"{name[:100]!r} is not there, or is no regular file. Put it beside the others")
        if not {path.suffix.lower(), path.resolve().suffix.lower()} <= set(endings):
            raise Refusal(f"{name[:100]!r} is not read, as only files ending in {', '.join(endings)} are. Rename it")
        return self.noted(path)

    def noted(self, path: Path) -> Path:
        self.files[path], self._bytes = None, self._bytes + path.stat().st_size + 2000
        if self._bytes > MAX_BYTES or len(self.files) > _MAX_FILES:
            raise Refusal(f"a circuit is limited to {MAX_BYTES // 10**6} MB and {_MAX_FILES:,} files. Cut out a feeder")
        return path

    def array(self, value: str, folder: Path | None) -> np.ndarray:
        """Of a value such as `file=a.csv, col=2, header=yes`."""
        (kind, name), *options = list(fields(value)) or [("", "")]
        if (kind := spelled_out(kind, ("file", "dblfile", "sngfile")) or "") == "":
            raise Refusal("a value has a `=` in it. Remove that, or close its quotes")
        given = {spelled_out(option, ("column", "header")): text for option, text in options}
        table = self.table(kind, name, folder, given.get("header", "n").lower().startswith(("y", "t")))
        if not re.fullmatch(r"[0-9]{1,6}", column := given.get("column", "1")) or not 0 < int(column) <= table.shape[1]:
            raise Refusal(f"{name[:100]!r} has no column {column[:20]!r}. Mend it")
        return table[:, int(column) - 1]

    def table(self, kind: str, name: str, folder: Path | None, header: bool = False) -> np.ndarray:
        """A cell that is no number is NaN, so that nothing else of a file can reach the circuit or a message."""
        path = self.find(name, folder, DATA)
        if kind in ("dblfile", "sngfile"):
            content, size = path.read_bytes(), 8 if kind == "dblfile" else 4
            return np.frombuffer(content, f"<f{size}", len(content) // size).astype(float)[:, None]
        rows = [re.split(r"\s*[,;]\s*|\s+", line.strip()) for line in read_text(path).split("\n") if line.strip()][
            header:
        ]
        width = len(rows[0]) if rows else 1
        if len(rows) * width > MAX_BYTES // 10:
            raise Refusal(f"{name[:100]!r} has more than {MAX_BYTES // 10:,} values. Shorten it")
        return np.array([[*map(_number, (row + [""] * width)[:width])] for row in rows]).reshape(-1, width)


def within(name: str, folder: Path) -> Path:
    """A relative path as Windows reads it: with either slash, and in any letter case."""
    if re.match(r"[\\/~]|[A-Za-z]:", name := name.strip()) or len(name) > 1000:
        raise Refusal(
            f"{name[:100]!r} is no relative path, and only those are followed. Write it from this file's folder"
        )
    path = folder
    for part in re.split(r"[\\/]", name):
        if len(part.encode(errors="replace")) > 255:
            raise Refusal(f"{name[:100]!r} is too long for a file's name. Mend it")
        if part not in ("", ".", "..") and path.is_dir() and not (path / part).exists():
            part = next((each.name for each in sorted(path.iterdir()) if each.name.lower() == part.lower()), part)
        path = Path(os.path.normpath(path / part))
    return path


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
