"""Numbers as exports spell them."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.runtime.types import Array

Decimal = Literal["point", "comma"]
MISSING = (
    r"(?i)^(-*|[–—?.x]|\*+|n/?[ade]|n\.[adv]\.?|k\.a\.|<na>|nan|nat|null|none|nil|missing|no data|\\n|#[a-z/0]+[!?]?)$"
)
_STATUS = (
    r"(?i)(^|[^\pL])(bad|err|fail|fault|fehler|invalid|ungültig|time ?d?.?out|offline|shutdown"
    r"|not? (good|data|val|res|con)|pt created|intf shut|scan off|(over|under) ?range|out of serv|configure|uncertain)"
)
UNIT_SUFFIX = r" ?([kMG]?Wh?)$"
# The units that a log's cells may carry. A small m before a capital would be milli, and is none of them.
_LOG_UNIT = r"(?:[kKMG]?(?i:wh?|varh?|vah?|v|a)|mw|mvar|Hz|%|(?i:p\.?u\.?)|°[CF]?)"
_QUANTITY = rf"^(?P<number>.*\d)[ \x{{a0}}\x{{202f}}]*(?P<unit>{_LOG_UNIT})$"
_EXPONENT = r"^[+-]?(\d+([.,]\d*)?|[.,]\d+)[eE][+-]?\d+$"
_SPELLING = {
    "point": r"^[+-]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)$",
    "comma": r"^[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)$",
}
_TIDYING = (
    (r"^'|^=\"|\"$", ""),
    (r"^[−–] ?(\d)", r"-\1"),
    (r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2"),
    (r"['’ \x{a0}\x{2009}\x{202f}](\d{3})", r"\1"),
)


def matches(cells: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def are_missing(cells: pa.Array) -> Array:
    return matches(cells, MISSING)


def are_known_statuses(cells: pa.Array) -> Array:
    return matches(cells, _STATUS) & ~matches(cells, r"^[-+]?[.,]?\d")


def are_statuses(cells: pa.Array) -> Array:
    """Words in place of a value, such as `I/O Timeout`. `12x`, `lOO` and `inf` are numbers gone wrong."""
    words = matches(cells, r"^\D*(\pL\D*\pL|[?#!]{2})\D*$") & ~matches(cells, r"(?i)^[-+]?(inf(inity)?|[oil.,]+)$")
    return words | are_known_statuses(cells)


def are_numbers(cells: pa.Array) -> Array:
    return matches(_tidy(cells), "|".join([_EXPONENT, *_SPELLING.values()]))


def are_readings(cells: pa.Array) -> Array:
    """Numbers, with or without their unit."""
    return are_numbers(pc.replace_substring_regex(cells, UNIT_SUFFIX, ""))


def split_units(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each cell without the unit after its number, and that unit, which is empty where there is none."""
    if not matches(cells, r"\D$").any():
        return cells, pa.repeat("", len(cells))
    number, unit = pc.extract_regex(cells, _QUANTITY).flatten()
    return pc.coalesce(number, cells), unit.fill_null("")


def are_quantities(cells: pa.Array) -> Array:
    """Numbers with any unit that a log may have, such as `20.2 kV`."""
    bare, units = split_units(cells)
    return are_numbers(bare) & (pc.binary_length(units).to_numpy() > 0)


def parse(cells: pa.Array, decimal: Decimal) -> Array:
    """NaN for a cell that is no finite number in that spelling."""
    values = np.full(len(cells), np.nan)
    plain = matches(cells, rf"^-?\d+([{'.' if decimal == 'point' else ','}]\d+)?(e[+-]?\d\d?)?$")
    some = cells if plain.all() else cells.filter(plain)
    values[plain] = (some if decimal == "point" else pc.replace_substring(some, ",", ".")).cast(pa.float64()).to_numpy()
    if (rest := ~plain & (pc.binary_length(cells).to_numpy() > 0)).any():
        values[rest] = _parse_any(cells.filter(rest), decimal)
    return np.where(np.isfinite(values), values, np.nan)


def _parse_any(cells: pa.Array, decimal: Decimal) -> Array:
    cells = _tidy(cells)
    plain = pc.replace_substring(cells, "," if decimal == "point" else ".", "")
    plain = pc.if_else(matches(cells, _SPELLING[decimal]), plain, pc.if_else(matches(cells, _EXPONENT), cells, "nan"))
    return pc.replace_substring(plain, ",", ".").cast(pa.float64()).to_numpy()


def parse_time(cells: pa.Array) -> Array:
    """The numbers of a time column, with either mark. `02X` or `2*` is the hour that autumn repeats."""
    cells = pc.replace_substring_regex(cells, r"^(\d\d?)[xX*]$", r"\1")
    point = parse(cells, "point")
    return np.where(np.isnan(point), parse(cells, "comma"), point)


def find_decimal(pieces: Iterable[pa.Array], comma_separated: bool) -> tuple[Decimal | None, str]:
    """The decimal mark that the numbers show. If none does, a number that can be read both ways."""
    doubtful, marked, bare = "", 0, 0
    for cells in map(_tidy, pieces):
        point, comma = matches(cells, _SPELLING["point"]), matches(cells, _SPELLING["comma"])
        if (point != comma).any():
            return "point" if (point & ~comma).sum() >= (comma & ~point).sum() else "comma", ""
        has_mark = point & matches(cells, "[.,]")
        marked, bare = marked + has_mark.sum(), bare + matches(cells, r"^-?[1-9]\d{1,2}$").sum()
        doubtful = doubtful or (cells[int(has_mark.argmax())].as_py() if has_mark.any() else "")
    if not doubtful or (comma_separated and "." in doubtful):
        return "point", ""
    if marked >= 10 and bare:  # with three decimals always, 987 would be 987.000
        return "comma" if "." in doubtful else "point", ""
    return None, doubtful


def _tidy(cells: pa.Array) -> pa.Array:
    if matches(cells, r"[^\d.,e+-]|\d-$").any():
        cells = pc.utf8_normalize(cells, "NFKC")
        for pattern, replacement in _TIDYING:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells
