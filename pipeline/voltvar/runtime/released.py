"""The modules that released studies and launchers import, and that have since moved.

Their stage scripts also call `voltvar.study`, `voltvar.tracking.*` and `voltvar.workflow.*`, which must stay.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {"voltvar._process": "voltvar.runtime.process", "voltvar.cli": "voltvar.commands.main"}


class MovedModules:
    """A finder for `sys.meta_path`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None: ...

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
