"""The central controllers that the service can run beside a learner's own."""

from voltvar.config.methods import METHODS
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import Controller
from voltvar.control.rivals.baselines import build_baseline
from voltvar.errors import InputError
from voltvar.evaluation.rivals import Informed, planned_rivals
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_ON_THE_MODEL = ("opf_approximate", "opf_feedback")
_PLANNED = ("opf_hysteresis", "mpc")
CENTRAL_METHODS = (*_ON_THE_MODEL, "opf_calibrated", "opf_estimated", *_PLANNED)


def central_method(name: str, setting: Setting, parts: ControllerParts) -> Controller:
    """It knows what the checkpoint's calibration has found. What needs tuning is tuned on that model alone."""
    feeder = setting.feeder
    if (name in _PLANNED) != bool(feeder.steppers):
        fitting = [other for other in CENTRAL_METHODS if (other in _PLANNED) == bool(feeder.steppers)]
        if name in _PLANNED or feeder.is_regulated_circuit or not feeder.n_devices:
            raise InputError(f"--method {name} does not fit this feeder's controls. Take {' or '.join(fitting)}.")
    if name in _ON_THE_MODEL:
        return build_baseline(METHODS[name], feeder, setting.model, parts.estimator)
    known = parts.calibrated(feeder) or setting.calibrated
    informed = Informed(setting, known.model, known.family, parts.estimator, parts.safety.margin_stds)
    if name == "opf_calibrated":
        return build_baseline(METHODS[name], feeder, known.model, parts.estimator)
    if name == "opf_estimated":
        return informed.opf_estimated()
    print(f"Tuning {name} on the calibrated model. The feeder stays on its own controls meanwhile.", flush=True)
    return planned_rivals(TrueGrid.as_believed(setting, known.model), informed)[name]
