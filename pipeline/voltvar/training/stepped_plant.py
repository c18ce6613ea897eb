"""The site of stage two in the pipeline: a plant that is stepped through days of the history."""

from collections.abc import Callable, Iterator

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.errors import InputError
from voltvar.simulation import Plant
from voltvar.simulation.setting import Setting
from voltvar.training.operation import Progress, Site, Taken

_MOVED_MVAR = 1e-6


class SteppedPlant(Site):
    """It keeps in the run's progress where the last day left the plant and the controller."""

    def __init__(self, setting: Setting, plant: Plant) -> None:
        params, history = setting.params, setting.history
        if (wanted := params.finetune.days) > (left := len(history.days("finetune"))):
            raise InputError(f"params.yaml: finetune.days is {wanted}, but the splits leave {left}. Lower it.")
        self.kind = params.true_grid.kind
        self._feeder, self._history = setting.feeder, history
        self._days = history.spread_days("finetune", params.finetune.days)
        self._loop = ControlLoop(setting.feeder, plant)

    def start(self, progress: Progress) -> None:
        self._progress = progress
        if progress.curves:
            position = None if progress.position is None else np.array(progress.position)
            self._loop.restore(np.array(progress.setpoint_mvar), position)

    def learning_day(
        self, day: int, in_charge: Callable[[], ControllerParts], rng: np.random.Generator
    ) -> Iterator[Taken]:
        controller = self._controller(in_charge(), rng)
        corrections_mvar, fallbacks = [], 0
        for number in self._days[day - 1]:
            if self._feeder.n_devices:
                controller.use_actor(in_charge())
            taken = self._step(controller, number)
            corrections_mvar.append(np.linalg.norm(controller.correction_mvar))
            fallbacks += controller.fell_back
            yield taken
        last, progress = taken.step.after, self._progress
        progress.setpoint_mvar, progress.state = last.setpoint_mvar.tolist(), controller.state.tolist()
        progress.position = None if last.position is None else last.position.tolist()
        moved_mvar = np.array([size for size in corrections_mvar if size > _MOVED_MVAR])
        self.figures = {
            "intervention_share": len(moved_mvar) / len(corrections_mvar),
            "intervention_mvar": float(moved_mvar.mean()) if len(moved_mvar) else 0.0,
            "fallback_steps": fallbacks,
        }

    def validation_days(self, parts: ControllerParts) -> Iterator[list[Taken]]:
        controller = self._controller(parts, None)
        for day in self._history.days("validation"):
            yield [self._step(controller, number) for number in day]

    def _controller(self, parts: ControllerParts, rng: np.random.Generator | None) -> LearnedController:
        controller = LearnedController(self._feeder, parts, rng)
        if self._progress.state:
            controller.state = np.array(self._progress.state)
        return controller

    def _step(self, controller: LearnedController, number: int) -> Taken:
        step = self._loop.step(controller, number)
        return Taken(step, self._history.profiles.index[number], controller.alerts)
