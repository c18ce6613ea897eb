"""The AC optimal power flow: the least loss that keeps every voltage in limits."""

import math
from typing import Any

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid.conditions import Conditions
from voltvar.grid.feeder import Feeder
from voltvar.grid.optimise.quadratic import Program, inverse_root, nearest_in_limits
from voltvar.grid.solver.load_laws import NUDGE_PU, load_factors
from voltvar.grid.solver.power_flow import PowerFlow
from voltvar.runtime.types import Array

_MAX_ITERATIONS = 60


def optimal_setpoints(
    feeder: Feeder,
    power_flow: PowerFlow,
    p_mw: Array,
    q_mvar: Array,
    *,
    start_mvar: Array | None = None,
    vm_shift_pu: Array | float = 0.0,
    tolerance: float = 1e-5,
    margin_pu: Array | float = 0.0,
    load_mw: Array | None = None,
    device_p_mw: Array | None = None,
) -> Array:
    """The devices' set points in MVAr with the least loss, by sequential quadratic programming.

    Where no set point holds the limits, those with the least violation. `p_mw` and `q_mvar` are the
    net demand per bus, without the devices. `vm_shift_pu` is added to the solved voltages before
    they meet their limits, of which they keep `margin_pu` clear.
    If the feeder's objective is energy, what the loads draw counts too: `load_mw` at 1 p.u., or else the net demand.
    The devices keep to their range at the active power `device_p_mw`, so that none of it is curtailed.
    The search ends with a step below `tolerance` of the devices' half ranges.

    Raises `PowerFlowError` if it finds no set point at which the power flow converges.
    """
    if not feeder.n_devices:
        return np.zeros(0)
    devices = feeder.device_set
    range_mvar = devices.range_at(device_p_mw)
    setpoint = range_mvar.clip(devices.idle if start_mvar is None else devices.clip(start_mvar))
    vm_limits_pu = feeder.goal.vm_limits_pu.narrowed(margin_pu)
    solvable, last_step, damping = None, None, 1.0
    other_starts = [*range_mvar, range_mvar.clip(devices.middle)]
    for _ in range(_MAX_ITERATIONS):
        vm_pu, slope, gradient, hessian = power_flow.linearise(p_mw, q_mvar - devices.at_buses(setpoint), devices.bus)
        if not math.isfinite(sum(gradient.tolist())):
            if solvable is None and not other_starts:
                break
            setpoint = other_starts.pop().copy() if solvable is None else (setpoint + solvable) / 2
            continue
        solvable, root = setpoint, inverse_root(hessian)
        gradient = objective_gradient(feeder, gradient, vm_pu, slope, p_mw, load_mw)
        least_loss = setpoint - root.dot(gradient.dot(root))
        program = Program(least_loss, root, setpoint, vm_pu + vm_shift_pu, slope, slope, vm_limits_pu, range_mvar)
        answer = nearest_in_limits(program, 0.0).setpoint
        step = (move := answer - setpoint) * devices.per_half_range
        if all(damping * abs(each) < tolerance for each in step.tolist()):
            return answer if damping == 1.0 else setpoint
        if last_step is not None and step.dot(last_step) < -0.5 * last_step.dot(last_step):  # it swings
            damping /= 2
        setpoint, last_step = answer if damping == 1.0 else setpoint + damping * move, step
    if solvable is None:
        raise PowerFlowError("The power flow diverges at every set point tried.")
    return solvable


def best_setpoints(now: Conditions, flow: PowerFlow, **options: Any) -> Array:
    """The OPF of one step, with the taps and banks held. The `options` are those of `optimal_setpoints`."""
    options |= {"load_mw": now.load_mw, "device_p_mw": now.device_p_mw}
    return optimal_setpoints(now.feeder, now.operated(flow), now.p_mw, now.q_mvar, **options)


def best_schedule(conditions: Conditions, flow: PowerFlow, tolerance: float) -> Array:
    """The OPF of each row, started from the row before. Where no power flow converges, it gives full injection."""
    schedule = np.empty((len(conditions.p_mw), conditions.feeder.n_devices))
    setpoint_mvar = None
    for row in range(len(schedule)):
        try:
            setpoint_mvar = best_setpoints(conditions.select(row), flow, start_mvar=setpoint_mvar, tolerance=tolerance)
        except PowerFlowError:
            setpoint_mvar = conditions.select(row).range_mvar.highest
        schedule[row] = setpoint_mvar
    return schedule


def objective_gradient(
    feeder: Feeder, of_loss: Array, vm_pu: Array, slope: Array, p_mw: Array, load_mw: Array | None
) -> Array:
    if not feeder.saves_energy or feeder.load_laws is None:
        return of_loss
    here, above = load_factors(np.stack([vm_pu, vm_pu + NUDGE_PU]), feeder.load_laws)[0]
    return of_loss + ((np.maximum(p_mw, 0) if load_mw is None else load_mw) * (above - here) / NUDGE_PU) @ slope
