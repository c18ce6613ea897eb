"""What an operator has without learning."""

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from voltvar.config.methods import Method
from voltvar.control.loop import SETTLED_MVAR, Controller
from voltvar.errors import PowerFlowError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.meter_faults import MeterMemory, screened
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_setpoints
from voltvar.grid.optimise.planning import Planner
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant

# IEEE 1547-2018, category B: reactive power as a share of the rated apparent power.
_DROOP_VM_PU, _DROOP_SHARE = (0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)
_AT_REST = 0.01  # of a half range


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
    """The OPF on the true grid at its true demand, with free switching. No real controller has the data for it."""

    def __init__(self, true_flow: PowerFlow, plant: SimulatedPlant) -> None:
        self._true_flow, self._plant = true_flow, plant
        self._planner = Planner(true_flow, plant.conditions) if plant.conditions.feeder.steppers else None
        self.position: Array | None = None

    def decide(self, measurement: Measurement) -> Array:
        now, setpoint_mvar = self._plant.conditions, measurement.setpoint_mvar
        with suppress(PowerFlowError):
            if self._planner is None:
                return best_setpoints(now, self._true_flow, start_mvar=setpoint_mvar)
            setpoint_mvar, self.position = self._planner.best(now, setpoint_mvar, 1e-5)
        return setpoint_mvar


class Picture(NamedTuple):
    """What an OPF makes of a measurement."""

    conditions: Conditions
    error_pu: Array  # of the model's voltages
    margin_pu: Array


class ModelOPF:
    """The OPF on a model at the measured demand. It moves no stepper.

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
        tolerance: float = 1e-5,
    ) -> None:
        self.feeder, self.model, self._feedback, self._tolerance = feeder, model, feedback, tolerance
        self._margin_stds, self._margin_pu = margin_stds, margin_pu
        self._estimator = estimator
        self._meters = MeterMemory.blank(estimator.n_readings if estimator else 0)
        self._p_mw, self._q_mvar, self._error_pu = np.zeros((3, feeder.n_buses))
        self._source, self._source_moves = np.ones(()), feedback and bool(feeder.steppers)

    def picture(self, measurement: Measurement) -> Picture | None:
        feeder, values, margin_pu = self.feeder, measurement.values, np.array(self._margin_pu)
        if self._estimator:
            with np.errstate(all="ignore"):  # a broken meter may read anything
                estimate, self._meters = screened(self._estimator, values[None], self._meters)
            if estimate.is_missing.all():
                return None
            feeder.split_values(values).observation[:] = feeder.split_values(estimate.mean[0]).observation
            margin_pu = margin_pu + self._margin_stds * np.sqrt(estimate.variance[0])
        seen = Conditions.seen(feeder, values, self._source_moves)
        for known, new in ((self._p_mw, seen.p_mw), (self._q_mvar, seen.q_mvar), (self._source, seen.source)):
            _refresh(known, new)
        now = Conditions(feeder, self._p_mw, self._q_mvar, float(self._source), None, seen.position)
        if self._feedback:
            measured_pu = feeder.metering.split(values[: len(feeder.metering)]).vm_pu
            _refresh(self._error_pu, measured_pu - now.solve(self.model, measurement.setpoint_mvar).vm_pu)
        return Picture(now, self._error_pu, margin_pu)

    def solved(self, picture: Picture, start_mvar: Array, position: Array | None = None) -> Array:
        now, error_pu, margin_pu = picture
        now = now if position is None else now.at(position)
        try:
            return best_setpoints(
                now,
                self.model,
                start_mvar=start_mvar,
                vm_shift_pu=error_pu,
                margin_pu=margin_pu,
                tolerance=self._tolerance,
            )
        except PowerFlowError:
            return start_mvar

    def decide(self, measurement: Measurement, position: Array | None = None) -> Array:
        """For the steppers where they are, or at the `position` that they are about to take."""
        picture = self.picture(measurement)
        return (
            measurement.setpoint_mvar if picture is None else self.solved(picture, measurement.setpoint_mvar, position)
        )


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


def _refresh(known: Array, readings: Array | float) -> None:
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
        return self.moved(measurement.vm_pu, measurement.setpoint_mvar)

    def is_at_rest(self, moved_mvar: Array, setpoint_mvar: Array) -> Array:
        """Near enough for a stepper, which is far slower, to act."""
        return np.asarray((np.abs(moved_mvar - setpoint_mvar) <= _AT_REST * self._feeder.half_range_mvar).all(axis=-1))

    def moved(self, vm_pu: Array, setpoint_mvar: Array) -> Array:
        share = np.interp(vm_pu[..., self._feeder.device_bus], _DROOP_VM_PU, _DROOP_SHARE)
        way_mvar = self._feeder.clip(share * self._rating_mva) - setpoint_mvar
        return setpoint_mvar + self._damping * np.where(np.isnan(way_mvar), 0.0, way_mvar)
