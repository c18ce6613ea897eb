"""The safety layer: move set points as little as needed for the predicted voltages to stay in limits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.quadratic import inverse_root, nearest_feasible
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

PASSES = 5
FIT_POINTS = 400
SLACK_PU, STANDING_MVAR = 1e-6, 1e-9
STATE_SHARE = 0.25  # the sensitivities stay within this share of their mean


@dataclass(frozen=True, eq=False)
class VoltageModel:
    """How the voltages answer a move of the set points: ΔV = S Δq, with S taken halfway through the move.

    S is linear in a state, which is the voltage at each device and then each set point.
    """

    mean_state: Array
    slope: Array  # S at the mean state: devices × buses, in p.u. per MVAr
    slope_by_state: Array  # state × devices × buses
    loss_hessian: Array
    move_margin: Array  # a scalar: the share by which S may be wrong

    @classmethod
    def fit(cls, feeder: Feeder, model: PowerFlow, observations: Array, setpoints: Array, move_margin: float) -> Self:
        """Regress the model's sensitivities on the state, at a sample of operating points."""
        rows = slice(None, None, max(1, len(observations) // FIT_POINTS))
        observations, setpoints = observations[rows], setpoints[rows]
        vm_pu = np.array([model.solve(*_demand(row)).vm_pu[feeder.device_bus] for row in observations])
        solved = np.flatnonzero(np.isfinite(vm_pu).all(axis=1))
        state = np.hstack([vm_pu, setpoints])[solved]
        spread = state.std(axis=0) + 1e-9
        standard = (state - state.mean(axis=0)) / spread
        ridge = 1e-4 * len(state) * np.eye(len(spread))
        weights = np.linalg.solve(standard.T @ standard + ridge, standard.T) / spread[:, None]
        weights = np.vstack([np.full(len(state), 1 / len(state)), weights])  # the first row gives the mean
        slopes, hessian = np.zeros((len(weights), feeder.n_devices, feeder.n_buses)), np.zeros(1)
        for row, weight in zip(solved, weights.T, strict=True):  # one point at a time, whatever the feeder's size
            point = model.linearise(*_demand(observations[row]), feeder.device_bus)
            slopes += weight[:, None, None] * point.sensitivity_pu_per_mvar.T
            hessian = hessian + weight[0] * point.loss_hessian
        return cls(state.mean(axis=0), slopes[0].copy(), slopes[1:].astype(np.float32), hessian, np.array(move_margin))


def _demand(observation: Array) -> tuple[Array, Array]:
    p_mw, q_mvar, _ = np.split(-observation.astype(float), 3)
    return p_mw, q_mvar


class SafetyLayer:
    """The central layer. It measures a move by the loss that it costs, so it corrects where that is cheapest.

    Each bus keeps `margin_pu`, plus `move_margin` of the change that each device is predicted to make there.
    """

    def __init__(self, feeder: Feeder, model: VoltageModel, margin_pu: float) -> None:
        self._arguments = (
            feeder.device_bus,
            model.mean_state,
            model.slope,
            model.slope_by_state,
            inverse_root(model.loss_hessian),
            float(model.move_margin),
            np.stack([feeder.min_vm_pu + margin_pu, feeder.max_vm_pu - margin_pu]),
            np.stack([feeder.min_q_mvar, feeder.max_q_mvar]),
        )

    def correct(self, proposal_mvar: Array, vm_pu: Array, previous_mvar: Array) -> Array:
        """A bus whose voltage is NaN is left out."""
        return _correct(proposal_mvar, vm_pu, previous_mvar, *self._arguments)


class LocalSafetyLayer:
    """Each device keeps its own bus in limits, from that bus's voltage alone."""

    def __init__(self, feeder: Feeder, model: VoltageModel, margin_pu: float) -> None:
        self._feeder, self._move_margin = feeder, float(model.move_margin)
        self._slope = np.maximum(model.slope[np.arange(feeder.n_devices), feeder.device_bus], 1e-9)
        self._min_vm_pu = feeder.min_vm_pu[feeder.device_bus] + margin_pu
        self._max_vm_pu = feeder.max_vm_pu[feeder.device_bus] - margin_pu

    def correct(self, proposal_mvar: Array, vm_pu: Array, previous_mvar: Array) -> Array:
        """A device whose voltage is NaN keeps its proposal."""
        own_pu = vm_pu[self._feeder.device_bus]
        least_pu, most_pu = self._min_vm_pu - own_pu, self._max_vm_pu - own_pu
        least_mvar = previous_mvar + least_pu / (self._slope * (1 - self._move_margin * np.sign(least_pu)))
        most_mvar = previous_mvar + most_pu / (self._slope * (1 + self._move_margin * np.sign(most_pu)))
        return self._feeder.clip(np.fmin(np.fmax(proposal_mvar, least_mvar), most_mvar))


@compiled
def _secant(
    vm_pu: Array, previous: Array, setpoint: Array, device_bus: Array, mean_state: Array, slope: Array, by_state: Array
) -> Array:
    """S halfway between two set points, as devices × buses."""
    size = len(previous)
    change = np.zeros(slope.size, np.float32)
    by_state = by_state.reshape(2 * size, -1)
    for device, bus in enumerate(device_bus):
        voltage = vm_pu[bus] - mean_state[device]
        for other in range(size):
            voltage += 0.5 * slope[other, bus] * (setpoint[other] - previous[other])
        a = np.float32(0.0 if np.isnan(voltage) else voltage)
        b = np.float32(0.5 * (previous[device] + setpoint[device]) - mean_state[size + device])
        for k in range(len(change)):
            change[k] += a * by_state[device, k] + b * by_state[size + device, k]
    return slope + change.reshape(slope.shape)


@compiled
def _holds(vm_pu: Array, previous: Array, setpoint: Array, slope: Array, share: float, vm_limits: Array) -> bool:
    """Whether the limits hold even if each sensitivity is wrong by `share`."""
    lowest, highest = vm_pu.copy(), vm_pu.copy()
    for device in range(len(previous)):
        move = setpoint[device] - previous[device]
        for bus in range(len(vm_pu)):
            change = slope[device, bus] * move
            lowest[bus] += change - share * abs(change)
            highest[bus] += change + share * abs(change)
    broken = False
    for bus in range(len(vm_pu)):
        broken |= (lowest[bus] < vm_limits[0, bus] - SLACK_PU) | (highest[bus] > vm_limits[1, bus] + SLACK_PU)
    return not broken


@compiled
def _correct(
    proposal: Array,
    vm_pu: Array,
    previous: Array,
    device_bus: Array,
    mean_state: Array,
    slope: Array,
    by_state: Array,
    root: Array,
    move_margin: float,
    vm_limits: Array,
    q_limits: Array,
) -> Array:
    if len(vm_pu) != slope.shape[1] or not len(previous) == len(proposal) == len(slope):
        raise ValueError("The measurement does not fit this controller's feeder.")
    if _holds(vm_pu, previous, proposal, slope, move_margin + STATE_SHARE, vm_limits):
        return proposal
    # S and the margin both depend on the move, so they follow it through a few passes. The margin is
    # linear only while each device keeps its direction. The first pass finds the directions and the
    # later ones hold to them, turning a device around when it is left standing.
    setpoint, upward = proposal, proposal >= previous
    for_min, for_max = np.empty(slope.shape[::-1]), np.empty(slope.shape[::-1])
    lowest, highest = q_limits[0].copy(), q_limits[1].copy()
    for attempt in range(PASSES):
        secant = _secant(vm_pu, previous, setpoint, device_bus, mean_state, slope, by_state)
        turned = False
        for device in range(len(previous) if attempt else 0):
            pivot = min(max(previous[device], q_limits[0, device]), q_limits[1, device])
            standing = abs(setpoint[device] - pivot) < STANDING_MVAR
            turned |= standing
            upward[device] = not upward[device] if standing else setpoint[device] > pivot
            lowest[device] = pivot if upward[device] else q_limits[0, device]
            highest[device] = q_limits[1, device] if upward[device] else pivot
        may_stop = attempt == 0 or attempt > (2 if turned else 1)
        if may_stop and _holds(vm_pu, previous, setpoint, secant, move_margin, vm_limits):
            break
        for device in range(len(previous)):
            share = move_margin if upward[device] else -move_margin
            for bus in range(len(vm_pu)):
                doubt = share * abs(secant[device, bus])
                for_min[bus, device], for_max[bus, device] = (secant[device, bus] - doubt, secant[device, bus] + doubt)
        setpoint = nearest_feasible(
            proposal, root, previous, vm_pu, for_min, for_max, vm_limits[0], vm_limits[1], lowest, highest
        )
    return setpoint
