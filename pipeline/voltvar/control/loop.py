"""The closed loop of a controller and a plant."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.types import Array
from voltvar.simulation.held import way_of
from voltvar.simulation.plant import Measurement, Plant, all_finite

SETTLED_MVAR = 1e-7  # set points that move less than this stand still
_SETTLING_ROUNDS = 100
_HUNTING_RETURNS = 3  # once the voltage readings have come back so often, a controller hunts between them
_PLAUSIBLE_HALF_RANGES = 4  # a reported set point further than this from its command cannot be right


class Controller(Protocol):
    """Maps measurements to set points.

    One with a true attribute `settles` acts much faster than the step, as droop does: it is run
    against the plant until its set points stand still. One that moves taps and banks has their next `position` as an
    attribute once it has decided. Without that they are held.

    On a plant that moves on, one with a true attribute `acts_locally` acts at every moment of a step. Any other decides
    at the start and is held. Without the attribute, one that settles is taken to be local.
    """

    def decide(self, measurement: Measurement) -> Array:
        """Finite set points in MVAr, also when readings are NaN."""


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """One step as an operator saw it. After a plant's `error`, that measurement is all NaN."""

    step: int
    before: Measurement
    after: Measurement
    error: str | None
    decision_us: float
    command_mvar: Array | None = None  # what the devices were told, which may be more than they could give


class ControlLoop:
    """Steps a plant, and goes on whatever the plant does. Set points carry over from day to day."""

    def __init__(self, feeder: Feeder, plant: Plant) -> None:
        self._feeder = feeder
        self._plant = plant
        self._setpoint_mvar = feeder.device_set.idle
        self._command_mvar = self._setpoint_mvar
        self._position = feeder.steppers.start_or_none
        self._plausible_mvar = _PLAUSIBLE_HALF_RANGES * feeder.device_set.half_range
        self._error: str | None = None
        self._hour: float | None = None

    def restore(self, setpoint_mvar: Array, position: Array | None = None) -> None:
        """Put the devices where an earlier loop left them."""
        self._apply(setpoint_mvar, position)

    def step(self, controller: Controller, step: int, hour: float | None = None) -> Step:
        """Measure, decide and apply, at a step or an `Instant`. `hour` is for steps that are not the history's."""
        self._error = None
        self._hour = float(hour_of(int(step)) if hour is None else hour) + way_of(step) * 24 / STEPS_PER_DAY
        before = self._ask(self._plant.measure, step)
        started = time.perf_counter()
        setpoint_mvar = controller.decide(before)
        decision_us = 1e6 * (time.perf_counter() - started)
        after = self._apply(setpoint_mvar, getattr(controller, "position", None))
        if getattr(controller, "settles", False):
            after = self._settle(controller, after)
        return Step(int(step), before, after, self._error, decision_us, self._command_mvar)

    def run(self, controller: Controller, steps: Array) -> list[Step]:
        return [self.step(controller, step) for step in steps.ravel()]

    def _settle(self, controller: Controller, measured: Measurement) -> Measurement:
        """Let a fast controller answer the plant until nothing moves any more.

        Rounded readings may leave no point of rest. The rounds then end once the controller hunts between them.
        """
        seen, returns = {measured.vm_pu.tobytes()}, 0
        for _ in range(_SETTLING_ROUNDS):
            last = measured
            setpoint_mvar = controller.decide(last)
            measured = self._apply(setpoint_mvar, getattr(controller, "position", None))
            moved_mvar = np.abs(measured.setpoint_mvar - last.setpoint_mvar).max(initial=0.0)
            readings = measured.vm_pu.tobytes()
            if readings in seen and readings != last.vm_pu.tobytes():
                returns += 1
            seen.add(readings)
            if self._is_in_position(last) and (moved_mvar < SETTLED_MVAR or returns >= _HUNTING_RETURNS):
                break
        return measured

    def _apply(self, setpoint_mvar: Array, position: Array | None) -> Measurement:
        if np.shape(setpoint_mvar) != self._setpoint_mvar.shape or not all_finite(setpoint_mvar):
            raise ValueError(f"A controller gave {setpoint_mvar}, not {self._feeder.n_devices} finite set points.")
        self._command_mvar = self._setpoint_mvar = self._feeder.clip(setpoint_mvar)
        if self._position is None:
            return self._ask(self._plant.apply, self._setpoint_mvar)
        if position is not None:
            self._position = self._feeder.steppers.checked(position)
        return self._ask(self._plant.apply, self._setpoint_mvar, self._position)

    def _ask(self, call: Callable[..., Measurement], *arguments: Any) -> Measurement:
        """Call the plant. Where its report of a set point or position cannot be right, the last command stands in."""
        try:
            given = Measurement.given(call(*arguments), self._feeder, self._hour)
        except Exception as error:  # a user's plant may raise anything
            self._error = f"{type(error).__name__}: {error}"
            lost = np.full(len(self._feeder.metering), np.nan)
            return Measurement(lost, self._setpoint_mvar, position=self._position, hour=self._hour)
        if np.array_equal(given.setpoint_mvar, self._setpoint_mvar) and self._is_in_position(given):
            return given  # nearly always
        is_plausible = np.abs(given.setpoint_mvar - self._setpoint_mvar) <= self._plausible_mvar
        self._setpoint_mvar = np.where(is_plausible, given.setpoint_mvar, self._setpoint_mvar)
        if self._position is not None and given.position is not None:
            is_possible = self._feeder.steppers.clip(given.position) == given.position
            self._position = np.where(is_possible, given.position, self._position)
        return replace(given, setpoint_mvar=self._setpoint_mvar, position=self._position)

    def _is_in_position(self, measured: Measurement) -> bool:
        return measured.position is None or bool((measured.position == self._position).all())
