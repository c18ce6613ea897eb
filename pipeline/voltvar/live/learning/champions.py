"""The service's side of learning: it starts the trainer, and takes over what that publishes."""

import os
import subprocess
import sys

import numpy as np

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.live.champions import Champion
from voltvar.live.clock import Clock
from voltvar.live.journal import last_bookmark
from voltvar.live.learning.folder import Published, RunFolder
from voltvar.runtime.process import ONE_THREAD

_PATIENT_PERIODS, _LEAST_PATIENCE_S = 4, 300.0  # enough for an evening's calibration and guard
_GOES_ON = "Control goes on with the last good checkpoint, without exploration."


class LearningChampions:
    """The policy is sampled only while a trainer keeps up with the journal, and so with its guard."""

    def __init__(self, folder: RunFolder, feeder: Feeder, period_s: float, clock: Clock) -> None:
        self._folder, self._feeder, self._clock = folder, feeder, clock
        self._patience_s = max(_PATIENT_PERIODS * period_s, _LEAST_PATIENCE_S)
        folder.begin()
        self._published = folder.published()
        self._champion = self._load(self._published)
        self._rng = np.random.default_rng([folder.study.params.seed, last_bookmark(folder.live.journal).number])
        self._refusal: str | None = None
        folder.heartbeat.unlink(missing_ok=True)
        self._beat_ns: int | None = None
        self._heard_s = clock.steady_s()
        self._trainer = start_trainer(folder)

    def current(self) -> Champion:
        try:
            self._listen()
            self._refusal = None
        except (InputError, OSError) as error:
            self._refusal = f"The trainer's checkpoint is not taken over. {error} {_GOES_ON}"
        explores = self._published.explores and self._beat_ns is not None and not self.alarms()
        if explores != (self._champion.rng is not None):
            self._champion = self._champion._replace(rng=self._rng if explores else None)
        return self._champion

    def alarms(self) -> list[str]:
        if self._refusal:
            return [self._refusal]
        status, log = self._trainer.poll(), self._folder.log
        if status == 0:
            return []
        if status is not None:
            return [f"The trainer has stopped. {_GOES_ON} See {log}, and start the service again to go on learning."]
        if self._clock.steady_s() - self._heard_s <= self._patience_s:
            return []
        if self._published.is_champion:
            return [f"Learning has ended and its champion is in control, but MLflow does not have it yet. See {log}."]
        return [f"The trainer hangs, or lags behind the decisions. {_GOES_ON}"]

    def close(self) -> None:
        self._trainer.kill()
        self._trainer.communicate()

    def _listen(self) -> None:
        heartbeat = self._folder.heartbeat
        if heartbeat.exists() and (beat_ns := heartbeat.stat().st_mtime_ns) != self._beat_ns:
            self._beat_ns, self._heard_s = beat_ns, self._clock.steady_s()
        published = self._folder.published()
        if published.sha256 != self._champion.sha256:
            self._champion = self._load(published)
        self._published = published

    def _load(self, published: Published) -> Champion:
        path = self._folder.checkpoint(published.sha256)
        if not path.exists() or (champion := Champion.load(path, self._feeder)).sha256 != published.sha256:
            raise InputError(f"{path} is missing or damaged. Restore it, or move {self._folder.path} aside.")
        return champion


def start_trainer(folder: RunFolder) -> subprocess.Popen:
    live = folder.live
    arguments = [folder.study.root, live.points, live.folder, folder.learner]
    with folder.log.open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-u", "-m", "voltvar.live.learning.process", *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=os.environ | ONE_THREAD | {"VOLTVAR_PROGRESS": "0"},
        )
