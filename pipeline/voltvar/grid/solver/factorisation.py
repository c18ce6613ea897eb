"""The factors of the admittance matrix at the steppers' positions, and the substitution with them.

Each of the `lanes` may have a position of its own, so four are factorised in the time of one.
"""

import numpy as np

from voltvar.grid.solver.system import (
    COLUMN,
    DIAGONAL,
    END,
    ENTRY,
    LOWEST_POSITION,
    PLACE,
    ROW,
    START,
    STEPPER,
    Factorised,
    Pattern,
    System,
)
from voltvar.runtime.compiled import compiled, helper, leaf
from voltvar.runtime.lanes import LANES, add, conjugate, inner, load, store
from voltvar.runtime.types import Array

_TINY = 1e-300  # with it, the inverse of a slack's zero pivot is zero


@helper
def complex_lanes(rows: int) -> Array:
    return np.zeros((rows, 2, LANES))


@leaf
def first_lane(x: Array, row: int) -> complex:
    return complex(x[row, 0, 0], x[row, 1, 0])


@leaf
def substitute(current: Array, x: Array, factors: Array, pattern: Pattern) -> None:
    """x ← Y⁻¹ `current`: the voltages that the injected currents add. It leaves `current` at zero."""
    forward, backward = pattern.forward, pattern.backward
    for at in range(len(forward)):
        add(current, forward[at, ROW], -(load(factors, forward[at, PLACE]) * load(current, forward[at, COLUMN])))
    for row in range(len(pattern.spans)):
        store(x, row, load(factors, pattern.spans[row, DIAGONAL]) * load(current, row))
        store(current, row, 0j)
    for at in range(len(backward)):
        add(x, backward[at, ROW], -(load(factors, backward[at, PLACE]) * load(x, backward[at, COLUMN])))


@helper
def blank_lanes(system: System) -> Factorised:
    """Room for the state at a position for each lane."""
    start = system.start
    return Factorised(
        admittance=np.empty((len(start.admittance), 2, LANES)),
        factors=np.empty((len(start.factors), 2, LANES)),
        idle_pu=np.empty((len(start.idle_pu), 2, LANES)),
    )


@compiled
def factorised_at(position: Array, system: System) -> Factorised:
    """The state that all lanes share at one position. An empty one is where the steppers start."""
    state = blank_lanes(system)
    factorise(position.reshape((1, len(position))), state, system)
    return Factorised(_first_lanes(state.admittance), _first_lanes(state.factors), _first_lanes(state.idle_pu))


@helper
def _first_lanes(x: Array) -> Array:
    vector = np.empty(len(x), np.complex128)
    for row in range(len(x)):
        vector[row] = first_lane(x, row)
    return vector


@compiled
def factorise(positions: Array, state: Factorised, system: System) -> None:
    """Fill in the lanes of `state`, each at its row of `positions`. Lanes that are left over repeat the rows."""
    admittance, factors, entries = state.admittance, state.factors, system.entries
    _stamp(positions, admittance, system)
    current = complex_lanes(len(state.idle_pu))  # what the slacks drive into the other nodes
    for at in range(len(factors)):
        store(factors, at, 0j)
    for entry in range(len(entries)):
        if entries[entry, PLACE] >= 0:
            add(factors, entries[entry, PLACE], load(admittance, entry))
        else:
            add(current, entries[entry, ROW], -(load(admittance, entry) * system.slack_pu[entries[entry, COLUMN]]))
    _eliminate(factors, system.pattern, np.empty(len(current), np.int64))
    substitute(current, state.idle_pu, factors, system.pattern)
    for node in range(len(current)):
        add(state.idle_pu, node, system.slack_pu[node])


@leaf
def _stamp(positions: Array, admittance: Array, system: System) -> None:
    """The entries of Y at these positions, which are within the steppers' ranges."""
    stamps = system.stepping.stamps
    for entry in range(len(admittance)):
        store(admittance, entry, system.start.admittance[entry])
    for lane in range(LANES if positions.shape[1] else 0):
        row = lane % len(positions)
        for stamp in range(len(stamps)):
            above_lowest = int(positions[row, stamps[stamp, STEPPER]]) - stamps[stamp, LOWEST_POSITION]
            change = system.stepping.changes[stamp, above_lowest]
            admittance[stamps[stamp, ENTRY], 0, lane] += change.real
            admittance[stamps[stamp, ENTRY], 1, lane] += change.imag


@leaf
def _eliminate(factors: Array, pattern: Pattern, place: Array) -> None:
    """From Y to L D U, row by row. `place` is room for where the row has each column."""
    spans, column = pattern.spans, pattern.column
    for row in range(len(spans)):
        for at in range(spans[row, START], spans[row, END]):
            place[column[at]] = at
        for at in range(spans[row, START], spans[row, DIAGONAL]):
            pivot, value = column[at], load(factors, at)
            for other in range(spans[pivot, DIAGONAL] + 1, spans[pivot, END]):
                add(factors, place[column[other]], -(value * load(factors, other)))
            store(factors, at, value * load(factors, spans[pivot, DIAGONAL]))
        value = load(factors, spans[row, DIAGONAL])
        inverse = conjugate(value) / (inner(value, value) + _TINY)
        store(factors, spans[row, DIAGONAL], inverse)
        for at in range(spans[row, DIAGONAL] + 1, spans[row, END]):
            store(factors, at, load(factors, at) * inverse)
