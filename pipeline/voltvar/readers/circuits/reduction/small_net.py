"""From a whole circuit's net to the reduced one. `grid.correspondence` describes the tables that tie the two."""

import copy
import json
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.circuit import DRAWING, Circuit, circuit_of, commands_of, engine_of, pairs_of
from voltvar.grid.conditions import Conditions
from voltvar.grid.devices import device_rows
from voltvar.grid.metering import DEVICE_P
from voltvar.grid.solver import load_laws as law
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.unbalanced import live_nodes
from voltvar.opendss.elements import bus_of
from voltvar.opendss.syntax import command
from voltvar.readers.circuits.reduction.backbone import Backbone, MergedLine, backbone_of, sites_of
from voltvar.readers.circuits.reduction.folding import Folding, Pair, folding_of
from voltvar.readers.grids.limits import FREE_PU
from voltvar.runtime.types import Array, Net

_LEAST_IDLE_MVA = 1e-6
_NUDGE_PU, _LAW_BOUNDS_PU = 1e-3, (0.5, 0.7, 1.3)  # for the lumped loads' laws
_VOLTAGE_ACCURACY, _POWER_ACCURACY = 0.002, 0.01  # as in the scenario `field`. The reduction's error must be less
_BUS_COLUMNS = {
    "sgen": ["bus"],
    "ext_grid": ["bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "shunt": ["bus"],
    "steppers": ["bus"],
    "meters": ["bus"],
    "bus": ["upstream"],
}


class _Rows(NamedTuple):
    """Of the whole circuit, by what becomes of them."""

    kept: Array
    folded: Array  # the loads and plants that are not kept


def reduced_feeder(whole: Feeder, customers: Collection[str], typical: Conditions) -> Feeder:
    """It keeps the buses of these `customers`, and of every source, device, regulator, bank, sensor and meter.

    The loads that it folds have their exact effect at the `typical` conditions, which have one row.
    """
    circuit, rows = circuit_of(commands_of(whole.net)), whole.net.bus
    backbone = backbone_of(circuit, {*customers, *_needed_sites(whole, circuit)}, set(whole.net.line.name))
    is_kept, pairs = rows.site.isin(backbone.sites), [[*map(tuple, own)] for own in pairs_of(whole.net)]
    split = _Rows(np.flatnonzero(is_kept), np.flatnonzero(~is_kept & rows.kind.isin(DRAWING)))
    if not len(split.folded):
        raise InputError("The circuit is too small to reduce: every load is kept. Set `grid.reduce` to false.")

    typical_kv, typical_pu = _solved(whole, typical)
    folding = folding_of(circuit, backbone, [pairs[row] for row in split.folded], typical_kv)
    net = copy.deepcopy(whole.net)
    _add_commands(net, _commands(backbone, folding, rows.element.iloc[split.folded]))
    _set_lines(net, backbone)
    _set_rows(net, whole, split, folding, typical_pu)
    if not whole.meters:
        net["meters"] = _meters_of_kept_rows(net, whole)
    return Feeder.from_net(net)


def _meters_of_kept_rows(net: Net, whole: Feeder) -> pd.DataFrame:
    """Where every customer has a meter, the controller reads those that are kept. No meter shows a lumped load."""
    kept = net.bus[net.bus.whole_row >= 0]
    with_power = kept.index[kept.kind.isin([*DRAWING, "source"])]
    if whole.has_groups:  # only a group's sum is known to follow its command
        with_power = with_power[~kept.name[with_power].isin(whole.group_members.element)]
    rows = [(row, "vm_pu", _VOLTAGE_ACCURACY) for row in kept.index[kept.kind != "load"]]
    rows += [(row, quantity, _POWER_ACCURACY) for row in with_power for quantity in ("p_mw", "q_mvar")]
    if whole.reads_device_power:
        rows += [(row, DEVICE_P, 0.0) for row in device_rows(net).bus]
    return pd.DataFrame(rows, columns=["bus", "quantity", "accuracy"])


def _needed_sites(whole: Feeder, circuit: Circuit) -> set[str]:
    rows = whole.net.bus
    engine = engine_of(commands_of(whole.net))
    metered = whole.net.meters.bus if whole.meters else []
    sites = {*rows.site[rows.kind.isin(["source", "sensor"])], *rows.site.iloc[whole.device_bus], *rows.site[metered]}

    # A control's elements stay, or OpenDSS would refuse the script.
    elements = [*rows.name[rows.kind == "sensor"], *(each.MonitoredObj.lower() for each in engine.circuit.CapControls)]
    sites |= {site for name in elements if name in circuit.branches for site in sites_of(circuit.branches[name])}
    sites |= set(rows.site[rows.element.isin(elements)])
    remote = (control.Properties("bus").Val.lower() for _, control in engine.each("regcontrol"))
    return sites | {name.partition(".")[0] for name in remote if name}


def _solved(whole: Feeder, typical: Conditions) -> tuple[dict[str, complex], Array]:
    """Each node's voltage in kV, and each row's in p.u."""
    flow, bases_kv = whole.power_flow(), live_nodes(whole.net)
    assert isinstance(flow, BatchedFlow)
    state, phasors = flow.solve_with_phasors(typical.p_mw, typical.q_mvar, 1.0, typical.position)
    (voltage_pu,), (vm_pu,) = phasors(np.arange(len(bases_kv))), state.vm_pu
    return {node: base_kv * own for (node, base_kv), own in zip(bases_kv.items(), voltage_pu, strict=True)}, vm_pu


def _commands(backbone: Backbone, folding: Folding, folded_loads: Collection[str]) -> list[str]:
    """What turns the whole circuit's script into the reduced one's."""
    gone = [*(branch.name for branch in backbone.folded), *folded_loads]
    commands = [command("disable", [("", name)]) for name in gone]
    commands += map(_line_command, backbone.merged)
    for number, (pair, siemens) in enumerate(zip(folding.pairs, folding.idle_siemens, strict=True)):
        if abs(siemens * folding.across_kv[number] ** 2) > _LEAST_IDLE_MVA:
            commands.append(_reactor_command(f"reactor.folded_{number}", pair, 1 / siemens))
    return commands


def _add_commands(net: Net, commands: Iterable[str]) -> None:
    net["circuit"] = pd.DataFrame({"command": [*net.circuit.command, *commands, "makebuslist"]})


def _load_command(name: str, pair: Pair, base_kv: float, own: Array) -> str:
    """OpenDSS's model 4 has a power of the voltage as its law. Each step sets the load's own power."""
    model = "4" if own[[law.P_E, law.Q_E]].any() else "1"
    given = {"phases": "1", "bus1": _terminal([node for node in pair if node]), "kv": f"{base_kv:.12g}", "model": model}
    given |= {"cvrwatts": f"{own[law.P_E]:.12g}", "cvrvars": f"{own[law.Q_E]:.12g}", "kw": "0", "kvar": "0"}
    given |= {"vminpu": f"{own[law.LOWEST]:.12g}", "vmaxpu": f"{own[law.HIGHEST]:.12g}"}
    return command("new", [("", name), *given.items()])


def _line_command(line: MergedLine) -> str:
    ohm = np.sum(list(line.ohm.values()), axis=0)
    given = {"phases": str(len(line.start)), "bus1": _terminal(line.start), "bus2": _terminal(line.end)}
    given |= {
        "rmatrix": _triangle(np.real(ohm)),
        "xmatrix": _triangle(np.imag(ohm)),
        "cmatrix": _triangle(np.zeros(ohm.shape)),
    }
    return command("new", [("", line.name), *given.items(), ("units", "none"), ("length", "1")])


def _reactor_command(name: str, pair: Pair, ohm: complex) -> str:
    first, second = pair
    given = {"phases": "1", "bus1": first, "bus2": second or f"{bus_of(first)}.0"}
    return command("new", [("", name), *given.items(), ("r", f"{ohm.real:.12g}"), ("x", f"{ohm.imag:.12g}")])


def _terminal(nodes: list[str]) -> str:
    return ".".join([bus_of(nodes[0]), *(node.rpartition(".")[2] for node in nodes)])


def _triangle(matrix: Array) -> str:
    return " | ".join(" ".join(f"{cell:.12g}" for cell in row[: at + 1]) for at, row in enumerate(matrix))


def _set_lines(net: Net, backbone: Backbone) -> None:
    """The merged lines, and then those that stay. `merged_lines` has each one's parts, with their shares of r and x."""
    whole_line = pd.Series(np.arange(len(net.line)), net.line.name)
    lines = [{name: np.trace(ohm) for name, ohm in line.ohm.items()} for line in backbone.merged]
    staying = [branch.name for branch in backbone.kept if branch.name in whole_line]
    lines += [{name: 1 + 1j} for name in staying]
    parts = pd.DataFrame(
        [
            (number, whole_line[name], ohm.real, ohm.imag)
            for number, own in enumerate(lines)
            for name, ohm in own.items()
        ],
        columns=["line", "whole_line", "r_share", "x_share"],
    )
    sizes = parts[["r_share", "x_share"]].abs() + 1e-12
    parts[["r_share", "x_share"]] = sizes / sizes.groupby(parts.line).transform("sum")
    net["merged_lines"] = parts
    names = [*(line.name for line in backbone.merged), *staying]
    net.line = net.line.iloc[: len(names)].assign(name=names)


def _set_rows(net: Net, whole: Feeder, split: _Rows, folding: Folding, typical_pu: Array) -> None:
    """The kept rows, and then a *lumped load* for each pair of nodes that takes a share of a folded one."""
    nominal_mva = abs(whole.net.load.p_mw + 1j * whole.net.load.q_mvar).to_numpy()[split.folded] + 1e-9
    used = np.flatnonzero(np.diff(folding.shares.indptr))
    shares = folding.shares[used]
    sizes = abs(shares) * nominal_mva
    weights = sizes / sizes.sum(axis=1)[:, None]

    pairs = [folding.pairs[at] for at in used]
    lumped = _lumped_rows(pairs, whole.net)
    # In its own p.u., a lumped load has the mean voltage of its parts, and so follows their mean law.
    lumped_pu = weights @ typical_pu[split.folded]
    lumped["base_kv"] = lumped["vn_kv"] = abs(folding.across_kv[used]) / lumped_pu
    lumped["stray_share"] = np.sqrt((weights * weights).sum(axis=1))
    laws = whole.net.load_laws.to_numpy(float)
    own_laws = _mean_laws(weights, laws[split.folded])
    net["load_laws"] = pd.DataFrame(np.vstack([laws[split.kept], own_laws]), columns=net.load_laws.columns)
    _add_commands(net, map(_load_command, lumped.element, pairs, lumped.base_kv, own_laws))

    kept = net.bus.iloc[split.kept].assign(whole_row=split.kept, stray_share=1.0)
    kept["upstream"] = _nearest_kept(net.bus.upstream.to_numpy(), split.kept)
    net.bus = pd.concat([kept, lumped], ignore_index=True)
    _renumber(net, split.kept)

    own = sparse.eye_array(whole.n_buses, format="csr")
    of_whole = sparse.vstack([own[split.kept], shares @ own[split.folded]])
    _set_demand(net, of_whole.tocoo())
    if whole.device_set.spread is not None:
        _, lumped_on_q = law.load_factors(lumped_pu, own_laws)
        _set_spread(net, of_whole.real @ whole.device_set.spread.T, np.append(np.ones(len(kept)), lumped_on_q))


def _set_spread(net: Net, shares: Array, on_q: Array) -> None:
    """`shares` is the new rows × the groups: where their members' reactive power is folded to.

    A lumped load's law also acts on what inverters give there. The shares make up for its typical factor `on_q`.
    """
    row, device = np.nonzero(shares)
    net["device_spread"] = pd.DataFrame({"device": device, "row": row, "share": shares[row, device] / on_q[row]})


def _mean_laws(weights: sparse.csr_array, laws: Array) -> Array:
    """For each lumped load, the power of the voltage that answers a small change as its parts do on average."""
    at_one, nudged = law.load_factors(np.outer([1.0, 1.0 + _NUDGE_PU], np.ones(len(laws))), laws).swapaxes(0, 1)
    exponents = np.log(nudged / at_one) / np.log1p(_NUDGE_PU)
    found = np.tile(law.CONSTANT, (weights.shape[0], 1))
    found[:, [law.P_E, law.Q_E]] = weights @ exponents.T
    # Beyond its bounds a load turns into an impedance. Its power would jump there, unless it is constant up to them.
    bounds = [law.COLLAPSED, law.LOWEST, law.HIGHEST]
    is_constant = ~found[:, [law.P_E, law.Q_E]].any(axis=1, keepdims=True)
    found[:, bounds] = np.where(is_constant, weights @ laws[:, bounds], _LAW_BOUNDS_PU)
    return found


def _lumped_rows(pairs: list[Pair], whole: Net) -> pd.DataFrame:
    lowest_pu, highest_pu = FREE_PU
    like = whole.bus[whole.bus.kind == "source"].iloc[[0] * len(pairs)]
    return like.assign(
        name=[f"loads at {first}" + (second and f" to {second}") for first, second in pairs],
        kind="load",
        site=[bus_of(first) for first, _ in pairs],
        element=[f"load.lumped_{number}" for number in range(len(pairs))],
        pairs=[json.dumps([pair]) for pair in pairs],
        min_vm_pu=lowest_pu,
        max_vm_pu=highest_pu,
        whole_row=-1,
    )


def _nearest_kept(upstream: Array, kept: Array) -> Array:
    """For each kept row, the nearest one towards the source that is kept too."""
    found = upstream[kept]
    while not (is_kept := np.isin(found, kept)).all():
        found = np.where(is_kept, found, upstream[found])
    return found


def _renumber(net: Net, kept: Array) -> None:
    """Make every table refer to the new rows."""
    new_row = pd.Series(np.arange(len(kept)), kept)
    net.sgen = net.sgen[net.sgen.bus.isin(kept)].copy()
    for table, columns in _BUS_COLUMNS.items():
        for column in columns if table in net else ():
            net[table][column] = new_row[net[table][column]].to_numpy()
    linked = net.bus.index[net.bus.kind != "source"]
    net.switch = net.switch.iloc[[0] * len(linked)].reset_index(drop=True)
    net.switch = net.switch.assign(bus=linked, element=net.bus.upstream[linked].to_numpy())


def _set_demand(net: Net, shares: sparse.coo_array) -> None:
    """`shares` is the new rows × the whole circuit's: the complex share of each one's power."""
    table = pd.DataFrame(
        {"row": shares.row, "whole_row": shares.col, "real": shares.data.real, "imag": shares.data.imag}
    )
    net["folded_loads"] = table

    nominal_mva = shares @ (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()
    net.load = net.load.iloc[[0] * len(net.bus)].reset_index(drop=True)
    net.load = net.load.assign(bus=net.bus.index, p_mw=nominal_mva.real, q_mvar=nominal_mva.imag)

    terms = net.demand.merge(table, left_on="bus", right_on="whole_row")
    power_mva = ((terms.p_mw + 1j * terms.q_mvar) * (terms["real"] + 1j * terms["imag"])).to_numpy()
    terms = terms.assign(bus=terms.row, p_mw=power_mva.real, q_mvar=power_mva.imag)
    sums = {"element": "first", "name": "first", "p_mw": "sum", "q_mvar": "sum"}
    net["demand"] = terms.groupby(["table", "bus", "profile"], as_index=False).agg(sums)[net.demand.columns]
