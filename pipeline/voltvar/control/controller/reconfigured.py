"""Control of a grid that its plant reports as switched. No actor has learned that grid, so an OPF takes over."""

from copy import deepcopy

import numpy as np

from voltvar.control.rivals.baselines import ModelOPF
from voltvar.control.supervision import SHORT_HANDED
from voltvar.estimation.knowledge import Knowledge
from voltvar.grid import Feeder, variants
from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array

_MARGIN_PU = 3e-4  # with every bus metered: calibration has not seen the lines that now carry current


class ReconfiguredControl:
    """It keeps what it has worked out for the last report."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._flags = feeder, np.zeros(0)
        self._report: PlantReport | None = None
        self._opf: tuple[Knowledge, ModelOPF] | None = None

    def flags(self, report: PlantReport) -> Array:
        if report != self._report:
            self._flags = report.flags(self._feeder.n_devices, variants.open_branches(self._feeder))
            self._report, self._opf = deepcopy(report), None
        return self._flags

    def opf(self, report: PlantReport, knowledge: Knowledge, margin_stds: float) -> ModelOPF:
        if self._opf is None or self._opf[0] is not knowledge:
            feeder = variants.as_reported(self._feeder, report)
            for device in report.devices_out:
                feeder = variants.without_device(feeder, device)
            estimator = knowledge.estimator(feeder)
            self._opf = (
                knowledge,
                ModelOPF(
                    feeder,
                    knowledge.twin(feeder),
                    True,
                    estimator,
                    SHORT_HANDED * margin_stds,
                    0.0 if estimator else _MARGIN_PU,
                ),
            )
        return self._opf[1]
