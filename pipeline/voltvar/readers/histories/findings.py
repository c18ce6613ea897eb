"""What is wrong with a series, and where in its file."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from voltvar.runtime.types import Array

OVERRULE = "--keep SERIES, or history.files: keep"
_PLACES_SHOWN = 3


def runs(mask: Array) -> Array:
    """A row for each run of true values: its first position, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def run_lengths(mask: Array) -> Array:
    """For each true value, the length of its run."""
    lengths, found = np.diff(runs(mask)).ravel(), np.zeros(len(mask), int)
    found[mask] = np.repeat(lengths, lengths)
    return found


@dataclass(frozen=True, eq=False)
class Findings:
    """The notes on a sheet's series."""

    source: str
    seconds: Array  # each interval's stamp, as the file has it
    line: Array  # the first line with that stamp, or 0
    is_long: bool  # then a stamp has a line for each series
    notes: list[str]

    def place(self, step: int) -> str:
        line = f" ({'first on ' * self.is_long}line {self.line[step]})" if self.line[step] else ""
        return f"{pd.Timestamp(self.seconds[step], unit='s'):%Y-%m-%d %H:%M}{line}"

    def add(self, name: str, where: Array, what: str, outcome: str, values: Array | None = None) -> None:
        """If `where` marks any interval. The first of `values` there stands for `{}` in `what`."""
        if len(spans := runs(where)):
            places = [self.place(a) + f" for {b - a:,} steps" * int(b > a + 1) for a, b in spans[:_PLACES_SHOWN]]
            more = f" and {len(spans) - _PLACES_SHOWN:,} more times" * (len(spans) > _PLACES_SHOWN)
            what = what if values is None else what.format(f"{values[spans[0, 0]]:.10g}")
            self.notes.append(f"{name!r} {what} at {', '.join(places)}{more}. {outcome}")
