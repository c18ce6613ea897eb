"""Why the curves cannot hunt.

Suppose that each inverter jumps straight to its curve, all at once, again and again. A change Δq moves the voltages
by S Δq, and each inverter answers with at most its steepest slope d times its own change of voltage. With D = diag(d),
the next change is therefore no larger than ‖D^½ S D^½‖₂ times this one, when both are measured in units of D^½. That
norm is the *loop gain*. Below 1, every disturbance dies away, on whichever segments the inverters stand and whatever
their capability cuts off. A real inverter's response time only adds damping.
"""

import numpy as np
import torch
from torch import Tensor

from voltvar.control.rivals.curves import Curves
from voltvar.runtime.types import Array

# On the most sensitive of the grids and steps that are simulated. The rest is for what those do not cover.
MOST_LOOP_GAIN = 0.95
_STEPS_FOLLOWED = 8


def loop_gain(curves: Curves, sensitivity: Array) -> float:
    """The largest over some steps' sensitivities, each of which is devices × devices in p.u. per MVAr."""
    if not sensitivity.size:  # without devices there is no loop
        return 0.0
    return float(loop_gain_of(torch.as_tensor(curves.slopes), torch.as_tensor(sensitivity, dtype=torch.float64)))


def loop_gain_of(slopes: Tensor, sensitivity: Tensor) -> Tensor:
    root = (slopes.abs().amax(dim=1) + 1e-9).sqrt()
    return torch.linalg.matrix_norm(root[:, None] * sensitivity * root, ord=2).max()


def most_sensitive(sensitivity: Array) -> Array:
    """The few steps that are likely to have the largest loop gain, whatever the curves."""
    own = np.diagonal(sensitivity, axis1=1, axis2=2)
    relative = own / (abs(own).mean(axis=0) + 1e-12)
    rows = np.union1d(np.argsort(-relative.sum(axis=1))[:_STEPS_FOLLOWED], own.argmax(axis=0)[:_STEPS_FOLLOWED])
    return sensitivity[rows]
