"""How a demand follows its voltage.

A law is a row. Between `LOWEST` and `HIGHEST`, P is its nominal value times z v² + i v + r vᵉ, and Q has its own
z, i, r and e. Above, the demand is the impedance that draws `P_ABOVE` and `Q_ABOVE` at that bound. Below, its
current runs in a line from that of `P_BELOW` and `Q_BELOW` to that of its nominal impedance at `COLLAPSED`.
"""

import numpy as np

from voltvar.runtime.compiled import compiled, leaf
from voltvar.runtime.types import Array

P_Z, P_I, P_R, P_E, Q_Z, Q_I, Q_R, Q_E, COLLAPSED, LOWEST, HIGHEST, P_BELOW, Q_BELOW, P_ABOVE, Q_ABOVE = range(15)
CONSTANT = np.array([0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1e6, 1, 1, 1, 1], float)
NUDGE_PU = 1e-6


def zip_laws(shares: Array) -> Array:
    """From rows of the constant-impedance and the constant-current share of P, and then those of Q."""
    laws = np.tile(CONSTANT, (len(shares), 1))
    laws[:, [P_Z, P_I, Q_Z, Q_I]] = shares
    laws[:, [P_R, Q_R]] = 1 - shares[:, ::2] - shares[:, 1::2]
    return laws


@leaf
def factors_at(vm_pu: float, laws: Array, row: int) -> tuple[float, float]:
    """On P and on Q."""
    lowest, highest, collapsed = laws[row, LOWEST], laws[row, HIGHEST], laws[row, COLLAPSED]
    if vm_pu > highest:
        square = (vm_pu / highest) ** 2
        return laws[row, P_ABOVE] * square, laws[row, Q_ABOVE] * square
    if vm_pu < lowest:
        way = max(vm_pu - collapsed, 0.0) / (lowest - collapsed)
        rest = min(vm_pu, collapsed) - way * collapsed
        return vm_pu * (rest + way * laws[row, P_BELOW] / lowest), vm_pu * (rest + way * laws[row, Q_BELOW] / lowest)
    p_rest = 1.0 if laws[row, P_E] == 0 else vm_pu ** laws[row, P_E]
    q_rest = 1.0 if laws[row, Q_E] == 0 else vm_pu ** laws[row, Q_E]
    return (
        (laws[row, P_Z] * vm_pu + laws[row, P_I]) * vm_pu + laws[row, P_R] * p_rest,
        (laws[row, Q_Z] * vm_pu + laws[row, Q_I]) * vm_pu + laws[row, Q_R] * q_rest,
    )


@compiled
def _factors(vm_pu: Array, laws: Array) -> Array:
    found = np.empty((2, len(vm_pu)))
    for at in range(len(vm_pu)):
        found[0, at], found[1, at] = factors_at(vm_pu[at], laws, at % len(laws))
    return found


def load_factors(vm_pu: Array, laws: Array) -> Array:
    """Those on P, and those on Q, with a law for each entry of the voltages' last axis."""
    return _factors(np.array(vm_pu, float).ravel(), laws).reshape(2, *vm_pu.shape)
