"""Control of a grid that its plant reports as switched. No actor has learned that grid, so an OPF takes over."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.estimate import MARGIN_SHARE_IN_FAULT
from voltvar.control.rivals.baselines import ModelOPF
from voltvar.estimation.knowledge import Knowledge
from voltvar.grid import Feeder, variants
from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array

_MARGIN_PU = 3e-4  # with every bus metered: calibration has not seen the lines that now carry current


class Flags(NamedTuple):
    is_out: Array  # for each device
    is_switched: Array


class ReconfiguredControl:
    """It keeps what it has worked out for the last report."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._flags = self._no_flags = Flags(np.zeros(feeder.n_devices, bool), np.zeros(1, bool))
        self._report: PlantReport | None = None
        self._knowledge: Knowledge | None = None
        self._opf: ModelOPF | None = None

    def flags(self, report: PlantReport | None) -> Flags:
        if report is None:
            return self._no_flags
        if report != self._report:
            status = report.status(self._feeder.n_devices, variants.open_branches(self._feeder))
            self._flags = Flags(status.is_out, np.array([status.is_switched]))
            self._report, self._opf = deepcopy(report), None
        return self._flags

    def opf(self, report: PlantReport, knowledge: Knowledge, margin_stds: float) -> ModelOPF:
        """The OPF on the calibrated model, switched as reported."""
        if self._opf is None or self._knowledge is not knowledge:
            feeder = variants.as_reported(self._feeder, report)
            for device in report.devices_out:
                feeder = variants.without_device(feeder, device)
            calibrated = knowledge.calibrated(feeder)
            estimator = knowledge.estimator(feeder, calibrated.family)
            margin_pu = 0.0 if estimator else _MARGIN_PU
            self._opf = ModelOPF(
                feeder, calibrated.model, True, estimator, MARGIN_SHARE_IN_FAULT * margin_stds, margin_pu
            )
            self._knowledge = knowledge
        return self._opf
