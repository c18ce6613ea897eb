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
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily, Posterior
from voltvar.simulation.setting import Setting

_SAMPLE_VALUES, _SAMPLE_ROWS = 100_000, (500, 4000)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """`demand` has a sample of stage one's steps, if there are few meters. The rest comes from calibration."""

    uncertainty: UncertaintyParams
    demand: ProfileDemand | None = None
    line_scale: Array | None = None
    posterior: Posterior | None = None

    @classmethod
    def of(cls, setting: Setting, line_scale: Array | None = None, posterior: Posterior | None = None) -> Self:
        steps, profiles = setting.history.days("pretrain").ravel(), setting.demand.profiles
        rows = np.random.default_rng(0).permutation(steps)[
            : np.clip(_SAMPLE_VALUES // profiles.shape[1], *_SAMPLE_ROWS)
        ]
        demand = replace(setting.demand, profiles=profiles[np.sort(rows)]) if setting.feeder.meters else None
        return cls(setting.params.uncertainty, demand, line_scale, posterior)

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
        found |= prefixed("posterior", vars(self.posterior) if self.posterior else {})
        return {name: array for name, array in found.items() if array is not None}

    def twin(self, feeder: Feeder) -> PowerFlow:
        """A line that the model lacked is taken to be as wrong as the others are on average."""
        if self.line_scale is None:
            return feeder.power_flow()
        new = (0, 0), (0, feeder.n_lines - self.line_scale.shape[1])
        return feeder.power_flow().with_line_scale(np.pad(self.line_scale, new, constant_values=self.line_scale.mean()))

    def estimator(self, feeder: Feeder) -> Estimator | None:
        if self.demand is None:
            return None
        posterior = self.posterior and self.posterior.with_lines(
            feeder.n_lines, feeder.n_buses, self.uncertainty.spread
        )
        family = ModelFamily(feeder.power_flow(), feeder.n_lines, self.uncertainty, posterior)
        return fitted_estimator(
            feeder, family, self.demand, np.arange(len(self.demand.profiles)), np.random.default_rng(0)
        )
