"""The time out of limits while set points are held.

A controller decides at the start of a step, and its set points then stand while the load, the sun and the source move
on. Each of those is taken to go in a straight line to the next step's value, and the voltages are judged at three
moments on the way.
"""

from typing import Self

import numpy as np

from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import Planner, free_optimum
from voltvar.runtime.types import Array

MOMENTS = (1 / 6, 1 / 2, 5 / 6)  # of the way to the next step: the middle of each third
THIRDS = (0.0, 1 / 3, 2 / 3)  # where each third begins
VIOLATING_PU = 1e-4  # a violation of this much or less counts as within limits
HOURS_PER_YEAR = 8760
_PLAINLY_OUT_PU = 5 * VIOLATING_PU  # by a linear model


class Instant(int):
    """A step, and a share of the `way` from it to the next.

    It is the step's own number, so it passes through whatever stands between a control loop and a simulated plant.
    """

    way: float

    def __new__(cls, step: int, way: float = 0.0) -> Self:
        instant = super().__new__(cls, step)
        instant.way = way
        return instant


def way_of(step: int) -> float:
    """How far into its step an instant lies. A plain step means its start."""
    return step.way if isinstance(step, Instant) else 0.0


def held_voltages(flow: PowerFlow, now: Conditions, then: Conditions, setpoint_mvar: Array) -> Array:
    """The voltages in p.u. on the way from `now` to `then`, as moments × steps × buses."""
    moments = [now.towards(then, way) for way in MOMENTS]
    return np.stack([moment.solve(flow, moment.executed(setpoint_mvar)).vm_pu for moment in moments])


def interpolated_voltages(first_pu: Array, last_pu: Array) -> Array:
    """The same for a plant that cannot be solved, from its readings at the start and the end of each step."""
    last_pu = np.where(np.isfinite(last_pu), last_pu, first_pu)
    return np.stack([first_pu + way * (last_pu - first_pu) for way in MOMENTS])


def share_out_of_limits(violation_pu: Array) -> Array:
    """The share of the moments, on the first axis, that are out of limits. One without a power flow is among them."""
    within_limits = violation_pu <= VIOLATING_PU
    return np.asarray(1 - within_limits.mean(axis=0))


def is_followed(steps: Array) -> Array:
    """For each of some steps, whether the next of them is the very next quarter-hour."""
    return np.append(np.diff(steps) == 1, False)


def is_unavoidable(now: Conditions, model: PowerFlow, tolerance: float) -> Array:
    """For each of these steps, whether the model's optimum, found to this tolerance, is out of limits too."""
    is_out = _is_plainly_out(now, model)
    if not is_out.all():
        at_best, best_mvar = free_optimum(now.select(~is_out), model, tolerance)
        is_out[~is_out] = now.feeder.violation_pu(at_best.solve(model, best_mvar).vm_pu) > VIOLATING_PU
    return is_out


def _is_plainly_out(now: Conditions, model: PowerFlow) -> Array:
    """Even if the taps and banks could stand between their positions. That spares the search where it is slowest."""
    is_out, idle = np.zeros(len(now.p_mw), bool), now.feeder.device_set.idle
    if now.position is None or not len(is_out):
        return is_out
    planner = Planner(model, now.select(0))
    for row in range(len(is_out)):
        step = now.select(row)
        local = planner.model(step, idle)
        if np.isfinite(local.gradient.sum()):
            controls = planner.relaxed(local, range_mvar=step.range_mvar)
            is_out[row] = planner.least_violation_pu(local, controls) > _PLAINLY_OUT_PU
    return is_out
