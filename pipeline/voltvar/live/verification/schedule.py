"""The file `schedule.csv`, which says on which days the service is to stand by."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa

from voltvar.errors import InputError
from voltvar.files.stored import write_text
from voltvar.live.named_rows import named_rows
from voltvar.readers.histories import stamps
from voltvar.readers.histories.calendar import ORDERS, likeliest_orders

Schedule = Mapping[date, bool]  # whether each day is an on day. A day that is not listed is one

MOST_DAYS = 3660
_COLUMNS = ("date", "control")
_IS_ON = {"on": True, "yes": True, "true": True, "1": True, "off": False, "no": False, "false": False, "0": False}
_FORTNIGHT = 14
_UNIX_DAY_ZERO, _SPREADSHEET_DAY_ZERO = date(1970, 1, 1), date(1899, 12, 30)
_SERIAL_DIGITS = 5  # of a date that a spreadsheet has saved as its count of days


def balanced_schedule(start: date, n_days: int, rng: np.random.Generator) -> Schedule:
    """In each fortnight every weekday is once on and once off. Days after the last whole fortnight alternate.

    A fortnight's first week consists of pairs of an on day and an off day in random order. Its second is the opposite.
    """
    is_on: list[bool] = []
    for _ in range(n_days // _FORTNIGHT):
        week = np.concatenate([rng.permutation([True, False]) for _ in range(4)])[:7]
        is_on += [*week, *~week]
    is_on += [*np.resize(rng.permutation([True, False]), n_days % _FORTNIGHT)]
    return {start + timedelta(days=number): bool(each) for number, each in enumerate(is_on)}


def write_schedule(path: Path, schedule: Schedule) -> None:
    rows = [f"{day},{'on' if is_on else 'off'}" for day, is_on in schedule.items()]
    write_text(path, "\n".join([",".join(_COLUMNS), *rows, ""]))


def read_schedule(path: Path) -> Schedule:
    rows: dict[int, dict[str, str]] = {}
    for line, cells in named_rows(path, _COLUMNS):
        if cells.get("date") or cells.get("control"):
            rows[line] = cells
        if len(rows) > MOST_DAYS:
            raise InputError(f"{path} has more than {MOST_DAYS:,} days, which is the limit. Take out past ones.")
    days = _dates(path, [cells.get("date", "") for cells in rows.values()])
    schedule: dict[date, bool] = {}
    for (line, cells), day in zip(rows.items(), days, strict=True):
        place, control = f"{path}, line {line}", cells.get("control", "")
        if day is None:
            raise InputError(f"{place}: {cells.get('date', '')[:40]!r} is no date. Write one day, as in 2016-05-31.")
        if (is_on := _IS_ON.get(control.casefold())) is None:
            raise InputError(f"{place}: its control is {control[:40]!r}. Write on or off.")
        if schedule.setdefault(day, is_on) != is_on:
            raise InputError(f"{place}: {day} is listed as both on and off. Take out one of its rows.")
    return schedule


def _dates(path: Path, cells: Sequence[str]) -> list[date | None]:
    """They may be spelled as in a history, since a spreadsheet saves them in its own way."""
    parts = stamps.split(pa.array(cells, pa.string()))
    spelled = [
        text if stamps.has_year(text) and not until else ""
        for text, until in zip(parts.date.to_pylist(), parts.until.to_pylist(), strict=True)
    ]
    orders = likeliest_orders([text for text in spelled if text])
    if len(orders) > 1:
        example = next(filter(None, spelled))
        raise InputError(
            f"{path}: its dates, such as {example!r}, can be read {' or '.join(orders)}. Write them as in 2016-05-31."
        )
    return [_date(text, orders[0]) if text else _serial_date(cell) for text, cell in zip(spelled, cells, strict=True)]


def _date(text: str, order: str) -> date | None:
    seconds = stamps.read_date(text, ORDERS[order])
    return None if np.isnan(seconds) else _UNIX_DAY_ZERO + timedelta(seconds=seconds)


def _serial_date(cell: str) -> date | None:
    is_serial = cell.isdecimal() and len(cell) == _SERIAL_DIGITS
    return _SPREADSHEET_DAY_ZERO + timedelta(days=int(cell)) if is_serial else None


class FollowedSchedule:
    """The file as it stands while the service runs. Without a file, every day is an on day.

    A file that cannot be read at the start is refused. After that, the last good one holds and there is an alarm.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._schedule: Schedule = {}
        self._version: tuple[int, int] | None = None
        self._fault: str | None = None
        self._follow()
        if self._fault:
            raise InputError(self._fault)

    def is_on(self, day: date) -> bool:
        self._follow()
        return self._schedule.get(day, True)

    def alarms(self, _status: object) -> list[str]:
        """A watcher of the service."""
        self._follow()
        return [f"The edited schedule is not taken over, and the last good one holds. {self._fault}"] * bool(
            self._fault
        )

    def _follow(self) -> None:
        try:
            status = self._path.stat()
            if (version := (status.st_mtime_ns, status.st_size)) != self._version:
                self._version = version
                self._schedule = read_schedule(self._path)
                self._fault = None
        except FileNotFoundError:
            self._schedule, self._version, self._fault = {}, None, None
        except OSError as error:  # a spreadsheet may hold the file for a while, so it is tried again
            self._version, self._fault = None, f"{self._path} cannot be read ({error.strerror})."
        except InputError as error:
            self._fault = str(error)
