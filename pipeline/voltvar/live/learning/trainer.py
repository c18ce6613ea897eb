"""Stage two and the choice of the champion, on the steps in the service's journal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import TrainingError
from voltvar.files.checkpoints import write_checkpoint
from voltvar.files.stored import sha256, write_bytes
from voltvar.files.tensors import prefixed
from voltvar.live.learning.folder import Published, RunFolder
from voltvar.live.learning.mlflow_log import DeferredLog
from voltvar.live.learning.site import JournalSite
from voltvar.simulation.setting import Setting
from voltvar.training.online import OnlineRun
from voltvar.workflow.finetune import choose_champion


class _Offer(NamedTuple):
    parts: ControllerParts
    explores: bool


class Trainer:
    """It never touches the field, and never reads a true grid. `pause` gives the service time for more decisions.

    After a restart it goes on from the last evening's checkpoint and the journal, so each step counts once.
    """

    def __init__(self, folder: RunFolder, pause: Callable[[], None]) -> None:
        self._folder, self._pause = folder, pause
        setting = Setting.load_calibrated(folder.study)
        site = JournalSite(setting, folder, self._note_offer, self._wait)
        self._run = OnlineRun(setting, folder.learner, site, folder.files, folder.fingerprint)
        self._offer: _Offer | None = None
        self._mlflow = DeferredLog(folder)

    def run(self) -> None:
        folder, log, description = self._folder, self._mlflow.log, self._run.description
        log.params(folder.settings | {"learner": folder.learner})
        log.tags({"stage": "learn", "learned_on": description.true_grid})
        log.came_from(sha256(folder.files.promoted))
        log.dataset(folder.study.relative(folder.study.transitions), description.dataset_sha256)
        self._run.run(log)
        print(choose_champion(self._run, folder.files, log).verdict, flush=True)

        folder.live.unregistered.touch()
        write_bytes(folder.live.champion, folder.files.champion.read_bytes())
        folder.publish(Published(folder.keep(folder.files.champion), is_champion=True))
        self._mlflow.finish()
        folder.live.unregistered.unlink()
        folder.files.finetune_resume.unlink()

    def _note_offer(self, parts: ControllerParts, explores: bool) -> None:
        self._offer = _Offer(parts, explores)

    def _wait(self) -> None:
        """Only now that it has caught up does it publish, so the service gets nothing that is already out of date."""
        if self._offer:
            self._publish(self._offer)
            self._offer = None
        self._folder.heartbeat.touch()
        self._mlflow.send_soon()
        self._pause()

    def _publish(self, offer: _Offer) -> None:
        """The checkpoint holds only what deciding needs."""
        parts, draft = offer.parts, self._folder.path / ".offer.safetensors"
        if not all(np.isfinite(weights).all() for weights in parts.actor.values()):
            raise TrainingError("A weight is not finite.")
        write_checkpoint(draft, self._run.description, parts.state(), parts.arrays() | prefixed("actor", parts.actor))
        self._folder.publish(Published(self._folder.keep(draft), offer.explores))
        draft.unlink()
