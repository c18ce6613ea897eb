"""A kernel whose constant arrays are handed to Numba once. Looking at each on every call costs more than most do."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numba
from numba import types
from numba.experimental import structref

from voltvar.runtime.compiled import compiled


@structref.register
class HeldType(types.StructRef):
    pass


class Held(structref.StructRefProxy):
    """A kernel's last argument. In compiled code, its `value` is the tuple of constants."""

    value: Any


structref.define_proxy(Held, HeldType, ["value"])


@compiled
def hold(value: tuple) -> Held:
    return Held(value)


class Bound:
    """Numba's check of the other arguments is skipped as well, so theirs must be the types of the first call.

    That is: C-contiguous arrays, of the same dtype and number of axes. Any others would be misread.
    """

    def __init__(self, kernel: Callable[..., Any], value: tuple) -> None:
        self.kernel, self.value = kernel, value
        self._held: Any = None
        self._entry: Callable[..., Any] = self._first_call

    def __call__(self, *arguments: Any) -> Any:
        return self._entry(*arguments, self._held)

    def __reduce__(self) -> tuple:
        return _unpickled, (self.kernel.__module__, self.kernel.__name__, self.value)

    def _first_call(self, *arguments: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return self.kernel(*arguments[:-1], self)
        self._held = hold(self.value)
        given = (*arguments[:-1], self._held)
        self._entry = self.kernel.compile(tuple(map(numba.typeof, given)))  # type: ignore[attr-defined]
        return self._entry(*given)


def _unpickled(module: str, name: str, value: tuple) -> Bound:
    """Numba would pickle a kernel's code, and compile that anew."""
    return Bound(getattr(import_module(module), name), value)
