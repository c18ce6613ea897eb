"""MATPOWER cases, from `.m` and `.mat` files."""

import re
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, GS, PD, PQ, QD, REF, VM
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG

from voltvar.config import GridParams
from voltvar.errors import InputError
from voltvar.files.text import read_text
from voltvar.grid.solver.reference import run_pandapower
from voltvar.readers.grids.matlab import evaluate
from voltvar.runtime.types import Array, Net

_COLUMNS = {"bus": 13, "branch": 11, "gen": 10}
_FIELDS = ("baseMVA", "dcline", *_COLUMNS)
_LEAST_PLAUSIBLE_PU = 0.75
_ANY_KV = 10.0


def read_m(path: Path, params: GridParams) -> tuple[Net, list[str]]:
    return _to_net(_case(evaluate(read_text(path), str(path)), path), path, params)


def read_mat(path: Path, params: GridParams) -> tuple[Net, list[str]]:
    try:
        variables = dict(_mat_variables(path))
    except Exception as error:  # SciPy and HDF5 raise many kinds
        raise InputError(f"{path} is damaged or is no MATLAB file ({str(error)[:200]}). Save it again.") from error
    return _to_net(_case(variables, path), path, params)


def _mat_variables(path: Path) -> Iterator[tuple[str, Any]]:
    import h5py
    from scipy.io import loadmat

    def flat(content: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name in content:
            if isinstance(content, h5py.Group) and not isinstance(content.get(name, getlink=True), h5py.HardLink):
                continue  # a link may lead to another file
            if isinstance(value := content[name], Mapping):
                yield from flat(value, f"{prefix}{name}.") if not prefix and not name.startswith("#") else ()
            elif not isinstance(value, h5py.Dataset):
                yield prefix + name, value
            elif name in _FIELDS and not (value.external or value.is_virtual) and value.size < 1e8:
                yield prefix + name, value[()].T

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            yield from flat(file, "")
    else:
        yield from flat(loadmat(path, simplify_cells=True), "")


def _case(variables: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The struct that holds the case, whatever its name, or the variables themselves."""
    prefixes = [name.removesuffix("bus") for name in variables if name.rpartition(".")[2] == "bus"]
    prefixes = [prefix for prefix in prefixes if f"{prefix}branch" in variables and f"{prefix}baseMVA" in variables]
    if len(prefixes) != 1:
        several = f"several cases: {', '.join(prefixes)} Keep one"
        found = several if prefixes else "no case. It needs baseMVA, bus and branch"
        raise InputError(f"{path} holds {found}, as MATPOWER's savecase writes them.")
    (prefix,) = prefixes
    fields = {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}
    case: dict[str, Any] = {}
    for name, columns in ({"baseMVA": 1} | _COLUMNS).items():
        try:
            table = np.atleast_2d(np.array(np.real(fields.get(name, [])), float))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}: `{name}` should hold numbers alone.") from error
        if name == "gen" and not table.size:
            table = np.zeros((0, columns))
        elif table.shape[1] < columns or not len(table):
            raise InputError(
                f"{path}: `{name}` has {table.shape[1]} columns, and MATPOWER's format has {columns}. Add the rest."
            )
        case[name] = table[:, :columns]
        wrong = np.isnan(case[name][:, :3]) if name == "gen" else ~np.isfinite(case[name][:, :6])
        if wrong.any():
            raise InputError(f"{path}: row {wrong.any(axis=1).argmax() + 1} of `{name}` is not finite. Mend it.")
    _check_buses(case, path)
    if np.size(names := fields.get("bus_name", [])) == len(case["bus"]):
        case["bus_name"] = np.array([str(name).strip() for name in np.ravel(names)], object)
    unread = [name for name in fields if re.match(r"dcline$|(bus|conv|branch)dc$|dc(bus|conv|branch)$|\w+3p$", name)]
    return case | {"baseMVA": case["baseMVA"][0, 0], "unread": [name for name in unread if np.size(fields[name])]}


def _check_buses(case: Mapping[str, Array], path: Path) -> None:
    numbers = case["bus"][:, BUS_I]
    if len(set(numbers)) < len(numbers) or (numbers % 1).any() or (numbers < 0).any() or not case["baseMVA"][0, 0] > 0:
        raise InputError(f"{path}: each bus needs a whole number of its own, and baseMVA must be positive. Mend that.")
    for name, columns in (("branch", [F_BUS, T_BUS]), ("gen", [GEN_BUS])):
        if (unknown := ~np.isin(case[name][:, columns], numbers).all(axis=1)).any():
            raise InputError(f"{path}: row {unknown.argmax() + 1} of `{name}` names a bus that `bus` lacks. Mend it.")
    if REF not in case["bus"][:, BUS_TYPE]:
        raise InputError(f"{path}: no bus has type 3. Give the substation's bus that type.")


def _to_net(case: dict[str, Any], path: Path, params: GridParams) -> tuple[Net, list[str]]:
    notes = [f"Warning: its table `{name}` holds power, and is not read." for name in case.pop("unread")]
    stated = params.impedance_unit, params.power_unit
    if no_base := not (case["bus"][:, BASE_KV] > 0).all():
        if params.impedance_unit == "ohm":
            raise InputError(f"{path}: impedances in ohms need each bus's baseKV, and some are 0. Fill them in.")
        case["bus"][:, BASE_KV] = _ANY_KV
        notes.append(f"It lacks base voltages. {_ANY_KV:g} kV stands in, which changes no result in p.u. or MW.")
    net = _convert(case, params.impedance_unit or "pu", params.power_unit or "MW")
    if None in stated and not _lowest_pu(net) > _LEAST_PLAUSIBLE_PU:
        impedance_units = [stated[0]] if stated[0] else ["pu", "ohm"][: 2 - no_base]
        choices = product(impedance_units, [stated[1]] if stated[1] else ["MW", "kW"])
        lowest = {units: _lowest_pu(_convert(case, *units)) for units in choices}
        hints = [
            f"with --impedance-unit {units[0]} --power-unit {units[1]} its lowest voltage is {vm_pu:.3f} p.u."
            for units, vm_pu in lowest.items()
            if vm_pu > _LEAST_PLAUSIBLE_PU
        ]
        raise InputError(
            f"{path} is not plausible in p.u. and MW: {net.load.p_mw.sum():,.0f} MW at {net.bus.vn_kv.max():g} kV "
            "make its voltages collapse. Is it in ohms or kW? Name both units: "
            f"{'; '.join(hints) or '--impedance-unit pu or ohm, and --power-unit MW or kW.'}"
        )
    return net, notes


def _lowest_pu(net: Net) -> float:
    try:
        return float(net.res_bus.vm_pu.min()) if run_pandapower(net) else 0.0
    except Exception:  # a fault that no unit causes, which the check of the net names
        return np.inf


def _convert(case: Mapping[str, Any], impedance_unit: str, power_unit: str) -> Net:
    bus, branch, gen, base_mva = case["bus"].copy(), case["branch"].copy(), case["gen"].copy(), case["baseMVA"]
    row = {number: position for position, number in enumerate(bus[:, BUS_I])}
    start, end = (np.array([row[number] for number in branch[:, side]]) for side in (F_BUS, T_BUS))
    if impedance_unit == "ohm":
        branch[:, [BR_R, BR_X]] /= (bus[start, BASE_KV] ** 2 / base_mva)[:, None]
    if power_unit == "kW":
        bus[:, [PD, QD, GS, BS]] /= 1e3
        gen[:, [PG, QG, QMAX, QMIN, PMAX, PMIN]] /= 1e3
    for slack in bus[(bus[:, BUS_TYPE] == REF) & ~np.isin(bus[:, BUS_I], gen[:, GEN_BUS])]:
        gen = np.vstack([gen, np.zeros(gen.shape[1])])
        gen[-1, [GEN_BUS, VG, GEN_STATUS]] = slack[BUS_I], slack[VM] or 1.0, 1

    # pandapower's converter gives a bus's voltage to its first generator, and MATPOWER to the last that is online.
    online = gen[:, GEN_STATUS] > 0
    held = ~np.isin(gen[:, GEN_BUS], bus[bus[:, BUS_TYPE] == PQ, BUS_I])
    vm_pu = dict(gen[online & held][:, [GEN_BUS, VG]])
    gen[:, VG] = [vm_pu.get(number, own) for number, own in gen[:, [GEN_BUS, VG]]]
    gen = gen[np.argsort(~online & np.isin(gen[:, GEN_BUS], list(vm_pu)), kind="stable")]

    # It makes a generator of a negative load.
    negative = bus[bus[:, PD] < 0]
    bus[np.ix_(bus[:, PD] < 0, [PD, QD])] = 0

    # It takes a transformer's charging as inductive, and its tap as on the higher voltage.
    tap = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])
    tapped = (tap != 1) | (branch[:, SHIFT] != 0)
    charging_mvar = base_mva * branch[:, BR_B] / 2 * tapped * (branch[:, BR_STATUS] > 0)
    np.add.at(bus[:, BS], np.append(start, end), np.append(charging_mvar / tap**2, charging_mvar))
    branch[tapped, BR_B], branch[:, RATE_A] = 0, np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], base_mva)
    turned = tapped & (bus[start, BASE_KV] < bus[end, BASE_KV])
    branch[np.ix_(turned, [BR_R, BR_X])] *= tap[turned, None] ** 2
    branch[np.ix_(turned, [F_BUS, T_BUS])] = branch[np.ix_(turned, [T_BUS, F_BUS])]
    branch[turned, TAP], branch[turned, SHIFT] = 1 / tap[turned], -branch[turned, SHIFT]

    net = from_ppc({**case, "bus": bus, "branch": branch, "gen": gen})
    net.impedance["in_service"] = branch[(net._from_ppc_lookups["branch"].element_type == "impedance"), BR_STATUS] > 0
    if len(negative):
        pp.create_loads(net, negative[:, BUS_I].astype(int), negative[:, PD], negative[:, QD], controllable=False)
    net.load["name"] = net.bus.name[net.load.bus].to_numpy()
    del net["_from_ppc_lookups"]
    return net
