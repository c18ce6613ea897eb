"""Which series each load and generator follows."""

import difflib
import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from voltvar.config.inputs import SeriesUse
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.histories import names, reactive
from voltvar.readers.histories.quarters import Quarters
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Array

_STEADY = r"(?i)chp|bhkw|diesel|hydro|bio|fuel|gas|batter|^gen$|^sync$"


def elements_table(loads: pd.DataFrame, sgens: pd.DataFrame) -> pd.DataFrame:
    """Indexed by table and index. `sort` is load, pv, wind or steady.

    Still to be set are `series` and `mode`, the same for reactive power, and whether it was matched `by_number`.
    """
    columns = ["name", "bus", "p_mw", "q_mvar", "profile"]
    sorts = [_plant_sort(str(row.type), str(row.name)) for row in sgens.itertuples()]
    tables = {
        "load": loads.reindex(columns=columns).assign(sort="load"),
        "sgen": sgens.reindex(columns=columns).assign(sort=sorts),
    }
    elements = pd.concat(tables, names=["table", "index"])
    elements = elements.assign(series=None, mode=None, q_series=None, q_mode=None, by_number=False)
    return elements.astype({"p_mw": float, "q_mvar": float})


def _plant_sort(kind: str, name: str) -> str:
    for sort, words in (("pv", names.SOLAR), ("wind", names.WIND), ("steady", _STEADY)):
        if re.search(words, f"{kind} {name}") or re.search(words, kind):
            return sort
    return "pv"


def assign(
    elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters, uses: Sequence[SeriesUse], by_number: bool = False
) -> pd.DataFrame:
    """First what `uses` lists, then what matches by name, then `by_number` if that is allowed, and then `rest`."""
    elements, rest = elements.copy(), dict[str, list[SeriesUse]](load=[], sgen=[])

    def give(rows: pd.Index | list, name: str, mode: str) -> None:
        elements.loc[rows, ["series", "mode"]] = name, "shape" if name in quarters.shapes else mode

    for position, use in enumerate(uses):
        setting = f"history.series.{position}"
        if use.name in quarters.reactive and use.name not in quarters.series:
            continue
        if use.name not in quarters.series:
            known = [*quarters.series, *quarters.reactive]
            nearest = difflib.get_close_matches(use.name, known, 3, 0.3) or known
            raise InputError(
                f"params.yaml: `{setting}.name` is {use.name!r}, which no file has. They have {listed(nearest)}."
            )
        for table, labels in (("load", use.loads), ("sgen", use.sgens)):
            own = elements[elements.index.get_level_values("table") == table].droplevel("table")
            if isinstance(labels, str):
                rest[table].append(use)
                continue
            rows = [(table, row) for row in find_rows(own, labels, f"{table} in service", f"{setting}.{table}s")]
            if twice := [row[1] for row in rows if elements.series[row] is not None]:
                raise InputError(f"params.yaml: `{setting}` gives {table} {listed(twice)} a second series. Keep one.")
            give(rows, use.name, use.mode)

    by_name, listed_names = names.rows_by_name(elements, bus_names), {use.name for use in uses}
    unmatched = dict[str, str]()
    for file, own_names in quarters.files.items():
        for name in (name for name in own_names if name not in listed_names):
            spellings = [
                *names.spellings(name.removeprefix(f"{file}:")),
                *[PurePath(file).stem] * (len(own_names) == 1),
            ]
            rows = next((by_name[key] for key in map(names.plain, spellings) if key in by_name), [])
            if not rows:
                unmatched[name] = file
            if len({table for table, _ in rows}) > 1:  # a load and a plant of one name
                rows = [row for row in rows if (row[0] == "sgen") == (_sort_of(name, file, quarters) != "load")]
            give([row for row in rows if elements.series[row] is None], name, "power")

    for name, row in _by_number(unmatched, elements, bus_names, quarters).items() if by_number else ():
        give([row], name, "power")
        elements.loc[[row], "by_number"] = True

    for table, dealt in rest.items():
        left = elements.index[elements.series.isna() & (elements.index.get_level_values("table") == table)]
        for turn, use in enumerate(dealt):
            give(left[turn :: len(dealt)], use.name, use.mode)
    if not quarters.reactive:
        return elements
    return reactive.assigned(elements, bus_names, quarters, uses, by_number)


def _by_number(
    files: dict[str, str], elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters
) -> dict[str, names.Row]:
    """`files` has the file of each series that names no element. Loads and plants are matched apart."""
    found, is_load = dict[str, names.Row](), elements["sort"] == "load"
    for of_loads in (True, False):
        labels = {
            name: names.spellings(name.removeprefix(f"{file}:"))[-1]
            for name, file in files.items()
            if (_sort_of(name, file, quarters) == "load") == of_loads
        }
        found |= names.matched_by_number(labels, elements[is_load == of_loads], bus_names)
    return {name: row for name, row in found.items() if elements.series[row] is None}


def _sort_of(name: str, file: str, quarters: Quarters) -> str:
    return names.stated_sort(name, file) or ("pv" if _sleeps(quarters.series[name]) else "load")


def _sleeps(values: Array) -> bool:
    """Whether for some hours of each day it gives nothing, or draws a little at a steady rate, as an inverter does."""
    by_time = pd.DataFrame(values.reshape(-1, STEPS_PER_DAY)).mean().fillna(0).to_numpy()
    by_time = by_time / (by_time[np.abs(by_time).argmax()] or 1)
    dark = by_time[by_time <= 0.002]
    if len(dark) <= 0.15 * STEPS_PER_DAY:
        return False
    is_steady = np.ptp(np.quantile(dark, [0.1, 0.7])) <= max(0.01, -0.1 * np.median(dark))
    return bool(is_steady and dark.min() > -0.3)


def default_uses(
    elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters, by_number: bool = False
) -> list[SeriesUse]:
    """The series of a file that names no element become shapes for the elements of their sort that have none."""
    elements = assign(elements, bus_names, quarters, [], by_number)
    left, matched, sorts = elements[elements.series.isna()], set(elements.series), dict[str, list[str]]()
    for file, own_names in quarters.files.items():
        for name in own_names if not matched & set(own_names) else ():
            if np.nan_to_num(quarters.series[name]).any() and name not in sorts.setdefault(
                sort := _sort_of(name, file, quarters), []
            ):
                sorts[sort].append(name)
    uses = []
    for sort, own_names in sorts.items():
        rows = left.index[left["sort"] == sort].get_level_values("index").tolist()
        alone = sort == "load" or len(rows) == (left["sort"] != "load").sum()
        for turn, name in enumerate(own_names[: len(rows)]):
            labels = {"loads" if sort == "load" else "sgens": "rest" if alone else rows[turn :: len(own_names)]}
            uses.append(SeriesUse.model_validate({"name": name, "mode": "shape", **labels}))
    return uses
