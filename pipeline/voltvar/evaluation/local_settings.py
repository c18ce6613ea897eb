"""Local controls at given settings on the true grid: their score, and whether they hunt."""

from functools import partial

import numpy as np

from voltvar.control.rivals.own_controls import raising_directions
from voltvar.control.settings.controls import LocalControls, Stepping, come_to_rest
from voltvar.control.settings.settings import LocalSettings
from voltvar.evaluation.scoring import Trace, trace_controller
from voltvar.grid import PowerFlow
from voltvar.grid.sensors import BusSensors, Sensed, Sensors, sensors_of
from voltvar.runtime.rows import selected
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid


def trace_settings(grid: TrueGrid, setting: Setting, settings: LocalSettings, days: Array) -> Trace | None:
    """The controls have the sensors of `own_controls`. On a user's own plant they have only the study's meters.

    Those do not show what a circuit's regulators measure, so there it gives `None`.
    """
    feeder = setting.feeder
    if not grid.own_plant:
        exact = grid.exact_plant()
        acted_on = exact.conditions.feeder
        sense = partial(_sensed, sensors_of(acted_on), acted_on.power_flow(), exact)
        controls = LocalControls(feeder, setting.model, settings, sense)
        return trace_controller(grid, controls, days, grid.with_device_sensors(exact))
    if feeder.is_regulated_circuit:
        return None
    sensors = BusSensors.of(feeder)
    controls = LocalControls(feeder, setting.model, settings, lambda measurement: sensors.read(measurement.state))
    return trace_controller(grid, controls, days)


def hunting_steps(grid: TrueGrid, settings: LocalSettings, trace: Trace) -> Array:
    """For each of the trace's steps, whether the controls never rest if each inverter jumps straight to its curve.

    Each step starts from the controls that the one before left.
    """
    feeder, pair = grid.model, grid.correspondence
    position = trace.stepper_position(feeder)
    now = grid.conditions(trace.step, None if position is None else np.roll(position, 1, axis=0))
    now, flow = (pair.conditions(now), pair.power_flow) if pair else (now, feeder.power_flow())
    rest = come_to_rest(
        settings,
        now,
        flow,
        np.roll(trace.setpoint_mvar, 1, axis=0),
        stepping=Stepping(sensors_of(feeder), raising_directions(feeder, flow)) if feeder.steppers else None,
        meter_factor=grid.meter_factors[feeder.metering.positions("vm_pu")[feeder.device_bus]],
    )
    return rest.hunts


def _sensed(sensors: Sensors, flow: PowerFlow, plant: SimulatedPlant, measurement: Measurement) -> Sensed:
    as_row = plant.conditions.select(None)
    _, sensed = sensors.solve(as_row, flow, measurement.setpoint_mvar)
    return selected(sensed, 0)
