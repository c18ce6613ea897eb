"""The readings as a log that `init --log` and `advise` read. It follows the journal, row for row."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltvar.live.meanings import Role
from voltvar.live.points import Point
from voltvar.runtime.types import Array


class Row(NamedTuple):
    """The journal keeps the last one, so that a restart can finish what a crash has cut off."""

    offset: int  # in bytes, at which it begins
    text: str


class ReadingsLog:
    """A log with other columns, from before the points were changed, is kept under a number."""

    def __init__(self, path: Path, points: Sequence[Point], last: Row | None) -> None:
        self._path = path
        self._columns = [number for number, point in enumerate(points) if point.role is Role.READING]
        headings = _line(["time", *(points[number].means.lstrip("=+-@") for number in self._columns)]).encode()
        if last and path.exists() and last.offset <= path.stat().st_size <= last.offset + len(last.text):
            self.write(last)
        if path.exists() and not _begins_with(path, headings):
            path.rename(next(other for number in count(1) if not (other := path.with_stem(f"log-{number}")).exists()))
        if not path.exists():
            path.write_bytes(headings)
        self._size = path.stat().st_size

    def next_row(self, time: str, readings: Array) -> Row:
        cells = ("" if np.isnan(value) else f"{value:.7g}" for value in readings[self._columns])
        return Row(self._size, _line([time, *cells]))

    def write(self, row: Row) -> None:
        """To write a row again changes nothing."""
        with self._path.open("r+b") as file:
            file.seek(row.offset)
            file.write(row.text.encode())
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        self._size = row.offset + len(row.text)


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _begins_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(start)) == start
