"""What a change of voltage does to the loads, if they answer it otherwise than the model says.

A load's power is taken to go with its voltage to the power of an *exponent*: 0 is constant power, 1 constant current
and 2 constant impedance. For a whole feeder's active power, that exponent is known as its CVR factor.
"""

from dataclasses import replace

import numpy as np

from voltvar.grid.conditions import Conditions
from voltvar.grid.solver.load_laws import load_factors
from voltvar.runtime.types import Array

# A feeder's loads are a mix, so its exponent is not expected at either extreme. A log does not show which it is.
EXPONENTS = (0.2, 1.8)


def responding(now: Conditions, exponent: float, logged_pu: Array, advised_pu: Array) -> Conditions:
    """The conditions under which the model's loads draw what loads of this exponent would at the advised voltages.

    At the logged voltages both draw the same, since that is what the meters saw.
    """
    is_supplied = (logged_pu > 0) & (advised_pu > 0)
    logged_pu, advised_pu = np.where(is_supplied, logged_pu, 1.0), np.where(is_supplied, advised_pu, 1.0)
    on_p = on_q = (advised_pu / logged_pu) ** exponent
    if (laws := now.feeder.load_laws) is not None:
        on_p, on_q = on_p * load_factors(logged_pu, laws) / load_factors(advised_pu, laws)

    load_mw = np.maximum(now.p_mw, 0) if now.load_mw is None else now.load_mw
    return replace(
        now,
        p_mw=now.p_mw + (on_p - 1) * load_mw,
        q_mvar=np.where(load_mw > 0, on_q, 1.0) * now.q_mvar,
        load_mw=None if now.load_mw is None else on_p * now.load_mw,
    )
