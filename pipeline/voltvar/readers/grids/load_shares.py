"""How the model's loads depend on their voltage."""

import copy

import numpy as np
import pandas as pd

from voltvar.grid.solver.balanced import SHARES, bus_nodes, node_shares
from voltvar.grid.solver.reference import voltage_dependence
from voltvar.readers.grids.source import SourceGrid
from voltvar.runtime.types import Net


def set_load_shares(net: Net, grid: SourceGrid, objective: str) -> list[str]:
    """Only the objective `energy` keeps them. Each bus gets what pandapower makes of the loads at its node."""
    if not voltage_dependence(grid.net) or not grid.net.user_pf_options.get("voltage_depend_loads", True):
        return [f"The objective is `{objective}`. The loads have constant power, so `energy` equals `loss` here."]
    if objective != "energy":
        return ["The objective is `loss`. With `energy`, the loads would follow their voltage, as the file says."]
    idle = copy.deepcopy(grid.net)
    idle.load["scaling"] = idle.sgen["scaling"] = 0.0
    grid.solve(idle)
    node = pd.Series(bus_nodes(idle), idle.bus.index)
    shares = np.where((node >= 0).to_numpy()[:, None], 100 * node_shares(idle)[node], 0.0)
    shares[node.isin(node[[*net.ext_grid.bus, *net.gen.bus]])] = 0.0  # their voltage is held
    net.load[list(SHARES)] = pd.DataFrame(shares, node.index).loc[net.load.bus].to_numpy()
    z, i = (np.average(net.load[name], weights=net.load.p_mw.abs() + 1e-12) for name in list(SHARES)[:2])
    return [
        f"The objective is `energy`. Of the loads' power, {z:.3g}% has constant impedance and {i:.3g}% constant "
        "current. As in pandapower, a bus's mean shares also apply to what is generated there."
    ]
