"""The interface that all power-flow solvers meet."""

from typing import NamedTuple, Protocol

from voltvar.runtime.types import Array


class Solution(NamedTuple):
    """Per-bus results, with a leading axis for a batch.

    Powers are injections, the substation's included, and shunts are part of the network. A scenario
    that did not converge is NaN throughout, and a bus without supply has zero voltage and power.
    """

    p_mw: Array
    q_mvar: Array
    vm_pu: Array

    @property
    def loss_mw(self) -> Array:
        return self.p_mw.sum(axis=-1)


class Linearisation(NamedTuple):
    """Voltages and loss around one operating point, against the reactive injections at some buses."""

    vm_pu: Array
    sensitivity_pu_per_mvar: Array  # buses × injections
    loss_gradient: Array  # MW per MVAr
    loss_hessian: Array  # MW per MVAr², positive semi-definite


class PowerFlow(Protocol):
    """A net's power flow. The net demand per bus replaces its loads, `sgen`s and storage."""

    def solve(self, p_mw: Array, q_mvar: Array) -> Solution:
        """Solve one scenario (buses) or a batch (scenarios × buses)."""

    def linearise(self, p_mw: Array, q_mvar: Array, buses: Array) -> Linearisation:
        """Differentiate one scenario by the reactive injection at `buses`. NaN if it diverges."""

    def with_line_scale(self, line_scale: Array) -> "PowerFlow":
        """The same net with each line's r and x multiplied by the two rows of `line_scale`."""
