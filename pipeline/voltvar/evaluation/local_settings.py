"""Local controls at given settings on the true grid: their score, and whether they hunt."""

from dataclasses import replace
from functools import partial

import numpy as np

from voltvar.control.rivals.own_controls import raising_directions
from voltvar.control.settings.controls import LocalControls, Rest, Stepping, come_to_rest
from voltvar.control.settings.settings import LocalSettings
from voltvar.evaluation.scoring import Trace, trace_controller
from voltvar.grid import PowerFlow
from voltvar.grid.sensors import BusSensors, Sensed, Sensors, sensors_of
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.rows import mapped, selected
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_DAMPING = 0.65  # as in the script that `voltvar settings` writes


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
        trace = trace_controller(grid, controls, days, grid.with_device_sensors(exact))
        return _each_on_its_own_curve(grid, settings, trace) if grid.reduced and feeder.has_groups else trace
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
        np.roll(grid.groups.totals(trace.setpoint_mvar), 1, axis=0),
        stepping=Stepping(sensors_of(feeder), raising_directions(feeder, flow)) if feeder.steppers else None,
        meter_factor=grid.meter_factors[feeder.metering.positions("vm_pu")[feeder.device_bus]],
    )
    return rest.hunts


def _each_on_its_own_curve(grid: TrueGrid, settings: LocalSettings, trace: Trace) -> Trace:
    """In the `trace`, a group follows the voltage of one member. A real inverter follows its own.

    So they all come to rest again on the whole circuit, with the taps and banks where the trace has them.
    """
    whole, n_steps = grid.feeder, len(trace.step)
    own_settings = replace(settings, curves=settings.curves.of_members(grid.groups))
    meter_factor = replace(grid, reduced=None).meter_factors[whole.metering.positions("vm_pu")[whole.device_bus]]
    settled = partial(come_to_rest, own_settings, meter_factor=meter_factor, damping=_DAMPING)
    n_moments = len(grid.moments(trace.step[:1]))

    def by_moment(of_all: Array | None, of_one: Array | None) -> Array:
        rows = np.asarray(of_one if of_all is None else of_all)
        return np.stack(np.split(rows, n_moments, axis=1))

    start_mvar, position = by_moment(trace.moment_setpoint_mvar, trace.setpoint_mvar), None
    if whole.steppers:
        position = whole.steppers.from_elements(by_moment(trace.moment_position, trace.position))

    def at_rest(rows: Array) -> Rest:
        rests = []
        for moment, now in enumerate(grid.moments(trace.step[rows])):
            held = now if position is None else now.at(position[moment, rows])
            rests.append(settled(held, grid.power_flow, start_mvar[moment, rows]))
        return mapped(lambda *arrays: np.stack(arrays), *rests)

    days = np.split(np.arange(n_steps), range(STEPS_PER_DAY, n_steps, STEPS_PER_DAY))
    rests = [at_rest(rows) for rows in progress(days, "each inverter on its curve", if_slow=True)]
    rest = mapped(lambda *arrays: np.concatenate(arrays, axis=1), *rests)
    failed = trace.failed | rest.hunts.any(axis=0)
    scored = Trace.of(grid, trace.step, rest.setpoint_mvar, failed, decision_us=trace.decision_us, position=position)
    return scored.held(grid)


def _sensed(sensors: Sensors, flow: PowerFlow, plant: SimulatedPlant, measurement: Measurement) -> Sensed:
    as_row = plant.conditions.select(None)
    _, sensed = sensors.solve(as_row, flow, measurement.setpoint_mvar)
    return selected(sensed, 0)
