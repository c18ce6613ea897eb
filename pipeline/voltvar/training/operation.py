"""Stage two's hand on the plant, and its record of what was measured and what went wrong."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.control.controller.features import Features
from voltvar.control.controller.learned import LearnedController
from voltvar.control.loop import ControlLoop, Step
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, Plant
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, read_transitions, write_transitions
from voltvar.study import LearnerFiles
from voltvar.training.recording import to_transitions


@dataclass
class Progress:
    """What a resumed run needs beside the agent and the measured days."""

    fingerprint: str
    curves: list[dict[str, float]] = field(default_factory=list)  # a row for each day done
    events: list[str] = field(default_factory=list)
    setpoint_mvar: list[float] | None = None
    position: list[float] | None = None
    state: list[float] | None = None  # the controller's
    alerts: list[str] = field(default_factory=list)
    calibrated_on_day: int = 0
    handovers: dict[str, dict[str, Any]] = field(default_factory=dict)  # as `LastWeek` keeps them


class Operation:
    """It keeps in `progress` its events, and where the last day left the plant and the controller."""

    def __init__(
        self, setting: Setting, plant: Plant, files: LearnerFiles, features: Features, progress: Progress
    ) -> None:
        self._setting, self._feeder, self._files, self._features = setting, setting.feeder, files, features
        self._loop, self._progress = ControlLoop(setting.feeder, plant), progress

    def resume(self) -> None:
        position = self._progress.position
        self._loop.restore(np.array(self._progress.setpoint_mvar), None if position is None else np.array(position))

    def note(self, last: Measurement, state: Array) -> None:
        self._progress.setpoint_mvar, self._progress.state = last.setpoint_mvar.tolist(), state.tolist()
        self._progress.position = None if last.position is None else last.position.tolist()

    def clear_earlier_days(self) -> None:
        """DVC's cache has the days of a run that finished. Those of one that did not are moved aside."""
        online = self._files.online
        if self._files.finetune_resume.exists() and online.exists():
            (stopped := online.parent.with_name("stopped")).mkdir(exist_ok=True)
            online.rename(Path(tempfile.mkdtemp(prefix=f"{online.name}-", dir=stopped)) / "online")
        shutil.rmtree(online, ignore_errors=True)

    def step(self, controller: LearnedController, number: int) -> Step:
        """With a note of each thing that goes wrong. An alert is noted when it begins."""
        step, feeder = self._loop.step(controller, number), self._feeder
        alerts = controller.alerts
        notes = [alert for alert in alerts if alert not in self._progress.alerts]
        if step.error:
            notes = [f"the plant raised {step.error}", *notes]
        elif not feeder.meters and (
            bad := (~self._features.plausible(np.stack([step.before.observation, step.after.observation]))).sum()
        ):
            notes = [f"{bad} readings were missing or implausible", *notes]
        self._progress.alerts = alerts
        self._progress.events += [
            f"{self._setting.history.times(np.array([number]))[0].isoformat()}: {note[:300]}" for note in notes
        ]
        return step

    def keep(self, steps: list[Step], path: Path, judged: Callable[[Array], tuple[Array, Array]]) -> Transitions:
        measured = to_transitions(steps, None, self._feeder, self._features, judged)
        write_transitions(path, [measured], self._feeder, self._setting.history)
        return measured

    def read_day(self, day: int) -> Transitions:
        return self.read(self._files.learning_day(day))

    def read(self, path: Path) -> Transitions:
        measured = Transitions.join(list(read_transitions(path, self._feeder)))
        return measured.select(measured.valid)
