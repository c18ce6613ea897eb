"""Units that stand in the cells of values, as in `735 kW`, and may change from row to row."""

from collections.abc import Sequence

import numpy as np

from voltvar.errors import InputError
from voltvar.runtime.types import Array

_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}


def in_one_unit(units: Array, group: Array, names: Sequence[str], source: str) -> tuple[list[str], Array]:
    """Each series' unit, which is the first that it has, and the factor that takes each of `units` there.

    `group` has the number of the series that each of `units` stands in, and `names` has the series' names.
    """
    first, factors = [""] * len(names), np.ones(len(units))
    for row in np.flatnonzero(units != ""):
        series, unit = group[row], units[row]
        first[series] = first[series] or unit
        (size, base), (first_size, first_base) = _parts(unit), _parts(first[series])
        if base != first_base:
            raise InputError(
                f"{source}: {names[series]!r} has values in both {first[series]} and {unit}. "
                "Give each quantity a column or a tag of its own."
            )
        factors[row] = size / first_size
    return first, factors


def _parts(unit: str) -> tuple[float, str]:
    """The size of its prefix, and the rest."""
    unit = unit.casefold().replace(".", "")
    return (_PREFIXES[unit[0]], unit[1:]) if unit[0] in _PREFIXES else (1.0, unit)
