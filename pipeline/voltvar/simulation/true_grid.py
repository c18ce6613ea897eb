"""The true grid. Only the plant, the optimum and the scoring are built from it."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from voltvar.config.params import TrueGridParams
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.groups import Groups
from voltvar.grid.variants import copied
from voltvar.history import History
from voltvar.runtime.types import Array
from voltvar.runtime.user_code import blaming, run_file
from voltvar.simulation.demand import FoldedDemand, ProfileDemand
from voltvar.simulation.held import MOMENTS
from voltvar.simulation.meters import BiasedMeters, KeptRows, NoisyMeters, behind_meters, lasting_factors
from voltvar.simulation.plant import MovingPlant, Plant, SimulatedPlant
from voltvar.simulation.setting import Setting
from voltvar.study import Study

_REMEDY = "`true_grid.plant` names a class that is called with (feeder, history), and has measure and apply."
_WHOLE_STRAY_STEPS = 61 * 96  # after these, a whole large circuit's deviations repeat. A year's would take gigabytes
_LASTING_ERRORS = 6  # beside the seed, it gives those errors random numbers that nothing else has


@dataclass(frozen=True, eq=False)
class TrueGrid:
    """With `own_plant`, `feeder` is only the model, and the plant's measurements are all that is known."""

    feeder: Feeder
    demand: Demand
    params: TrueGridParams
    own_plant: Callable[[], Plant] | None = None
    estimator: Any = None  # for the scores of such a plant with few meters
    history: History | None = None  # its calendar says which step follows which
    reduced: Feeder | None = None  # the study's model, if it stands for a larger circuit. `feeder` is then the whole
    scored_at: tuple[float, ...] = MOMENTS  # shares of a step, if the plant moves on
    given_meter_factors: Array | None = None  # in place of those that are drawn from `params.meters`

    @classmethod
    def load(cls, study: Study, setting: Setting) -> Self:
        params = study.params.true_grid
        own_plant = _plant_maker(study, setting, params.plant) if params.plant else None
        feeder, history = Feeder.load(study.true), setting.history
        if setting.feeder.is_reduced and not feeder.is_reduced:
            demand = _strayed(ProfileDemand.of(feeder, history), params, _WHOLE_STRAY_STEPS)
            return cls(feeder, demand, params, history=history, reduced=setting.feeder)
        return cls(feeder, _strayed(setting.demand, params, len(history.profiles)), params, own_plant, history=history)

    @classmethod
    def as_believed(cls, setting: Setting, twin: PowerFlow) -> Self:
        """A simulation from what the operator knows alone: the twin, and loads that stray as `uncertainty` says."""
        moves_on = setting.feeder.goal.share_out_of_limits is not None
        params = TrueGridParams(strays=setting.params.uncertainty.strays, moves_on=moves_on)
        demand = _strayed(setting.demand, params, len(setting.history.profiles))
        return cls(setting.feeder, demand, params, history=setting.history).standing_in(twin)

    @classmethod
    def as_calibrated(cls, setting: Setting) -> Self:
        """A simulation of the best estimate from the study's log: of the lines, the loads and the meters' biases."""
        grid = cls.as_believed(setting, setting.twin)
        if (posterior := setting.posterior) is None:
            return grid
        best_estimate = replace(setting.family, posterior=posterior.without_uncertainty())
        rng = np.random.default_rng(setting.params.seed)
        flow, demand = best_estimate.draw_with(setting.demand, rng, len(setting.history.profiles))
        factors = posterior.meter_factors(np.arange(len(setting.feeder.metering)))
        return replace(grid, demand=demand, given_meter_factors=factors).standing_in(flow)

    @property
    def model(self) -> Feeder:
        """The feeder whose rows its plants' measurements have."""
        return self.reduced or self.feeder

    @property
    def groups(self) -> Groups:
        """From the devices that its plants are told of to those of `feeder`, and back."""
        return self.reduced.groups if self.reduced else Groups.single(self.feeder.n_devices)

    @cached_property
    def correspondence(self) -> Correspondence | None:
        return Correspondence(self.reduced, self.feeder) if self.reduced else None

    @cached_property
    def power_flow(self) -> PowerFlow:
        """The solver that `true_grid.solver` asks for."""
        return self.feeder.power_flow(self.params.solver)

    @property
    def moves_on(self) -> bool:
        """Whether a step is simulated and scored at three moments. A user's own plant keeps its own time."""
        return self.params.moves_on and not self.own_plant

    @property
    def is_slow_to_optimise(self) -> bool:
        """Whether scoring it takes minutes, most of them in the search for the best positions."""
        return bool(self.reduced) or self.feeder.is_regulated_circuit

    @cached_property
    def meter_factors(self) -> Array:
        """The lasting ratio of each reading to the truth. It is the same in every stream."""
        if self.given_meter_factors is not None:
            return self.given_meter_factors
        rng = np.random.default_rng([self.params.seed, _LASTING_ERRORS])
        return lasting_factors(self.model.metering, self.params.meters, rng)

    def conditions(self, steps: Array | int, position: Array | None = None) -> Conditions:
        return Conditions.of(self.feeder, self.demand, steps, position)

    def moments(self, steps: Array) -> list[Conditions]:
        """The conditions at which steps are scored: at their three moments, or else at their start alone."""
        now = self.conditions(steps)
        if not self.moves_on:
            return [now]
        then = self.conditions(self.next_steps(steps))
        return [now.towards(then, way) for way in self.scored_at]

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
        """A simulation on the twin, in place of a user's plant or of a whole large circuit."""
        simulated = replace(self, own_plant=None)
        if self.reduced and self.history:
            demand = _strayed(ProfileDemand.of(self.reduced, self.history), self.params, len(self.history.profiles))
            simulated = replace(self, feeder=self.reduced, demand=demand, reduced=None)
        vars(simulated)["power_flow"] = twin
        return simulated

    def exact_plant(self) -> SimulatedPlant:
        """It has the model's rows. Local controls take many rounds, so on a large circuit they act on its reduction."""
        if pair := self.correspondence:
            assert isinstance(self.demand, ProfileDemand)
            return self._simulated(pair.alike, pair.power_flow, FoldedDemand(self.demand, pair))
        return self._simulated(self.feeder, self.power_flow, self.demand)

    def _simulated(self, feeder: Feeder, flow: PowerFlow, demand: Demand) -> SimulatedPlant:
        if not self.moves_on or self.history is None:
            return SimulatedPlant(feeder, flow, demand)
        return MovingPlant(feeder, flow, demand, self.next_steps(np.arange(len(self.history.profiles))))

    def with_device_sensors(self, exact: Plant) -> Plant:
        """An exact plant as local controls see it: a device's curve reads the lasting error of its own meter."""
        if not self.params.meters.voltage_bias and self.given_meter_factors is None:
            return exact
        metering = self.model.metering
        at_device = (metering.quantity == "vm_pu") & np.isin(metering.bus, self.model.device_bus)
        return BiasedMeters(exact, metering, np.where(at_device, self.meter_factors, 1.0))

    def plant(self, stream: int = 0) -> Plant:
        """The grid behind its meters. Plants of one `stream` have the same measurement errors."""
        if self.own_plant:
            return behind_meters(self.own_plant(), self.feeder, None)
        plant: Plant = self._simulated(self.feeder, self.power_flow, self.demand)
        if self.correspondence:
            plant = KeptRows(plant, self.correspondence)
        meters, seed = self.params.meters, (self.params.seed, stream)
        if meters.voltage_noise or meters.power_noise or meters.lost_share:
            plant = NoisyMeters(plant, self.model.metering, meters, seed)
        plant = behind_meters(plant, self.model, seed)
        if meters.voltage_bias or meters.power_bias or meters.voltage_step_pu or self.given_meter_factors is not None:
            plant = BiasedMeters(plant, self.model.metering, self.meter_factors, meters.voltage_step_pu)
        return plant


def _strayed(demand: ProfileDemand, params: TrueGridParams, steps: int) -> ProfileDemand:
    return demand.straying(params.strays, np.random.default_rng([params.seed, 1]), min(steps, len(demand.profiles)))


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
