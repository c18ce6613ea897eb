"""The journal and the log, behind a deadline. A disk that is full or hangs never stops the service."""

from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import Any, TypeVar

from voltvar.live.field import Sent
from voltvar.live.files import LiveFiles
from voltvar.live.journal import Journal, Record
from voltvar.live.points import Point
from voltvar.live.readings_log import ReadingsLog, Row
from voltvar.live.worker import Worker
from voltvar.runtime.types import Array

_WAIT_S = 2.0
_Result = TypeVar("_Result")


class Recorder:
    """`fault` says why the last decision could not be stored, if it could not."""

    def __init__(self, files: LiveFiles, points: Sequence[Point], mode: str, method: str, period_s: float) -> None:
        self._journal = Journal(files.journal, mode, method, period_s, [point.means for point in points])
        self.state = self._journal.state
        self._unwritten: Row | None = None
        last_row = self.state.get("last_row")
        self._log = ReadingsLog(files.log, points, last_row and Row(*last_row))
        self._worker = Worker("recorder")
        self._number: int | None = None  # of the last decision, if it was stored
        self.fault: str | None = None

    def add(self, record: Record, state: dict[str, Any], is_logged: bool = True) -> bool:
        """Whether it is stored, with the state to go on from."""
        self._number = self._in_time(partial(self._add, record, state, is_logged))
        return self._number is not None

    def note_outcome(self, commands: Sequence[Sent]) -> None:
        if self._number is not None:
            self._in_time(partial(self._journal.note_outcome, self._number, commands))

    def note_values_after(self, values: Array) -> None:
        if self._number is not None:
            self._in_time(partial(self._journal.note_values_after, self._number, values))

    def close(self) -> None:
        self._in_time(self._journal.close)
        self._worker.close()

    def _add(self, record: Record, state: dict[str, Any], is_logged: bool) -> int:
        self._write_row()  # the one that a full disk has refused
        row = self._log.next_row(record.time, record.readings) if is_logged else None
        number = self._journal.add(record, state | {"last_row": row})
        self._unwritten = row
        self._write_row()
        return number

    def _write_row(self) -> None:
        if self._unwritten:
            self._log.write(self._unwritten)
            self._unwritten = None

    def _in_time(self, job: Callable[[], _Result]) -> _Result | None:
        if self._worker.is_busy or wait([future := self._worker.submit(job)], _WAIT_S).not_done:
            self.fault = "the disk does not answer"
            return None
        error = future.exception()
        self.fault = str(error) if error else None
        return None if error else future.result()
