"""The control problem as a Gymnasium environment."""

from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from voltvar.errors import InputError, PowerFlowError
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation.plant import Plant, all_finite, collapse_violation_pu

__all__ = ["VoltVarEnv"]

_LARGEST = np.finfo(np.float32).max


class VoltVarEnv(gymnasium.Env[Array, Array]):
    """An episode is one of `days` (rows of steps, from `History.days`), and midnight truncates it.

    - Observation: P at every bus in MW, then Q in MVAr, then V in p.u.
    - Action: each device's set point, from −1 at its lower limit to 1 at its upper one. An inverter whose range
      follows its active power gives the nearest set point that it can without curtailing.
    - Reward: minus the loss in MW, or minus the energy if that is the objective.
      `info["cost"]` is the violation in p.u.

    `reset` idles the devices and draws a day, or takes `options={"day": row}`. A power flow that
    diverges terminates the episode, with `info["failed"]`, an observation of zeros, the cost of a
    grid without voltage, and the whole nominal load counted as lost.
    """

    def __init__(self, feeder: Feeder, plant: Plant, days: Array) -> None:
        self.feeder, self._plant, self._days = feeder, plant, days
        self.observation_space = Box(-_LARGEST, _LARGEST, (len(feeder.metering),), np.float32)
        self.action_space = Box(-1.0, 1.0, (feeder.n_devices,), np.float32)
        self._steps, self._row = list[int](), 0
        self._device_p_mw: Array | None = None  # at the step that the next action is for

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        steps = self._days[(options or {}).get("day", self.np_random.integers(len(self._days)))]
        self._steps, self._row = steps.tolist(), 0
        with suppress(PowerFlowError):  # the plant is still at the last episode's demand
            self._plant.apply(self.feeder.device_set.idle)
        first = self._plant.measure(steps[0])
        self._device_p_mw = getattr(first, "device_p_mw", None)
        return first.observation.astype(np.float32), {"step": self._steps[0]}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        row, steps, feeder = self._row, self._steps, self.feeder
        if row == len(steps):
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset.")
        if np.shape(action) != (feeder.n_devices,) or not all_finite(action):
            raise InputError(f"An action is {feeder.n_devices} finite numbers, not {action!r}.")
        self._row = row + 1
        try:
            observation, objective_mw, cost_pu = self._through_plant(action)
        except PowerFlowError:
            self._row, info = len(steps), {"step": steps[row], "cost": collapse_violation_pu(feeder), "failed": True}
            return np.zeros(len(feeder.metering), np.float32), -feeder.nominal_load_mw, True, False, info
        info = {"step": steps[row], "cost": cost_pu, "failed": False}
        return observation, -objective_mw, False, self._row == len(steps), info

    def _through_plant(self, action: Array) -> tuple[Array, float, float]:
        feeder = self.feeder
        range_mvar = feeder.device_set.range_at(self._device_p_mw)
        outcome = self._plant.apply(range_mvar.clip(feeder.from_unit(np.asarray(action, float))))
        following = self._plant.measure(self._steps[self._row]) if self._row < len(self._steps) else outcome
        self._device_p_mw = getattr(following, "device_p_mw", None)
        state = feeder.metering.split(outcome.observation)
        scores = float(feeder.objective_mw(state)), float(feeder.violation_pu(state.vm_pu))
        return following.observation.astype(np.float32), *scores
