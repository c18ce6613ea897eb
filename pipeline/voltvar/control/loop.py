"""The closed loop of a controller and a plant."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, Plant

_SETTLING_ROUNDS, SETTLED_MVAR = 100, 1e-7


class Controller(Protocol):
    """Maps measurements to set points.

    One with a true attribute `settles` acts much faster than the step, as droop does: it is run
    against the plant until its set points stand still.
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


class ControlLoop:
    """Steps a plant, and goes on whatever the plant does. Set points carry over from day to day."""

    def __init__(self, feeder: Feeder, plant: Plant) -> None:
        self._feeder, self._plant = feeder, plant
        self._setpoint_mvar = feeder.device_set.idle
        self._error: str | None = None

    def restore(self, setpoint_mvar: Array) -> None:
        """Put the devices where an earlier loop left them."""
        self._apply(setpoint_mvar)

    def step(self, controller: Controller, step: int) -> Step:
        self._error = None
        before = self._ask(self._plant.measure, step)
        started = time.perf_counter()
        setpoint_mvar = controller.decide(before)
        decision_us = 1e6 * (time.perf_counter() - started)
        after = self._apply(setpoint_mvar)
        for _ in range(_SETTLING_ROUNDS if getattr(controller, "settles", False) else 0):
            last_mvar, setpoint_mvar = after.setpoint_mvar, controller.decide(after)
            moved_mvar = np.abs((after := self._apply(setpoint_mvar)).setpoint_mvar - last_mvar).max()
            if moved_mvar < SETTLED_MVAR:
                break
        return Step(int(step), before, after, self._error, decision_us)

    def run(self, controller: Controller, steps: Array) -> list[Step]:
        return [self.step(controller, step) for step in steps.ravel()]

    def _apply(self, setpoint_mvar: Array) -> Measurement:
        if np.shape(setpoint_mvar) != self._setpoint_mvar.shape or not np.isfinite(setpoint_mvar).all():
            raise ValueError(f"A controller gave {setpoint_mvar}, not {self._feeder.n_devices} finite set points.")
        self._setpoint_mvar = self._feeder.clip(setpoint_mvar)
        return self._ask(self._plant.apply, self._setpoint_mvar)

    def _ask(self, call: Callable[[Any], Measurement], argument: Any) -> Measurement:
        size = len(self._feeder.metering)
        try:
            answer = call(argument)
            observation, reported = np.array(answer.observation, float), np.array(answer.setpoint_mvar, float)
            if observation.shape != (size,) or reported.shape != self._setpoint_mvar.shape:
                raise ValueError(f"it gave {observation.size} readings and {reported.size} set points")
            own, report = getattr(answer, "device_p_mw", None), getattr(answer, "report", None)
            own = None if own is None else np.array(own, float).reshape(reported.shape)
        except Exception as error:  # a user's plant may raise anything
            self._error = f"{type(error).__name__}: {error}"
            return Measurement(np.full(size, np.nan), self._setpoint_mvar)
        plausible = np.abs(reported - self._setpoint_mvar) <= 4 * self._feeder.half_range_mvar
        self._setpoint_mvar = np.where(plausible, reported, self._setpoint_mvar)
        return Measurement(observation, self._setpoint_mvar, own, report)
