"""The file `points.csv`, which says where the equipment has each reading and takes each command."""

import csv
import hashlib
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.live.addresses import Address, ModbusAddress, SunSpecAddress, SunSpecPoint, parse_address
from voltvar.live.meanings import Meaning, Role, control_place, meaning_of
from voltvar.live.named_rows import named_rows
from voltvar.readers.logs.places import Places, UnmatchedError

COLUMNS = ("means", "address", "type", "factor")
_SUNSPEC_MEANS: dict[SunSpecPoint, str] = {
    "W": "P (W)",
    "Var": "Q (var)",
    "V": "V (p.u.)",
    "ConnSt": Role.IN_SERVICE.value,
    "Local": Role.LOCAL.value,
    "VarSet": "Q command (var)",
    "VarSetEna": Role.ENABLE.value,
}


class Point(NamedTuple):
    means: str
    meaning: Meaning
    address: Address
    factor: float = 1.0  # from the equipment's value to the unit of `means`
    max_age_s: float | None = None  # a reading with an older time stamp is missing
    line: int = 0  # in the file

    @property
    def role(self) -> Role:
        return self.meaning.role


def read_points(path: Path, feeder: Feeder) -> list[Point]:
    """A row without an address is a point that the field does not have. A SunSpec row becomes all of its points."""
    if not path.exists():
        raise InputError(f"{path} is missing. `voltvar points` writes one to fill in, and `voltvar emulate` its own.")
    places, points = Places(feeder), list[Point]()
    for line, cells in named_rows(path, COLUMNS[:2], optional=COLUMNS[2:]):
        if not cells.get("address"):
            continue
        try:
            points += _points_of(line, cells, places)
        except (ValueError, UnmatchedError) as reason:
            raise InputError(f"{path}, line {line} ({cells.get('means', '')[:60]!r}): {reason}.") from None
    points = _without_overruled(points)
    if not any(point.meaning.voltage for point in points):
        raise InputError(f"{path} has no voltage with an address. Fill in the column `address`.")
    _require_distinct(path, points)
    return points


def points_text(rows: Iterable[Sequence[str]]) -> str:
    """The file, from the cells of each row."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *rows])
    return text.getvalue()


def fingerprint(points: Sequence[Point], feeder: Feeder) -> str:
    """It changes with any point or with the feeder, but not with the file's order or layout."""
    described = sorted(repr((point.role.name, point.meaning[1:], point.address, point.factor)) for point in points)
    return hashlib.sha256(repr((described, feeder.identity())).encode()).hexdigest()


def _points_of(line: int, cells: dict[str, str], places: Places) -> list[Point]:
    means, address = cells.get("means", ""), parse_address(cells["address"], cells.get("type", ""))
    factor, max_age_s = _number(cells, "factor") or 1.0, _number(cells, "max_age_s")
    if isinstance(address, SunSpecAddress):
        return _sunspec_points(line, means, address, factor, places)
    meaning = meaning_of(means, places)
    if meaning.role.is_written and isinstance(address, ModbusAddress) and address.table in ("input", "discrete"):
        raise ValueError(f"the table {address.table} cannot be written. Use holding or coil")
    return [Point(means, meaning, address, factor, max_age_s, line)]


def _sunspec_points(line: int, name: str, address: SunSpecAddress, factor: float, places: Places) -> list[Point]:
    if control_place(name, places) not in places.feeder.places.setpoint_mvar:
        raise ValueError("a SunSpec row names an inverter")
    if abs(factor) != 1:
        raise ValueError("a SunSpec row's factor is 1, or -1 if the inverter counts injected vars as negative")
    points = []
    for point, what in _SUNSPEC_MEANS.items():
        means, sign = f"{name} {what}", factor if point in ("Var", "VarSet") else 1.0
        points.append(Point(means, meaning_of(means, places), address._replace(point=point), sign, line=line))
    return points


def _number(cells: dict[str, str], column: str) -> float | None:
    if not (text := cells.get(column)):
        return None
    try:
        number = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or number == 0:
        raise ValueError(f"its {column} is {text[:20]!r}. Write a number other than 0, or leave it empty")
    return number


def _what(point: Point) -> tuple:
    return point.role, point.meaning.places, point.meaning.phases


def _without_overruled(points: list[Point]) -> list[Point]:
    """A SunSpec device's reading is left out if a row of its own has it, or an earlier device at the same bus."""
    known = {_what(point) for point in points if not isinstance(point.address, SunSpecAddress)}
    kept = []
    for point in points:
        if point.role.is_written or not isinstance(point.address, SunSpecAddress) or _what(point) not in known:
            kept.append(point)
            known.add(_what(point))
    return kept


def _require_distinct(path: Path, points: list[Point]) -> None:
    """Two rows may not mean the same, nor write to the same register. Each gateway may have its own heartbeat."""
    taken: dict[object, Point] = {}
    for point in points:
        claims: dict[object, str] = {_what(point): "means the same as"} if point.meaning.places else {}
        if point.role.is_written:
            claims |= dict.fromkeys(written_cells(point.address), "writes to the same place as")
        for claim, fault in claims.items():
            if (other := taken.setdefault(claim, point)) is not point:
                raise InputError(f"{path}, line {point.line} ({point.means!r}) {fault} line {other.line}. Mend one.")


def written_cells(address: Address) -> list[str]:
    """A name for each register or node that writing to this address changes."""
    if not isinstance(address, ModbusAddress):
        return [str(address)]
    return [str(address._replace(register=address.register + offset)) for offset in range(address.size)]
