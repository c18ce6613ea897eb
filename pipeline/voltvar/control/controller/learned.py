"""The learned controller, which leads each measurement down the path and keeps the memory in between."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from voltvar.control.controller.alerts import alerts_of
from voltvar.control.controller.assembly import actors_of, assemble, blank_memory
from voltvar.control.controller.memory import Memory
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.path import Decision, decide
from voltvar.control.controller.proposal import propose
from voltvar.control.controller.readings import Readings
from voltvar.control.controller.reconfigured import ReconfiguredControl
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.rows import joined, selected
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement

_MOST_SENSITIVITIES = 2_000_000  # that the safety layer holds at once, for all rows together


class LearnedController:
    """The position critic moves the taps and banks, the actor proposes set points, and the safety layer corrects them.

    After each decision, `position` is where the taps and banks are to go, and `correction_mvar`, `fell_back` and
    `alerts` say what happened, and `is_tripped` whether the interlock has stopped control.
    `memory` is all that it remembers. With `rng`, the policy is sampled.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, rng: np.random.Generator | None = None) -> None:
        self._feeder, self._parts, self._rng = feeder, parts, rng
        self._path = assemble(feeder, parts)
        self._reconfigured = ReconfiguredControl(feeder)
        self._readings: Readings | None = None
        self.memory = self.blank_memory()
        self.position: Array | None = None
        self.correction_mvar = np.zeros(feeder.n_devices)
        self.fell_back = False
        self.acts_locally = parts.is_local  # each device has an actor of its own, which needs no link

    def decide(self, measurement: Measurement) -> Array:
        """The set points in MVAr."""
        report = measurement.report if self._parts.checks_readings else None
        is_out, is_switched = self._reconfigured.flags(report)
        hour = np.nan if measurement.hour is None else measurement.hour
        self._readings = self._read(measurement.values[None], np.array([hour]), is_out, is_switched)
        n_devices = self._feeder.n_devices
        noise = np.zeros(n_devices) if self._rng is None else self._rng.standard_normal(n_devices)

        decision = decide(self._path, self._readings, self.memory, noise)
        setpoint_mvar = decision.setpoint_mvar[0]
        self.memory = decision.memory
        self.position = None if decision.position is None else decision.position[0]
        self.correction_mvar = setpoint_mvar - decision.proposal_mvar[0]
        self.fell_back = bool(decision.fell_back.item())

        if report and is_switched and self._parts.knowledge and not self.memory.interlock.trip.is_stopped.any():
            self.forget_faults()  # they were those of a grid that is no longer there
            opf = self._reconfigured.opf(report, self._parts.knowledge, self._parts.safety.margin_stds)
            if opf is None:
                return setpoint_mvar  # that of the local rule
            sent_mvar = self._readings.range_mvar.clip(opf.decide(measurement, self.position)[None])
            self.memory = self.memory._replace(interlock=self.memory.interlock._replace(sent_mvar=sent_mvar))
            setpoint_mvar = sent_mvar[0]
            self.correction_mvar = np.zeros(n_devices)
        return setpoint_mvar

    def decide_rows(self, values: Array, hours: Array, memory: Memory | None = None) -> Decision:
        """Many decisions at once, from rows of measurements' values. It leaves the controller as it is.

        Each row has its own row of the `memory`, or without one is decided as if it were the first.
        """
        feeder = self._feeder
        readings = self._read(np.asarray(values, float), hours, *self._reconfigured.flags(None))
        memory = memory or self.blank_memory(len(values))
        noise = np.zeros(feeder.n_devices)
        at_once = max(_MOST_SENSITIVITIES // (max(feeder.n_devices, 1) * feeder.n_buses), 1)
        if len(values) <= at_once:
            return decide(self._path, readings, memory, noise)
        parts = (slice(first, first + at_once) for first in range(0, len(values), at_once))
        return joined([decide(self._path, selected(readings, rows), selected(memory, rows), noise) for rows in parts])

    @property
    def alerts(self) -> list[str]:
        """What is wrong now, each in a sentence."""
        obstacle = self._reconfigured.obstacle
        return alerts_of(self._feeder, self._parts.estimator, self._readings, self.memory, obstacle)

    @property
    def is_tripped(self) -> bool:
        """Whether the interlock has stopped control, for local actors that of any device. `alerts` says why."""
        return bool(self.memory.interlock.trip.is_tripped.any())

    def reset_interlock(self) -> None:
        """Resume control after a trip. The ledger of moves is kept, and a cause that is still there trips it again."""
        interlock = self.memory.interlock._replace(trip=self.blank_memory().interlock.trip)
        self.memory = self.memory._replace(interlock=interlock)

    @property
    def state(self) -> Array:
        """The memory as one vector, like an export's. A change to it, such as to zeros, changes the memory."""
        vectors = self.memory.to_vectors()
        self.memory = self.memory.from_vectors(vectors)
        return vectors[0]

    @state.setter
    def state(self, vector: Array) -> None:
        self.memory = self.memory.from_vectors(np.asarray(vector, float)[None])

    @property
    def moves_steppers(self) -> bool:
        return self._parts.position_critic is not None

    def blank_memory(self, rows: int = 1) -> Memory:
        return blank_memory(self._feeder, self._parts, rows)

    def forget_faults(self) -> None:
        """Forget the faults of meters and devices. The ledger of moves and a trip are kept."""
        self.memory = self.memory._replace(faults=self.blank_memory().faults)

    def use_actor(self, parts: ControllerParts) -> None:
        """Go on with the actor of these parts, and keep all else."""
        self._path = self._path._replace(propose=partial(propose, self._feeder, actors_of(self._feeder, parts)))

    def _read(self, values: Array, hours: Array, is_out: Array, is_switched: Array) -> Readings:
        feeder = self._feeder
        if values.shape[1:] != (len(feeder.value_names),):
            position = f" It also takes a `position` of {len(feeder.steppers)} numbers." if feeder.steppers else ""
            raise InputError(
                f"The controller takes {len(feeder.metering)} readings and {feeder.n_devices} set points, with NaN "
                f"where there is no meter.{position}"
            )
        return Readings.of(feeder, values, np.asarray(hours, float).reshape(-1, 1), is_out, is_switched)


class LayerOnly(LearnedController):
    """The safety layer behind a fixed proposal, with only the moves that the limits need.

    With idle devices, it is what the layer does without learning.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, proposal_mvar: Array | None = None) -> None:
        critic = parts.position_critic
        indifferent = critic and replace(critic, last=np.zeros_like(critic.last))
        super().__init__(feeder, replace(parts, position_critic=indifferent))
        fixed_mvar = feeder.device_set.idle if proposal_mvar is None else np.asarray(proposal_mvar, float)
        pinned = actors_of(feeder, parts)._replace(range_mvar=Limits(fixed_mvar, fixed_mvar))
        self._path = assemble(feeder, self._parts, pinned)


def load_controller(path: str | Path, feeder: Feeder) -> LearnedController:
    """The controller of a pipeline checkpoint, as it was scored. Needs no torch."""
    return LearnedController(feeder, ControllerParts.load(Path(path), feeder))
