"""Grids and faults that a trained controller was not made for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from voltvar.config.params import MeterParams
from voltvar.control.controller.learned import LearnedController
from voltvar.evaluation.scoring import Trace
from voltvar.grid import Feeder, variants
from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, Plant, faults
from voltvar.simulation.true_grid import TrueGrid

_BIASES = (0.7, 0.85, 1.0, 1.25, 1.5)
_SUBSTATION_PU = (0.98, 1.02)
_USUAL_KV = 12.47
_DAMAGED_AT_DECISION = 8


class Event(NamedTuple):
    """It holds from the first test step on. Events with one `grid.feeder` have one optimum."""

    name: str
    grid: TrueGrid
    fault: Callable[[Plant], Plant] = lambda plant: plant


def events(model: Feeder, grid: TrueGrid, optimum: Trace, whole: Feeder | None = None) -> Iterator[Event]:
    """Each is one change to the true grid. It strikes the device that the `optimum` uses most, or the voltage meter
    that is most often nearest to a limit. `whole` is the circuit that a reduced model stands for.
    """

    def with_meters(**errors: float) -> TrueGrid:
        return replace(grid, params=grid.params.model_copy(update={"meters": MeterParams(**errors)}))

    yield Event("as_trained", grid)
    yield Event("noise", with_meters(voltage_noise=0.002, power_noise=0.01))
    yield Event("lost_readings", with_meters(lost_share=0.1))
    voltages = model.metering.positions("vm_pu")
    value = np.arange(model.places.size)
    metered = np.flatnonzero(np.isin(voltages, model.meter_set.position) & (model.min_vm_pu > 0))
    metered = np.setdiff1d(metered, model.substations) if len(metered) > len(model.substations) else metered
    vm_pu = grid.solve(optimum.step, optimum.setpoint_mvar, optimum.stepper_position(model)).vm_pu
    vm_pu = vm_pu[:, grid.correspondence.whole_row] if grid.correspondence else vm_pu
    beyond_pu = np.maximum(*model.goal.beyond_pu(vm_pu))[:, metered]
    meter = int(voltages[metered[np.nanquantile(beyond_pu, 0.97, axis=0).argmax()]])
    yield Event("meter_dead", grid, partial(faults.scaled, factor=np.where(value == meter, np.nan, 1.0)))
    yield Event("meter_frozen", grid, partial(faults.frozen, position=meter))
    yield Event("meter_high", grid, partial(faults.scaled, factor=np.where(value == meter, 1.03, 1.0)))
    yield Event("late_readings", grid, faults.Late)
    controls = np.isin(value, model.places.controls)
    own = controls | np.isin(value, model.places.device_p_mw) | np.isin(value, voltages[model.device_bus])
    for name, left in (("all_lost_but_own", own), ("all_lost", controls)):
        yield Event(name, grid, partial(faults.scaled, factor=np.where(left, 1.0, np.nan)))
    changes = {"reconfigured": _reconfigured(grid)}
    if model.n_devices:
        busiest = int(np.abs(grid.groups.totals(optimum.setpoint_mvar)).mean(axis=0).argmax())
        without_busiest = variants.without_device(grid.feeder, grid.groups.members(busiest))
        changes["device_out"] = _Change(replace(grid, feeder=without_busiest), PlantReport(devices_out=[busiest]))
    for name, change in changes.items():
        if change:
            yield Event(name, change.grid)
            yield Event(f"{name}_reported", change.grid, partial(faults.reporting, report=change.report))
    for bias in _BIASES:
        if bias != grid.params.bias:
            yield Event(
                f"bias_{bias:g}",
                replace(grid, feeder=variants.perturbed(whole or model, grid.params.seed, bias, grid.params.spread)),
            )
    for source_pu in _SUBSTATION_PU:
        yield Event(
            f"substation_{source_pu:g}", replace(grid, feeder=variants.with_substation_at(grid.feeder, source_pu))
        )


class _Change(NamedTuple):
    grid: TrueGrid
    report: PlantReport


def _change_to(feeder: Feeder, grid: TrueGrid) -> _Change:
    report = variants.report_of(feeder, grid.feeder, 1.0 if grid.params.file else grid.params.bias)
    return _Change(replace(grid, feeder=feeder), report)


def _reconfigured(grid: TrueGrid) -> _Change | None:
    """A large circuit gets a switching that its reduction can take too, since its optimum is searched for there."""
    if not grid.feeder.is_unbalanced:
        feeder = variants.reconfigured(grid.feeder)
        return _change_to(feeder, grid) if feeder else None
    report = variants.load_transfer(grid.model)
    if report is None:
        return None
    reduced = variants.as_reported(grid.reduced, report) if grid.reduced else None
    return _Change(replace(grid, feeder=variants.as_reported(grid.feeder, report), reduced=reduced), report)


class WrongInput(NamedTuple):
    """A fault between a sound plant and the learned controller, from the first test step on."""

    name: str
    factor: Array | float = 1.0  # on each of a measurement's values
    state: float | None = None  # what the whole state is overwritten with, once


def wrong_inputs(model: Feeder) -> Iterator[WrongInput]:
    """Those that the interlock is for, as far as the feeder has such inputs."""
    places, metering = model.places, model.metering
    voltages_at = metering.positions("vm_pu")
    supply_at = metering.positions("p_mw")[model.substations]
    scaled = {
        "tap_sign": (places.position[model.steppers.is_tap], -1.0),
        "device_q_sign": (places.setpoint_mvar, -1.0),
        "device_q_in_kvar": (places.setpoint_mvar, 1e3),
        "device_p_in_kw": (places.device_p_mw, 1e3),
        "voltages_in_kv": (voltages_at, _USUAL_KV),
        "substation_p_sign": (np.intersect1d(supply_at, model.meter_set.position), -1.0),
    }
    for name, (at, factor) in scaled.items():
        if len(at):
            yield WrongInput(name, np.where(np.isin(np.arange(places.size), at), factor, 1.0))
    yield WrongInput("state_nan", state=np.nan)
    yield WrongInput("state_infinite", state=np.inf)


class Noting:
    """A learned controller, with the number of the decision at which it first gave each alert.

    A `wrong` input reaches the controller alone, so the plant is still scored by what it really does.
    """

    def __init__(self, controller: LearnedController, wrong: WrongInput | None = None) -> None:
        self._controller, self._decisions, self.alerts = controller, 0, dict[str, int]()
        self._wrong = wrong

    position = property(attrgetter("_controller.position"))
    acts_locally = property(attrgetter("_controller.acts_locally"))

    @property
    def correction_mvar(self) -> Array:
        """The evaluator asks for it after each step, which keeps the noting out of the decision's time."""
        self._decisions += 1
        self.alerts = dict.fromkeys(self._controller.alerts, self._decisions) | self.alerts
        return self._controller.correction_mvar

    def decide(self, measurement: Measurement) -> Array:
        if wrong := self._wrong:
            measurement = measurement.with_values(wrong.factor * measurement.values)
            if wrong.state is not None and self._decisions == _DAMAGED_AT_DECISION:
                self._controller.state = np.full_like(self._controller.state, wrong.state)
        return self._controller.decide(measurement)


def further_out_pu(feeder: Feeder, trace: Trace, uncontrolled: Trace) -> float:
    """The most by which any voltage at any step is further out of its limits than without control."""
    assert trace.vm_pu is not None and uncontrolled.vm_pu is not None
    further_pu = feeder.excursion_pu(trace.vm_pu) - feeder.excursion_pu(uncontrolled.vm_pu)
    return float(np.nanmax(further_pu, initial=0.0))


def swing_mvar(trace: Trace) -> float:
    """The mean length of a move from one step to the next, which an oscillation would raise."""
    return float(np.linalg.norm(np.diff(trace.setpoint_mvar, axis=0), axis=1).mean())
