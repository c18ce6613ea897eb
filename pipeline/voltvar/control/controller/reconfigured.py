"""Control of a grid that its plant reports as switched. No actor has learned that grid, so an OPF takes over."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.estimate import MARGIN_SHARE_IN_FAULT
from voltvar.control.rivals.baselines import ModelOPF
from voltvar.errors import PowerFlowError
from voltvar.estimation.knowledge import Knowledge
from voltvar.grid import Feeder, variants
from voltvar.grid.circuit_switching import SwitchingError
from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array

_MARGIN_PU = 3e-4  # with every bus metered: calibration has not seen the lines that now carry current


class Flags(NamedTuple):
    is_out: Array  # for each device
    is_switched: Array


class ReconfiguredControl:
    """It keeps what it has worked out for the last report. `obstacle` says why it cannot follow that, if it cannot."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._flags = self._no_flags = Flags(np.zeros(feeder.n_devices, bool), np.zeros(1, bool))
        self._report: PlantReport | None = None
        self._knowledge: Knowledge | None = None
        self._opf: ModelOPF | None = None
        self.obstacle: str | None = None

    def flags(self, report: PlantReport | None) -> Flags:
        if report is None:
            return self._no_flags
        if report != self._report:
            status = report.status(self._feeder.n_devices, variants.open_branches(self._feeder))
            self._flags = Flags(status.is_out, np.array([status.is_switched]))
            self._report = deepcopy(report)
            self._knowledge = self._opf = self.obstacle = None
        return self._flags

    def opf(self, report: PlantReport, knowledge: Knowledge, margin_stds: float) -> ModelOPF | None:
        """The OPF on the calibrated model, switched as reported, unless there is an obstacle."""
        if self._knowledge is not knowledge:
            self._opf = self.obstacle = None
            try:
                self._opf = self._new_opf(report, knowledge, margin_stds)
            except (SwitchingError, PowerFlowError) as error:
                self.obstacle = str(error)
            self._knowledge = knowledge
        return self._opf

    def _new_opf(self, report: PlantReport, knowledge: Knowledge, margin_stds: float) -> ModelOPF:
        feeder = variants.as_reported(self._feeder, report)
        for device in report.devices_out:
            feeder = variants.without_device(feeder, device)
        calibrated = knowledge.calibrated(feeder)
        estimator = knowledge.estimator(feeder, calibrated.family)
        margin_pu = 0.0 if estimator else _MARGIN_PU
        return ModelOPF(feeder, calibrated.model, True, estimator, MARGIN_SHARE_IN_FAULT * margin_stds, margin_pu)
