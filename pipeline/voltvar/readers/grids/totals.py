"""Meters that read only the sum of a circuit's three phases, as most substations' do.

A circuit has a P and a Q for each phase, and no value for their sum. A total therefore takes the places of all three,
with a third of it in each. Whatever compares such readings with a model looks at their sum alone, so nothing is assumed
of how the phases share it. `totals` is always an array with a row of three places for each such meter.
"""

import numpy as np

from voltvar.config.inputs import Meter
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

PHASES = 3
NO_TOTALS = np.zeros((0, PHASES), int)


class PartOfTotal(Meter):
    """One of the three places of a meter that reads the substation's total."""


def metered_totals(feeder: Feeder) -> Array:
    """The totals among the feeder's meters."""
    table = feeder.net.get("meters")
    if table is None or "in_total" not in table:
        return NO_TOTALS
    quantities = table.quantity[table.in_total.astype(bool)].unique()
    places = [feeder.metering.positions(quantity)[feeder.substations] for quantity in quantities]
    return np.array(places, int).reshape(-1, PHASES)


def as_totals(values: Array, totals: Array) -> Array:
    """Rows of a measurement's values, with a third of each total in each of its places."""
    if not len(totals):
        return values
    shared = values.copy()
    shared[:, totals] = values[:, totals].mean(axis=-1, keepdims=True)
    return shared
