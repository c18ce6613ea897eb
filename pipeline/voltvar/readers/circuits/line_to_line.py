"""A circuit's rows for the meters that read a voltage between two phases, such as `farm.1.2`."""

from collections.abc import Callable, Iterator
from typing import Any

from voltvar.grid.circuit import Circuit
from voltvar.readers.circuits.topology import Place

_Row = dict[str, Any]
_PAIRS = (1, 2), (2, 3), (3, 1)


def line_to_line_rows(
    circuit: Circuit, found: dict[str, Place], rows: list[_Row], is_read: Callable[[str], bool]
) -> Iterator[_Row]:
    """A row without limits for each such voltage that `is_read`.

    A meter may go by its bus's name, by that of a plant among the `rows`, or by `substation` for a source among them.
    """
    names = {site: [site] for site in sorted({node.rpartition(".")[0] for node in found})}
    for row in rows:
        if row["kind"] in ("plant", "source"):
            site = max(row["pairs"][0]).rpartition(".")[0]
            names.get(site, []).append("substation" if row["kind"] == "source" else row["name"].partition(".")[2])
    for site, own_names in names.items():
        for first, second in _PAIRS:
            one, other = f"{site}.{first}", f"{site}.{second}"
            endings = f".{first}.{second}", f".{second}.{first}"
            if one not in found or other not in found:
                continue
            if any(is_read(name + ending) for name in own_names for ending in endings):
                is_split_phase = found[one].phase == found[other].phase  # the two halves of one winding
                base_kv = circuit.bases_kv[one] * (2 if is_split_phase else 3**0.5)
                yield {"name": site + endings[0], "kind": "sensor", "pairs": [(one, other)], "base_kv": base_kv}


def not_among(rows: list[_Row], between: list[_Row]) -> list[_Row]:
    """Those of `between` that `rows` lacks. A bus without a path to earth has its line-to-line rows anyway."""
    taken = {frozenset(row["pairs"][0]) for row in rows if row["kind"] in ("node", "sensor")}
    return [row for row in between if frozenset(row["pairs"][0]) not in taken]
