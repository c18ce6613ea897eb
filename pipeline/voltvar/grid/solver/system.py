"""A network in the form that the compiled power flow reads. `network.Layout` makes it.

Nodes are numbered in the order of their elimination, and ground is last. The admittance matrix Y is factorised as
L D U. Its three factors share one sparse matrix, whose diagonal holds 1 / D, or 0 at a slack.
"""

from typing import NamedTuple

from voltvar.grid.solver.load_laws import CONSTANT, LawSeries
from voltvar.runtime.types import Array

# The columns of `Loads.terminals`. A terminal's kind is one of the three that follow.
BUS, FROM_NODE, TO_NODE, KIND = range(4)
FIXED, BY_LAW, PASSIVE = range(3)
# The columns that `Loads.laws` has after those of a load law.
SCALE, SHARE = len(CONSTANT), len(CONSTANT) + 1
# The columns of `Pattern.spans`.
START, DIAGONAL, END = range(3)
# The columns of `System.entries`, and the first three also of a sweep. An entry's section is one of the next three.
ROW, COLUMN, PLACE, SECTION = range(4)
SUPPLY, NETWORK, SOURCE = range(3)
# The columns of `Stepping.stamps`.
ENTRY, STEPPER, LOWEST_POSITION = range(3)


class Loads(NamedTuple):
    terminals: Array  # a row for each pair of nodes between which a bus draws power or measures its voltage
    laws: Array  # for each terminal: its load law, the scale to its bus's p.u., and its share of the bus's demand
    by_law: Array  # the terminals whose power depends on their voltage
    series: LawSeries  # of the laws that differ
    series_row: Array  # for each terminal


class Pattern(NamedTuple):
    """Where the factors are not zero, row by row."""

    spans: Array  # for each row, the places of its first entry, its diagonal and its end
    column: Array  # for each place
    forward: Array  # the entries of L, in the order in which a substitution sweeps over them
    backward: Array  # and those of U


class Stepping(NamedTuple):
    """How the tap changers and capacitor banks change Y."""

    stamps: Array  # a row for each entry of Y that a stepper changes
    changes: Array  # stamps × positions, counted from the stepper's lowest


class Factorised(NamedTuple):
    """All that depends on the steppers' position: as complex vectors, or as lanes with a position for each."""

    admittance: Array  # the value of each of `System.entries`
    factors: Array  # the value at each place of the `Pattern`
    idle_pu: Array  # each node's voltage without load


class System(NamedTuple):
    loads: Loads
    pattern: Pattern
    entries: Array  # those of Y, sorted by section. One in the row or the column of a slack has the place −1.
    supply_bus: Array  # for each node, the bus that reports the power fed in there, or −1
    slack_pu: Array  # for each node, its fixed voltage, or 0
    stepping: Stepping
    start: Factorised  # with each stepper where it starts
    tolerance_pu: float
