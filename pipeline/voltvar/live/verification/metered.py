"""What the meters' readings show of the energy, the sun and the voltage. No model takes part."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.goal import NO_LIMITS_PU
from voltvar.runtime.types import Array
from voltvar.simulation.held import VIOLATING_PU

_PRESENT_SHARE = 0.5  # of the time for which the best meter reads. A meter that reads for less is taken as absent
_IMPOSSIBLE_SIZES = 10  # a power of so many times the feeder's size is a meter's code for a fault


class Figures(NamedTuple):
    """Arrays of one shape, with NaN for what is missing."""

    power_mw: Array  # the loss, or what the feeder takes
    generation_mw: Array
    vm_pu: Array  # the mean of the meters
    out_of_limits: Array  # 1 while any meter is, and otherwise 0


class Metered:
    """A `sample` of the measurements' values settles which meters count, so that every day is judged by the same."""

    def __init__(self, feeder: Feeder, sample: Iterable[Array]) -> None:
        self._feeder = feeder
        self._bus_p, self._bus_v = feeder.metering.positions("p_mw"), feeder.metering.positions("vm_pu")
        self._most_mw = _IMPOSSIBLE_SIZES * (feeder.nominal_load_mw + feeder.half_range_mvar.sum())
        totals, counts = np.zeros((2, feeder.places.size))
        for values in map(self._possible, sample):
            totals += np.nansum(values, axis=0)
            counts += np.isfinite(values).sum(axis=0)
        is_present = counts > _PRESENT_SHARE * counts.max()

        self.has_substation = bool(is_present[self._bus_p[feeder.substations]].all())
        self.is_of_loss = bool(is_present[self._bus_p].all()) and not (feeder.saves_energy or feeder.is_reduced)
        has_own_meter = is_present[feeder.places.device_p_mw]
        self._device_p = feeder.places.device_p_mw[has_own_meter]
        other_buses = np.setdiff1d(feeder.device_bus, [*feeder.device_bus[has_own_meter], *feeder.substations])
        self._export_p = self._bus_p[other_buses[is_present[self._bus_p[other_buses]]]]

        metered_buses = np.flatnonzero(is_present[self._bus_v])
        along_feeder = np.setdiff1d(np.intersect1d(metered_buses, feeder.goal.limited), feeder.substations)
        self._voltages = self._bus_v[along_feeder if len(along_feeder) else metered_buses]
        self._usual_pu = totals[self._voltages] / counts[self._voltages]

    def figures(self, values: Array) -> Figures:
        """For each row of values. A plant without a meter of its own counts by what its bus exports."""
        values = self._possible(values)
        bus_mw = values[:, self._bus_p]
        generation_mw = values[:, self._device_p].sum(axis=1) + values[:, self._export_p].clip(min=0).sum(axis=1)
        taken_mw = bus_mw[:, self._feeder.substations].sum(axis=1) + generation_mw
        violation_pu = np.nansum(self._feeder.excursion_pu(values[:, self._bus_v]), axis=1)
        vm_pu = self._mean_voltage_pu(values[:, self._voltages])
        return Figures(
            power_mw=bus_mw.sum(axis=1) if self.is_of_loss else taken_mw,
            generation_mw=generation_mw,
            vm_pu=vm_pu,
            out_of_limits=np.where(np.isnan(vm_pu), np.nan, violation_pu > VIOLATING_PU),
        )

    def _mean_voltage_pu(self, vm_pu: Array) -> Array:
        """It goes by each meter's deviation from its usual voltage, so that a missing meter does not shift it."""
        return mean_of_known(vm_pu - self._usual_pu, axis=1) + mean_of_known(self._usual_pu)

    def _possible(self, values: Array) -> Array:
        """Without any voltage the feeder may have an outage, which is no saving. So all of that row is missing."""
        lowest_pu, highest_pu = NO_LIMITS_PU
        powers = np.append(self._bus_p, self._feeder.places.device_p_mw)
        is_possible = np.ones(values.shape, bool)
        is_possible[:, powers] = np.abs(values[:, powers]) < self._most_mw
        is_possible[:, self._bus_v] = (lowest_pu < values[:, self._bus_v]) & (values[:, self._bus_v] < highest_pu)
        is_possible &= is_possible[:, self._bus_v].any(axis=1, keepdims=True)
        return np.where(is_possible, values, np.nan)


def mean_of_known(values: Array, axis: int = 0) -> Array:
    """As `np.nanmean`, but it does not warn where nothing is known."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=axis) / np.isfinite(values).sum(axis=axis)
