"""The readings as a matrix, with a row a time and a column a series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from voltvar.errors import InputError
from voltvar.readers.histories import numbers
from voltvar.readers.histories.block import Block
from voltvar.readers.histories.layout import Layout, is_identity
from voltvar.readers.histories.scan import Part, scan
from voltvar.readers.histories.sheet import MAX_VALUES, TOO_MANY, Sheet
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # times × groups × value columns
    time: dict[str, Array]  # the cells of each role, a row a time; a time that repeats has a row for each turn
    line: Array
    groups: list[dict[int, str]]  # the cells that tell them apart
    faults: dict[int, str]  # this and the next three are those of a `Scan`
    suffixes: dict[int, str]
    below: list[list[str]]
    statuses: dict[int, str]
    title: str  # this and the notes are the sheet's
    notes: tuple[str, ...]


def read_table(sheet: Sheet, block: Block, layout: Layout, decimal: numbers.Decimal | None) -> Table:
    found, label_columns = scan(sheet, block, layout, decimal), layout.labels + layout.units
    keys = _keys(found.parts, found.labels, [block.heading(column) for column in layout.labels])
    keys += range(len(layout.labels), len(label_columns))
    group_of = _groups(found.labels, keys)
    firsts = np.unique(group_of, return_index=True)[1]
    if len(found.line) * len(firsts) * len(layout.values) > MAX_VALUES:
        raise InputError(f"{sheet.source} spans {TOO_MANY}")
    matrix, rows = _scatter(found.parts, group_of, len(found.line), len(firsts))
    return Table(
        matrix,
        {role: cells[rows] for role, cells in found.time.items()},
        found.line[rows],
        [{label_columns[key]: found.labels[first, key] for key in keys} for first in firsts],
        *(found.faults, found.suffixes, found.below, found.statuses, sheet.title, sheet.notes),
    )


def _groups(label_cells: Array, keys: Sequence[int]) -> Array:
    return pd.factorize(np.array(["\x1f".join(row) for row in label_cells[:, list(keys)]], object))[0]


def _keys(pieces: list[Part], label_cells: Array, headings: Sequence[str]) -> list[int]:
    """The labels that name a series, or that are needed to tell rows of one time apart. A quality flag is neither."""
    varying = [key for key in range(len(headings)) if len(set(label_cells[:, key])) > 1]
    n_rows, n_times = sum(len(piece[0]) for piece in pieces), 1 + max(piece[0].max() for piece in pieces)

    def told_apart(keys: list[int]) -> tuple[int, int]:
        group_of = _groups(label_cells, keys)
        if (group_of.max() + 1) * n_times > min(200 * n_rows, MAX_VALUES):
            return 0, 0
        seen = np.zeros((n_times, group_of.max() + 1), bool)
        for time, label, _ in pieces:
            seen[time, group_of[label]] = True
        return int(seen.sum()), int(group_of.max() + 1)

    keys: list[int] = []
    rows, groups = told_apart(keys)
    while varying:
        trials = {key: told_apart([*keys, key]) for key in varying}
        best = max(trials, key=lambda key: (trials[key][0], -trials[key][1], "name" in headings[key].lower()))
        named = is_identity(headings[best]) and groups < trials[best][1] < n_rows / 4
        if named or trials[best][0] - rows > 0.05 * n_rows:
            keys, (rows, groups) = [*keys, best], trials[best]
        varying.remove(best)
    constant_names = [key for key, heading in enumerate(headings) if re.fullmatch(r"(?i)name|series|meter", heading)]
    return sorted(keys) or [key for key in constant_names[:1] if len(set(label_cells[:, key])) == 1]


def _scatter(pieces: list[Part], group_of: Array, n_times: int, n_groups: int) -> tuple[Array, Array]:
    """The matrix, and each of its rows' time. A group's second reading at a time goes into a row further down."""
    matrix = np.full((n_times, n_groups, pieces[0][2].shape[1]), np.nan)
    seen, repeats = np.zeros((n_times, n_groups), bool), []
    while pieces:
        time, label, values = pieces.pop(0)
        group = group_of[label]
        again = seen[time, group] | pd.Series(time.astype(np.int64) * n_groups + group).duplicated().to_numpy()
        matrix[time[~again], group[~again]], seen[time, group] = values[~again], True
        repeats.append((time[again], group[again], values[again]))
    time, group, values = map(np.concatenate, zip(*repeats, strict=True))
    if not len(time):
        return matrix, np.arange(n_times)
    turn = pd.Series(time).groupby([time, group]).cumcount().to_numpy()
    places, row = np.unique(turn * np.int64(n_times) + time, return_inverse=True)
    more = np.full((len(places), *matrix.shape[1:]), np.nan)
    more[row, group] = values
    return np.concatenate([matrix, more]), np.append(np.arange(n_times), places % n_times)
