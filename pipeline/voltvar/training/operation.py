"""Where stage two gets its steps, and its record of what was measured and what went wrong."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voltvar.control.controller.features import Features
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import Step
from voltvar.files.checkpoints import LearnedOn
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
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
    bookmark: dict[str, Any] | None = None  # how far the service's journal has been learned from


class Taken(NamedTuple):
    """A step, with its time and with what the controller found wrong."""

    step: Step
    time: pd.Timestamp
    alerts: list[str]


class Site(ABC):
    """Whatever puts stage two's controller on a plant, and brings back the steps.

    The steps of a day are numbered as those of one day of the history. They rise, but may have gaps.
    """

    kind: LearnedOn
    figures: dict[str, float]  # of the last whole learning day, among them its `fallback_steps`

    @abstractmethod
    def start(self, progress: Progress) -> None:
        """Go on after the days that are done. After each further day, note in `progress` where that has ended."""

    @abstractmethod
    def learning_day(
        self, day: int, in_charge: Callable[[], ControllerParts], rng: np.random.Generator
    ) -> Iterator[Taken]:
        """The steps of a day on which the policy is sampled. What is `in_charge` learns between them."""

    @abstractmethod
    def validation_days(self, parts: ControllerParts) -> Iterator[list[Taken]]:
        """The steps of each validation day, without exploration."""


class Operation:
    """The measured days. It keeps its events in `progress`."""

    def __init__(self, feeder: Feeder, files: LearnerFiles, features: Features, progress: Progress) -> None:
        self._feeder, self._files, self._features, self._progress = feeder, files, features, progress

    def clear_earlier_days(self) -> None:
        """DVC's cache has the days of a run that finished. Those of one that did not are moved aside."""
        online = self._files.online
        if self._files.finetune_resume.exists() and online.exists():
            (stopped := online.parent.with_name("stopped")).mkdir(exist_ok=True)
            online.rename(Path(tempfile.mkdtemp(prefix=f"{online.name}-", dir=stopped)) / "online")
        shutil.rmtree(online, ignore_errors=True)

    def note(self, taken: Taken) -> None:
        """Note each thing that has gone wrong. An alert is noted when it begins."""
        step = taken.step
        notes = [alert for alert in taken.alerts if alert not in self._progress.alerts]
        if step.error:
            notes = [f"the plant raised {step.error}", *notes]
        elif not self._feeder.meters and (
            bad := (~self._features.plausible(np.stack([step.before.observation, step.after.observation]))).sum()
        ):
            notes = [f"{bad} readings were missing or implausible", *notes]
        self._progress.alerts = taken.alerts
        self._progress.events += [f"{taken.time.isoformat()}: {note[:300]}" for note in notes]

    def keep(self, day: Sequence[Taken], path: Path, judged: Callable[[Array], tuple[Array, Array]]) -> Transitions:
        measured = to_transitions([taken.step for taken in day], None, self._feeder, self._features, judged)
        times = pd.Series([taken.time for taken in day], measured.step)
        time_of_step = pd.DatetimeIndex(times.reindex(range(measured.step.max() + 1)))
        write_transitions(path, [measured], self._feeder, time_of_step)
        return measured

    def read_day(self, day: int) -> Transitions:
        return self.read(self._files.learning_day(day))

    def read(self, path: Path) -> Transitions:
        measured = Transitions.join(list(read_transitions(path, self._feeder)))
        return measured.select(measured.valid)
