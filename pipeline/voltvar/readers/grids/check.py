"""The model against the user's file: pandapower solves the file, and the study's solver the model.

Nothing here uses the conversion. It starts from the file's net, and makes only the changes that it reports.
"""

import copy
import json
from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from voltvar.config import GridParams
from voltvar.errors import InputError
from voltvar.grid import Solution, make_power_flow
from voltvar.grid.net_json import net_from_json
from voltvar.grid.solver.reference import branch_loss_mw, read_solution
from voltvar.readers.grids.model import Model
from voltvar.readers.grids.source import SourceGrid
from voltvar.runtime.types import Array, Net

_LEVELS = {"the peak": 1.0, "light load": 0.3}
_TOLERANCE = 1e-5  # in p.u., and as a share of the power that flows
_LOADS = ("load", "asymmetric_load", "motor")
_PLANTS = ("sgen", "asymmetric_sgen", "gen")


def check_model(grid: SourceGrid, model: Model, params: GridParams, objective: str = "loss") -> list[str]:
    """Notes on each deliberate change and on the agreement. Any other difference is an `InputError`."""
    net, notes = copy.deepcopy(grid.net), list[str]()
    if objective == "energy":  # the model gets them afterwards, from pandapower itself
        net.load[net.load.filter(like="const_").columns] = 0.0
    before = _state(grid, net)
    for change in _changes(net, model, params):
        after, effect = _state(grid, net), "The power flow converges only with or without that."
        if before and after:
            moved_pu = np.abs(after[1] - before[1]).max()
            effect = (
                f"At the peak that moves the loss by {after[0] - before[0]:+.3g} MW, and V by up to {moved_pu:.4f} p.u."
            )
        notes.append(f"Changed: {change}. {effect if before or after else 'Its effect is unknown.'}")
        before = after

    stored = net_from_json(pp.to_json(model.net))[0]  # as the stages will read it
    flow, gaps = make_power_flow(stored), dict[str, Array]()
    loads, plants = (
        table.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0).to_numpy(float).T
        for table in (model.loads, model.sgens)
    )
    for level, factor in _LEVELS.items():
        ours, scaled = flow.solve(*factor * (loads - plants)), _scaled(net, factor)
        if grid.solve(scaled) and np.isfinite(ours.loss_mw):
            gaps[level] = _compared(scaled, ours, factor * loads[0].sum(), f"{grid.source}: at {level}")
        else:
            notes.append(f"Warning: at {level} the model could not be checked against the file: a power flow diverges.")
    if gaps:
        load_mw, loss_mw, vm_pu = np.max(list(gaps.values()), axis=0).clip(1e-12)
        notes.append(
            f"Checked against pandapower's solution of the file at {' and at '.join(gaps)}: the model agrees to "
            f"{load_mw:.0e} MW of load, {loss_mw:.0e} MW of loss and {vm_pu:.0e} p.u."
        )
    return notes


def _state(grid: SourceGrid, net: Net) -> tuple[float, Array] | None:
    return (branch_loss_mw(net), read_solution(net).vm_pu) if grid.solve(net) else None


def _changes(net: Net, model: Model, params: GridParams) -> Iterator[str]:
    """Make each deliberate change to `net`, and then name it."""
    slack_buses = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack & net.gen.in_service]]
    sources = {name: net[name].bus.isin(slack_buses) for name in ("ext_grid", "gen")}
    if (vm_pu := params.substation_vm_pu) and any(net[name].vm_pu[at].ne(vm_pu).any() for name, at in sources.items()):
        for name, at in sources.items():
            net[name].loc[at, "vm_pu"] = vm_pu
        yield f"its substations are set to {vm_pu} p.u. (grid.substation_vm_pu)"

    if (shares := net.load.filter(like="const_")).any(axis=None):
        net.load[shares.columns] = 0.0
        yield "its loads have constant power, as a history gives them, whatever their const_z and const_i"

    plants = {
        name: net[name].in_service & ~net[name].get("slack", pd.Series(False, net[name].index)) for name in _PLANTS
    }
    scalings = np.concatenate([net[name].scaling[rows] for name, rows in plants.items()])
    if len(scalings) and not scalings.any():
        for name, rows in plants.items():
            net[name].loc[rows, "scaling"] = 1.0
        yield "all its generators have a scaling of 0, and their p_mw is taken as their peak all the same"
    if len(peaks := net.sgen.reindex(columns=["peak_p_mw"]).peak_p_mw.dropna()):
        rows = net.sgen.loc[peaks.index]
        net.sgen.loc[peaks.index, ["q_mvar", "min_p_mw", "max_p_mw"]] = np.nan
        net.sgen.loc[peaks.index, ["p_mw", "q_mvar", "scaling"]] = np.c_[
            peaks, rows.q_mvar * rows.scaling, peaks * 0 + 1
        ]
        yield "its sgens peak at their peak_p_mw"

    members = [
        (name, int(index))
        for row in model.net.sgen.itertuples()
        for name, shares in {"sgen": json.loads(row.shares), **json.loads(row.other_shares)}.items()
        for index in shares
    ]
    if sum(_fix_reactive_power(net, *member, 0.0) for member in members):
        yield "its devices give up their own reactive power or voltage control, and start idle"
    limits = net.gen[net.gen.in_service & ~net.gen.slack].reindex(columns=["min_q_mvar", "max_q_mvar"])
    if len(fixed := limits.min_q_mvar[limits.min_q_mvar == limits.max_q_mvar]):
        for index, q_mvar in fixed.items():
            _fix_reactive_power(net, "gen", index, q_mvar)
        yield f"{len(fixed)} of `gen` have no reactive range, so they keep to it and hold no voltage"
    if added := [
        (bus, new.peak_p_mw) for bus, new in zip(model.net.sgen.bus, model.devices, strict=True) if new.peak_p_mw
    ]:
        pp.create_sgens(net, *zip(*added, strict=True))
        yield f"{len(added)} PV plants are added (grid.devices)"


def _fix_reactive_power(net: Net, name: str, index: int, q_mvar: float) -> bool:
    """Says whether that changes anything."""
    row, limits = net[name].loc[index], net[name].columns.intersection(["min_q_mvar", "max_q_mvar"])
    if name == "gen":
        net.gen.loc[index, "in_service"] = False
        pp.create_sgen(net, row.bus, row.p_mw, scaling=row.scaling, **row.filter(regex="^m.._p_mw$").dropna())
        pp.create_sgen(net, row.bus, 0.0, q_mvar)
        return True
    own = row.filter(regex="^q_(._)?mvar$")
    net[name].loc[index, own.index], net[name].loc[index, limits] = 0.0, np.nan
    return bool(own.any())


def _scaled(net: Net, factor: float) -> Net:
    """With all the power that follows a history multiplied by `factor`."""
    net = copy.deepcopy(net)
    for name in (*_LOADS, *_PLANTS, "storage"):
        net[name]["scaling"] *= factor
    for name in ("ward", "xward"):
        net[name][["ps_mw", "qs_mvar"]] *= factor
    return net


def _compared(net: Net, ours: Solution, load_mw: float, place: str) -> Array:
    """The differences in load, loss and voltage."""
    theirs = read_solution(net)
    live = net.bus.index[theirs.vm_pu > 0]
    wards = [net[name].ps_mw[net[name].in_service & net[name].bus.isin(live)].sum() for name in ("ward", "xward")]
    their_load_mw = sum(net[f"res_{name}"].p_mw[net[name].bus.isin(live)].sum() for name in _LOADS) + sum(wards)
    worst = np.abs(ours.vm_pu - theirs.vm_pu).argmax()
    pairs = {
        "the load": (load_mw, their_load_mw, "MW"),
        "the loss": (ours.loss_mw, theirs.loss_mw, "MW"),
        f"bus {net.bus.index[worst]}": (ours.vm_pu[worst], theirs.vm_pu[worst], "p.u."),
    }
    gaps = np.array([abs(a - b) for a, b, _ in pairs.values()])
    flowing_mw = max(np.abs(theirs.p_mw).sum(), net.sn_mva / 100)  # pandapower's own accuracy follows sn_mva
    if (wrong := ~(gaps <= _TOLERANCE * np.array([flowing_mw, flowing_mw, 1.0]))).any():
        found = "; ".join(
            f"{name} has {a:.7g} {unit} in the model and {b:.7g} in the file"
            for (name, (a, b, unit)), differs in zip(pairs.items(), wrong, strict=True)
            if differs
        )
        raise InputError(
            f"{place} the model is not the file's grid: {found}. voltvar misreads something in it, so nothing is "
            "trained. Replace its unusual elements and options by plain ones, and report this as a bug."
        )
    return gaps
