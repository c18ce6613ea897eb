"""How a feeder's voltages answer reactive power at many buses."""

import numpy as np

from voltvar.grid.feeder import Feeder
from voltvar.runtime.types import Array

_AT_ONCE = 32  # a linearisation also has the loss's Hessian, whose cost grows with the square of this


def idle_sensitivities(feeder: Feeder, read: Array, injected: Array) -> Array:
    """In p.u. per MVAr, without load: the buses that are `read` × those at which reactive power is `injected`."""
    flow, idle = feeder.power_flow(), np.zeros(feeder.n_buses)
    parts = np.split(injected, range(_AT_ONCE, len(injected), _AT_ONCE))
    return np.hstack([flow.linearise(idle, idle, buses).sensitivity_pu_per_mvar[read] for buses in parts])
