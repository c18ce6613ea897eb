"""What an operator has without learning."""

from typing import Literal

import numpy as np

from voltvar.config.methods import Method
from voltvar.control.loop import SETTLED_MVAR, Controller
from voltvar.errors import PowerFlowError
from voltvar.estimation.estimate import METER_STATE, screened
from voltvar.estimation.estimator import Estimator
from voltvar.grid import Feeder, PowerFlow, optimal_setpoints
from voltvar.grid.source import at_source
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant

# IEEE 1547-2018, category B: reactive power as a share of the rated apparent power.
_DROOP_VM_PU, _DROOP_SHARE = (0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)


def build_baseline(
    method: Method, feeder: Feeder, model: PowerFlow, estimator: Estimator | None = None, margin_stds: float = 0.0
) -> Controller:
    """With few meters, an OPF works from the `estimator`."""
    kind, options = globals()[method.controller], dict(method.options)
    if feeder.meters and kind in (ModelOPF, RepeatedOPF):
        options |= {"estimator": estimator} | ({"margin_stds": margin_stds} if method.careful else {})
    controller: Controller = kind(feeder, model, **options)
    return controller


class NoControl:
    def __init__(self, feeder: Feeder, model: PowerFlow | None = None) -> None:
        self._idle_mvar = feeder.device_set.idle

    def decide(self, measurement: Measurement) -> Array:
        return self._idle_mvar


class Optimum:
    """The OPF on the true grid at its true demand: a bound, which no real controller has the data for."""

    def __init__(self, feeder: Feeder, true_flow: PowerFlow, plant: SimulatedPlant) -> None:
        self._feeder, self._true_flow, self._plant = feeder, true_flow, plant

    def decide(self, measurement: Measurement) -> Array:
        now, previous_mvar = self._plant.conditions, measurement.setpoint_mvar
        try:
            return optimal_setpoints(
                self._feeder, at_source(self._true_flow, now.source), now.p_mw, now.q_mvar, start_mvar=previous_mvar
            )
        except PowerFlowError:
            return previous_mvar


class ModelOPF:
    """The OPF on a model at the measured demand.

    With `feedback`, the model's voltages are shifted by their measured error. For a lost reading it
    keeps the last demand or error that it had at that bus. With an `estimator` it works from the estimate, and
    keeps `margin_stds` of its standard deviations clear of the limits, beside `margin_pu`.
    """

    def __init__(
        self,
        feeder: Feeder,
        model: PowerFlow,
        feedback: bool = True,
        estimator: Estimator | None = None,
        margin_stds: float = 0.0,
        margin_pu: float = 0.0,
    ) -> None:
        self._feeder, self._model, self._feedback = feeder, model, feedback
        self._estimator, self._margin_stds, self._margin_pu = estimator, margin_stds, margin_pu
        self._state = np.zeros(len(METER_STATE) * len(estimator.is_voltage) + 1 if estimator else 0)
        self._p_mw, self._q_mvar, self._error_pu = np.zeros((3, feeder.n_buses))

    def decide(self, measurement: Measurement) -> Array:
        feeder, previous_mvar = self._feeder, measurement.setpoint_mvar
        injected_mvar, margin_pu = feeder.at_buses(previous_mvar), np.array(self._margin_pu)
        if estimator := self._estimator:
            mean, variance, missing, self._state = screened(
                measurement.values, self._state, estimator.model, estimator.is_voltage
            )
            if missing.all():
                return previous_mvar
            measurement = Measurement(mean[: len(feeder.metering)], previous_mvar)
            margin_pu = margin_pu + self._margin_stds * np.sqrt(variance)
        _refresh(self._p_mw, -measurement.p_mw)
        _refresh(self._q_mvar, injected_mvar - measurement.q_mvar)
        if self._feedback:
            modelled_pu = self._model.solve(self._p_mw, self._q_mvar - injected_mvar).vm_pu
            _refresh(self._error_pu, measurement.vm_pu - modelled_pu)
        try:
            return optimal_setpoints(
                feeder,
                self._model,
                self._p_mw,
                self._q_mvar,
                start_mvar=previous_mvar,
                vm_shift_pu=self._error_pu,
                margin_pu=margin_pu,
            )
        except PowerFlowError:
            return previous_mvar


class RepeatedOPF:
    """The OPF with feedback, three times a step. It also stands in for the optimum of a plant whose grid is unknown."""

    settles: Literal[True] = True
    _ROUNDS = 3

    def __init__(self, feeder: Feeder, model: PowerFlow, estimator: Estimator | None = None) -> None:
        self._opf, self._moves = ModelOPF(feeder, model, True, estimator), 0

    def decide(self, measurement: Measurement) -> Array:
        setpoint_mvar = self._opf.decide(measurement) if self._moves < self._ROUNDS else measurement.setpoint_mvar
        standing = np.abs(setpoint_mvar - measurement.setpoint_mvar).max() < SETTLED_MVAR
        self._moves = 0 if standing else self._moves + 1
        return setpoint_mvar


def _refresh(known: Array, readings: Array) -> None:
    np.copyto(known, readings, where=np.isfinite(readings))


class Droop:
    """Each device follows the Volt/VAR curve at its own bus, and holds if that reading is lost.

    A decision is one damped move towards the curve. The damping comes from the model's
    sensitivities, and changes how fast the equilibrium is reached but not where it lies.
    """

    settles: Literal[True] = True

    def __init__(self, feeder: Feeder, model: PowerFlow) -> None:
        self._feeder, self._rating_mva = feeder, feeder.devices.sn_mva.to_numpy(float)
        idle = np.zeros(feeder.n_buses)
        coupling = model.linearise(idle, idle, feeder.device_bus).sensitivity_pu_per_mvar[feeder.device_bus]
        steepness = self._rating_mva * _DROOP_SHARE[0] / (_DROOP_VM_PU[1] - _DROOP_VM_PU[0])
        self._damping = 1 / (1 + steepness * np.abs(coupling).sum(axis=1))

    def decide(self, measurement: Measurement) -> Array:
        share = np.interp(measurement.vm_pu[self._feeder.device_bus], _DROOP_VM_PU, _DROOP_SHARE)
        way_mvar = self._feeder.clip(share * self._rating_mva) - measurement.setpoint_mvar
        return measurement.setpoint_mvar + self._damping * np.nan_to_num(way_mvar)
