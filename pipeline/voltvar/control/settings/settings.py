"""The settings of a feeder's local controls, and the file that keeps them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands
from voltvar.files.stored import check_format, check_identity, reading, write_json
from voltvar.grid import Feeder

_FORMAT, _VERSION = "voltvar.settings", 1
_CURVE_POINTS = 4


@dataclass(frozen=True, eq=False)
class LocalSettings:
    """`expected` has their figures on the models that they were fitted to, and `basis` says which those were."""

    curves: Curves
    bands: Bands
    expected: dict[str, float] = field(default_factory=dict)
    basis: str = ""

    def save(self, path: Path, feeder: Feeder) -> None:
        header = {"format": _FORMAT, "format_version": _VERSION, "feeder": feeder.identity()}
        arrays = {"curves": _as_lists(self.curves._asdict()), "bands": _as_lists(self.bands._asdict())}
        write_json(path, header | {"basis": self.basis, "expected": self.expected} | arrays)

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        with reading(path, "file of settings"):
            stored = json.loads(path.read_text(encoding="utf-8"))
            check_format(path, stored, _FORMAT, _VERSION)
            check_identity(path, stored["feeder"], feeder.identity())
            curves, bands = Curves(**_as_arrays(stored["curves"])), Bands(**_as_arrays(stored["bands"]))
            curves = Curves._make(points.reshape(-1, _CURVE_POINTS) for points in curves)  # there may be none
            return cls(curves, bands, stored["expected"], stored["basis"])


def _as_lists(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array.tolist() for name, array in arrays.items()}


def _as_arrays(lists: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(values, float) for name, values in lists.items()}
