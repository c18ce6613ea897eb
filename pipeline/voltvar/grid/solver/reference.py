"""The power flow of `pandapower.runpp`: the reference, and the fallback for any element."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandapower as pp

from voltvar.grid.perturbation import scale_lines
from voltvar.grid.solver.power_flow import Linearisation, Solution
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array, Net

# The first is tight enough to check another solver. Rounding keeps a net with a line of almost
# no impedance from reaching it.
_TOLERANCES_MVA = (1e-9, 1e-6)
_INJECTING = dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen"), 1.0)
_INJECTING |= dict.fromkeys(("load", "asymmetric_load", "motor", "storage", "ward", "xward"), -1.0)


def voltage_dependence(net: Net) -> list[str]:
    """The columns of `net.load` that make some load depend on its voltage."""
    return [column for column in net.load if column.startswith("const_") and net.load[column].any()]


def with_one_load_a_bus(net: Net) -> Net:
    """A copy of `net` in which one idle load at each bus replaces the loads, `sgen`s and storage."""
    net = copy.deepcopy(net)
    # pandapower, too, gives a bus the plain mean of its loads' constant-impedance and -current shares.
    shares = net.load[net.load.in_service].groupby("bus")[voltage_dependence(net)].mean()
    for table in ("load", "sgen", "storage"):
        net[table] = net[table].iloc[:0]
    pp.create_loads(net, net.bus.index, 0.0, 0.0)
    for column in shares:
        net.load[column] = shares[column].reindex(net.bus.index, fill_value=0.0).to_numpy()
    return net


def run_pandapower(net: Net) -> bool:
    """Run `runpp`, and say whether it converged. After a failure the net's results are stale."""
    options: dict[str, Any] = {"numba": False, "lightsim2grid": False, "max_iteration": 20}
    if not (net.get("user_pf_options") or len(net.gen) or len(net.vsc) or len(net.ext_grid) != 1):
        options["init_vm_pu"] = float(net.ext_grid.vm_pu.iloc[0])  # its own choice, which takes it a third of its time
    for tolerance_mva in _TOLERANCES_MVA:
        try:
            with np.errstate(all="ignore"):
                pp.runpp(net, tolerance_mva=tolerance_mva, **options)
        except pp.LoadflowNotConverged:
            continue
        return True
    return False


def read_solution(net: Net) -> Solution:
    """The results of the last `runpp`.

    Shunts, compensators, DC links and all of a ward but its constant power count with the network, not with their bus.
    """
    injected, vm_pu = np.zeros((len(net.bus), 2)), net.res_bus.vm_pu.loc[net.bus.index].fillna(0.0).to_numpy()
    for name, sign in _INJECTING.items():
        if len(table := net[name]):
            power = table[["ps_mw", "qs_mvar"]] if "ward" in name else net[f"res_{name}"][["p_mw", "q_mvar"]]
            power = np.nan_to_num(power.loc[table.index].to_numpy(float)) * table[["in_service"]].to_numpy(float)
            np.add.at(injected, net.bus.index.get_indexer(table.bus), sign * power)
    injected[vm_pu == 0] = 0.0
    return Solution(injected[:, 0], injected[:, 1], vm_pu)


def branch_loss_mw(net: Net) -> float:
    """What the last `runpp` lost in branches, switches and converters of any kind."""
    branches = ("line", "trafo", "trafo3w", "impedance", "tcsc", "dcline", "line_dc")
    loss_mw = sum(net[f"res_{name}"].pl_mw.sum() for name in branches)
    resistive = net.switch.index[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
    loss_mw += net.res_switch.reindex(resistive, columns=["p_from_mw", "p_to_mw"]).sum().sum()
    for name in ("vsc", "vsc_stacked", "vsc_bipolar"):
        loss_mw += net[f"res_{name}"].filter(regex="^p_.*mw").sum().sum()
    current_ka = net.res_ssc.q_mvar / net.res_ssc.vm_pu / net.ssc.bus.map(net.bus.vn_kv)  # times √3
    return float(loss_mw + (net.ssc.r_ohm * current_ka**2).sum())


class DifferencedFlow(ABC):
    """Another tool's power flow, which gives no derivatives."""

    @abstractmethod
    def solve(
        self, p_mw: Array, q_mvar: Array, source: Array | None = None, position: Array | None = None
    ) -> Solution: ...

    def linearise(
        self, p_mw: Array, q_mvar: Array, buses: Array, source: Array | None = None, position: Array | None = None
    ) -> Linearisation:
        """By finite differences, with a step that follows the size of the demand."""
        step_mvar = 2e-3 * max(np.hypot(p_mw, q_mvar).sum(), 1e-3)
        size = len(buses)
        unit = step_mvar * (buses[:, None] == np.arange(len(q_mvar)))
        first, second = np.triu_indices(size, 1)
        injections = np.vstack([np.zeros_like(q_mvar), unit, -unit, unit[first] + unit[second]])
        solved = self.solve(np.broadcast_to(p_mw, injections.shape), q_mvar - injections, source, position)
        _, up, down, both = np.split(solved.loss_mw - solved.loss_mw[0], [1, 1 + size, 1 + 2 * size])
        hessian = np.diag(up + down)
        hessian[first, second] = hessian[second, first] = both - up[first] - up[second]
        if np.isfinite(hessian).all():
            values, vectors = np.linalg.eigh(hessian)
            hessian = (vectors * np.abs(values)) @ vectors.T
        vm_change_pu = solved.vm_pu[1 : 1 + size] - solved.vm_pu[1 + size : 1 + 2 * size]
        return Linearisation(
            solved.vm_pu[0],
            np.ascontiguousarray(vm_change_pu.T) / (2 * step_mvar),
            (up - down) / (2 * step_mvar),
            hessian / step_mvar**2,
        )


class PandapowerFlow(DifferencedFlow):
    """One `runpp` a scenario."""

    def __init__(self, net: Net) -> None:
        self._net = with_one_load_a_bus(net)
        self._source_pu, self._steppers = net.ext_grid.vm_pu.to_numpy(float, copy=True), Steppers.of(net)

    def solve(self, p_mw: Array, q_mvar: Array, source: Array | None = None, position: Array | None = None) -> Solution:
        results = np.full((3, *np.atleast_2d(p_mw).shape), np.nan)
        positions = np.atleast_2d(self._steppers.start if position is None else position)
        for row, demand in enumerate(zip(np.atleast_2d(p_mw), np.atleast_2d(q_mvar), strict=True)):
            self._net.load["p_mw"], self._net.load["q_mvar"] = demand
            self._net.ext_grid["vm_pu"] = (
                self._source_pu * np.broadcast_to(1.0 if source is None else source, results.shape[1])[row]
            )
            self._steppers.set_in(self._net, positions[row % len(positions)])
            if np.isfinite(demand).all() and run_pandapower(self._net):
                results[:, row] = read_solution(self._net)
        return Solution(*results.reshape(3, *np.shape(p_mw)))

    def with_line_scale(self, line_scale: Array) -> "PandapowerFlow":
        self._net.ext_grid["vm_pu"] = self._source_pu
        self._steppers.set_in(self._net, self._steppers.start)
        return PandapowerFlow(scale_lines(self._net, line_scale))
