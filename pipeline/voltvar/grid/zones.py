"""A feeder's zones: the groups of customers whose voltages the same tap changers move.

A controller can take each zone to a limit of its own, so each has its own lowest and highest customer.
"""

from typing import NamedTuple, Self

import numpy as np

from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.solver.power_flow import PowerFlow
from voltvar.runtime.types import Array

_MOVED_SHARE = 0.4  # of the most that a tap moves any voltage. Less is only the coupling between phases
_REACHED_SHARE = 0.3


def moved_by(change_pu: Array) -> Array:
    """Whether a tap changer moves each bus, from what one of its steps changes. The buses are on the last axis."""
    return np.asarray(abs(change_pu) > _MOVED_SHARE * abs(change_pu).max(axis=-1, keepdims=True))


def is_in_reach(stepper_slope: Array, is_tap: Array) -> Array:
    """Whether the steppers are of any use to each bus, from what their steps change, as steppers × buses.

    A bus between the source and the first regulator feels a tap only through the load. To chase its limit that way
    would run the taps to their ends.
    """
    most_pu = np.abs(np.nan_to_num(stepper_slope))
    return np.asarray(most_pu.max(axis=0) >= _REACHED_SHARE * most_pu[is_tap].max(initial=0.0))


def only_in_reach(vm_limits_pu: Limits, in_reach: Array) -> Limits:
    """The limits for the choice of a position. Those of a bus out of reach are so wide that they never bind."""
    return vm_limits_pu.narrowed(in_reach - 1.0)


class Zones(NamedTuple):
    of_bus: Array  # numbered from 0, with −1 for a bus without limits

    @classmethod
    def of(cls, now: Conditions, flow: PowerFlow) -> Self:
        """From one step of each tap changer, under conditions that have one row."""
        feeder, steppers = now.feeder, now.feeder.steppers
        (start,) = now.positions
        way = np.where(start < steppers.highest, 1.0, -1.0)
        position = start + np.vstack([0 * way, np.diag(way)[steppers.is_tap]])
        each = now.select(np.zeros(len(position), int)).at(position if steppers else None)
        unmoved_pu, *moved_pu = each.solve(flow, feeder.device_set.idle).vm_pu[:, feeder.limited]
        is_moved = [moved_by(vm_pu - unmoved_pu) for vm_pu in moved_pu]
        marks = np.array([np.ones(len(unmoved_pu), bool), *is_moved]).T
        of_bus = np.full(feeder.n_buses, -1)
        of_bus[feeder.limited] = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
        return cls(of_bus)

    @property
    def size(self) -> int:
        return int(self.of_bus.max()) + 1

    def largest(self, values: Array) -> Array:
        """Of each zone, from values whose last axis has the buses."""
        return np.stack([values[..., self.of_bus == zone].max(axis=-1) for zone in range(self.size)], axis=-1)
