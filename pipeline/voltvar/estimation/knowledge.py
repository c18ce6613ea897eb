"""What a controller knows of the grid beside its net, so that it can picture that grid in another switching state."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from voltvar.config.params import UncertaintyParams
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.fitting import fitted_estimator
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder, PowerFlow
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily, Posterior
from voltvar.simulation.setting import Setting

_SAMPLE_VALUES = 100_000
_LEAST_STEPS, _MOST_STEPS = 500, 4000


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A calibrated model as a checkpoint keeps it. With few meters, `demand` has a sample of stage one's steps."""

    uncertainty: UncertaintyParams
    demand: ProfileDemand | None = None
    line_scale: Array | None = None
    posterior: Posterior | None = None

    @classmethod
    def of(cls, setting: Setting, calibrated: CalibratedModel) -> Self:
        demand = _sample_of_demand(setting) if setting.feeder.meters else None
        return cls(setting.params.uncertainty, demand, calibrated.line_scale, calibrated.family.posterior)

    @classmethod
    def stored(cls, uncertainty: dict[str, Any], arrays: dict[str, Array]) -> Self:
        demand, posterior = under("demand", arrays), under("posterior", arrays)
        return cls(
            UncertaintyParams(**uncertainty),
            ProfileDemand(**demand) if demand else None,
            arrays.get("line_scale"),
            Posterior(**posterior) if posterior else None,
        )

    def arrays(self) -> dict[str, Array]:
        found = {"line_scale": self.line_scale} | prefixed("demand", vars(self.demand) if self.demand else {})
        found |= prefixed("posterior", self.posterior.arrays() if self.posterior else {})
        return {name: array for name, array in found.items() if array is not None}

    def calibrated(self, feeder: Feeder) -> CalibratedModel:
        """On a feeder that may have more lines. Those are taken to be as wrong as the others are on average."""
        stated = ModelFamily(feeder.power_flow(), feeder.n_lines, self.uncertainty)
        if self.line_scale is None:
            return CalibratedModel.as_stated(stated)
        _, known_lines = self.line_scale.shape
        new_lines = np.full((2, feeder.n_lines - known_lines), self.line_scale.mean())
        line_scale = np.hstack([self.line_scale, new_lines])
        posterior = self.posterior and self.posterior.with_lines(known_lines, feeder.n_lines, self.uncertainty.spread)
        family = replace(stated, posterior=posterior)
        return CalibratedModel(stated.model.with_line_scale(line_scale), line_scale, family, stated.sensitivity_doubt)

    def twin(self, feeder: Feeder) -> PowerFlow:
        return self.calibrated(feeder).model

    def estimator(self, feeder: Feeder, family: ModelFamily) -> Estimator | None:
        """For that feeder, if it has few meters."""
        if self.demand is None:
            return None
        steps = np.arange(len(self.demand.profiles))
        return fitted_estimator(feeder, family, self.demand, steps, np.random.default_rng(0))


def _sample_of_demand(setting: Setting) -> ProfileDemand:
    """Some of stage one's steps: fewer where there are many profiles, so that a checkpoint stays small."""
    profiles = setting.demand.profiles
    count = np.clip(_SAMPLE_VALUES // profiles.shape[1], _LEAST_STEPS, _MOST_STEPS)
    steps = np.random.default_rng(0).permutation(setting.history.days("pretrain").ravel())[:count]
    return replace(setting.demand, profiles=profiles[np.sort(steps)])
