"""What the operator has before touching the grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from voltvar.config import Params
from voltvar.grid import Feeder, PowerFlow
from voltvar.history import History
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily
from voltvar.study import Study

_FULL_EFFORT_WORK = 140  # buses, times one more than the steppers


@dataclass(frozen=True, eq=False)
class Setting:
    """The approximate model and the history. Nothing here knows the true grid."""

    params: Params
    feeder: Feeder
    history: History

    @classmethod
    def load(cls, study: Study) -> Self:
        return cls(study.params, Feeder.load(study.approximate), History.load(study.history))

    @cached_property
    def model(self) -> PowerFlow:
        return self.feeder.power_flow()

    @cached_property
    def demand(self) -> ProfileDemand:
        return ProfileDemand.of(self.feeder, self.history)

    @property
    def effort(self) -> float:
        """The share of the usual simulation that training and tuning take: less where a step's planning costs more."""
        work = self.feeder.n_buses * (1 + len(self.feeder.steppers))
        return min((_FULL_EFFORT_WORK / work) ** 0.5, 1.0) if self.feeder.steppers else 1.0

    @cached_property
    def family(self) -> ModelFamily:
        return ModelFamily(self.model, self.feeder.n_lines, self.params.uncertainty)
