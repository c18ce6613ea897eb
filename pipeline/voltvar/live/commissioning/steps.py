"""How far each control is stepped, and in which direction."""

import numpy as np

from voltvar.live.addresses import ModbusAddress, SunSpecAddress
from voltvar.live.commissioning.expectation import Sensitivities
from voltvar.live.field import Field, Snapshot
from voltvar.live.meanings import Role
from voltvar.runtime.types import Array

STEP_SHARE = 0.125  # of an inverter's range
STEP_PU = 0.01  # the most that an inverter's step moves a voltage, by the model
_AWAKE_SHARE = 0.1  # of its rated range, that an inverter must have now
# Of a full step. With a factor that is out by 1,000, by 100 or by 10, one of them is about a full step, and shows it.
_TINY_SHARES = (2.0**-10, 2.0**-7, 2.0**-3)


class Steps:
    def __init__(self, field: Field, sensitivities: Sensitivities) -> None:
        self._field, self._feeder, self._sensitivities = field, field.feeder, sensitivities

    def range_now(self, control: int, now: Snapshot) -> tuple[float, float]:
        """An inverter that does not report its active power is taken to have its rated range."""
        devices, steppers = self._feeder.device_set, self._feeder.steppers
        if (stepper := control - self._feeder.n_devices) >= 0:
            return steppers.lowest[stepper], steppers.highest[stepper]
        p_mw = now.values[self._feeder.places.device_p_mw]
        limits = devices.range_at(p_mw) if np.isfinite(p_mw[control]) else devices.rated
        return limits.lowest[control], limits.highest[control]

    def is_asleep(self, control: int, now: Snapshot) -> bool:
        lowest, highest = self.range_now(control, now)
        is_inverter = control < self._feeder.n_devices
        return is_inverter and highest - lowest <= _AWAKE_SHARE * 2 * self._feeder.half_range_mvar[control]

    def may_be_limited(self, control: int, levels: tuple[float, float], now: Snapshot) -> bool:
        """Whether the sun could be why an inverter did not reach these levels."""
        if control >= self._feeder.n_devices:
            return False
        limits = self._feeder.device_set.range_at(now.values[self._feeder.places.device_p_mw])
        return min(levels) < limits.lowest[control] or max(levels) > limits.highest[control]

    def room(self, control: int, held: Array, now: Snapshot) -> tuple[float, float]:
        """The step down and the step up that its range and the voltages allow. Either may be 0."""
        lowest, highest = self.range_now(control, now)
        vm_pu = self._sensitivities.vm_pu(now.values, held)
        sizes = [1.0]
        if control < self._feeder.n_devices:
            most_pu_per_mvar = np.abs(self._sensitivities.vm_pu_per_control[control]).max() + 1e-12
            full_mvar = min(STEP_SHARE * 2 * self._feeder.half_range_mvar[control], STEP_PU / most_pu_per_mvar)
            sizes = [full_mvar, full_mvar / 2, full_mvar / 4]

        def largest(sign: float) -> float:
            for step in sign * np.array(sizes):
                change = step * (np.arange(len(held)) == control)
                if lowest <= held[control] + step <= highest and self._sensitivities.allows(vm_pu, change):
                    return float(step)
            return 0.0

        return largest(-1.0), largest(1.0)

    def first_step(self, control: int, held: Array, now: Snapshot) -> float:
        """The larger of the two, or else the one that leaves the voltages further from their limits."""
        down, up = self.room(control, held, now)
        if up != -down:
            return max(down, up, key=abs)
        vm_pu = self._sensitivities.vm_pu(now.values, held)
        above_middle_pu = vm_pu - (self._feeder.min_vm_pu + self._feeder.max_vm_pu) / 2
        is_limited = self._feeder.max_vm_pu - self._feeder.min_vm_pu < 0.5
        return down if (is_limited * above_middle_pu) @ self._sensitivities.vm_pu_per_control[control] > 0 else up

    def count(self, control: int) -> float:
        """The least step that its command's register holds, in MVAr or steps. It is 0 for a float."""
        (command,) = self._field.points_of(Role.COMMAND, control)
        is_whole = isinstance(command.address, ModbusAddress) and not command.address.type.startswith("float")
        return abs(command.factor) * command.meaning.size if is_whole else 0.0

    def tiny_steps(self, control: int, step: float) -> list[float]:
        """Those that lead up to this one. SunSpec states its own scale, so it needs none."""
        (command,) = self._field.points_of(Role.COMMAND, control)
        if isinstance(command.address, SunSpecAddress):
            return []
        sizes = {abs(command.factor)}
        if control < self._feeder.n_devices:
            sizes = {max(share * abs(step), self.count(control)) for share in _TINY_SHARES}
        return [float(np.copysign(size, step)) for size in sorted(sizes) if size < abs(step) / 2]
