"""The record of every decision, and what the service must remember across a restart, in one SQLite file.

A decision and the state that it leaves are stored in one transaction, before any of its commands is sent. So after a
crash no command is missing from the record, and nothing is in it twice.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltvar.files.stored import check_format, reading
from voltvar.live.field import Sent
from voltvar.runtime.types import Array

_FORMAT, _VERSION = "voltvar.journal", 1
_REMEDY = "Move it aside. The service then starts without its memory of today's moves and of a trip."
_SCHEMA = """
CREATE TABLE IF NOT EXISTS runs (id INTEGER PRIMARY KEY, mode TEXT, method TEXT, period_s REAL, points TEXT);
CREATE TABLE IF NOT EXISTS decisions (
    id INTEGER PRIMARY KEY, run INTEGER, time_s REAL, time TEXT, begins_step INTEGER, in_control INTEGER, reason TEXT,
    checkpoint_sha256 TEXT, readings TEXT, wanted TEXT, commands TEXT, alarms TEXT, measured BLOB, measured_after BLOB
);
CREATE TABLE IF NOT EXISTS state (id INTEGER PRIMARY KEY, content TEXT);
"""
_COLUMNS = "time_s, time, begins_step, in_control, reason, checkpoint_sha256, readings, wanted, commands, alarms"


class Record(NamedTuple):
    """One decision."""

    time_s: float
    time: str  # the same, in ISO 8601
    begins_step: bool  # it is the first of its quarter-hour
    in_control: bool
    reason: str  # for the commands, or for sending none
    checkpoint_sha256: str
    readings: Array  # of each of its run's points, in the unit of `means`
    wanted: Array  # the set points in MVAr and the positions that the controller chose, also if they were not sent
    commands: list[Sent]
    alarms: list[str]
    values: Array  # the measurement's
    values_after: Array | None = None  # those a little after the commands, in the mode `learn`


class Observed(NamedTuple):
    """The part of a decision that says what was measured, and who was to be in control from then on."""

    time_s: float
    time: str
    in_control: bool
    reason: str
    mode: str
    method: str
    values: Array


class Bookmark(NamedTuple):
    """A decision's place. Its time tells it from one with the same number in a journal that was begun anew."""

    number: int = 0
    time_s: float = 0.0


class Journal:
    """One run of the service writes to it."""

    def __init__(self, path: Path, mode: str, method: str, period_s: float, points: Sequence[str]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._database = database = sqlite3.connect(path, timeout=0.5, check_same_thread=False)
        with reading(path, "journal", _REMEDY):
            _require_known_format(path, database)
            database.executescript(f"PRAGMA journal_mode = WAL; PRAGMA user_version = {_VERSION}; {_SCHEMA}")
            with database:
                run = mode, method, period_s, json.dumps(list(points))
                self._run = database.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)", run).lastrowid
            stored = database.execute("SELECT content FROM state").fetchone()
            self.state: dict[str, Any] = json.loads(stored[0]) if stored else {}  # as the last run left it

    def add(self, record: Record, state: dict[str, Any]) -> int:
        """Returns the decision's number."""
        texts = (
            _numbers(record.readings),
            _numbers(record.wanted),
            _commands(record.commands),
            json.dumps(record.alarms),
        )
        cells = self._run, *record[:6], *texts, _packed(record.values)
        with self._database as database:
            database.execute("REPLACE INTO state VALUES (1, ?)", [json.dumps(state)])
            places = ", ".join("?" * len(cells))
            added = database.execute(f"INSERT INTO decisions (run, {_COLUMNS}, measured) VALUES ({places})", cells)
        assert added.lastrowid is not None
        return added.lastrowid

    def note_outcome(self, number: int, commands: Sequence[Sent]) -> None:
        with self._database as database:
            database.execute("UPDATE decisions SET commands = ? WHERE id = ?", [_commands(commands), number])

    def note_values_after(self, number: int, values: Array) -> None:
        with self._database as database:
            database.execute("UPDATE decisions SET measured_after = ? WHERE id = ?", [_packed(values), number])

    def close(self) -> None:
        self._database.close()


def read_records(path: Path, after: int = 0) -> Iterator[tuple[int, Record]]:
    """The decisions that follow the one with this number, each with its own. The service may be running."""
    with _opened_to_read(path) as database:
        database.row_factory = sqlite3.Row
        for row in database.execute("SELECT * FROM decisions WHERE id > ? ORDER BY id", [after]):
            yield row["id"], _record_of(row)


def read_observed(path: Path, only_steps: bool = False) -> Iterator[Observed]:
    """Of all decisions, or of those that begin a quarter-hour. It is far quicker than `read_records`."""
    query = """
        SELECT time_s, time, in_control, reason, mode, method, measured FROM decisions JOIN runs ON runs.id = run
        WHERE begins_step OR NOT ? ORDER BY decisions.id
    """
    with _opened_to_read(path) as database:
        for time_s, time, in_control, reason, mode, method, measured in database.execute(query, [only_steps]):
            yield Observed(time_s, time, bool(in_control), reason, mode, method, _unpacked(measured))


def last_steps(path: Path, checkpoint_sha256: str, count: int) -> list[Array]:
    """The values of the latest quarter-hours, oldest first, as far back as that checkpoint made all decisions."""
    query = "SELECT checkpoint_sha256, measured FROM decisions WHERE begins_step ORDER BY id DESC LIMIT ?"
    newest_first = []
    with _opened_to_read(path) as database:
        for made_by, measured in database.execute(query, [count]):
            if made_by != checkpoint_sha256:
                break
            newest_first.append(_unpacked(measured))
    return newest_first[::-1]


def last_bookmark(path: Path) -> Bookmark:
    with _opened_to_read(path) as database:
        last = database.execute("SELECT id, time_s FROM decisions ORDER BY id DESC LIMIT 1").fetchone()
    return Bookmark(*last) if last else Bookmark()


@contextmanager
def _opened_to_read(path: Path) -> Iterator[sqlite3.Connection]:
    with (
        reading(path, "journal", _REMEDY),
        closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database,
    ):
        _require_known_format(path, database)
        yield database


def _record_of(row: sqlite3.Row) -> Record:
    return Record(
        time_s=row["time_s"],
        time=row["time"],
        begins_step=bool(row["begins_step"]),
        in_control=bool(row["in_control"]),
        reason=row["reason"],
        checkpoint_sha256=row["checkpoint_sha256"],
        readings=np.array(json.loads(row["readings"]), float),
        wanted=np.array(json.loads(row["wanted"]), float),
        commands=[Sent(**command) for command in json.loads(row["commands"])],
        alarms=json.loads(row["alarms"]),
        values=_unpacked(row["measured"]),
        values_after=row["measured_after"] and _unpacked(row["measured_after"]),
    )


def _require_known_format(path: Path, database: sqlite3.Connection) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    check_format(path, {"format": _FORMAT, "format_version": version}, _FORMAT, _VERSION)


def _numbers(values: Array) -> str:
    return json.dumps([float(f"{value:.10g}") if np.isfinite(value) else None for value in values.tolist()])


def _commands(commands: Sequence[Sent]) -> str:
    return json.dumps([command._asdict() for command in commands])


def _packed(values: Array) -> bytes:
    return zlib.compress(np.asarray(values, "<f8").tobytes(), 1)


def _unpacked(packed: bytes) -> Array:
    return np.frombuffer(zlib.decompress(packed), "<f8").copy()
