"""Which readings a column of quality marks as good.

Words say so themselves, and a flag's heading does. Numbers do not: 192 is good in OPC DA and bad in IEC 60870-5-104,
and 0 is the other way round. So the readings have to show the convention, or else the user is asked.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories import numbers
from voltvar.readers.histories.layout import says
from voltvar.runtime.types import Array

_TRUE_IS_GOOD = r"good|valid|validity|ok|online|reliable|gut|gültig"
_TRUE_IS_BAD = (
    r"questionable|suspect|stale|substituted|estimated|manual|frozen|bad|invalid|uncertain|error|fault|faulty|failed"
    r"|failure|overflow|blocked|offline|forced|not ?(topical|good|valid|ok)|comm ?lost|iv|nt|sb|bl|ov|ungültig"
)
_HARMLESS = r"annotated"
FLAGS = f"{_TRUE_IS_BAD}|{_TRUE_IS_GOOD}|{_HARMLESS}"
_GOOD = r"(?i)^(good(\W.*|(?-i:[A-Z_]).*)?|ok|valid|normal|gut|gültig)$"
_GOOD_IN_SHORT = r"(?i)g|a|actual|measured|telemetered"
_DOUBTFUL = r"(?i)questionable|suspect|stale|substitut|estimat|manual|frozen|override"
GROUPED = r"^-?[1-9]\d{0,2}([.,'’ ]\d{3})+$"  # a code that a spreadsheet has parted into thousands
_BLANK = r"(?i)-*|none|null|nan"
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "y", "t", "wahr", "ja"], 1),
    **dict.fromkeys(["false", "no", "n", "f", "falsch", "nein"], 0),
}
_UA_UNCERTAIN = 2**30  # OPC UA's uncertain and bad codes start here
_OPC_DA_FAULTS = {*range(4, 36, 4), *range(64, 92, 4)}  # its bad and uncertain codes that give a reason
_USUAL_SHARE = 0.8  # of the readings, which one convention must call good if their values do not tell
_DEAD_SHARE = 0.25  # readings that move less often than this, compared with the others, are those of a failed meter
_LEAST_MOVING = 0.05  # below this share, a log that is 0 throughout may well be bad in the sense of OPC DA


def _good_in_opc_da(code: int) -> bool:
    """Bits 6 and 7 are set. The higher ones are the vendor's or the historian's."""
    return code & 0xC0 == 0xC0 and code < _UA_UNCERTAIN


def _good_in_opc_ua(code: int) -> bool:
    """The severity is 0, and the lowest ten bits are used only where bit 10 says so. IEC's 0 is such a code too."""
    unused_bits = 0x60 if code & 0x400 else 0x3FF
    return code < _UA_UNCERTAIN and not code & unused_bits


_CONVENTIONS: dict[str, Callable[[int], bool]] = {
    "OPC DA": _good_in_opc_da,
    "OPC UA or IEC 60870-5": _good_in_opc_ua,
    "DNP3": lambda code: code in (1, 129),  # online, without and with a switch's state
    "a percentage": lambda code: code == 100,
}


@dataclass(frozen=True, eq=False)
class Marks:
    """The different cells of a column of quality, and what stands beside each.

    `counts` has a row for each cell. Its column `readings` counts the values so marked, and `moving` those of them
    that are neither zero nor the same as the one before.
    """

    source: str
    heading: str
    job: str  # the heading without the name of the series that it rates
    counts: pd.DataFrame


def stated_good(meaning: str | None) -> list[str]:
    """The cells that a meaning such as `good: 0, 1024` lists. Any other meaning lists none."""
    found = re.fullmatch(r"(?i)\s*good\s*:(.+)", meaning or "")
    return [cell.strip() for cell in found[1].split(",")] if found else []


def remedy(heading: str) -> str:
    return (
        f'List the good codes with --column "{heading}=good: CODE,CODE", or ignore the column with '
        f'--column "{heading}=". In params.yaml, that is its `means` under `log.columns`.'
    )


def are_verdicts(cells: pa.Array) -> Array:
    """Whether each cell is a word for good or doubtful quality."""
    return numbers.matches(cells, _GOOD) | numbers.matches(cells, rf"(?i)^(bad|invalid|uncertain)$|^({_DOUBTFUL})\w*$")


def good_cells(marks: Marks, stated: list[str], notes: list[str]) -> set[str]:
    """The cells that mark a reading as good. An empty one marks nothing. `stated` is the user's own list."""
    cells = marks.counts.index.tolist()
    blank = {cell for cell in cells if re.fullmatch(_BLANK, cell)}
    if stated:
        wanted = set(map(_spelled_alike, stated))
        return blank | {cell for cell in cells if _spelled_alike(cell) in wanted}
    if says(marks.job, _HARMLESS):
        return set(cells)
    codes = {cell: code for cell in cells if (code := _code(cell)) is not None}
    words = [cell for cell in cells if cell not in codes and cell not in blank]
    good = blank | {word for word in words if _is_good_word(word)}
    if says(marks.job, _TRUE_IS_BAD):
        return good | {cell for cell, code in codes.items() if code == 0}
    is_boolean = all(cell.lower() in _BOOLEANS for cell in codes) and says(marks.job, "quality")
    is_flag = says(marks.job, _TRUE_IS_GOOD) and set(codes.values()) <= {0, 1, 2**32 - 1}
    is_mostly_good = marks.counts.readings[list(good)].sum() > marks.counts.readings.sum() / 2
    has_no_good_word = good == blank
    if codes and (is_boolean or is_flag):
        good |= {cell for cell, code in codes.items() if code}
    elif is_mostly_good:  # so the codes mark exceptions. Beside empty cells, 0 is another way to say "no flag"
        good |= {cell for cell, code in codes.items() if _good_in_opc_da(code) or (code == 0 and has_no_good_word)}
    elif codes or has_no_good_word:
        good |= _by_convention(marks, codes, words, notes)
    return good


def _is_good_word(word: str) -> bool:
    return bool(re.match(_GOOD, word) or re.fullmatch(_GOOD_IN_SHORT, word)) and not re.search(_DOUBTFUL, word)


def _code(cell: str) -> int | None:
    """As 32 bits without a sign, whether it is written in decimal, in hexadecimal or as true and false."""
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,8}", cell):
        return int(cell, 16)
    if re.fullmatch(GROUPED, cell) and not re.fullmatch(r"\d+[.,]000", cell):
        cell = re.sub(r"[.,'’ ]", "", cell)
    if found := re.fullmatch(r"""(?:'|=")?([-+]?\d{1,10})(?:[.,]0*)?(?:e0)?"?""", cell):
        return int(found[1]) % 2**32
    return _BOOLEANS.get(cell.lower())


def _spelled_alike(cell: str) -> int | str:
    code = _code(cell)
    return cell.casefold() if code is None else code


def _by_convention(marks: Marks, codes: dict[str, int], words: list[str], notes: list[str]) -> set[str]:
    """The good cells under the one convention that the readings bear out."""
    counts = marks.counts.loc[[*codes, *words]].query("readings > 0").sort_values("readings", ascending=False)
    if counts.empty:
        return set()
    options = {
        name: good
        for name, is_good in _CONVENTIONS.items()
        if (good := [cell for cell in counts.index if cell in codes and is_good(codes[cell])])
    }
    if any(code >= _UA_UNCERTAIN for code in codes.values()):
        settled = [name for name in options if _CONVENTIONS[name] is _good_in_opc_ua]
    elif list(options) == ["OPC DA"]:
        settled = ["OPC DA"]
    else:
        commonest = counts.index[0]
        if len(counts) > 1 and not _is_known_fault(commonest) and not any(commonest in own for own in options.values()):
            options["its own codes"] = [commonest]
        settled = _borne_out(options, counts)
    if len(settled) != 1:
        raise InputError(_question(marks, counts, bool(options)))
    good = options[settled[0]]
    notes.append(f"The column {marks.heading!r} is read as a quality ({settled[0]}). It is good at {listed(good)}.")
    return set(good)


def _is_known_fault(cell: str) -> bool:
    is_bad_word = numbers.are_known_statuses(pa.array([cell]))[0] or re.search(_DOUBTFUL, cell)
    return bool(is_bad_word) or _code(cell) in _OPC_DA_FAULTS


def _borne_out(options: dict[str, list[str]], counts: pd.DataFrame) -> list[str]:
    """The conventions whose good readings move while the bad ones stand still, or else that call most of them good."""
    shown, usual = [], []
    for name, cells in options.items():
        good, bad = counts.loc[cells].sum(), counts.drop(cells).sum()
        good_moves, bad_moves = good.moving / good.readings, bad.moving / max(bad.readings, 1)
        if bad.readings and bad_moves < _DEAD_SHARE * good_moves:
            shown.append(name)
        if name == "its own codes" or good_moves < _DEAD_SHARE * bad_moves:
            continue
        share = good.readings / counts.readings.sum()
        if name == "OPC DA":  # its good code is no usual code of a fault, so a majority is enough
            is_usual = share > 0.5
        else:
            is_usual = "OPC DA" not in options and good_moves > _LEAST_MOVING and share >= _USUAL_SHARE
        if is_usual:
            usual.append(name)
    return shown or usual


def _question(marks: Marks, counts: pd.DataFrame, some_may_be_good: bool) -> str:
    found = listed([f"{cell} ({count:,} times)" for cell, count in counts.readings.items()])
    if some_may_be_good:
        doubt = "Systems differ on which of these is good, and the readings do not show it."
    else:
        doubt = "None of these is known to mean good, so no reading would count. Export a time with good readings."
    return f"{marks.source}: the column {marks.heading!r} seems to give a quality, with {found}. {doubt} " + remedy(
        marks.heading
    )
