"""The one setting with which voltvar's inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Sums may be reordered, but NaN keeps its meaning."""
    flags = {"contract", "reassoc", "arcp", "nsz"}
    return cast(_Function, numba.njit(cache=True, fastmath=flags, error_model="numpy")(function))
