"""How the size of a history's series compares with the powers in the grid's file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.readers.histories.findings import OVERRULE
from voltvar.runtime.types import Array

_LARGER, _SMALLER = 5, 50  # a series is far from its elements at this many times their power, or at this fraction
_FEW = 3  # so many series get a warning each
_REMEDY = "unit (--unit NAME=UNIT, where pu scales it to the grid)"


@dataclass(frozen=True, eq=False)
class Size:
    """A series that is taken as power, beside the power of its elements in the grid."""

    name: str
    power_mw: Array
    peak_time: str
    own_mw: float
    is_vouched_for: bool

    @property
    def peak_mw(self) -> float:
        return float(np.abs(self.power_mw).max())

    def __str__(self) -> str:
        peak = f"{self.name!r} peaks at {self.peak_mw:.4g} MW on {self.peak_time}"
        return f"{peak}, but its elements have {self.own_mw:.4g} MW in the grid"


def size_notes(sizes: Sequence[Size], grid_mw: float) -> list[str]:
    """Notes on the series that are far from their elements. `grid_mw` is the power of all elements in the grid.

    A grid's file often holds one light hour, which many meters exceed by far. That is no cause for a warning while
    their sum is in keeping with the file's.
    """
    for size in sizes:
        if not size.is_vouched_for and size.own_mw and size.peak_mw > max(100 * size.own_mw, 20 * grid_mw):
            raise InputError(
                f"{size}, and all together {grid_mw:.4g} MW. Check its {_REMEDY}, or mend the powers in the grid's "
                f"file. If both are right, say so ({OVERRULE})."
            )
    larger = [size for size in sizes if size.peak_mw > _LARGER * (size.own_mw or grid_mw or np.inf)]
    smaller = [size for size in sizes if 0 < size.peak_mw < size.own_mw / _SMALLER]
    notes = _warnings(smaller, f"under a {_SMALLER}th of")
    if len(larger) <= _FEW:
        return notes + _warnings(larger, f"over {_LARGER} times")
    together_mw = float(np.max(sum(np.abs(size.power_mw) for size in sizes)))
    own_mw = sum(size.own_mw for size in sizes)
    totals = f"All series together peak at {together_mw:.3g} MW, and their elements have {own_mw:.3g} MW"
    if together_mw > _LARGER * own_mw:
        return notes + [f"{warning} {totals}." for warning in _warnings(larger, f"over {_LARGER} times")]
    return [
        *notes,
        f"{len(larger)} series peak at over {_LARGER} times their elements' power in the grid. {totals}, "
        "so the grid's file is taken to hold a light hour.",
    ]


def _warnings(sizes: Sequence[Size], how_far: str) -> list[str]:
    if len(sizes) <= _FEW:
        return [f"Warning: {size}. Check its {_REMEDY}." for size in sizes]
    names = listed([size.name for size in sizes], _FEW)
    return [f"Warning: {names} peak at {how_far} their elements' power in the grid. Check each one's {_REMEDY}."]


def shape_warning(plural: str, series_mw: dict[str, Array], scaled_mw: Array) -> str:
    """For series with a unit that only serve as shapes. `scaled_mw` is the total of the elements that follow them."""
    own_mw = np.abs(sum(series_mw.values())).max()
    return (
        f"Warning: only the shape of {listed(list(series_mw), _FEW)} is used. The readings peak at {own_mw:.4g} MW in "
        f"all, but the {plural} that follow them at {np.abs(scaled_mw).max():.4g} MW. To use the readings as power, "
        "name the series as the grid's elements are named, or give them `mode: power` under `history.series`."
    )
