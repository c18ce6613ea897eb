"""The files that a script may name, and the numbers in its data files."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from voltvar.files.text import open_text
from voltvar.opendss.limits import MAX_BYTES, MAX_FILES, MAX_LINE, MAX_VALUES, Allowance, Deadline, Refusal
from voltvar.opendss.syntax import fields, spelled_out

SCRIPTS, DATA = (".dss", ".txt", ".dat", ".inc"), (".csv", ".txt", ".dat", ".sng", ".dbl", ".dss")
FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_BINARY_TYPES: dict[str, np.dtype] = {"sngfile": np.dtype("<f4"), "dblfile": np.dtype("<f8")}
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_LEAST_BYTES = 2000  # that a file counts as, so that a tiny one cannot be opened without end
_LINES_BETWEEN_CHECKS = 1000


class Sources:
    """`files` has each one that was read, under the path that leads to it."""

    def __init__(self) -> None:
        self.files = dict[Path, None]()
        self.deadline = Deadline()
        self._bytes = Allowance(MAX_BYTES, "bytes in its files, each counted as often as it is read")
        self._file_count = Allowance(MAX_FILES, "files")
        self._names_in = cache(_names_in)
        self._text_column = lru_cache(2)(self._read_text_column)  # many load shapes may name one file

    def find(self, name: str, folder: Path | None, endings: tuple[str, ...]) -> Path:
        if folder is None:
            raise Refusal("a stored circuit names no file")
        path = self.within(name, folder)
        if not path.is_file():
            raise Refusal(f"{name[:100]!r} is not there, or is no regular file. Put it beside the others")
        if not {path.suffix.lower(), path.resolve().suffix.lower()} <= set(endings):
            raise Refusal(f"{name[:100]!r} is not read, as only files ending in {', '.join(endings)} are. Rename it")
        return self.noted(path)

    def noted(self, path: Path) -> Path:
        self.deadline.check()
        self._bytes.spend(path.stat().st_size + _LEAST_BYTES)
        self._file_count.spend(path not in self.files)
        self.files[path] = None
        return path

    def within(self, name: str, folder: Path) -> Path:
        """A relative path as Windows reads it: with either slash, and in any letter case."""
        if is_absolute(name := name.strip()) or len(name) > 1000:
            raise Refusal(
                f"{name[:100]!r} is no relative path, and only those are followed. Write it from this file's folder"
            )
        path = folder
        for part in re.split(r"[\\/]", name):
            if len(part.encode(errors="replace")) > 255:
                raise Refusal(f"{name[:100]!r} is too long for a file's name. Mend it")
            if part not in ("", ".", "..") and path.is_dir() and not (path / part).exists():
                part = self._names_in(path).get(part.lower(), part)
            path = Path(os.path.normpath(path / part))
        return path

    def lines(self, path: Path) -> Iterator[str]:
        """One at a time, so that no file is in memory whole. A line is cut off once it is longer than the limit."""
        with open_text(path) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), "")):
                if number % _LINES_BETWEEN_CHECKS == 0:
                    self.deadline.check()
                yield line

    def array(self, value: str, folder: Path | None) -> np.ndarray:
        """The numbers that a value such as `file=a.csv, col=2, header=yes` stands for."""
        (kind, name), *options = list(fields(value)) or [("", "")]
        if (kind := spelled_out(kind, ("file", "dblfile", "sngfile")) or "") == "":
            raise Refusal("a value has a `=` in it. Remove that, or close its quotes")
        given = {spelled_out(option, ("column", "header")): text for option, text in options}
        if None in given:
            raise Refusal(f"{name[:100]!r} is followed by a setting other than column and header. Remove that")
        if not re.fullmatch(r"[1-9][0-9]{0,5}", (column := given.get("column", "1")).lstrip("0")):
            raise Refusal(f"{name[:100]!r} has no column {column[:20]!r}. Mend it")
        header = given.get("header", "n").lower().startswith(("y", "t"))
        return self.column(kind, name, folder, 0 if kind in _BINARY_TYPES else int(column) - 1, header=header)

    def column(
        self, kind: str, name: str, folder: Path | None, index: int, width: int = 1, header: bool = False
    ) -> np.ndarray:
        """One column of a data file, counted from 0. A binary file has no lines, so its rows hold `width` values.

        A cell that is no number is NaN, so that nothing else of a file can reach the circuit or a message.
        """
        path = self.find(name, folder, DATA)
        if kind in _BINARY_TYPES:
            count = min(path.stat().st_size // _BINARY_TYPES[kind].itemsize, width * (MAX_VALUES + 1))
            values = np.fromfile(path, _BINARY_TYPES[kind], count)[index::width].astype(float)
        else:
            values = self._text_column(path, index, header)
        if len(values) > MAX_VALUES:
            raise Refusal(f"{name[:100]!r} has more than {MAX_VALUES:,} rows. Shorten it")
        return values

    def _read_text_column(self, path: Path, index: int, header: bool) -> np.ndarray:
        """Rows may differ in length, and only the wanted cell of each is kept."""
        has_column = index == 0

        def cell(row: str) -> float:
            nonlocal has_column
            if len(row) > MAX_LINE:
                raise Refusal(f"{path.name!r} has a line of over {MAX_LINE:,} characters. Give each value a line")
            if index == 0 and "," not in row and not math.isnan(only := _number(row)):
                return only  # most files have one value a row, and splitting takes most of the time
            cells = _SEPARATOR.split(row.strip(), maxsplit=index + 1)
            has_column = has_column or index < len(cells)
            return _number(cells[index]) if index < len(cells) else np.nan

        rows = (line for line in self.lines(path) if not line.isspace())
        values = np.fromiter(map(cell, islice(rows, header, header + MAX_VALUES + 1)), float)
        if not has_column:
            raise Refusal(f"{path.name!r} has no column {str(index + 1)!r}. Mend it")
        return values


def is_absolute(name: str) -> bool:
    """Whether a path is absolute on any system."""
    return bool(re.match(r"[\\/~]|[A-Za-z]:", name.strip()))


def link_targets(files: list[Path]) -> dict[Path, Path]:
    """Where those files really are that a symbolic link leads to, whether the link is the file or one of its folders.

    The first file is the master. Links on the way to its folder are the user's own choice, and are left out.
    """
    folder = files[0].parent if files else Path()
    expected = {path: os.path.normpath(folder.resolve() / os.path.relpath(path, folder)) for path in files}
    return {path: path.resolve() for path in files if path.resolve() != Path(expected[path])}


def _names_in(folder: Path) -> dict[str, str]:
    """The names in a folder, by their spelling in small letters. Of several such, the first in order counts."""
    return {path.name.lower(): path.name for path in sorted(folder.iterdir(), reverse=True)}


def _number(text: str) -> float:
    try:
        return float(text.strip('"'))
    except ValueError:
        return np.nan
