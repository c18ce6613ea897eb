"""The time out of limits on a path of positions, from which the room that positions must leave is learned."""

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.grid.optimise.local_model import LocalModel, ModelShape, held_at
from voltvar.runtime.types import Array
from voltvar.simulation import held
from voltvar.training.position_play import Days, range_at

_ROOM_BY_LOG_SHARE = 0.6  # standard deviations. About so much more room divides the share out of limits by e


def room_step_stds(share: float, aimed_share: float) -> float:
    """The change of the room that should bring the share of the time out of limits to the aim.

    A tenth of the aim is added to both, so that a share of zero gives a finite step.
    """
    return float(_ROOM_BY_LOG_SHARE * np.log((share + 0.1 * aimed_share) / (1.1 * aimed_share)))


def share_out_of_limits(days: Days, steps: Array, path: Array, stated_limits_pu: Limits) -> float:
    """At these steps and positions, with the set points held until the step after each.

    The devices keep the days' margins from the voltages that they see, which are off by the estimate's error.
    """
    chosen = zip(steps, path, strict=True)
    controls = np.hstack([[_setpoint_mvar(days, step, position) for step, position in chosen], path])
    vm_pu = held.interpolated_voltages(_voltages_pu(days, steps, controls), _voltages_pu(days, steps + 1, controls))
    violation_pu = abs(vm_pu - stated_limits_pu.clip(vm_pu)).sum(axis=-1)
    return float(held.share_out_of_limits(violation_pu).mean())


def _setpoint_mvar(days: Days, step: int, position: Array) -> Array:
    own = days.member[step]
    seen = LocalModel(
        anchor=days.anchor[step],
        gradient=days.gradient[step],
        vm_pu=days.vm_pu[step] + days.error_pu[step],
        device_slope=days.device_slope[own],
        stepper_slope=days.stepper_slope[own],
    )
    shape = ModelShape(days.hessian[own], days.root[own], range_at(step, days))
    return held_at(position, seen, shape, days.vm_limits_pu, 0.0).setpoint_mvar


def _voltages_pu(days: Days, steps: Array, controls: Array) -> Array:
    """The true ones, under a row of set points and positions for each step."""
    slopes = np.concatenate([days.device_slope.transpose(0, 2, 1), days.stepper_slope], axis=1)
    moves, vm_pu = controls - days.anchor[steps], days.vm_pu[steps]
    for member, slope in enumerate(slopes):
        is_own = days.member[steps] == member
        vm_pu[is_own] += moves[is_own] @ slope
    return vm_pu
