"""What an operator has without learning."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from voltvar.config.methods import Method
from voltvar.control.loop import SETTLED_MVAR, Controller
from voltvar.control.rivals.curves import Curves
from voltvar.errors import PowerFlowError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.meter_faults import MeterMemory, screened
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_setpoints
from voltvar.grid.optimise.planning import Planner
from voltvar.grid.values import ValuePlaces
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant

_AT_REST = 0.01  # of a half range
_TOLERANCE = 1e-5  # of a half range: an OPF's search ends with a step below this


def build_baseline(
    method: Method, feeder: Feeder, model: PowerFlow, estimator: Estimator | None = None, margin_stds: float = 0.0
) -> Controller:
    """The controller that the table of methods names. With few meters, an OPF works from the `estimator`."""
    kind: Callable[..., Controller] = globals()[method.controller]
    options = dict(method.options)
    if feeder.meters and kind in (ModelOPF, RepeatedOPF):
        options["estimator"] = estimator
        if method.careful:
            options["margin_stds"] = margin_stds
    return kind(feeder, model, **options)


class NoControl:
    """The devices stay idle."""

    def __init__(self, feeder: Feeder, model: PowerFlow | None = None) -> None:
        self._idle_mvar = feeder.device_set.idle

    def decide(self, measurement: Measurement) -> Array:
        return self._idle_mvar


class Optimum:
    """The OPF on the true grid at its true demand, with free switching. No real controller has the data for it."""

    def __init__(self, true_flow: PowerFlow, plant: SimulatedPlant) -> None:
        self._true_flow = true_flow
        self._plant = plant
        self._planner = Planner(true_flow, plant.conditions) if plant.conditions.feeder.steppers else None
        self.position: Array | None = None

    def decide(self, measurement: Measurement) -> Array:
        now = self._plant.conditions
        setpoint_mvar = now.range_mvar.clip(measurement.setpoint_mvar)
        with suppress(PowerFlowError):
            if self._planner is None:
                return best_setpoints(now, self._true_flow, start_mvar=setpoint_mvar)
            setpoint_mvar, self.position = self._planner.best(now, setpoint_mvar, _TOLERANCE)
        return setpoint_mvar


class Picture(NamedTuple):
    """What an OPF makes of a measurement."""

    conditions: Conditions
    error_pu: Array  # of the model's voltages
    margin_pu: Array


class _Completed(NamedTuple):
    """A measurement's values with P, Q and V at every bus."""

    values: Array
    deviation_pu: Array | float  # the standard deviation of those voltages


def _as_measured(values: Array) -> _Completed:
    """With meters at every bus, there is nothing to complete."""
    return _Completed(values, 0.0)


class _Estimation:
    """With few meters, the state is estimated from those that seem sound."""

    def __init__(self, places: ValuePlaces, estimator: Estimator) -> None:
        self._places = places
        self._estimator = estimator
        self._memory = MeterMemory.blank(estimator.n_readings)

    def __call__(self, values: Array) -> _Completed | None:
        """Gives `None` if every reading is missing."""
        with np.errstate(all="ignore"):  # a broken meter may read anything
            estimate, self._memory = screened(self._estimator, values[None], self._memory)
        if estimate.is_missing.all():
            return None
        (mean,), (variance,) = estimate.mean, estimate.variance
        completed = values.copy()
        completed[self._places.observation] = mean[self._places.observation]
        return _Completed(completed, np.sqrt(variance))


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
        tolerance: float = _TOLERANCE,
    ) -> None:
        self.feeder = feeder
        self.model = model
        self._feedback = feedback
        self._margin_stds = margin_stds
        self._margin_pu = margin_pu
        self._tolerance = tolerance
        self._complete: Callable[[Array], _Completed | None] = (
            _Estimation(feeder.places, estimator) if estimator else _as_measured
        )
        self._source_moves = feedback and bool(feeder.steppers)

        # The last that was known of each, which stands in for a lost reading.
        self._p_mw = np.zeros(feeder.n_buses)
        self._q_mvar = np.zeros(feeder.n_buses)
        self._error_pu = np.zeros(feeder.n_buses)
        self._source = np.ones(())

    def picture(self, measurement: Measurement) -> Picture | None:
        """Gives `None` if there is no reading to go by."""
        feeder = self.feeder
        completed = self._complete(measurement.values)
        if completed is None:
            return None
        seen = Conditions.seen(feeder, completed.values, self._source_moves)
        _refresh(self._p_mw, seen.p_mw)
        _refresh(self._q_mvar, seen.q_mvar)
        _refresh(self._source, seen.source)
        now = Conditions(feeder, self._p_mw, self._q_mvar, float(self._source), seen.device_p_mw, seen.position)
        if self._feedback:
            measured = feeder.metering.split(feeder.places.split(completed.values).observation)
            modelled = now.solve(self.model, measurement.setpoint_mvar)
            _refresh(self._error_pu, measured.vm_pu - modelled.vm_pu)
        margin_pu = np.asarray(self._margin_pu + self._margin_stds * completed.deviation_pu)
        return Picture(now, self._error_pu, margin_pu)

    def solved(self, picture: Picture, start_mvar: Array, position: Array | None = None) -> Array:
        """The best set points. If the model has no power flow, they stay at `start_mvar` as far as the range allows."""
        now = picture.conditions if position is None else picture.conditions.at(position)
        try:
            return best_setpoints(
                now,
                self.model,
                start_mvar=start_mvar,
                vm_shift_pu=picture.error_pu,
                margin_pu=picture.margin_pu,
                tolerance=self._tolerance,
            )
        except PowerFlowError:
            return now.range_mvar.clip(start_mvar)

    def held(self, measurement: Measurement) -> Array:
        """The set points as they are, as far as the devices can still give them."""
        return self.feeder.device_set.range_at(measurement.device_p_mw).clip(measurement.setpoint_mvar)

    def decide(self, measurement: Measurement, position: Array | None = None) -> Array:
        """For the steppers where they are, or at the `position` that they are about to take."""
        picture = self.picture(measurement)
        if picture is None:
            return self.held(measurement)
        return self.solved(picture, measurement.setpoint_mvar, position)


class RepeatedOPF:
    """The OPF with feedback, three times a step. It also stands in for the optimum of a plant whose grid is unknown."""

    settles: Literal[True] = True
    _ROUNDS = 3

    def __init__(self, feeder: Feeder, model: PowerFlow, estimator: Estimator | None = None) -> None:
        self._opf = ModelOPF(feeder, model, feedback=True, estimator=estimator)
        self._moves = 0

    def decide(self, measurement: Measurement) -> Array:
        setpoint_mvar = self._opf.decide(measurement) if self._moves < self._ROUNDS else measurement.setpoint_mvar
        standing = np.abs(setpoint_mvar - measurement.setpoint_mvar).max(initial=0.0) < SETTLED_MVAR
        self._moves = 0 if standing else self._moves + 1
        return setpoint_mvar


def _refresh(known: Array, readings: Array | float) -> None:
    np.copyto(known, readings, where=np.isfinite(readings))


class Droop:
    """Each device follows its curve, or else the standard's default. It holds if its own bus's reading is lost.

    A decision is one damped move towards the curve. The damping comes from the model's
    sensitivities, and changes how fast the equilibrium is reached but not where it lies. As a real inverter does, a
    device with reactive power priority curtails its active power to follow the curve.
    """

    settles: Literal[True] = True

    def __init__(self, feeder: Feeder, model: PowerFlow, curves: Curves | None = None) -> None:
        self._devices = feeder.device_set
        self._curves = curves or Curves.default(feeder)
        idle = np.zeros(feeder.n_buses)
        coupling = model.linearise(idle, idle, feeder.device_bus).sensitivity_pu_per_mvar[feeder.device_bus]
        steepness = np.abs(self._curves.slopes).max(axis=1)
        self._damping = 1 / (1 + steepness * np.abs(coupling).sum(axis=1))

    def decide(self, measurement: Measurement) -> Array:
        return self.moved(measurement.vm_pu, measurement.setpoint_mvar, measurement.device_p_mw)

    def is_at_rest(self, moved_mvar: Array, setpoint_mvar: Array) -> Array:
        """Whether the devices are near enough to their curves for a tap or bank, which is far slower, to act."""
        is_near = np.abs(moved_mvar - setpoint_mvar) <= _AT_REST * self._devices.half_range
        return np.asarray(is_near.all(axis=-1))

    def moved(self, vm_pu: Array, setpoint_mvar: Array, device_p_mw: Array | None = None) -> Array:
        """The set points after one damped move. The arguments may have rows."""
        wanted_mvar = self._curves.at(vm_pu[..., self._devices.bus])
        way_mvar = self._devices.executed(wanted_mvar, device_p_mw) - setpoint_mvar
        moved_mvar = setpoint_mvar + self._damping * np.where(np.isnan(way_mvar), 0.0, way_mvar)
        return self._devices.executed(moved_mvar, device_p_mw)
