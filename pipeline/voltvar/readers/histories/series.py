"""Which of a table's columns are series of power, under what names and in what units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import units
from voltvar.readers.histories.block import Block
from voltvar.readers.histories.layout import Layout, says
from voltvar.readers.histories.sheet import NoSeriesError
from voltvar.readers.histories.table import Table
from voltvar.runtime.types import Array

UNIT_CHOICE = "W, kW or MW for power; Wh, kWh or MWh for energy per interval; pu for a shape; kvar or kvarh"
_SAYS_REACTIVE = r"(?i)[km]var|(?<![^\W_])(varh?|q)(?![^\W_])|reactive|blind|^\w{10,11} [QK]\d$"
_RATING = r"ratings?|rated|nameplate|limit|capacity(?! factor)|nennleistung"
_SIZE = r"nominal|installed|installierte?|contract\w*|agreed|subscribed|size|p?max\w*|p?nom|peak|setpoint|threshold"


@dataclass(frozen=True)
class Series:
    name: str
    unit: str
    position: int  # among the table's groups × value columns, or with a row a day among its groups
    heading: str
    by_user: bool
    stated: str | None = None  # the unit that the file gives it


def find_series(
    table: Table,
    block: Block,
    layout: Layout,
    source: str,
    unit: str | None,
    named: Mapping[str, str],
    reactive: bool = False,
) -> tuple[list[Series], list[str]]:
    """The series, and notes. `named` has the user's units by series, and `unit` is for those without one.

    Columns that the file gives as reactive power are series only with `reactive`.
    """
    found, wide = _candidates(table, block, layout), layout.across is not None
    values = table.values.swapaxes(1, 2) if wide else table.values
    values = values.reshape(-1, len(table.groups) * (1 if wide else len(layout.values)))
    if reactive:
        active_names = {each.name for each in found if not units.is_reactive(each.stated)}
        found = [each if each.name in named.keys() - active_names else _marked(each, each.stated) for each in found]
    else:
        found = [replace(each, stated=units.OTHER) if units.is_reactive(each.stated) else each for each in found]
    taken = {each: own for each in found if (own := named.get(each.name) or named.get(each.heading.strip()))}
    others = [each for each in found if each.stated == units.OTHER and each not in taken]
    found = [each for each in found if each not in others]
    reactives = [each for each in found if units.is_reactive(taken.get(each, each.stated))]
    actives = [each for each in found if each not in reactives]
    ratings = _ratings(actives, values, set(taken)) + _ratings(reactives, values, set(taken))
    found, actives = ([each for each in own if each not in ratings] for own in (found, actives))
    general = set() if any(each.stated for each in actives) else units.units_of_notes(block.notes + table.below)
    if reactives or not reactive:  # then a note's kvar is not meant for the other columns
        general = {own for own in general if not units.is_reactive(own)}
    fallback = unit or (next(iter(general)) if len(general) == 1 else None)

    series, open_names, remarks = list[Series](), list[str](), list(table.notes)
    for each in found:
        counts = unit and unit.endswith("counter") and units.is_energy(each.stated) and _rises(values[:, each.position])
        if not (chosen := taken.get(each) or (f"{each.stated}-counter" if counts else each.stated or fallback)):
            open_names.append(each.name)
            continue
        by_user = bool(each in taken or counts or (unit and not each.stated))
        series.append(replace(each if each in taken else _marked(each, chosen), unit=chosen, by_user=by_user))
        for column in layout.values if wide else [layout.values[each.position % len(layout.values)]]:
            if column in table.faults:
                raise InputError(f"{source}, {table.faults[column]}. Mend it, or leave the cell empty.")
            if column in table.statuses:
                place = f"Column {column + 1}" if wide or len(table.groups) > 1 else repr(each.name)
                remarks.append(f"{place} has words in place of values, taken as missing: {table.statuses[column]}.")
    varies = (_levels(values[:, each.position]) > 1 or each in taken for each in actives if each.name not in open_names)
    all_open = len(open_names) == len(actives)
    if open_names and not any(varies) and (all_open or any(_levels(values[:, e.position]) > 1 for e in actives)):
        doubt = f"Its notes name both {' and '.join(sorted(general))}" if general else "The file does not say"
        raise InputError(
            f"{source}: what is the unit of {listed(open_names)}? {doubt}. Give it with --unit UNIT, or for one "
            f"series with --unit NAME=UNIT: {UNIT_CHOICE}."
        )
    if not series:
        seen = f" It has {_names(others)}; --unit NAME=UNIT takes one of them." if others else ""
        seen += " Reactive power is read with `history.reactive: true`." * (bool(others) and not reactive)
        raise NoSeriesError(f"{source}: no column holds readings of active power or energy.{seen}")
    remarks += [f"Left out for want of a unit (--unit NAME=UNIT): {listed(open_names)}."] if open_names else []
    remarks += [f"Left out as no active {'or reactive ' * reactive}power: {_names(others)}."] if others else []
    remarks += [f"Left out as a rating (--unit NAME=UNIT takes it): {_names(ratings)}."] if ratings else []
    return series, [*dict.fromkeys(remarks), *_contradictions(series, unit, set(taken))]


def _marked(series: Series, unit: str | None) -> Series:
    """A series of reactive power says so in its name, since one of active power often has the same heading."""
    if not units.is_reactive(unit) or re.search(_SAYS_REACTIVE, series.name):
        return series
    return replace(series, name=f"{series.name} (Q)")


def _names(series: list[Series]) -> str:
    return listed([each.name for each in series])


def _candidates(table: Table, block: Block, layout: Layout) -> list[Series]:
    """Every column of numbers in every group, with what the file says of its unit."""
    wide, notes = layout.across is not None, block.notes + table.below
    columns = layout.values[:1] if wide else layout.values
    own_names, headings = [""] if wide else block.names(columns), [block.heading(column) for column in columns]
    is_value = [wide or column not in table.groups[0] for column in columns]
    empty = np.isnan(table.values).all(axis=(0, 2) if wide else 0).reshape(len(table.groups), len(columns))
    n_filled = int((~empty[:, is_value]).any(axis=0).sum())
    phased = {re.sub(units.PHASE, "", heading) for heading in headings if re.search(r"[(\[]B[)\]]", heading)}

    found = []
    for group, cells in enumerate(table.groups):
        label = " ".join(cell.removeprefix('="').rstrip('"') for c, cell in cells.items() if c not in layout.units)
        for position, column in enumerate(columns):
            heading, own = headings[position], own_names[position]
            bare = bare if (bare := re.sub(units.PHASE, "", heading)) in phased else heading
            stated = units.find_any_unit(bare) or table.suffixes.get(column) or _unit_above(block, columns, column)
            if not is_value[position] or (empty[group, position] and (len(table.groups) > 1 or not stated)):
                continue
            beside = next((c for c in layout.units if c > column), layout.units[-1] if layout.units else None)
            unit_beside = units.find_any_unit(cells[beside]) if beside is not None else None
            stated = stated or units.unit_in_notes(own, notes)
            if not stated and units.names_no_power(own):
                is_reactive = units.is_reactive(unit_beside) and re.search(_SAYS_REACTIVE, own)
                stated = unit_beside if is_reactive else units.OTHER
            stated = stated or unit_beside
            stated = stated or units.find_any_unit(label) or _unit_in_labels(block, layout)
            stated = stated or units.find_any_unit(table.title)
            stated = stated or (units.OTHER if units.names_no_power(table.title) else None)
            stated = units.OTHER if empty[group, position] and column in table.statuses else stated
            title = units.without_unit(f"{table.title} {label}".strip())
            name = f"{title} {own if n_filled > 1 or not label else ''}".strip() or "value"
            found.append(Series(name, "", group * len(columns) + position, f"{label} {heading}", False, stated))
    return found


def _levels(readings: Array) -> int:
    """How many different values a series has, up to 4."""
    known = readings[~np.isnan(readings)]
    return 4 if len(np.unique(known[:: len(known) // 50 + 1])) > 3 else min(len(np.unique(known)), 4)


def _rises(readings: Array) -> bool:
    changes = np.diff(readings[~np.isnan(readings)])
    ups, downs = (changes > 0).sum(), (changes < 0).sum()
    return bool(max(ups, downs) > 3 * min(ups, downs))  # the newest may come first


def _ratings(found: list[Series], values: Array, taken: set[Series]) -> list[Series]:
    """Those that stand beside the readings to give a size. A constant is one if nothing that varies has a unit."""
    levels = {each: _levels(values[:, each.position]) for each in found}
    rated = {each for each in found if says(each.name, _RATING) or (levels[each] < 4 and says(each.name, _SIZE))}
    varying = [each for each in found if each not in rated and levels[each] > 1]
    if varying and not any(each.stated for each in varying):
        rated |= {each for each in found if each.stated and levels[each] == 1 and np.nansum(values[:, each.position])}
    return [each for each in found if each in rated and each not in taken] if varying else []


def _contradictions(series: list[Series], unit: str | None, taken: set[Series]) -> list[str]:
    notes: dict[str, list[Series]] = {}
    for each in series:
        if each.stated not in (None, units.OTHER, each.unit):
            notes.setdefault(f"Read in {each.unit} as you say, although the file says {each.stated}", []).append(each)
        is_same_kind = units.is_reactive(unit) == units.is_reactive(each.unit)
        if each.stated and unit and unit != each.unit and is_same_kind and each not in taken:
            note = f"{unit} is for series without a unit, so these stay in {each.unit} (--unit NAME=UNIT)"
            notes.setdefault(note, []).append(each)
    return [f"{note}: {_names(own)}." for note, own in notes.items()]


def _unit_above(block: Block, columns: list[int], column: int) -> str | None:
    """From a row further up with a cell for each column, such as `Unit;kW;kWh`."""
    if block.headings and block.headings[0][column] == "W" and not block.headings[0][block.anchor]:
        return "W"  # in a row of units, and too short to count within a heading
    for row in reversed(block.above):
        fits = len(row) > columns[-1] and all(row[each] for each in columns) and units.is_unit(row[column])
        if fits and not row[column - 1][:1].isdigit() and (len(columns) > 1 or units.is_unit_heading(row[0])):
            return units.find_any_unit(row[column])
    return None


def _unit_in_labels(block: Block, layout: Layout) -> str | None:
    """From a text that every row repeats, such as `Active import (kW)`."""
    found = []
    for column in layout.labels:
        cells = set(block.cells[:, column])
        if len(cells) == 1 and len(cell := cells.pop()) > 1:
            found.append(units.find_any_unit(cell))
    return min((unit for unit in found if unit and unit != units.OTHER), key=units.is_reactive, default=None)
