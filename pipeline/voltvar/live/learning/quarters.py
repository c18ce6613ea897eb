"""The journal as it grows, a quarter-hour at a time."""

from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from voltvar.live.clock import STEP_S
from voltvar.live.journal import Bookmark, Record, read_records
from voltvar.runtime.types import Array
from voltvar.simulation.held import MOMENTS

_AFTER_S = MOMENTS[0] * STEP_S  # so long after a move, a study measures its outcome
_LATEST_AFTER_S = 240  # with a longer period, the reading at a sixth of it is nearer to that moment
_RECORDS_AT_ONCE = 500


class Quarter(NamedTuple):
    """A quarter-hour that is over."""

    records: list[Record]  # those of its first minutes
    end: Bookmark
    ends_day: bool  # the next one has another date

    @property
    def values_after(self) -> Array | None:
        """The outcome of its first decision, or `None` unless the service was in control and learning.

        A short period gives a device no time to follow, so a later decision's readings are then the better ones.
        """
        first, *rest = self.records
        if not first.in_control or first.values_after is None:
            return None
        later = takewhile(lambda record: record.in_control, rest)
        nearest = min(later, key=lambda record: abs(record.time_s - first.time_s - _AFTER_S), default=None)
        return first.values_after if nearest is None else nearest.values


def quarters(journal: Path, after: Bookmark, wait: Callable[[], None]) -> Iterator[Quarter]:
    """Those that follow the bookmark, without an end. It calls `wait` whenever it has read all that there is."""
    records, begun, last = list[Record](), 0, after
    for number, record in _followed(journal, after, wait):
        if record.begins_step:
            if records:
                [(_, first)] = _read(journal, begun - 1, count=1)  # again, now that it has its outcome
                dates = {datetime.fromisoformat(each.time).date() for each in (first, record)}
                yield Quarter([first, *records[1:]], last, ends_day=len(dates) > 1)
            records, begun = [record], number
        elif records and _is_early(record, records):
            records.append(record)
        last = Bookmark(number, record.time_s)


def _is_early(record: Record, earlier: list[Record]) -> bool:
    """Decisions are a second or more apart, so their count ends a quarter-hour's first minutes if the clock stops."""
    return 0 <= record.time_s - earlier[0].time_s <= _LATEST_AFTER_S and len(earlier) <= _LATEST_AFTER_S


def _followed(journal: Path, after: Bookmark, wait: Callable[[], None]) -> Iterator[tuple[int, Record]]:
    """A journal without the bookmark's decision is a new one, and is read from its start."""
    marked = _read(journal, after.number - 1, count=1)
    done = after.number if [Bookmark(number, record.time_s) for number, record in marked] == [after] else 0
    while True:
        while batch := _read(journal, done, _RECORDS_AT_ONCE):
            yield from batch
            done, _ = batch[-1]
        wait()


def _read(journal: Path, after: int, count: int) -> list[tuple[int, Record]]:
    """The database is not held open while the trainer works, since SQLite's log would grow meanwhile."""
    return list(islice(read_records(journal, after), count))
