"""A log on a feeder: quarter-hours of what its meters read and its controls did."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from voltvar.config.inputs import Meter
from voltvar.config.params import UncertaintyParams
from voltvar.grid import Feeder
from voltvar.grid.metering import DEVICE_P
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.grids.totals import NO_TOTALS, PHASES, PartOfTotal
from voltvar.runtime.types import Array

REMEDY = 'Say what a column means with --column "NAME=bus 17 V (kV)", or under `log.columns` in params.yaml.'


def source_voltages(feeder: Feeder) -> Array:
    """The places of the voltages at the substations. On a circuit, those between their phases are among them."""
    buses = feeder.substations
    if feeder.is_unbalanced:
        rows = feeder.net.bus
        is_between_phases = (rows.kind == "sensor") & rows.name.str.contains(r"\.[123]\.[123]$")
        buses = np.append(buses, np.flatnonzero(is_between_phases & rows.site.isin(rows.site.iloc[buses])))
    return feeder.metering.positions("vm_pu")[buses]


def is_downstream(feeder: Feeder, places: Array) -> Array:
    """By reading, whether it is a voltage beyond the substation: what a model is judged by."""
    return np.isin(places, np.setdiff1d(feeder.metering.positions("vm_pu"), source_voltages(feeder)))


@dataclass(frozen=True, eq=False)
class Log:
    """It has whole days, with NaN for what is missing. A column's place is its position in a measurement's values."""

    feeder: Feeder
    source: str  # for messages
    times: pd.DatetimeIndex
    places: Array  # in their order
    names: list[str]
    table: Array  # steps × columns, in MW, MVAr, p.u. and steps
    notes: Sequence[str] = ()
    keep: Sequence[str] = ()  # the columns that the user vouches for
    totals: Array = field(default_factory=NO_TOTALS.copy)  # the places that share a three-phase total

    @property
    def n_days(self) -> int:
        return len(self.times) // STEPS_PER_DAY

    @property
    def day(self) -> Array:
        """Each step's, from 0."""
        return np.arange(len(self.times)) // STEPS_PER_DAY

    def on_days(self, days: Array) -> Self:
        rows = np.isin(self.day, days)
        return replace(self, times=self.times[rows], table=self.table[rows])

    @property
    def has_control(self) -> Array:
        """By control, whether it has a column."""
        return np.isin(self.feeder.control_places, self.places)

    @property
    def absent_controls(self) -> list[str]:
        """Those without a column that could have moved."""
        movable = np.append(self.feeder.half_range_mvar > 1e-3, np.ones(len(self.feeder.steppers), bool))
        return np.array(self.feeder.control_names)[movable & ~self.has_control].tolist()

    @property
    def has_supply(self) -> Array:
        """Whether it has each substation's P, in a row, and its Q."""
        places = [self.feeder.metering.positions(each)[self.feeder.substations] for each in ("p_mw", "q_mvar")]
        return np.isin(places, self.places)

    @cached_property
    def is_reading(self) -> Array:
        return ~np.isin(self.places, self.feeder.control_places)

    @cached_property
    def controls(self) -> Array:
        """A device without a column is taken to be idle, and a stepper to be where it starts."""
        controls = np.tile(np.append(self.feeder.device_set.idle, self.feeder.steppers.start), (len(self.times), 1))
        controls[:, self.has_control] = self.table[:, ~self.is_reading]
        return controls

    @cached_property
    def usable(self) -> Array:
        """The steps whose controls are all known, and at least half of the readings."""
        read = np.isfinite(self.table[:, self.is_reading]).sum(axis=1)
        return np.isfinite(self.controls).all(axis=1) & (2 * read >= max(self.is_reading.sum(), 1))

    @property
    def lacks(self) -> str | None:
        """What keeps a model from being checked against it, if anything."""
        if is_downstream(self.feeder, self.places).any():
            return None
        found = "no voltage beyond the substation is" if len(self.places) else "none of its columns is"
        return f"{found} matched to the grid, and `voltvar inspect` says why. {REMEDY}"

    def accuracy(self, uncertainty: UncertaintyParams) -> Array:
        """Each column's relative noise: its meter's, or else that of `uncertainty`. A device knows its own power."""
        noise = np.zeros(len(self.feeder.value_names))
        noise[self.feeder.places.observation] = self.feeder.metering.noise(uncertainty)
        if meters := self.feeder.meters:
            noise[meters.position] = meters.accuracy
        # Three parts with this much noise each add up to a total with one meter's.
        noise[self.totals] = np.maximum(noise[self.totals], np.sqrt(PHASES) * uncertainty.power_noise)
        return noise[self.places]

    def meters(self, uncertainty: UncertaintyParams) -> list[Meter] | None:
        """Those that its columns show, or `None` if every bus has all three."""
        feeder, size = self.feeder, len(self.feeder.metering)
        if np.isin(np.arange(size), self.places).all() and not len(self.totals):
            return None
        buses = np.concatenate([feeder.metering.bus, feeder.device_bus, feeder.device_bus])
        labels = feeder.bus_names.tolist() if feeder.is_unbalanced else feeder.bus_names.index.tolist()
        quantities = [*feeder.metering.quantity.tolist(), *[DEVICE_P] * (len(buses) - size)]
        meters = []
        for at, noise in zip(self.places[self.is_reading], self.accuracy(uncertainty)[self.is_reading], strict=True):
            kind = PartOfTotal if at in self.totals else Meter
            meters.append(kind(bus=labels[buses[at]], quantity=quantities[at], accuracy=min(float(noise), 0.2)))
        return meters
