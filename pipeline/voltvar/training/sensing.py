"""How stage two uses the feeder's meters. The choice between all and few is made here, once."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from voltvar.control.loop import Step
from voltvar.estimation.move_calibration import calibrated_on_every_bus, calibrated_on_few_meters
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.measured import MeasuredScore
from voltvar.training.recording import to_transitions
from voltvar.training.replay import Encoding, Replay
from voltvar.training.twin import Twin, as_estimated, as_metered


class Sensing(Protocol):
    probing_days: int  # the first days, on which the moves are made larger for calibration's sake
    replay: Replay  # the measured moves that the learner learns from

    def calibrate(self, days: Sequence[Transitions]) -> CalibratedModel | None:
        """The model that these days show, if they show one."""

    def twin(self, calibrated: CalibratedModel) -> Twin:
        """One that judges measurements as these meters allow."""

    def remember(self, moves: Transitions) -> None:
        """Offer measured moves to the learner."""

    def remember_step(self, step: Step, following: Step) -> None:
        """The same for one step, which is whole once the next measurement is in."""

    def score(self, twin: Twin, steps: list[Step]) -> MeasuredScore:
        """Of a day on the plant."""


def sensing_of(setting: Setting, encoding: Encoding, most_steps: int) -> Sensing:
    return FewMeters(setting, encoding) if setting.feeder.meters else MetersEverywhere(setting, encoding, most_steps)


class MetersEverywhere:
    """They show each move's loss and violation, so the learner learns from them directly."""

    probing_days = 0

    def __init__(self, setting: Setting, encoding: Encoding, most_steps: int) -> None:
        self._setting, self._features = setting, encoding.features
        self.replay = Replay(most_steps, encoding)

    def calibrate(self, days: Sequence[Transitions]) -> CalibratedModel | None:
        return calibrated_on_every_bus(self._setting, days)

    def twin(self, calibrated: CalibratedModel) -> Twin:
        return Twin(self._setting, calibrated, as_metered)

    def remember(self, moves: Transitions) -> None:
        self.replay.add(moves)

    def remember_step(self, step: Step, following: Step) -> None:
        self.remember(to_transitions([step], following, self._setting.feeder, self._features))

    def score(self, twin: Twin, steps: list[Step]) -> MeasuredScore:
        return MeasuredScore.of([steps], self._setting.feeder, self._features)


class FewMeters:
    """They show neither the loss nor the violation, so they teach through the twin alone."""

    probing_days = 8  # a move must stand out of their noise

    def __init__(self, setting: Setting, encoding: Encoding) -> None:
        self._setting, self._features = setting, encoding.features
        self.replay = Replay(0, encoding)

    def calibrate(self, days: Sequence[Transitions]) -> CalibratedModel | None:
        return calibrated_on_few_meters(self._setting, days)

    def twin(self, calibrated: CalibratedModel) -> Twin:
        return Twin(self._setting, calibrated, as_estimated)

    def remember(self, moves: Transitions) -> None:
        """The replay stays empty."""

    def remember_step(self, step: Step, following: Step) -> None:
        """The replay stays empty."""

    def score(self, twin: Twin, steps: list[Step]) -> MeasuredScore:
        judged = twin.judged(np.array([step.after.values for step in steps]))
        return MeasuredScore.of([steps], self._setting.feeder, self._features, lambda _: judged)
