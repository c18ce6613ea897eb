"""The kernels that take longest to compile, with their arguments' types, so that they can be compiled ahead of use."""

import ast
import re
from importlib import import_module
from typing import Any

from numba import types

from voltvar.runtime.bound import HeldType

# A letter is a type, and a digit after it makes an array of so many axes. Brackets are around what is held.
_LETTERS = {
    "f": "float64",
    "s": "float32",
    "c": "complex128",
    "i": "int64",
    "j": "int32",
    "u": "uint32",
    "b": "boolean",
}
_SYSTEM = "[(u2 f2 u1) (u2 u1 u3) (j2 i1 c1) (i2 c2) (c1 c1 c1) f]"
# The longest first, so that those who share them out end together.
EVERY_STUDY = {
    "grid.solver.kernels.solve": f"f1 f1 i f1 f2 f1 c2 {_SYSTEM}",
    "grid.solver.kernels.linearise": f"f1 f1 i1 f f1 f1 f2 f1 f2 {_SYSTEM}",
    "grid.optimise.quadratic.nearest_feasible": "f1 f2 f1 f1 f2 f2 f1 f1 f1 f1 f",
    "grid.optimise.quadratic.inverse_root": "f2",
}
WITH_STEPPERS = {
    "grid.optimise.local_model.best_path": "f2 f1 f1 f2 f2 f1 f (f2 f2 f2 f3 f3) (f2 f2 f2) f3",
}


def kernel(name: str) -> tuple[Any, tuple]:
    """The compiled function, and its signature."""

    def typed(entry: str | tuple | list) -> Any:
        if isinstance(entry, list):
            return HeldType([("value", typed(tuple(entry)))])
        if isinstance(entry, tuple):
            return types.Tuple([*map(typed, entry)])
        scalar = getattr(types, _LETTERS[entry[0]])
        return types.Array(scalar, int(entry[1]), "C") if entry[1:] else scalar

    module, _, function = name.rpartition(".")
    spelled = re.sub(r"\w+", r"'\g<0>'", (EVERY_STUDY | WITH_STEPPERS)[name])
    entries = ast.literal_eval(f"{spelled} ".replace(" ", ","))
    return getattr(import_module(f"voltvar.{module}"), function), tuple(map(typed, entries))


def can_cache(name: str) -> bool:
    """Whether Numba found a folder to keep it in."""
    return kernel(name)[0].stats.cache_path is not None


def is_cached(name: str) -> bool:
    return bool(kernel(name)[0]._cache._cache_file._load_index())


def compile_kernel(name: str) -> None:
    function, signature = kernel(name)
    function.compile(signature)
