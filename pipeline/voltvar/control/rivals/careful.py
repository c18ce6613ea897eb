"""The OPF that keeps a margin from the voltage limits, for what it does not know and for what is still to come."""

from typing import NamedTuple, Self

import numpy as np

from voltvar.control.rivals.baselines import ModelOPF, Picture
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.noise import tolerance_pu
from voltvar.grid import Feeder, PowerFlow
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement

_WIDEST_MARGIN = 0.4  # of a bus's band, so that some of it is always left


class Margin(NamedTuple):
    """So many standard deviations of a voltage's error: that of its estimate, and perhaps its drift in a step."""

    stds: float
    drift_pu: Array | None = None  # for each bus

    def times(self, multiple: float) -> Self:
        return self._replace(stds=multiple * self.stds)


class CarefulOPF(ModelOPF):
    """The OPF with feedback, which keeps a `margin`. With few meters it works from the `estimator`."""

    def __init__(self, feeder: Feeder, model: PowerFlow, estimator: Estimator | None, margin: Margin) -> None:
        super().__init__(feeder, model, estimator=estimator if feeder.meters else None, margin_stds=1.0)
        self.margin = margin
        self._estimator = estimator

    @property
    def tolerance_pu(self) -> Array:
        """For each bus, the excursion that may be the meters' noise."""
        return tolerance_pu(self.feeder, self._estimator)

    def picture(self, measurement: Measurement) -> Picture | None:
        with_one_std = super().picture(measurement)
        if with_one_std is None:
            return None
        std_pu = with_one_std.margin_pu
        if self.margin.drift_pu is not None:
            std_pu = np.hypot(std_pu, self.margin.drift_pu)
        widest_pu = _WIDEST_MARGIN * self.feeder.goal.vm_limits_pu.span
        return with_one_std._replace(margin_pu=np.minimum(self.margin.stds * std_pu, widest_pu))
