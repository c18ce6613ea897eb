"""Load shapes, of which a steady state uses nothing but the peak: with `UseActual`, that sets a load's power."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voltvar.opendss.sources import FILE_PROPERTIES, Sources
from voltvar.opendss.syntax import Field

_KEPT = ("useactual", "pmax", "qmax", "pbase", "qbase", "like")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


@dataclass
class LoadShape:
    """Turns the properties of one load shape into those of a shape with a single point."""

    points: int | None = None
    has_hours: bool = False  # whether each row of its files begins with the hour
    peak_at: int = 0

    def shortened(self, name: str, value: str, sources: Sources, folder: Path | None) -> Iterator[Field]:
        if name == "npts" and re.fullmatch(r"[0-9]{1,9}", value):
            self.points = int(value) or None
        elif name in ("interval", "sinterval", "minterval"):
            self.has_hours = not value.strip("0. ")
        elif name in FILE_PROPERTIES:
            first = int(self.has_hours)
            yield from self._peak("mult", sources.column(name, value, folder, first, width=first + 1))
            if name == "pqcsvfile":
                yield from self._peak("qmult", sources.column(name, value, folder, first + 1))
        elif name in ("mult", "pmult", "qmult"):
            values = sources.array(value, folder) if "=" in value else np.array(_NUMBER.findall(value), float)
            yield from self._peak(name, values)
        elif name in _KEPT:
            yield name, value
        elif name == "action" and value[0] in "nN":
            yield name, "normalize"

    def _peak(self, name: str, values: np.ndarray) -> list[Field]:
        """Reactive power is taken at the peak of the active power. What is missing, or no number, counts as 0."""
        values = np.nan_to_num(values[: self.points], posinf=0, neginf=0)
        if name != "qmult":
            self.peak_at = int(np.abs(values).argmax()) if len(values) else 0
        peak = float(values[self.peak_at]) if self.peak_at < len(values) else 0.0
        return [("npts", "1"), (name, repr(peak))]
