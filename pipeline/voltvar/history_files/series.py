"""Which of a table's columns are series of power, under what names and in what units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voltvar._text import listed
from voltvar.errors import InputError
from voltvar.history_files import units
from voltvar.history_files.block import Block
from voltvar.history_files.cells import NoSeriesError
from voltvar.history_files.layout import Layout
from voltvar.history_files.table import Table

UNIT_CHOICE = "W, kW or MW for power; Wh, kWh or MWh for energy per interval; pu for a shape"


@dataclass(frozen=True)
class Series:
    name: str
    unit: str
    position: int  # among the table's groups × value columns, or with a row a day among its groups
    heading: str
    by_user: bool


def find_series(
    table: Table, block: Block, layout: Layout, source: str, unit: str | None, named: Mapping[str, str]
) -> tuple[list[Series], list[str]]:
    """The series, and notes. `named` has the user's units by series, and `unit` is for those without one."""
    wide, notes = layout.across is not None, block.notes + table.below
    columns = layout.values[:1] if wide else layout.values
    own_names = [""] if wide else block.names(columns)
    is_value = [wide or column not in table.groups[0] for column in columns]
    empty = np.isnan(table.values).all(axis=(0, 2) if wide else 0).reshape(len(table.groups), len(columns))
    n_filled = int((~empty[:, is_value]).any(axis=0).sum())

    found: list[tuple[str, str | None, int, str]] = []
    for group, cells in enumerate(table.groups):
        label = " ".join(cell.removeprefix('="').rstrip('"') for c, cell in cells.items() if c not in layout.units)
        for position, column in enumerate(columns):
            heading, own = block.heading(column), own_names[position]
            stated = units.find_unit(heading) or table.suffixes.get(column) or _unit_above(block, columns, column)
            if not is_value[position] or (empty[group, position] and (len(table.groups) > 1 or not stated)):
                continue
            stated = stated or units.unit_in_notes(own, notes) or (units.OTHER if units.names_no_power(own) else None)
            beside = next((c for c in layout.units if c > column), layout.units[-1] if layout.units else None)
            stated = stated or (units.find_unit(cells[beside]) if beside is not None else None)
            stated = stated or units.find_unit(label) or _unit_in_labels(block, layout)
            name = " ".join(filter(None, [units.without_unit(label), own if n_filled > 1 or not label else ""]))
            found.append((name or "value", stated, group * len(columns) + position, f"{label} {heading}"))

    general = (
        set() if any(stated not in (None, units.OTHER) for _, stated, _, _ in found) else units.units_of_notes(notes)
    )
    fallback = unit or (next(iter(general)) if len(general) == 1 else None)
    series, open_names, other_names = [], [], []
    for name, stated, position, heading in found:
        chosen = named.get(name) or named.get(heading.strip()) or stated or fallback
        if chosen is None:
            open_names.append(name)
        elif chosen == units.OTHER:
            other_names.append(name)
        else:
            by_user = name in named or (not stated and bool(unit))
            series.append(Series(name, chosen, position, heading, by_user))
            for column in layout.values if wide else [columns[position % len(columns)]]:
                if column in table.faults:
                    raise InputError(f"{source}, {table.faults[column]}. Mend it, or leave the cell empty.")
    if not series and open_names:
        doubt = f"Its notes name both {' and '.join(sorted(general))}" if general else "The file does not say"
        raise InputError(
            f"{source}: what is the unit of {listed(open_names)}? {doubt}. Give it with --unit UNIT, or for one "
            f"series with --unit NAME=UNIT: {UNIT_CHOICE}."
        )
    if not series:
        seen = f" It has {listed(other_names)}; --unit NAME=UNIT takes one of them." if other_names else ""
        raise NoSeriesError(f"{source}: no column holds readings of active power or energy.{seen}")
    remarks = [f"Left out for want of a unit (--unit NAME=UNIT): {listed(open_names)}."] if open_names else []
    remarks += [f"Left out as no active power: {listed(other_names)}."] if other_names else []
    return series, remarks


def _unit_above(block: Block, columns: list[int], column: int) -> str | None:
    """From a row further up with a cell for each column, such as `Unit;kW;kWh`."""
    for row in reversed(block.above):
        fits = len(row) > columns[-1] and all(row[each] for each in columns) and units.is_unit(row[column])
        if fits and not row[column - 1][:1].isdigit() and (len(columns) > 1 or units.is_unit_heading(row[0])):
            return units.find_unit(row[column])
    return None


def _unit_in_labels(block: Block, layout: Layout) -> str | None:
    """From a text that every row repeats, such as `Active import (kW)`."""
    for column in layout.labels:
        cells = set(block.cells[:, column])
        if len(cells) == 1 and len(cell := cells.pop()) > 1 and (unit := units.find_unit(cell)) != units.OTHER and unit:
            return unit
    return None
