"""Grids that a trained controller was not made for."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph, unsupplied_buses

from voltvar.config.params import MeterParams
from voltvar.grid import Feeder, perturb
from voltvar.grid.reference import run_pandapower
from voltvar.runtime.types import Net
from voltvar.simulation.true_grid import TrueGrid

_BIASES = (0.7, 0.85, 1.0, 1.25, 1.5)
_SUBSTATION_PU = (0.98, 1.02)


def scenarios(approximate: Net, grid: TrueGrid, busiest_device: int) -> Iterator[tuple[str, TrueGrid]]:
    """Named variants of the true grid, each with one change. No controller is told of it."""

    def on(net: Net) -> TrueGrid:
        return replace(grid, feeder=Feeder.from_net(net))

    def with_meters(**errors: float) -> TrueGrid:
        return replace(grid, params=grid.params.model_copy(update={"meters": MeterParams(**errors)}))

    yield "as_trained", grid
    for bias in _BIASES:
        if bias != grid.params.bias:
            yield f"bias_{bias:g}", on(perturb(approximate, grid.params.seed, bias, grid.params.spread))
    yield "noise", with_meters(voltage_noise=0.002, power_noise=0.01)
    yield "lost_readings", with_meters(lost_share=0.1)
    if (net := reconfigured(grid.feeder.net)) is not None:
        yield "reconfigured", on(net)
    net = copy.deepcopy(grid.feeder.net)
    net.sgen.loc[grid.feeder.devices.index[busiest_device], ["min_q_mvar", "max_q_mvar"]] = 0.0
    yield "device_out", on(net)
    for vm_pu in _SUBSTATION_PU:
        net = copy.deepcopy(grid.feeder.net)
        net.ext_grid["vm_pu"] = vm_pu
        yield f"substation_{vm_pu:g}", on(net)


def reconfigured(net: Net) -> Net | None:
    """A tie closed at the weakest bus that has one, and the loop opened where it carries least.

    A net without a tie gets one between its two weakest line ends, like its longest line. `None` if no
    line can then be opened.
    """
    net = copy.deepcopy(net)
    if not run_pandapower(net):
        return None
    vm_pu, ties = net.res_bus.vm_pu, net.line[~net.line.in_service]
    if len(ties):
        tie = ties.index[np.minimum(vm_pu[ties.from_bus].to_numpy(), vm_pu[ties.to_bus].to_numpy()).argmin()]
    else:
        ends = vm_pu[[bus for bus, degree in create_nxgraph(net).degree if degree == 1]].nsmallest(2).index
        longest = net.line.loc[(net.line.r_ohm_per_km * net.line.length_km).idxmax()]
        parameters = longest[["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"]]
        tie = pp.create_line_from_parameters(net, *ends, **parameters)
    net.line.loc[tie, "in_service"] = True
    if not run_pandapower(net):
        return None
    dead = unsupplied_buses(net)
    for line in net.res_line.i_ka[net.line.in_service].drop(tie).sort_values().index:
        net.line.loc[line, "in_service"] = False
        if unsupplied_buses(net) == dead:
            return net
        net.line.loc[line, "in_service"] = True
    return None
