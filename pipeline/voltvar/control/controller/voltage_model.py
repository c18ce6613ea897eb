"""What the safety layer knows of the grid."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.runtime.rows import side_by_side
from voltvar.runtime.types import Array

FIT_POINTS = 400
# The whole state takes 2 × devices² × buses numbers. So with many devices, S follows only its principal components.
_MOST_DEVICES_FOR_WHOLE_STATE, _COMPONENTS = 48, 8


@dataclass(frozen=True, eq=False)
class VoltageModel:
    """How the voltages answer a move of the set points: ΔV = S Δq, with S taken halfway through the move.

    S is linear in a state, which is the voltage at each device and then each set point.
    """

    mean_state: Array
    slope: Array  # S at the mean state: devices × buses, in p.u. per MVAr
    slope_by_state: Array  # state (or its components) × devices × buses
    loss_hessian: Array
    move_margin: Array  # a scalar: the share by which S may be wrong
    components: Array | None = None  # state × components, with many devices

    @classmethod
    def blank(cls, feeder: Feeder, move_margin: float = 0.0) -> Self:
        """For a controller without a safety layer, which may have no model."""
        size, slope = 2 * feeder.n_devices, np.zeros((feeder.n_devices, feeder.n_buses))
        components = np.zeros((size, 1)) if feeder.n_devices > _MOST_DEVICES_FOR_WHOLE_STATE else None
        slope_by_state = np.zeros((size if components is None else 1, *slope.shape), np.float32)
        return cls(np.zeros(size), slope, slope_by_state, np.eye(len(slope)), np.array(move_margin), components)

    @classmethod
    def fit(cls, feeder: Feeder, model: PowerFlow, values: Array, move_margin: float) -> Self:
        """Regress the model's sensitivities on the state, at a sample of measurements' values."""
        values = values[:: max(1, len(values) // FIT_POINTS)]
        seen, setpoints = Conditions.seen(feeder, values), feeder.split_values(values).setpoint_mvar
        vm_pu = seen.solve(model, setpoints).vm_pu[:, feeder.device_bus]
        solved = np.flatnonzero(np.isfinite(vm_pu).all(axis=1))
        state = np.hstack([vm_pu, setpoints])[solved]
        mean_state, components = state.mean(axis=0), None
        if feeder.n_devices > _MOST_DEVICES_FOR_WHOLE_STATE:
            components = _principal_components(state - mean_state)
            state = state @ components
        spread = state.std(axis=0) + 1e-9
        standard = (state - state.mean(axis=0)) / spread
        ridge = 1e-4 * len(state) * np.eye(len(spread))
        weights = np.linalg.solve(standard.T @ standard + ridge, standard.T) / spread[:, None]
        weights = np.vstack([np.full(len(state), 1 / len(state)), weights])  # the first row gives the mean
        slopes, hessian = np.zeros((len(weights), feeder.n_devices, feeder.n_buses)), np.zeros(1)
        for row, weight in zip(solved, weights.T, strict=True):  # one point at a time, whatever the feeder's size
            point = seen.select(row).linearise(model, setpoints[row])
            slopes += weight[:, None, None] * point.sensitivity_pu_per_mvar.T
            hessian = hessian + weight[0] * point.loss_hessian
        slope_by_state = slopes[1:].astype(np.float32)
        return cls(mean_state, slopes[0].copy(), slope_by_state, hessian, np.array(move_margin), components)

    def arrays(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def slope_halfway(self, device_bus: Array, vm_pu: Array, now_mvar: Array, setpoint_mvar: Array) -> Array:
        """S halfway from `now_mvar` to `setpoint_mvar`, for each row. A voltage that is NaN is taken at its mean."""
        halfway_pu = vm_pu[:, device_bus] + 0.5 * (setpoint_mvar - now_mvar) @ self.slope[:, device_bus]
        state = side_by_side(halfway_pu, 0.5 * (now_mvar + setpoint_mvar)) - self.mean_state
        state = np.where(np.isnan(state), 0.0, state)
        if self.components is not None:
            state = state @ self.components
        change = state.astype(np.float32) @ self.slope_by_state.reshape(len(self.slope_by_state), -1)
        return self.slope + change.reshape((-1, *self.slope.shape))


def _principal_components(centred: Array) -> Array:
    """Columns × components, with each column in units of its own standard deviation."""
    spread = centred.std(axis=0) + 1e-9
    *_, directions = np.linalg.svd(centred / spread, full_matrices=False)
    return np.ascontiguousarray((directions[:_COMPONENTS] / spread).T)
