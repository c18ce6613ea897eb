"""OpenDSS's load models as load laws."""

from typing import Any

import numpy as np

from voltvar.grid.solver import load_laws as law
from voltvar.runtime.types import Array


def law_of(element: Any, is_load: bool) -> Array:
    """A generator has constant power. The models whose power jumps at a bound are only right between the bounds."""

    def number(name: str) -> float:
        return float(element.Properties(name).Val)

    found, model = law.CONSTANT.copy(), int(number("model")) if is_load else 1
    found[[law.LOWEST, law.HIGHEST]] = lowest, highest = number("vminpu"), number("vmaxpu")
    found[law.COLLAPSED] = min(number("vlowpu"), 0.99 * lowest) if is_load else 0.0
    power, current, impedance = (0, 0, 1), (0, 1, 0), (1, 0, 0)
    shares = {2: impedance * 2, 3: power + impedance, 5: current * 2, 7: power + impedance}.get(model, power * 2)
    if model == 8:
        shares = tuple(np.array(element.Properties("zipv").Val.strip("[] ").replace(",", " ").split()[:6], float))
    found[[law.P_Z, law.P_I, law.P_R, law.Q_Z, law.Q_I, law.Q_R]] = shares
    if model == 4:
        found[[law.P_E, law.Q_E]] = number("cvrwatts"), number("cvrvars")
    if model in (2, 5, 8):
        powers = np.array([[lowest], [highest]]) ** [2, 1, 0]
        found[[law.P_BELOW, law.Q_BELOW, law.P_ABOVE, law.Q_ABOVE]] = (powers @ np.reshape(shares, (2, 3)).T).ravel()
    return found
