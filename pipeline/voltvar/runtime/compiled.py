"""The one setting with which voltvar's inner loops are compiled."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.extending import register_jitable

from voltvar.runtime.imports import used_files

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: _Function, inline: str = "never") -> _Function:
    """Compile on first use and cache on disk. Sums may be reordered, but NaN keeps its meaning."""
    dispatcher = numba.njit(inline=inline, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        _cache_on_disk(dispatcher, Path(function.__code__.co_filename))
    return cast(_Function, dispatcher)


def _cache_on_disk(dispatcher: Any, source: Path) -> None:
    """Turn on Numba's cache, if it finds a folder to write to. Otherwise each process compiles for itself.

    This reaches into Numba's private cache, which is why pyproject.toml bounds its version.
    """
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # a read-only install without a home folder
        return
    cache = dispatcher._cache
    # Numba's own stamp is of one file, and misses a change in what that calls.
    sources = map(Path.read_bytes, used_files(source))
    cache._cache_file._source_stamp = hashlib.sha256(b"".join(sources)).hexdigest()
    cache._save_overload = partial(_locked, cache, cache._save_overload)


def _locked(cache: Any, save: Callable[..., None], *what: Any) -> None:
    """Two processes that save at once could give two signatures one file."""
    with FileLock(Path(cache.cache_path) / "numba.lock"):
        save(*what)


def inlined(function: _Function) -> _Function:
    """For a function with one caller. Each level of calls optimises all below it again, which takes seconds."""
    return compiled(function, "always")


def helper(function: _Function, **options: bool) -> _Function:
    """For a function that only compiled code calls. An entry for Python would take as long again to compile."""
    function.py_func = function  # type: ignore[attr-defined]
    return cast(_Function, register_jitable(**_OPTIONS, **options)(function))


def leaf(function: _Function) -> _Function:
    """A helper that counts no references to its arrays. So it may neither make nor return one."""
    return helper(function, _nrt=False)
