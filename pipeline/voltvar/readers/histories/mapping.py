"""Which series each load and generator follows."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from voltvar.config.inputs import SeriesUse
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.histories.quarters import Quarters
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Array

_WIND = r"(?i)wind|(?<![a-z])(wp|wka|wea|wt)(?![a-z])|éolien"
_SOLAR = r"(?i)(?<![a-z])pv|solar|photovolt"
_GENERATION = rf"{_SOLAR}|generat|produc|erzeug|einspeis|inverter|yield|ertrag|sgen"
_STEADY = r"(?i)chp|bhkw|diesel|hydro|bio|fuel|gas|batter|^gen$|^sync$"
_UNIT_ENDING = r"(?i)([ _](p|p_?in))?[ _(\[]+[kmg]?wh?[)\]]?$"


def elements_table(loads: pd.DataFrame, sgens: pd.DataFrame) -> pd.DataFrame:
    """Indexed by table and index. `sort` is load, pv, wind or steady. `series` and `mode` are still to be set."""
    columns = ["name", "bus", "p_mw", "q_mvar", "profile"]
    sorts = [_plant_sort(str(row.type), str(row.name)) for row in sgens.itertuples()]
    tables = {
        "load": loads.reindex(columns=columns).assign(sort="load"),
        "sgen": sgens.reindex(columns=columns).assign(sort=sorts),
    }
    elements = pd.concat(tables, names=["table", "index"]).assign(series=None, mode=None)
    return elements.astype({"p_mw": float, "q_mvar": float})


def _plant_sort(kind: str, name: str) -> str:
    for sort, words in (("pv", _SOLAR), ("wind", _WIND), ("steady", _STEADY)):
        if re.search(words, f"{kind} {name}") or re.search(words, kind):
            return sort
    return "pv"


def assign(elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters, uses: Sequence[SeriesUse]) -> pd.DataFrame:
    """First what `uses` lists, then what matches by name, and then `rest`."""
    elements, rest = elements.copy(), dict[str, list[SeriesUse]](load=[], sgen=[])

    def give(rows: pd.Index | list, name: str, mode: str) -> None:
        elements.loc[rows, ["series", "mode"]] = name, "shape" if name in quarters.shapes else mode

    for position, use in enumerate(uses):
        setting = f"history.series.{position}"
        if use.name not in quarters.series:
            nearest = difflib.get_close_matches(use.name, quarters.series, 3, 0.3) or list(quarters.series)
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

    by_name = _by_name(elements, bus_names)
    listed_names = {use.name for use in uses}
    for file, names in quarters.files.items():
        for name in (name for name in names if name not in listed_names):
            own_name = name.removeprefix(f"{file}:")
            spellings = [own_name, re.sub(_UNIT_ENDING, "", own_name), *([PurePath(file).stem] * (len(names) == 1))]
            rows = next((by_name[key] for key in map(_plain, spellings) if key in by_name), [])
            if len({table for table, _ in rows}) > 1:  # a load and a plant of one name
                rows = [row for row in rows if (row[0] == "sgen") == (_sort_of(name, file, quarters) != "load")]
            give([row for row in rows if elements.series[row] is None], name, "power")

    for table, dealt in rest.items():
        left = elements.index[elements.series.isna() & (elements.index.get_level_values("table") == table)]
        for turn, use in enumerate(dealt):
            give(left[turn :: len(dealt)], use.name, use.mode)
    return elements


def _plain(name: object) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


def _by_name(elements: pd.DataFrame, bus_names: pd.Series) -> dict[str, list[tuple[str, int]]]:
    """An element answers to its name, else to `load 7` or `sgen 7` by its index, else to its bus's name."""
    levels: list[dict[str, list[tuple[str, int]]]] = [{}, {}, {}]
    for row, name, bus in zip(elements.index, elements.name, elements.bus, strict=True):
        for level, label in zip(levels, (bus_names[bus], f"{row[0]} {row[1]}", name), strict=True):
            if not pd.isna(label) and _plain(label):
                level.setdefault(_plain(label), []).append(row)
    return levels[0] | levels[1] | levels[2]


def _sort_of(name: str, file: str, quarters: Quarters) -> str:
    for text in (name.removeprefix(f"{file}:"), PurePath(file).stem):
        for sort, words in (("wind", _WIND), ("load", r"(?i)load|demand|consum|verbrauch|last\b"), ("pv", _GENERATION)):
            if re.search(words, text):
                return sort
    return "pv" if _sleeps(quarters.series[name]) else "load"


def _sleeps(values: Array) -> bool:
    """Whether for some hours of each day it gives nothing, or draws a little at a steady rate, as an inverter does."""
    by_time = pd.DataFrame(values.reshape(-1, STEPS_PER_DAY)).mean().fillna(0).to_numpy()
    by_time = by_time / (by_time[np.abs(by_time).argmax()] or 1)
    dark = by_time[by_time <= 0.002]
    if len(dark) <= 0.15 * STEPS_PER_DAY:
        return False
    is_steady = np.ptp(np.quantile(dark, [0.1, 0.7])) <= max(0.01, -0.1 * np.median(dark))
    return bool(is_steady and dark.min() > -0.3)


def default_uses(elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters) -> list[SeriesUse]:
    """The series of a file that names no element become shapes for the elements of their sort that have none."""
    elements = assign(elements, bus_names, quarters, [])
    left, matched, sorts = elements[elements.series.isna()], set(elements.series), dict[str, list[str]]()
    for file, names in quarters.files.items():
        for name in names if not matched & set(names) else ():
            if np.nan_to_num(quarters.series[name]).any() and name not in sorts.setdefault(
                sort := _sort_of(name, file, quarters), []
            ):
                sorts[sort].append(name)
    uses = []
    for sort, names in sorts.items():
        rows = left.index[left["sort"] == sort].get_level_values("index").tolist()
        alone = sort == "load" or len(rows) == (left["sort"] != "load").sum()
        for turn, name in enumerate(names[: len(rows)]):
            labels = {"loads" if sort == "load" else "sgens": "rest" if alone else rows[turn :: len(names)]}
            uses.append(SeriesUse.model_validate({"name": name, "mode": "shape", **labels}))
    return uses
