"""A grid as it stands in a file, or under a name."""

import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar.config import GridParams
from voltvar.config import feeder_names as names
from voltvar.errors import InputError
from voltvar.files.text import first_bytes
from voltvar.grid import benchmark_net
from voltvar.grid.solver.reference import branch_loss_mw, read_solution, run_pandapower
from voltvar.readers.grids import matpower, pandapower_files
from voltvar.readers.grids.characteristics import settle_curves
from voltvar.readers.grids.elements import loads_of
from voltvar.readers.grids.ignored import ignored_taps, unread_power
from voltvar.readers.grids.kind import grid_suffix
from voltvar.runtime.types import Net

_MAX_BYTES, _MAX_M_BYTES = 500 * 10**6, 20 * 10**6
_NEEDED = {
    "bus": ["vn_kv"],
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"],
    "load": ["p_mw", "q_mvar", "scaling"],
    "sgen": ["p_mw", "q_mvar", "scaling"],
    "ext_grid": ["vm_pu"],
    "gen": ["p_mw", "vm_pu", "scaling"],
    "storage": ["p_mw", "q_mvar", "scaling"],
    "motor": ["pn_mech_mw", "loading_percent", "efficiency_percent", "cos_phi", "scaling"],
    "ward": ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"],
    "xward": ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "r_ohm", "x_ohm", "vm_pu"],
}
# The stored options that change a power flow's answer, or where it starts. The others only choose a method.
_OPTIONS = """
    calculate_voltage_angles consider_line_temperature distributed_slack enforce_p_lims enforce_q_lims delta_q
    neglect_open_switch_branches switch_rx_ratio tdpf tdpf_delay_s tdpf_update_r_theta trafo_model trafo3w_losses
    voltage_depend_loads init init_vm_pu init_va_degree
"""
_OTHER_POWER = ("asymmetric_load", "asymmetric_sgen", "motor", "storage", "ward", "xward", "shunt", "load_dc")


@dataclass(frozen=True, eq=False)
class SourceGrid:
    net: Net
    source: str  # for messages
    notes: list[str]
    profiles: pd.DataFrame | None = None  # that came with it

    def solve(self, net: Net) -> bool:
        try:
            return run_pandapower(net)
        except Exception as error:  # pandapower raises many kinds on a net that it cannot model
            raise InputError(
                f"{self.source}: pandapower cannot model it ({type(error).__name__}: {str(error)[:200]}). "
                "pandapower.diagnostic finds such faults."
            ) from error

    def summary(self) -> dict[str, Any]:
        net, solved = self.net, self.solve(self.net)
        loads, notes = loads_of(net), list(self.notes)
        if not solved:
            notes.append("Its power flow does not converge as it stands.")
        elif drawn := [
            f"`{name}` {p_mw:.5g} MW"
            for name in _OTHER_POWER
            if abs(p_mw := net[f"res_{name}"].filter(regex="^p_(dc_)?mw$").sum().sum()) > 1e-9
        ]:
            notes.append(f"Power in its other tables: {', '.join(drawn)}.")
        return {
            "buses": len(net.bus),
            "load_mw": float(loads.p_mw[net.bus.in_service[loads.bus].to_numpy()].sum()),
            "loss_mw": branch_loss_mw(net) if solved else None,
            "min_vm_pu": float(net.res_bus.vm_pu.min()) if solved else None,
            "max_vm_pu": float(net.res_bus.vm_pu.max()) if solved else None,
            "unsupplied_buses": int((read_solution(net).vm_pu == 0).sum()) if solved else None,
            **{f"{name}s": len(net[name]) for name in ("line", "trafo", "load", "sgen", "ext_grid")},
            "notes": notes,
        }


def read_grid_file(path: Path, params: GridParams) -> SourceGrid:
    suffix = grid_suffix(path)
    first_bytes(path, _MAX_M_BYTES if suffix == ".m" else _MAX_BYTES)
    if suffix in (".m", ".mat"):
        net, notes = (matpower.read_m if suffix == ".m" else matpower.read_mat)(path, params)
    elif suffix:
        net, notes = (pandapower_files.read_json if suffix == ".json" else pandapower_files.read_excel)(path)
    else:
        raise InputError(f"{path} is no grid file. Give pandapower JSON or Excel, MATPOWER .m or .mat, or .dss.")
    _check(net, str(path))
    notes += _settle_options(net) + settle_curves(net, str(path)) + unread_power(net) + ignored_taps(net)
    return SourceGrid(net, str(path), notes)


def _settle_options(net: Net) -> list[str]:
    stored = net.user_pf_options if isinstance(net.get("user_pf_options"), dict) else {}
    net.user_pf_options = {
        name: value for name, value in stored.items() if name in _OPTIONS.split() and value not in (None, "results")
    }
    used = ", ".join(f"{name}={value!r}" for name, value in net.user_pf_options.items())
    notes = [f"Its stored power-flow options apply: {used}."] * bool(used)
    return notes + ["It asks for a DC power flow, which has no voltages. It is solved as AC."] * (
        not stored.get("ac", 1)
    )


def read_named_grid(name: str, params: GridParams) -> SourceGrid:
    names.check_name(name)
    if name in names.BENCHMARKS:
        return SourceGrid(benchmark_net(name, params), name, [])
    if names.is_simbench_code(name):
        return _simbench_grid(name)
    import pandapower.networks

    function, arguments = names.BUILT_IN[name]
    random.seed(0)  # the Kerber nets draw their line types
    net = getattr(pandapower.networks, function)(**arguments)
    return SourceGrid(net, name, _settle_options(net) + ignored_taps(net))


def _simbench_grid(code: str) -> SourceGrid:
    try:
        import simbench
    except ImportError as error:
        raise InputError(f"{code} is a SimBench code, which needs that package: pip install simbench") from error
    if code not in simbench.collect_all_simbench_codes():
        raise InputError(f"SimBench has no grid {code}. Its codes look like 1-LV-rural1--0-sw.")
    net = simbench.get_simbench_net(code)
    tables = [table.drop(columns="time") for table in net.pop("profiles").values() if "time" in table and len(table)]
    return SourceGrid(net, code, ignored_taps(net), pd.concat(tables, axis=1))


def _check(net: Net, source: str) -> None:
    for name in ("f_hz", "sn_mva"):
        stated, net[name] = net[name], float(pd.to_numeric(str(net[name]), errors="coerce"))
        if not 0 < net[name] < np.inf:
            raise InputError(f"{source}: its {name} is {stated!r}, and should be a positive number. Mend it.")
    for name, table in net.items():
        if not isinstance(table, pd.DataFrame) or not len(table) or name.startswith(("res_", "_")):
            continue
        if name in _NEEDED and (table.index.has_duplicates or table.index.dtype.kind not in "iu"):
            raise InputError(f"{source}: the rows of `{name}` need whole numbers of their own as their index.")
        for column in table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
            if (unknown := ~table[column].isin(net.bus.index)).any():
                bus = table[column][unknown].iloc[0]
                raise InputError(f"{source}: {name} {unknown.idxmax()} is at bus {bus}, which the net lacks. Mend it.")
        for column in [*_NEEDED[name], "in_service"] if name in _NEEDED else ():
            if column not in table:
                raise InputError(f"{source}: `{name}` has no column `{column}`. Add it.")
            values = pd.to_numeric(table[column], errors="coerce").astype(float)
            if (wrong := ~np.isfinite(values) & table.get("in_service", True).astype(bool)).any():
                raise InputError(f"{source}: the {column} of {name} {wrong.idxmax()} is no finite number. Mend it.")
            table[column] = values.astype(bool) if column == "in_service" else values
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError(f"{source} has no substation. Add an ext_grid that is in service.")
