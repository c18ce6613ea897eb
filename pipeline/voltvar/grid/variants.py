"""Copies of a feeder, each with one change."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph, unsupplied_buses

from voltvar.grid.feeder import Feeder
from voltvar.grid.perturbation import perturb
from voltvar.grid.reference import run_pandapower
from voltvar.runtime.types import Array


def copied(feeder: Feeder, **entries: Any) -> Feeder:
    """With other tables or settings in its net."""
    (net := copy.deepcopy(feeder.net)).update(entries)
    return Feeder.from_net(net)


def perturbed(feeder: Feeder, seed: int, bias: float, spread: float) -> Feeder:
    return Feeder.from_net(perturb(feeder.net, seed, bias, spread))


def with_substation_at(feeder: Feeder, vm_pu: float) -> Feeder:
    return copied(feeder, ext_grid=feeder.net.ext_grid.assign(vm_pu=vm_pu))


def without_device(feeder: Feeder, device: int) -> Feeder:
    sgen = feeder.net.sgen.copy()
    sgen.loc[feeder.devices.index[device], ["min_q_mvar", "max_q_mvar"]] = 0.0
    return copied(feeder, sgen=sgen)


def at_step(feeder: Feeder, p_mw: Array, q_mvar: Array, setpoint_mvar: Array, about: str) -> Feeder:
    """Under a net demand by bus and the devices' set points, and solved."""
    step = copied(feeder, load=feeder.net.load.assign(p_mw=p_mw, q_mvar=q_mvar), voltvar_snapshot=about)
    step.net.sgen.loc[feeder.devices.index, "q_mvar"] = setpoint_mvar
    step.net.pop("demand", None)
    run_pandapower(step.net)
    return step


def reconfigured(feeder: Feeder) -> Feeder | None:
    """A tie closed at the weakest bus that has one, and the loop opened where it carries least.

    A net without a tie gets one between its two weakest line ends, like its longest line. `None` if no
    line can then be opened.
    """
    net = copy.deepcopy(feeder.net)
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
            return Feeder.from_net(net)
        net.line.loc[line, "in_service"] = True
    return None
