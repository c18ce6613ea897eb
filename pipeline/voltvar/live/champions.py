"""The checkpoint that the service runs, and newer ones as they come."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple, Protocol, Self

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError
from voltvar.files.stored import sha256
from voltvar.grid import Feeder
from voltvar.live.files import LiveFiles
from voltvar.study import Study


class Champion(NamedTuple):
    parts: ControllerParts
    sha256: str
    rng: np.random.Generator | None = None  # if its policy is to be sampled, as in stage two

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        return cls(ControllerParts.load(path, feeder), sha256(path))


class Champions(Protocol):
    """The service asks between two decisions, so neither method may wait for anything."""

    def current(self) -> Champion:
        """The very same object for as long as there is no newer one."""

    def alarms(self) -> list[str]: ...

    def close(self) -> None: ...


def own_checkpoint(study: Study, learner: str) -> Path:
    """The study's champion, or its promoted checkpoint if it has had no stage two."""
    files = study.learner(learner)
    return files.champion if study.params.true_grid.enabled and files.champion.exists() else files.promoted


class RegistryChampions:
    """It begins with the study's own checkpoint, and `follows` the registry in a process that may hang or fail."""

    def __init__(self, study: Study, files: LiveFiles, feeder: Feeder, learner: str, follows: bool = True) -> None:
        self._incoming, self._feeder = files.champion, feeder
        self._champion = Champion.load(own := own_checkpoint(study, learner), feeder)
        self._seen_ns = own.stat().st_mtime_ns  # a copy of the registry's that is older than this is out of date
        self._refusal: str | None = None
        self._behind: list[str] = []
        self._watcher: subprocess.Popen | None = None
        if files.unregistered.exists():  # the registry's champion is an older one
            self._behind = [
                "MLflow does not have the champion that was learned, so the registry is not followed. "
                f"Run `voltvar serve --mode learn` once to register it, or delete {files.unregistered}."
            ]
        elif follows and (os.environ.get("MLFLOW_TRACKING_URI") or any((study.root / "mlruns").glob("*.db"))):
            command = [
                sys.executable,
                "-m",
                "voltvar.live.registry_watch",
                str(study.root),
                learner,
                str(files.champion),
            ]
            self._watcher = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)

    def current(self) -> Champion:
        try:
            if self._incoming.exists() and (changed_ns := self._incoming.stat().st_mtime_ns) > self._seen_ns:
                self._seen_ns, self._refusal = changed_ns, None
                if sha256(self._incoming) != self._champion.sha256:
                    self._champion = Champion.load(self._incoming, self._feeder)
        except (InputError, OSError) as error:
            self._refusal = f"The registry's new champion is not taken over. {error}"
        return self._champion

    def alarms(self) -> list[str]:
        return [self._refusal] if self._refusal else self._behind

    def close(self) -> None:
        if self._watcher:
            self._watcher.kill()
            self._watcher.communicate()
