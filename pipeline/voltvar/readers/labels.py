"""Elements that `params.yaml` names by index or by name."""

import difflib
from collections.abc import Iterable

import pandas as pd

from voltvar.errors import InputError


def find_rows(table: pd.DataFrame, labels: Iterable[int | str], kind: str, setting: str) -> list[int]:
    """A number is an index. A text is a name, which several rows may share.

    A circuit's buses go by name alone, in any letter case, and a bus's name stands for all its phases.
    """
    if "upstream" in table:
        return [row for label in labels for row in _in_circuit(table, label, setting)]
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


def _in_circuit(buses: pd.DataFrame, label: int | str, setting: str) -> list[int]:
    name = str(label).strip().lower()
    near = buses.name[(buses.name.to_numpy() == name) | (buses.site.to_numpy() == name)]
    if not (found := near.index[(near == name) | near.str.startswith(f"{name}.")].tolist()):
        nearest = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(name, buses.name, 1))
        raise InputError(
            f"params.yaml: `{setting}` has {label!r}, which is no bus of the circuit with supply.{nearest}"
        )
    return found
