"""What the operator has before touching the grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from voltvar.config import Params
from voltvar.config.methods import METHODS
from voltvar.errors import InputError
from voltvar.grid import Feeder, PowerFlow
from voltvar.history import History
from voltvar.simulation.calibrated import CalibratedModel, Calibration
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily, Posterior
from voltvar.study import Study

_FULL_EFFORT_WORK = 140  # buses, times one more than the steppers


@dataclass(frozen=True, eq=False)
class Setting:
    """The approximate model and the history. Nothing here knows the true grid."""

    params: Params
    feeder: Feeder
    history: History
    posterior: Posterior | None = None  # from a log

    @classmethod
    def load(cls, study: Study) -> Self:
        return cls(study.params, Feeder.load(study.approximate), History.load(study.history))

    @classmethod
    def load_calibrated(cls, study: Study) -> Self:
        """With what the study's log has taught, if it has one."""
        plain = cls.load(study)
        if not study.params.log.files:
            return plain
        return replace(plain, posterior=Calibration.load(study.calibration, plain.feeder).posterior)

    def require_equipment_for(self, method: str) -> None:
        """The parameters cannot tell: a log's columns may be the meters, and the grid's generators the devices."""
        if not self.feeder.n_devices and METHODS[method].needs_devices:
            raise InputError(
                f"{method} commands only devices, and this feeder has none. Take it out of `learners` or `compare` in "
                "params.yaml, or list some under `grid.devices`."
            )
        if self.feeder.meters and (refusal := METHODS[method].refusal_of_few_meters):
            raise InputError(f"{refusal}, and this study has fewer. Take it out of `compare` in params.yaml.")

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
        return ModelFamily(self.model, self.feeder.n_lines, self.params.uncertainty, self.posterior)

    @cached_property
    def calibrated(self) -> CalibratedModel:
        """The model as the log has calibrated it, or without a log as the user states it."""
        if self.posterior is None:
            return CalibratedModel.as_stated(self.family)
        return CalibratedModel.from_posterior(self.feeder, self.family, self.posterior)

    @property
    def twin(self) -> PowerFlow:
        return self.calibrated.model

    @property
    def doubt(self) -> float:
        return self.calibrated.sensitivity_doubt
