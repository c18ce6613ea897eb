"""Notes for the terminal: many alike are summed up, and warnings come last."""

import re
from collections.abc import Iterable

from voltvar.files.text import listed

_QUOTED = r"""(?<!\w)(?:'([^']*)'|"([^"]*)")"""
_MOST_ALIKE, _SHOWN_OF_MANY = 5, 2
_TELLING_WORDS = 4  # so many words at each end of a note say what kind it is


def is_warning(note: str) -> bool:
    return note.startswith("Warning:")


def arranged(notes: Iterable[str]) -> list[str]:
    """The notes in their order, but with the warnings last, and only the first few of many that are alike."""
    unique = sorted(dict.fromkeys(notes), key=is_warning)
    kinds: dict[tuple[str, ...], list[str]] = {}
    for note in unique:
        kinds.setdefault(_kind(note), []).append(note)
    lines = []
    for note in unique:
        alike = kinds[_kind(note)]
        if len(alike) <= _MOST_ALIKE:
            lines.append(note)
        elif note == alike[0]:
            lines += [*alike[: _SHOWN_OF_MANY - 1], f"{alike[_SHOWN_OF_MANY - 1]} {_rest(alike[_SHOWN_OF_MANY:])}"]
    return lines


def _kind(note: str) -> tuple[str, ...]:
    """Notes are alike if they begin and end with the same words, whatever their names and figures."""
    words = re.findall(r"[A-Za-z]+", re.sub(_QUOTED, "", note))
    return *words[:_TELLING_WORDS], *words[-_TELLING_WORDS:]


def _rest(notes: list[str]) -> str:
    subjects = [found[1] or found[2] for note in notes if (found := re.search(_QUOTED, note))]
    return f"There are {len(notes):,} more like this" + (f", for {listed(subjects)}." if subjects else ".")
