"""How a demand follows its voltage.

A law is a row. Between `LOWEST` and `HIGHEST`, P is its nominal value times z v² + i v + r vᵉ, and Q has its own
z, i, r and e. Above, the demand is the impedance that draws `P_ABOVE` and `Q_ABOVE` at that bound. Below, its
current runs in a line from that of `P_BELOW` and `Q_BELOW` to that of its nominal impedance at `COLLAPSED`.
"""

import numpy as np

from voltvar.runtime.compiled import compiled, leaf
from voltvar.runtime.lanes import Lanes, any_above, in_all
from voltvar.runtime.types import Array

P_Z, P_I, P_R, P_E, Q_Z, Q_I, Q_R, Q_E, COLLAPSED, LOWEST, HIGHEST, P_BELOW, Q_BELOW, P_ABOVE, Q_ABOVE = range(15)
CONSTANT = np.array([0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1e6, 1, 1, 1, 1], float)
NUDGE_PU = 1e-6
# Within these, the series of `usual_factors` are exact to 1e-13.
_USUAL_LOWEST_PU, _USUAL_HIGHEST_PU, _USUAL_EXPONENT = 0.75, 1.3, 5.0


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


@leaf
def are_usual(vm_pu: Lanes, laws: Array, row: int) -> bool:
    """Whether `usual_factors` holds in every lane."""
    is_high = any_above(vm_pu, min(laws[row, HIGHEST], _USUAL_HIGHEST_PU))
    is_low = any_above(-vm_pu, -max(laws[row, LOWEST], _USUAL_LOWEST_PU))
    return not (is_high or is_low or max(abs(laws[row, P_E]), abs(laws[row, Q_E])) > _USUAL_EXPONENT)


@leaf
def usual_factors(vm_pu: Lanes, laws: Array, row: int) -> tuple[Lanes, Lanes]:
    """`factors_at` for four voltages at once. The C library's power takes one at a time, and most of a power flow."""
    p_rest = q_rest = in_all(1.0)
    if laws[row, P_E] != 0 or laws[row, Q_E] != 0:
        log_pu = _log_near_one(vm_pu)
        p_rest, q_rest = _small_exp(laws[row, P_E] * log_pu), _small_exp(laws[row, Q_E] * log_pu)
    return (
        (laws[row, P_Z] * vm_pu + laws[row, P_I]) * vm_pu + laws[row, P_R] * p_rest,
        (laws[row, Q_Z] * vm_pu + laws[row, Q_I]) * vm_pu + laws[row, Q_R] * q_rest,
    )


@leaf
def _log_near_one(value: Lanes) -> Lanes:
    """log v = 2 (z + z³/3 + z⁵/5 + …), where z = (v − 1) / (v + 1)."""
    ratio = (value - 1.0) / (value + 1.0)
    series = in_all(0.0)
    for odd in range(15, 0, -2):
        series = series * (ratio * ratio) + 2.0 / odd
    return ratio * series


@leaf
def _small_exp(value: Lanes) -> Lanes:
    """Taylor's series of an eighth of it, squared three times."""
    result = in_all(1.0)
    for order in range(9, 0, -1):
        result = 1.0 + result * (value * (0.125 / order))
    for _ in range(3):
        result = result * result
    return result


@compiled
def _factors(vm_pu: Array, laws: Array) -> Array:
    found = np.empty((2, len(vm_pu)))
    for at in range(len(vm_pu)):
        found[0, at], found[1, at] = factors_at(vm_pu[at], laws, at % len(laws))
    return found


def load_factors(vm_pu: Array, laws: Array) -> Array:
    """Those on P, and those on Q, with a law for each entry of the voltages' last axis."""
    return _factors(np.array(vm_pu, float).ravel(), laws).reshape(2, *vm_pu.shape)
