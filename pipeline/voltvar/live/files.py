"""Where the service keeps what it has seen and done."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from voltvar.files.text import open_text
from voltvar.study import Study

EMULATED_MARK = "# voltvar emulate wrote this file, and replaces it each time that it starts."
_LONGEST_START_S = 120


@dataclass(frozen=True)
class LiveFiles:
    points: Path
    folder: Path

    @classmethod
    def of(cls, study: Study, points: Path | None = None) -> Self:
        """What happened on the emulator is kept apart from what happened on the feeder."""
        points, folder = points or study.root / "points.csv", study.root / "live"
        return cls(points, folder / "emulated" if is_emulated(points) else folder)

    @property
    def journal(self) -> Path:
        return self.folder / "journal.sqlite"

    @property
    def log(self) -> Path:
        return self.folder / "log.csv"

    @property
    def commission(self) -> Path:
        return self.folder / "commission.json"

    @property
    def commission_log(self) -> Path:
        """Every command that commissioning has sent."""
        return self.folder / "commission_commands.jsonl"

    @property
    def schedule(self) -> Path:
        return self.folder / "schedule.csv"

    @property
    def champion(self) -> Path:
        """The registry's, once that differs from the study's own."""
        return self.folder / "champion.safetensors"

    @property
    def unregistered(self) -> Path:
        """It exists while `champion` is one that was learned here, and that the registry does not have yet."""
        return self.folder / "champion.unregistered"

    @property
    def learning(self) -> Path:
        return self.folder / "learn"


def emulator_starting(study: Study) -> FileLock:
    """The lock that an emulator holds until it serves, and has written its points."""
    return FileLock(study.root / "live" / ".emulator-starting.lock", _LONGEST_START_S)


def wait_for_emulator(study: Study) -> None:
    """So that a command may follow `voltvar emulate &` at once."""
    if Path((starting := emulator_starting(study)).lock_file).exists():
        with suppress(Timeout), starting:
            return


def is_emulated(points: Path) -> bool:
    if not points.is_file():
        return False
    with open_text(points) as file:
        return file.read(len(EMULATED_MARK)) == EMULATED_MARK
