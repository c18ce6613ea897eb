"""What the study's model and history lead one to expect of the points."""

from collections.abc import Sequence

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid.conditions import Conditions
from voltvar.live.points import Point
from voltvar.readers.grids.totals import PHASES
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_HISTORY_STEPS = 400  # that stand for the whole history
_MODEL_MARGIN = 1.5  # a voltage may move so many times as far as the model says
_NEGLIGIBLE_PU = 5e-4
_SENSITIVITY_SHARE = 0.1  # of a device's half range: the step over which its sensitivities are taken


def at_point(point: Point, values: Array) -> Array:
    """What a reading shows of a measurement's values, in MW, MVAr, p.u. or steps. The values may have rows."""
    meaning = point.meaning
    share = len(meaning.phases) / PHASES if meaning.phases and not meaning.voltage else 1.0
    return share * values[..., list(meaning.places)].sum(axis=-1)


class Usual:
    """The model's values at some steps of the history, with idle inverters, and taps and banks where they start."""

    def __init__(self, setting: Setting) -> None:
        feeder, n_steps = setting.feeder, len(setting.history.profiles)
        steps = np.random.default_rng(0).permutation(n_steps)[:_HISTORY_STEPS]
        idle_mvar = np.tile(feeder.device_set.idle, (len(steps), 1))
        values = Conditions.of(feeder, setting.demand, steps).values(setting.model, idle_mvar)
        values[:, feeder.places.device_p_mw] = setting.demand.device_p_mw(steps)
        has_converged = np.isfinite(values[:, feeder.places.observation]).all(axis=1)
        if not has_converged.any():
            raise PowerFlowError("The model's power flow converges at no step of the history.")
        self.steps, self.values = steps[has_converged], values[has_converged]
        times = setting.history.times(self.steps)
        self.hour = np.asarray(times.hour + times.minute / 60)


class Sensitivities:
    """How each value answers each control, at the step of the history that is most like the `values` read now."""

    def __init__(self, setting: Setting, usual: Usual, values: Array) -> None:
        feeder = self._feeder = setting.feeder
        devices, steppers = feeder.device_set, feeder.steppers
        powers = np.append(feeder.metering.positions("p_mw"), feeder.places.device_p_mw)
        step = usual.steps[np.nansum((usual.values[:, powers] - values[powers]) ** 2, axis=1).argmin()]

        standing = values[feeder.places.controls]
        self._controls = np.where(np.isfinite(standing), standing, np.append(devices.idle, steppers.start))
        setpoint_mvar, position = np.split(self._controls, [feeder.n_devices])
        sizes = np.append(_SENSITIVITY_SHARE * devices.half_range + 1e-9, np.where(position < steppers.highest, 1, -1))
        rows = np.append(setpoint_mvar, steppers.clip(position)) + np.vstack([0 * sizes, np.diag(sizes)])
        setpoints_mvar, positions = (np.ascontiguousarray(part) for part in np.hsplit(rows, [feeder.n_devices]))
        conditions = Conditions.of(feeder, setting.demand, np.full(len(rows), step), positions if steppers else None)
        solved = conditions.values(setting.model, setpoints_mvar)

        self.per_control = np.nan_to_num((solved[1:] - solved[0]) / sizes[:, None])  # controls × values
        self._voltages = feeder.metering.positions("vm_pu")
        self._vm_pu = solved[0, self._voltages]
        self.vm_pu_per_control = self.per_control[:, self._voltages]

    def vm_pu(self, values: Array, controls: Array) -> Array:
        """Each bus's voltage: its meter's, or else the model's, shifted by what the meters read above the model."""
        modelled = self._vm_pu + np.nan_to_num(controls - self._controls) @ self.vm_pu_per_control
        measured = values[self._voltages]
        is_measured = np.isfinite(measured)
        shift = np.median((measured - modelled)[is_measured]) if is_measured.any() else 0.0
        return np.where(is_measured, measured, modelled + shift)

    def excursion_pu(self, vm_pu: Array) -> Array:
        return np.maximum(np.maximum(self._feeder.min_vm_pu - vm_pu, vm_pu - self._feeder.max_vm_pu), 0.0)

    def allows(self, vm_pu: Array, change: Array) -> bool:
        """Whether this change of the controls takes no voltage out of its limits, nor further out."""
        after_pu = vm_pu + _MODEL_MARGIN * change @ self.vm_pu_per_control
        return not (self.excursion_pu(after_pu) > self.excursion_pu(vm_pu) + _NEGLIGIBLE_PU).any()

    def at_points(self, points: Sequence[Point]) -> Array:
        """Controls × points."""
        return np.stack([at_point(point, self.per_control) for point in points], axis=1)
