"""What an operator has without learning."""

from typing import Literal

import numpy as np

from voltvar.config.methods import Method
from voltvar.control.loop import SETTLED_MVAR, Controller
from voltvar.errors import PowerFlowError
from voltvar.grid import Feeder, PowerFlow, optimal_setpoints
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant

# IEEE 1547-2018, category B: reactive power as a share of the rated apparent power.
_DROOP_VM_PU, _DROOP_SHARE = (0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)


def build_baseline(method: Method, feeder: Feeder, model: PowerFlow) -> Controller:
    controller: Controller = globals()[method.controller](feeder, model, **method.options)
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
        demand, previous_mvar = (self._plant.p_mw, self._plant.q_mvar), measurement.setpoint_mvar
        try:
            return optimal_setpoints(self._feeder, self._true_flow, *demand, start_mvar=previous_mvar)
        except PowerFlowError:
            return previous_mvar


class ModelOPF:
    """The OPF on a model at the measured demand.

    With `feedback`, the model's voltages are shifted by their measured error. For a lost reading it
    keeps the last demand or error that it had at that bus.
    """

    def __init__(self, feeder: Feeder, model: PowerFlow, feedback: bool = True) -> None:
        self._feeder, self._model, self._feedback = feeder, model, feedback
        self._p_mw, self._q_mvar, self._error_pu = np.zeros((3, feeder.n_buses))

    def decide(self, measurement: Measurement) -> Array:
        feeder, previous_mvar = self._feeder, measurement.setpoint_mvar
        injected_mvar = feeder.at_buses(previous_mvar)
        _refresh(self._p_mw, -measurement.p_mw)
        _refresh(self._q_mvar, injected_mvar - measurement.q_mvar)
        if self._feedback:
            modelled_pu = self._model.solve(self._p_mw, self._q_mvar - injected_mvar).vm_pu
            _refresh(self._error_pu, measurement.vm_pu - modelled_pu)
        try:
            return optimal_setpoints(
                feeder, self._model, self._p_mw, self._q_mvar, start_mvar=previous_mvar, vm_shift_pu=self._error_pu
            )
        except PowerFlowError:
            return previous_mvar


class RepeatedOPF:
    """The OPF with feedback, three times a step. It also stands in for the optimum of a plant whose grid is unknown."""

    settles: Literal[True] = True
    _ROUNDS = 3

    def __init__(self, feeder: Feeder, model: PowerFlow) -> None:
        self._opf, self._moves = ModelOPF(feeder, model, feedback=True), 0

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
