"""How a demand follows its voltage.

A law is a row. Between `LOWEST` and `HIGHEST`, P is its nominal value times z v² + i v + r vᵉ, and Q has its own
z, i, r and e. Above, the demand is the impedance that draws `P_ABOVE` and `Q_ABOVE` at that bound. Below, its
current runs in a line from that of `P_BELOW` and `Q_BELOW` to that of its nominal impedance at `COLLAPSED`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

from voltvar.runtime.compiled import compiled, leaf
from voltvar.runtime.lanes import Lanes, any_above, in_all
from voltvar.runtime.types import Array

P_Z, P_I, P_R, P_E, Q_Z, Q_I, Q_R, Q_E, COLLAPSED, LOWEST, HIGHEST, P_BELOW, Q_BELOW, P_ABOVE, Q_ABOVE = range(15)
CONSTANT = np.array([0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1e6, 1, 1, 1, 1], float)
NUDGE_PU = 1e-6
_DEGREE, _SERIES_ERROR = 12, 1e-12
_WIDEST_PU = 0.4  # around 1 p.u., within which a series converges quickly


class LawSeries(NamedTuple):
    """Some laws as polynomials in v − 1. The C library's power would take most of the time of a power flow."""

    on_p: Array  # laws × coefficients, from the highest power down
    on_q: Array
    lowest_pu: Array  # for each law, like the next: between these its polynomials are exact to 1e-12
    highest_pu: Array

    @classmethod
    def of(cls, laws: Array) -> "LawSeries":
        degree = _DEGREE if laws[:, [P_E, Q_E]].any() else 2
        orders = np.arange(degree + 1, -1, -1)  # with the first that is left out

        def taylor(z: int, i: int, r: int, e: int) -> Array:
            of_rest = laws[:, [r]] * _binomials(laws[:, e], orders)
            return laws[:, [z]] * comb(2, orders) + laws[:, [i]] * comb(1, orders) + of_rest

        on_p, on_q = taylor(P_Z, P_I, P_R, P_E), taylor(Q_Z, Q_I, Q_R, Q_E)
        left_out = np.maximum(abs(on_p[:, 0]), abs(on_q[:, 0])) + 1e-300
        reach_pu = np.minimum((_SERIES_ERROR / left_out) ** (1 / orders[0]), _WIDEST_PU)
        lowest_pu, highest_pu = np.maximum(laws[:, LOWEST], 1 - reach_pu), np.minimum(laws[:, HIGHEST], 1 + reach_pu)
        return cls(on_p[:, 1:].copy(), on_q[:, 1:].copy(), lowest_pu, highest_pu)


def _binomials(exponents: Array, orders: Array) -> Array:
    """Exponents × orders: the coefficients of (1 + x)ᵉ. SciPy's are NaN for a negative whole exponent."""
    below = np.arange(orders.max())
    ratios = np.column_stack([np.ones(len(exponents)), (exponents[:, None] - below) / (below + 1)])
    return np.cumprod(ratios, axis=1)[:, orders]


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
def series_hold(vm_pu: Lanes, series: LawSeries, row: int) -> bool:
    """Whether `series_factors` is right in every lane."""
    return not (any_above(vm_pu, series.highest_pu[row]) or any_above(-vm_pu, -series.lowest_pu[row]))


@leaf
def series_factors(vm_pu: Lanes, series: LawSeries, row: int) -> tuple[Lanes, Lanes]:
    """`factors_at` for four voltages at once."""
    above_pu = vm_pu - 1.0
    on_p = on_q = in_all(0.0)
    for order in range(series.on_p.shape[1]):
        on_p = on_p * above_pu + series.on_p[row, order]
        on_q = on_q * above_pu + series.on_q[row, order]
    return on_p, on_q


@compiled
def _factors(vm_pu: Array, laws: Array) -> Array:
    found = np.empty((2, len(vm_pu)))
    for at in range(len(vm_pu)):
        found[0, at], found[1, at] = factors_at(vm_pu[at], laws, at % len(laws))
    return found


def load_factors(vm_pu: Array, laws: Array) -> Array:
    """Those on P, and those on Q, with a law for each entry of the voltages' last axis."""
    return _factors(np.array(vm_pu, float).ravel(), laws).reshape(2, *vm_pu.shape)
