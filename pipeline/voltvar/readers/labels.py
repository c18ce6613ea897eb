"""Elements that `params.yaml` names by index or by name."""

import difflib
from collections.abc import Iterable

import pandas as pd

from voltvar.errors import InputError


def find_rows(table: pd.DataFrame, labels: Iterable[int | str], kind: str, setting: str) -> list[int]:
    """A number is an index. A text is a name, which several rows may share."""
    names, rows = table.name.map(lambda name: str(name).strip()), list[int]()
    for label in labels:
        found = (
            [label] * (label in table.index) if isinstance(label, int) else table.index[names == label.strip()].tolist()
        )
        if not found:
            nearest = difflib.get_close_matches(str(label), names[table.name.notna()].unique(), 1)
            hint = f"Did you mean the name {nearest[0]!r}? " if nearest else ""
            span = f"Indices run from {table.index.min()} to {table.index.max()}." if len(table) else "It has none."
            raise InputError(f"params.yaml: `{setting}` has {label!r}, which is no {kind} of the grid. {hint}{span}")
        rows += found
    return rows
