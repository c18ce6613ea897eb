"""The true grid. Only the plant, the optimum and the scoring are built from it."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from voltvar.config.params import MeterParams, TrueGridParams
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.variants import copied
from voltvar.history import History
from voltvar.runtime.types import Array
from voltvar.runtime.user_code import blaming, run_file
from voltvar.simulation.meters import NoisyMeters, behind_meters
from voltvar.simulation.plant import Plant, SimulatedPlant
from voltvar.simulation.setting import Setting
from voltvar.study import Study

_REMEDY = "`true_grid.plant` names a class that is called with (feeder, history), and has measure and apply."


@dataclass(frozen=True, eq=False)
class TrueGrid:
    """With `own_plant`, `feeder` is only the model, and the plant's measurements are all that is known."""

    feeder: Feeder
    demand: Demand
    params: TrueGridParams
    own_plant: Callable[[], Plant] | None = None
    estimator: Any = None  # for the scores of such a plant with few meters
    history: History | None = None  # its calendar says which step follows which

    @classmethod
    def load(cls, study: Study, setting: Setting) -> Self:
        params = study.params.true_grid
        own_plant = _plant_maker(study, setting, params.plant) if params.plant else None
        demand = setting.demand.straying(
            params.strays, np.random.default_rng([params.seed, 1]), len(setting.demand.profiles)
        )
        return cls(Feeder.load(study.true), demand, params, own_plant, history=setting.history)

    @cached_property
    def power_flow(self) -> PowerFlow:
        """The solver that `true_grid.solver` asks for."""
        return self.feeder.power_flow(self.params.solver)

    def conditions(self, steps: Array | int, position: Array | None = None) -> Conditions:
        return Conditions.of(self.feeder, self.demand, steps, position)

    def next_steps(self, steps: Array) -> Array:
        """The step that follows each. At the end of the history, and before a day that it lacks, that is itself."""
        if self.history is None:
            return steps
        after = np.minimum(steps + 1, len(self.history.profiles) - 1)
        follows = self.history.times(after) - self.history.times(steps) < pd.Timedelta(hours=12)
        return np.where(follows, after, steps)

    def solve(self, steps: Array, setpoint_mvar: Array, position: Array | None = None) -> Solution:
        return self.conditions(steps, position).solve(self.power_flow, setpoint_mvar)

    def standing_in(self, twin: PowerFlow) -> Self:
        """A simulation on the twin, in place of a user's plant."""
        simulated = replace(self, own_plant=None)
        vars(simulated)["power_flow"] = twin
        return simulated

    def exact_plant(self) -> SimulatedPlant:
        return SimulatedPlant(self.feeder, self.power_flow, self.demand)

    def plant(self, stream: int = 0) -> Plant:
        """The grid behind its meters. Plants of one `stream` have the same measurement errors."""
        if self.own_plant:
            return behind_meters(self.own_plant(), self.feeder, None)
        plant: Plant = self.exact_plant()
        if self.params.meters != MeterParams():
            plant = NoisyMeters(plant, self.feeder.metering, self.params.meters, (self.params.seed, stream))
        return behind_meters(plant, self.feeder, (self.params.seed, stream))


def _plant_maker(study: Study, setting: Setting, reference: str) -> Callable[[], Plant]:
    place, _, name = reference.rpartition(":")
    source = study.true_inputs / place if place.endswith(".py") else place

    def make() -> Plant:
        with blaming(source, _REMEDY):
            module = importlib.import_module(source) if isinstance(source, str) else run_file(source)
            plant: Plant = getattr(module, name)(copied(setting.feeder), setting.history)
            if not callable(plant.measure) or not callable(plant.apply):
                raise TypeError("measure and apply must be methods")
            return plant

    return make
