"""The files of one run of learning, through which the service and its trainer talk as well."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from voltvar.config.methods import METHODS
from voltvar.errors import InputError
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import check_format, reading, sha256, write_bytes, write_json
from voltvar.live.files import LiveFiles
from voltvar.live.journal import Bookmark, last_bookmark
from voltvar.study import LearnerFiles, Study

_FORMAT, _VERSION = "voltvar.learning", 1
_NAME_DIGITS = 8


class Published(NamedTuple):
    """Which checkpoint is to control the feeder."""

    sha256: str
    explores: bool = False
    is_champion: bool = False  # learning has ended, and this one has won


_Record = TypeVar("_Record", Published, Bookmark)


@dataclass(frozen=True)
class RunFolder:
    """A run belongs to one promoted checkpoint and one set of parameters, so a change of either starts another.

    Unlike a stage of the pipeline, it lasts for weeks, and so it goes on after an upgrade of voltvar.
    """

    study: Study  # with the parameters as the learner's method changes them
    live: LiveFiles
    learner: str
    fingerprint: str

    @classmethod
    def of(cls, study: Study, live: LiveFiles, learner: str) -> Self:
        if METHODS[learner].plant_only:
            raise InputError(f"{learner} starts untrained, so it may not learn on equipment. Leave out --method.")
        study = replace(study, params=study.params.ablated(learner))
        read_description(promoted := study.learner(learner).promoted)  # which says so if it is missing or damaged
        inputs = [promoted, study.approximate, study.history, *([study.calibration] if study.params.log.files else [])]
        identity = json.dumps([_settings(study, learner), [sha256(path) for path in inputs]], sort_keys=True)
        return cls(study, live, learner, hashlib.sha256(identity.encode()).hexdigest())

    @property
    def settings(self) -> dict[str, Any]:
        return _settings(self.study, self.learner)

    @property
    def path(self) -> Path:
        return self.live.learning / f"{self.learner}-{self.fingerprint[:_NAME_DIGITS]}"

    @property
    def files(self) -> LearnerFiles:
        """Those of stage two, none of which is one of DVC's outputs."""
        return replace(
            self.study.learner(self.learner),
            promoted=self.path / "promoted.safetensors",
            finetuned=self.path / "finetuned.safetensors",
            champion=self.path / "champion.safetensors",
            finetune_curves=self.path / "finetune.csv",
            finetune_summary=self.path / "finetune.json",
            finetune_resume=self.path / "finetune-resume.safetensors",
            online=self.path / "days",
        )

    @property
    def heartbeat(self) -> Path:
        """The trainer touches it for as long as it keeps up with the journal."""
        return self.path / ".heartbeat"

    @property
    def log(self) -> Path:
        return self.path / "trainer.log"

    @property
    def is_done(self) -> bool:
        """Whether its champion is chosen and registered."""
        return self.files.finetune_summary.exists() and not self.files.finetune_resume.exists()

    def begin(self) -> None:
        """Unless it has begun before, it starts from the promoted checkpoint, and with the next decision."""
        if (self.path / "start.json").exists():
            return
        write_bytes(self.files.promoted, self.study.learner(self.learner).promoted.read_bytes())
        self.publish(Published(self.keep(self.files.promoted)))
        self._write("start.json", last_bookmark(self.live.journal))

    def start(self) -> Bookmark:
        return self._read("start.json", Bookmark)

    def checkpoint(self, digest: str) -> Path:
        return self.live.learning / "checkpoints" / f"{digest}.safetensors"

    def keep(self, checkpoint: Path) -> str:
        """Copy a checkpoint to where its hash finds it for good, and return that hash."""
        write_bytes(self.checkpoint(digest := sha256(checkpoint)), checkpoint.read_bytes())
        return digest

    def publish(self, published: Published) -> None:
        self._write("in_charge.json", published)

    def published(self) -> Published:
        return self._read("in_charge.json", Published)

    def _write(self, name: str, record: Published | Bookmark) -> None:
        write_json(self.path / name, {"format": _FORMAT, "format_version": _VERSION, **record._asdict()})

    def _read(self, name: str, kind: type[_Record]) -> _Record:
        path = self.path / name
        with reading(path, "record of learning", f"Move {self.path} aside, and learning starts anew."):
            stored = json.loads(path.read_bytes())
            check_format(path, stored, _FORMAT, _VERSION)
            return kind(*(stored[field] for field in kind._fields))


def _settings(study: Study, learner: str) -> dict[str, Any]:
    return study.params.pick("feeder", "seed", "uncertainty", METHODS[learner].section, "safety", "finetune")
