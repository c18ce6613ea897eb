"""Copies of a feeder, each with one change."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph, unsupplied_buses

from voltvar.errors import InputError
from voltvar.grid.capability import without_limits
from voltvar.grid.circuit import step_script
from voltvar.grid.circuit_switching import SwitchingError, open_lines, open_lines_table, switched
from voltvar.grid.circuit_ties import load_transfers
from voltvar.grid.conditions import Conditions
from voltvar.grid.feeder import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.perturbation import perturb
from voltvar.grid.solver.reference import run_pandapower
from voltvar.grid.switching import Label, PlantReport
from voltvar.runtime.types import Array


def copied(feeder: Feeder, **entries: Any) -> Feeder:
    """With other tables or settings in its net."""
    (net := copy.deepcopy(feeder.net)).update(entries)
    return Feeder.from_net(net)


def perturbed(feeder: Feeder, seed: int, bias: float, spread: float) -> Feeder:
    return Feeder.from_net(perturb(feeder.net, seed, bias, spread))


def with_substation_at(feeder: Feeder, vm_pu: float) -> Feeder:
    return copied(feeder, ext_grid=feeder.net.ext_grid.assign(vm_pu=vm_pu))


def without_device(feeder: Feeder, device: int | Array) -> Feeder:
    sgen = feeder.net.sgen.copy()
    sgen.loc[feeder.devices.index[device], ["min_q_mvar", "max_q_mvar"]] = 0.0
    return copied(feeder, sgen=sgen)


def with_night_mode(feeder: Feeder) -> Feeder:
    return copied(feeder, sgen=without_limits(feeder.net.sgen, "no_vars_below_mw", "full_vars_from_mw"))


def with_ample_rating(feeder: Feeder) -> Feeder:
    """With inverters so large that active power takes nothing from their reactive range."""
    return copied(feeder, sgen=without_limits(feeder.net.sgen, "rating_mva", "priority"))


def with_narrower_limits(feeder: Feeder, margin_pu: Limits) -> Feeder:
    """With a margin from the lower and from the upper limit of each bus that has limits."""
    bus, limited = feeder.net.bus.copy(), feeder.net.bus.index[feeder.limited]
    bus.loc[limited, "min_vm_pu"] += margin_pu.lowest
    bus.loc[limited, "max_vm_pu"] -= margin_pu.highest
    return copied(feeder, bus=bus)


def with_demand_table(feeder: Feeder) -> Feeder:
    """With its demand in the table `demand`, which a reduction folds. An IEEE feeder comes without one."""
    if "demand" in feeder.net:
        return feeder
    terms = feeder.demand_terms().drop(columns="position").reset_index(names="element")
    return copied(feeder, demand=terms.assign(name=""))


def with_open_lines_of(reduced: Feeder, whole: Feeder) -> Feeder:
    """A reduced circuit that can tell the lines that are open from those that it has folded away."""
    return copied(reduced, open_lines=open_lines_table(open_lines(whole.net)))


def open_branches(feeder: Feeder) -> Mapping[str, Sequence[Label]]:
    """The lines that are out of service, and the switches that are open. In a circuit, a switch is a line."""
    if feeder.is_unbalanced:
        return dict.fromkeys(("line", "switch"), open_lines(feeder.net))
    return {
        name: feeder.net[name].index[~feeder.net[name][column].astype(bool)].tolist()
        for name, column, _ in _reported(PlantReport())
    }


def _reported(report: PlantReport) -> list[tuple[str, str, Mapping[int, bool]]]:
    return [("line", "in_service", report.lines), ("switch", "closed", report.switches)]


def as_reported(feeder: Feeder, report: PlantReport) -> Feeder:
    """In the switching state of the report. A circuit that cannot take it raises a `SwitchingError`."""
    if feeder.is_unbalanced:
        return Feeder.from_net(switched(feeder.net, report))
    net = copy.deepcopy(feeder.net)
    for name, column, states in _reported(report):
        for index, state in states.items():
            if index not in net[name].index:
                raise InputError(
                    f"The plant reports {name} {index!r}, which the model lacks. Use the indices of `net.{name}`."
                )
            net[name].at[index, column] = bool(state)
    for start, end, r_ohm, x_ohm in report.new_lines:
        if start not in net.bus.index or end not in net.bus.index:
            raise InputError(
                f"The plant reports a new line from bus {start!r} to {end!r}. Use the indices of `net.bus`."
            )
        pp.create_line_from_parameters(net, start, end, 1.0, r_ohm, x_ohm, 0.0, 100.0)
    return Feeder.from_net(net)


def report_of(changed: Feeder, before: Feeder, bias: float = 1.0) -> PlantReport:
    """What a plant would say of its change. It knows a new line as a model would, without the true `bias`."""
    lines, known = changed.net.line, before.net.line.index
    moved = lines.in_service[known][lines.in_service[known] != before.net.line.in_service]
    ohm = lines[["r_ohm_per_km", "x_ohm_per_km"]].mul(lines.length_km / bias, axis=0)
    new = [
        (int(lines.from_bus[at]), int(lines.to_bus[at]), float(ohm.r_ohm_per_km[at]), float(ohm.x_ohm_per_km[at]))
        for at in lines.index.difference(known)
    ]
    out = np.flatnonzero(changed.half_range_mvar == 0).tolist()
    return PlantReport(moved.to_dict(), {}, new, out)


def step_file(now: Conditions, setpoint_mvar: Array, about: str) -> str:
    """Under a step's conditions and set points: a script, or a solved net with an `sgen` for each bus's generation."""
    p_mw, q_mvar = now.net_demand(setpoint_mvar)
    if now.feeder.is_unbalanced:
        return step_script(now.feeder.net, p_mw, q_mvar, float(now.source), now.position, about)
    feeder, load_mw = now.feeder, now.p_mw if now.load_mw is None else now.load_mw
    step = copied(feeder, load=feeder.net.load.assign(p_mw=load_mw, q_mvar=now.q_mvar), voltvar_snapshot=about)
    step.net.sgen.loc[feeder.devices.index, "q_mvar"] = setpoint_mvar
    if (made := np.abs(load_mw - p_mw) > 1e-12).any():
        pp.create_sgens(
            step.net, step.net.bus.index[made], (load_mw - p_mw)[made], name="generation", controllable=False
        )
    step.net.ext_grid["vm_pu"] *= float(now.source)
    if now.position is not None:
        feeder.steppers.set_in(step.net, now.position)
    for table in ("demand", "meters", "steppers", "goal"):
        step.net.pop(table, None)
    run_pandapower(step.net)
    return str(pp.to_json(step.net))


def load_transfer(circuit: Feeder) -> PlantReport | None:
    """The first of `load_transfers` that the circuit can take, and after which it has a power flow."""
    nominal = circuit.net.load
    for report in load_transfers(circuit.net):
        with suppress(SwitchingError):
            state = as_reported(circuit, report).power_flow().solve(nominal.p_mw.to_numpy(), nominal.q_mvar.to_numpy())
            if np.isfinite(state.loss_mw):
                return report
    return None


def reconfigured(feeder: Feeder) -> Feeder | None:
    """A tie closed at the weakest bus that has one, and the loop opened where it carries least.

    A net without a tie gets one between its two weakest line ends, like its longest line. `None` if no
    line can then be opened.
    """
    if feeder.is_unbalanced:
        report = load_transfer(feeder)
        return as_reported(feeder, report) if report else None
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
