"""What feeders have today: a dead band for each tap changer and bank, with the devices on the droop curve."""

from typing import Literal, NamedTuple

import numpy as np

from voltvar.control.rivals.baselines import Droop
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement


class Answer(NamedTuple):
    """What the controls do in one round."""

    setpoint_mvar: Array
    position: Array
    at_rest: Array  # whether neither a device nor a tap or bank has further to go


class OwnControls:
    """A tap or bank moves while the voltage of its bus is outside its band.

    They move one at a time, taps before banks, and only once the devices have come to rest. None turns back within a
    step. `band_pu` has the bands' lower ends, and then their upper ones.
    """

    settles: Literal[True] = True

    def __init__(self, feeder: Feeder, model: PowerFlow, band_pu: Array | Limits) -> None:
        self.feeder = feeder
        self.band_pu = Limits(*band_pu)
        self.position = feeder.steppers.start
        self._droop = Droop(feeder, model)
        self._raising = raising_directions(feeder, model)
        self._began = self.position
        self._hour: float | None = None

    def decide(self, measurement: Measurement) -> Array:
        assert measurement.position is not None
        if measurement.hour != self._hour:  # a new step
            self._hour = measurement.hour
            self._began = measurement.position
        answer = self.answer(
            measurement.vm_pu,
            measurement.setpoint_mvar,
            measurement.position,
            self._began,
            self.band_pu,
            measurement.device_p_mw,
        )
        self.position = answer.position
        return answer.setpoint_mvar

    def answer(
        self,
        vm_pu: Array,
        setpoint_mvar: Array,
        position: Array,
        began: Array,
        band_pu: Limits,
        device_p_mw: Array | None,
    ) -> Answer:
        """One round, in a step that `began` at that position. Each argument may have rows."""
        steppers = self.feeder.steppers
        moved_mvar = self._droop.moved(vm_pu, setpoint_mvar, device_p_mw)
        devices_rest = self._droop.is_at_rest(moved_mvar, setpoint_mvar)

        own_pu = vm_pu[..., steppers.bus]
        wanted = wanted_steps(steppers, self._raising, band_pu, own_pu, position)
        turns_back = wanted * (position - began) < 0
        move = np.where(turns_back, 0.0, wanted)

        # Adding 1 p.u. for a tap puts it before any bank.
        outside_pu = np.maximum(band_pu.lowest - own_pu, own_pu - band_pu.highest)
        urgency = np.where(move != 0, outside_pu + steppers.is_tap, 0.0)
        is_first = np.arange(len(steppers)) == urgency.argmax(axis=-1)[..., None]
        return Answer(
            setpoint_mvar=moved_mvar,
            position=position + move * is_first * devices_rest[..., None],
            at_rest=devices_rest & ~move.any(axis=-1),
        )


def wanted_steps(steppers: Steppers, raising: Array, band_pu: Limits, vm_pu: Array, position: Array) -> Array:
    """For each tap and bank, the step towards its band: 1 or −1. It is 0 inside the band, and at an end."""
    towards = raising * np.subtract(vm_pu < band_pu.lowest, vm_pu > band_pu.highest, dtype=position.dtype)
    return (position + towards).clip(steppers.lowest, steppers.highest) - position


def raising_directions(feeder: Feeder, model: PowerFlow) -> Array:
    """For each tap and bank, 1 if a higher position raises the voltage of its bus, and −1 if it lowers it."""
    steppers = feeder.steppers
    if not steppers:
        return np.zeros(0)
    no_load = np.zeros((len(steppers), feeder.n_buses))

    def own_vm_pu(end: Array) -> Array:
        each_alone = np.where(np.eye(len(steppers)), end, steppers.start)
        state = Conditions(feeder, no_load, no_load, position=each_alone).solve(model, np.zeros(feeder.n_devices))
        return np.diag(state.vm_pu[:, steppers.bus])

    return np.sign(own_vm_pu(steppers.highest) - own_vm_pu(steppers.lowest))
