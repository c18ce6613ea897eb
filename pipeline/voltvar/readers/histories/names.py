"""What a series' name says: which elements it belongs to, and whether it is a load's or a plant's."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

import pandas as pd

Row = tuple[str, int]  # an element's table and index

WIND = r"(?i)wind|(?<![a-z])(wp|wka|wea|wt)(?![a-z])|éolien"
SOLAR = r"(?i)(?<![a-z])pv|solar|photovolt"
_GENERATION = rf"{SOLAR}|generat|produc|erzeug|einspeis|inverter|yield|ertrag|sgen"
_LOAD = r"(?i)load|demand|consum|verbrauch|last\b"
_UNIT_ENDING = r"(?i)([ _](p|p_?in|q))?[ _(\[]+[kmg]?(w|var)h?[)\]]?$| \(Q\)$"
_PLACE = r"(?i)(bus(bar)?|node|knoten|load|last)?[\W_]*\d+[a-z]?"
_SUM_OF_LOADS = r"(?i)feeder|circuit|substation|transformer|trafo|total|abgang"
_TELLING_DIGITS = 3  # `Meter 2` and `Load 2` may share their number by chance, but `Meter 1003` and `Load 1003` hardly


def plain(name: object) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


def spellings(name: str) -> list[str]:
    """A series' name as it stands, and without its unit."""
    return [name, re.sub(_UNIT_ENDING, "", name)]


def stated_sort(name: str, file: str) -> str | None:
    """`wind`, `load` or `pv`, if the series' name or else its file's says so."""
    for text in (name.removeprefix(f"{file}:"), PurePath(file).stem):
        for sort, words in (("wind", WIND), ("load", _LOAD), ("pv", _GENERATION)):
            if re.search(words, text):
                return sort
    return None


def rows_by_name(elements: pd.DataFrame, bus_names: pd.Series) -> dict[str, list[Row]]:
    """An element answers to its name, else to `load 7` or `sgen 7` by its index, else to its bus's name."""
    levels: list[dict[str, list[Row]]] = [{}, {}, {}]
    for row, name, bus in zip(elements.index, elements.name, elements.bus, strict=True):
        for level, label in zip(levels, (bus_names[bus], f"{row[0]} {row[1]}", name), strict=True):
            if not pd.isna(label) and plain(label):
                level.setdefault(plain(label), []).append(row)
    return levels[0] | levels[1] | levels[2]


def matched_by_number(labels: dict[str, str], elements: pd.DataFrame, bus_names: pd.Series) -> dict[str, Row]:
    """The element of each series that shares a number with it, as `Bus 1003` does with `Load_1003`.

    `labels` has each series' name without its unit. An element has the numbers of its own name and of its bus's.
    A number that two series or two elements have matches nothing.
    """
    holders: dict[str | None, set[Row]] = {}
    for row, name, bus in zip(elements.index, elements.name, elements.bus, strict=True):
        place = bus if pd.isna(bus_names[bus]) else bus_names[bus]
        for label in (name, place):
            holders.setdefault(_number(str(label)), set()).add(row)
    numbers = {name: number for name, label in labels.items() if (number := _telling_number(label))}
    series_with = Counter(numbers.values())
    found = {
        name: next(iter(holders[number]))
        for name, number in numbers.items()
        if series_with[number] == 1 and len(holders.get(number, ())) == 1
    }
    series_of = Counter(found.values())
    return {name: row for name, row in found.items() if series_of[row] == 1}


def _number(label: str) -> str | None:
    """The only number in a name, without leading zeros and with a phase's letter, as in `634a`."""
    found: Sequence[str] = re.findall(r"0*(\d+(?:[abc](?![a-z]))?)", label.casefold())
    return found[0] if len(found) == 1 else None


def _telling_number(label: str) -> str | None:
    """A series' number, if it is likely that of a place in the grid."""
    number = _number(label)
    if number is None or re.search(_SUM_OF_LOADS, label):
        return None
    return number if re.fullmatch(_PLACE, label.strip()) or len(number) >= _TELLING_DIGITS else None
