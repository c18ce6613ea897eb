"""The paper's way to learn: on the plant alone, from nothing, with one update a step and no safety layer."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.config.params import SafetyParams
from voltvar.control.controller.features import Features
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop, Step
from voltvar.control.paper import PaperAlgorithm
from voltvar.errors import TrainingError
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, Plant
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.agent import seeded, torch_device
from voltvar.training.measured import MeasuredScore
from voltvar.training.recording import to_transitions
from voltvar.training.replay import Encoding, Replay, sample
from voltvar.training.scalers import fit_paper_scalers

_STAGE = 3


class PaperRun:
    """The dataset gives the scaling of the observations, and nothing to learn from."""

    def __init__(self, setting: Setting, method: str, dataset: Path) -> None:
        self._setting, params = setting, setting.params
        local = METHODS[method].local and params.feeder in params.paper.local_feeders
        self._rng = seeded(params.seed, _STAGE)
        scalers = fit_paper_scalers(setting, dataset, local, self._rng)
        self._features, self._voltage_model = scalers.features, scalers.voltage_model
        device = torch_device(params.device)
        self.learner = PaperAlgorithm.create(method, params.paper, self._features, setting.feeder.n_devices, device)

    @property
    def parts(self) -> ControllerParts:
        actor = self.learner.actor_arrays()
        return ControllerParts(self._features, self._voltage_model, actor, SafetyParams(enabled=False), "relu")

    def days(self, plant: Plant) -> Iterator[tuple[Transitions, dict[str, float]]]:
        """Learn, and yield what each day measured with its point of the curves."""
        feeder, features, params = self._setting.feeder, self._features, self._setting.params.paper
        days = self._setting.history.spread_days("pretrain", params.days)
        replay = Replay(days.size, Encoding(feeder, features, keep_next=True))
        loop, explorer = ControlLoop(feeder, plant), _Explorer(feeder, features, self.learner, self._rng)
        for day in days:
            steps, updates = list[Step](), []
            for step in day:
                steps.append(loop.step(explorer, step))
                if len(steps) > 1:  # a transition is whole once the next measurement is in
                    replay.add(to_transitions(steps[-2:-1], steps[-1], feeder, features))
                if replay.size > params.batch_size:  # as in d3rlpy's own loop
                    updates.append(self.learner.update(sample(self._rng, [(replay, params.batch_size)])))
                    if not np.isfinite(sum(updates[-1].values())):
                        raise TrainingError("A loss is not finite. Try a lower paper.learning_rate.")
            measured = to_transitions(steps, None, feeder, features)
            replay.add(measured.select(slice(-1, None)))
            yield measured, MeasuredScore.of([steps], feeder, features).figures | pd.DataFrame(updates).mean().to_dict()


@dataclass(frozen=True, eq=False)
class _Explorer:
    feeder: Feeder
    features: Features
    learner: PaperAlgorithm
    rng: np.random.Generator

    def decide(self, measurement: Measurement) -> Array:
        if not self.features.plausible(measurement.observation).all():
            return measurement.setpoint_mvar
        seen = self.features.transform(measurement.observation[None])
        return self.feeder.from_unit(self.learner.explore(seen, self.rng))
