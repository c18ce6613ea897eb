"""The true grid as time passes, with each control on a command or else on its own settings."""

from typing import Any, NamedTuple

import numpy as np

from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import Droop
from voltvar.errors import PowerFlowError
from voltvar.evaluation.rivals import own_controls
from voltvar.evaluation.scoring import Trace
from voltvar.live.clock import STEP_S, zone_of
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.held import MOMENTS, Instant
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid


class MovingGrid:
    """It goes through the `days` one after the other. Its *controls* are the set points and then the positions.

    The local controls act at the three moments of each step at which a study is scored, and the controls that stand
    then are kept for the score.
    """

    def __init__(self, grid: TrueGrid, setting: Setting, days: Array) -> None:
        self._grid, self._feeder, self._steps = grid, setting.feeder, days.ravel()
        times = setting.history.times(self._steps)
        self._starts_s = (times if times.tz else times.tz_localize(zone_of(setting.history))).astype("int64") / 1e9
        self._plant = grid.plant()
        local, exact = own_controls(grid, setting).get("own_controls", (Droop(self._feeder, setting.model), None))
        self._local = local
        self._local_loop = ControlLoop(self._feeder, grid.with_device_sensors(exact or grid.exact_plant()))
        self.controls = np.append(self._feeder.device_set.idle, self._feeder.steppers.start)
        self.commanded = np.full(len(self.controls), np.nan)  # NaN for a control that is on its own settings
        self.elapsed_s = 0.0
        self._at_moments = np.empty((len(self._steps) * len(MOMENTS), len(self.controls)))
        self._moments_done = 0
        self._last: _Measured | None = None
        self._let_local_controls_act()

    @property
    def time_s(self) -> float:
        """The Unix time of the history. It jumps where a day is left out."""
        number, second = self._step_and_second()
        return float(self._starts_s[number] + second)

    @property
    def has_ended(self) -> bool:
        return self._moments_done == len(self._at_moments)

    def command(self, commanded: Array) -> None:
        """A control that has just lost its command returns to its own settings at once."""
        is_released = np.isnan(commanded) & ~np.isnan(self.commanded)
        self.commanded = commanded
        self.controls = np.where(np.isnan(commanded), self.controls, commanded)
        if is_released.any():
            self._let_local_controls_act()

    def advance(self, seconds: float) -> None:
        end_s = self.elapsed_s + seconds
        while not self.has_ended:
            number, moment = divmod(self._moments_done, len(MOMENTS))
            if (moment_s := round((number + MOMENTS[moment]) * STEP_S)) > end_s:
                break
            self.elapsed_s = moment_s
            self._let_local_controls_act()
            self._at_moments[self._moments_done] = self.controls
            self._moments_done += 1
        self.elapsed_s = end_s

    def values(self) -> Array:
        """What the study's meters read now. All of it is NaN if the power flow fails."""
        key = self._step_and_second(), self.controls.tobytes()
        if self._last is None or self._last.key != key:
            self._last = _Measured(key, self._measured())
        return self._last.values

    def trace(self) -> Trace | None:
        """What the whole steps so far really did, as a study scores it."""
        if not (n_steps := self._moments_done // len(MOMENTS)):
            return None
        by_moment = self._at_moments[: n_steps * len(MOMENTS)].reshape(n_steps, len(MOMENTS), -1).swapaxes(0, 1)
        setpoint_mvar, position = self._split(by_moment if self._grid.moves_on else by_moment[1])
        told_mvar = self._grid.groups.shared(setpoint_mvar)
        return Trace.of(self._grid, self._steps[:n_steps], told_mvar, position=position).held(self._grid)

    def _measured(self) -> Array:
        setpoint_mvar, position = self._split(self.controls)
        for call, arguments in (
            (self._plant.apply, (setpoint_mvar,) if position is None else (setpoint_mvar, position)),
            (self._plant.measure, (self._instant(),)),
        ):
            try:
                values = call(*arguments).values
            except PowerFlowError:
                values = np.full(self._feeder.places.size, np.nan)
        return values

    def _let_local_controls_act(self) -> None:
        if not (is_local := np.isnan(self.commanded)).any():
            return
        self._local_loop.restore(*self._split(self.controls))
        mixed = _PartlyCommanded(self._local, *self._split(self.commanded))
        step = self._local_loop.step(mixed, self._instant())
        at_rest = np.append(step.command_mvar, [] if step.after.position is None else step.after.position)  # type: ignore[arg-type]
        self.controls = np.where(is_local, at_rest, self.controls)

    def _step_and_second(self) -> tuple[int, int]:
        return divmod(min(round(self.elapsed_s), len(self._steps) * STEP_S - 1), STEP_S)

    def _instant(self) -> Instant:
        number, second = self._step_and_second()
        return Instant(self._steps[number], second / STEP_S)

    def _split(self, controls: Array) -> tuple[Array, Array | None]:
        setpoint_mvar, position = np.split(controls, [self._feeder.n_devices], axis=-1)
        return setpoint_mvar, position if self._feeder.steppers else None


class _Measured(NamedTuple):
    key: tuple  # the time and the controls
    values: Array


class _PartlyCommanded:
    """The feeder's local controls, but for those that have a command."""

    settles = True

    def __init__(self, local: Any, commanded_mvar: Array, commanded_position: Array | None) -> None:
        self._local, self._commanded_mvar, self._commanded_position = local, commanded_mvar, commanded_position
        self.position: Array | None = None

    def decide(self, measurement: Measurement) -> Array:
        local_mvar = self._local.decide(measurement)
        if (commanded := self._commanded_position) is not None:
            self.position = np.where(np.isnan(commanded), self._local.position, commanded)
        return np.where(np.isnan(self._commanded_mvar), local_mvar, self._commanded_mvar)
