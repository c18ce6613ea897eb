"""From a log's columns to a feeder's readings, set points and positions."""

from typing import NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.readers.grids.meters import MOST_BUSES
from voltvar.readers.grids.totals import PHASES
from voltvar.readers.logs.headings import ACTIVE, POSITION, REACTIVE, VOLTAGE, Heading, Phases
from voltvar.readers.logs.log import Log
from voltvar.readers.logs.places import Found, Places, UnmatchedError
from voltvar.readers.logs.reader import Column, LogTable
from voltvar.runtime.types import Array

_USUAL_PU = 0.88, 1.12


class Match(NamedTuple):
    name: str
    place: str | None  # as voltvar would head it
    remark: str  # how it was read, or why it was not


class _Series(NamedTuple):
    name: str
    values: Array


def matched(table: LogTable, feeder: Feeder) -> tuple[Log, list[Match]]:
    """On a balanced feeder, the phases' voltages are averaged and their powers added. Of two, the fuller counts."""
    if feeder.n_buses > MOST_BUSES and not feeder.is_unbalanced:  # a large circuit is reduced
        raise InputError(
            f"{table.source}: a log is for up to {MOST_BUSES:,} buses, not {feeder.n_buses:,}. Cut out a feeder."
        )
    places, matches, notes = Places(feeder), dict[str, Match](), list(table.notes)
    found: dict[Found, _Series] = {}
    for column in sorted(table.columns, key=lambda column: np.isnan(column.means).sum()):
        try:
            if column.use.means is None:
                raise UnmatchedError("`log.columns` leaves it out")
            place = places.find(column.heading)
            if column.fault:
                raise InputError(f"{column.fault}. Mend it, or leave the cell empty.")
            if place in found:
                raise UnmatchedError(f"{found[place].name!r} is that already")
            values, remark = _converted(column, place.position, places)
        except UnmatchedError as reason:
            if column.use.means:
                raise InputError(
                    f"{table.source}: {column.name!r} is to mean {column.use.means!r}, but {reason}. Mend that."
                ) from None
            matches[column.name] = Match(column.name, None, str(reason))
            continue
        found[place] = _Series(column.name, values)
        heading = places.headings[place.position]
        if place.is_total:
            heading, remark = heading.replace("substation.1", "substation"), f"{remark}, as the total of its phases"
        matches[column.name] = Match(column.name, heading, remark)
        if not feeder.is_unbalanced and places.named_otherwise(column.heading, place.position):
            notes.append(f"Warning: the number in {column.name!r} is taken as an index, but another bus has that name.")
    columns = _by_position(found, feeder, matches)
    totals = _add_totals(columns, found, places, matches)
    positions = np.array(sorted(columns), int)
    names = [columns[position].name for position in positions]
    values = np.array([columns[position].values for position in positions]).reshape(len(names), len(table.times)).T
    keep = [column.name for column in table.columns if column.use.keep]
    log = Log(feeder, table.source, table.times, positions, names, values, notes, keep, totals)
    return log, [matches[column.name] for column in table.columns]


def _by_position(found: dict[Found, _Series], feeder: Feeder, matches: dict[str, Match]) -> dict[int, _Series]:
    """One series for each value, without a circuit's totals. `matches` is told of the columns that go unused."""
    by_phases: dict[int, dict[Phases, _Series]] = {}
    for place, series in found.items():
        if not place.is_total:
            by_phases.setdefault(place.position, {})[place.phases] = series
    columns, voltages = {}, feeder.metering.positions("vm_pu")
    for position, phases in by_phases.items():
        used = [phases[()]] if () in phases else list(phases.values())
        if () not in phases and len(used) != PHASES and position not in voltages:
            matches |= {each.name: Match(each.name, None, "a power needs all three phases") for each in used}
            continue
        combine = np.mean if position in voltages else np.sum
        values = combine([each.values for each in used], axis=0)
        columns[position] = _Series(" + ".join(each.name for each in used), values)
    return columns


def _add_totals(
    columns: dict[int, _Series], found: dict[Found, _Series], places: Places, matches: dict[str, Match]
) -> Array:
    """Put each total in the places of its phases, unless all three have a column, and return those places."""
    totals = []
    for quantity in (ACTIVE, REACTIVE):
        positions = places.supply(quantity)
        if not positions or (total := found.get(Found(positions[0], is_total=True))) is None:
            continue
        phases = [columns[position].name for position in positions if position in columns]
        if len(phases) == PHASES:
            matches[total.name] = Match(total.name, None, "each of its phases has a column")
            continue
        matches |= {name: Match(name, None, f"{total.name!r} has the total of all phases") for name in phases}
        columns |= dict.fromkeys(positions, _Series(total.name, total.values / PHASES))
        totals.append(positions)
    return np.array(totals, int).reshape(-1, PHASES)


def _converted(column: Column, place: int, places: Places) -> tuple[Array, str]:
    heading, means, steppers = column.heading, column.means, places.feeder.steppers
    if np.isnan(means).all():
        raise UnmatchedError("it has no values")
    if heading.quantity == POSITION:
        at, means = place - len(places.feeder.value_names), np.round(means)
        outside = (means < steppers.lowest[at]) | (means > steppers.highest[at])
        if outside.sum() > 0.05 * np.isfinite(means).sum():
            raise InputError(
                f"The log's {column.name!r} runs from {np.nanmin(means):g} to {np.nanmax(means):g}, but the grid's "
                f"positions from {steppers.lowest[at]:g} to {steppers.highest[at]:g}. Number them as the grid does."
            )
        return np.where(outside, np.nan, means), "steps"
    if heading.quantity != VOLTAGE:
        if not heading.unit:
            raise UnmatchedError("it has no unit")
        return means * heading.size, heading.unit
    usual, bases = float(np.nanmedian(means)), voltage_bases(heading, place, places)
    if (remark := fitting_base(usual, bases)) is None:
        raise UnmatchedError(
            f"it reads about {usual:.5g}, which no base of that {places.base_kv(place):g} kV bus fits. "
            "Give it a `factor`"
        )
    return means / bases[remark], remark


def voltage_bases(heading: Heading, place: int, places: Places) -> dict[str, float]:
    """What may stand for 1 p.u. under this heading, each with its description. The bus's own base comes first."""
    base_kv, bases = places.base_kv(place), dict[str, float]()
    bases_kv = {"line to neutral": base_kv, "line to line": base_kv * 3**0.5}
    if places.is_line_to_line(place):
        bases_kv = {"line to line": base_kv, "line to neutral": base_kv / 3**0.5}
    for unit, per_kv in (("kV", 1.0), ("V", 1e3)):
        bases |= {f"{unit}, {between}": kv * per_kv for between, kv in bases_kv.items()}
    bases |= {"V, on a 120 V base": 120.0, "p.u.": 1.0, "%": 100.0}
    return {name: base for name, base in bases.items() if heading.unit in (None, name.partition(",")[0])}


def fitting_base(usual: float, bases: dict[str, float]) -> str | None:
    """The one on which a usual reading is about 1 p.u., if there is one."""
    nearest = min(bases, key=lambda name: abs(usual / bases[name] - 1))
    return nearest if _USUAL_PU[0] < usual / bases[nearest] < _USUAL_PU[1] else None


def unmatched_note(matches: list[Match]) -> list[str]:
    names = [match.name for match in matches if match.place is None]
    return [f"Not matched to the grid, and left out: {listed(names)}. `voltvar inspect` says why."] * bool(names)
