"""What a log has taught of the grid, and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import read_tensors, write_tensors
from voltvar.grid import Feeder
from voltvar.simulation.family import Posterior

_FORMAT, _VERSION = "voltvar.calibration", 1


@dataclass(frozen=True, eq=False)
class Calibration:
    """`findings` says what it rests on and how well it fits, as `docs/formats.md` describes."""

    posterior: Posterior
    findings: dict[str, Any]

    def save(self, path: Path, feeder: Feeder) -> None:
        header = {"format": _FORMAT, "format_version": _VERSION, "feeder": feeder.identity(), "findings": self.findings}
        write_tensors(path, header, vars(self.posterior))

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        with reading(path, "calibration"):
            header, arrays = read_tensors(path, _FORMAT, _VERSION)
            check_identity(path, header["feeder"], feeder.identity())
            return cls(Posterior(**arrays), header["findings"])
