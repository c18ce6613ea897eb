"""A feeder's buses, branches, sources and loads, as a balanced net or as a three-phase circuit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from voltvar.config.params import Solver
from voltvar.grid.circuit import is_circuit
from voltvar.grid.solver.balanced import SHARES
from voltvar.grid.solver.load_laws import zip_laws
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.solver.solvers import make_power_flow
from voltvar.runtime.types import Array, Net


class Sources(NamedTuple):
    """For each substation, its set voltage and its own impedance in p.u. of 1 MVA."""

    vm_pu: Array
    r_pu: Array
    x_pu: Array


@dataclass(frozen=True, eq=False)
class FeederNetwork(ABC):
    """What both forms share. A bus is given by its position in `net.bus`, not by its index label."""

    net: Net

    is_unbalanced: ClassVar[bool]
    reference_tool: ClassVar[str]  # the program against which our power flow is checked

    @property
    @abstractmethod
    def load_laws(self) -> Array | None:
        """How each bus's demand follows its voltage, or `None` if all demand has constant power."""

    @property
    def n_lines(self) -> int:
        return len(self.net.line)

    @property
    def nominal_load_mw(self) -> float:
        return float(self.net.load.p_mw.sum())

    @cached_property
    def substations(self) -> Array:
        return self.net.bus.index.get_indexer(self._source_rows.bus)

    @property
    def source_vm_pu(self) -> float:
        """The first substation's set voltage."""
        return float(self._source_rows.vm_pu.iloc[0])

    def source_factor(self, state: Solution) -> Array:
        """The factor on the sources' set voltages that a state shows."""
        sources, at = self._sources, self.substations
        vm_pu = state.vm_pu[..., at]
        if sources.r_pu.any() or sources.x_pu.any():  # then the set voltage is that behind the impedance
            drop_pu = (sources.r_pu * state.p_mw[..., at] + sources.x_pu * state.q_mvar[..., at]) / sources.vm_pu
            vm_pu = vm_pu + drop_pu
        return np.asarray(vm_pu @ (1 / sources.vm_pu / len(at)))

    def power_flow(self, solver: Solver = "auto") -> PowerFlow:
        return make_power_flow(self.net, solver)

    def graph(self) -> nx.Graph:
        """The buses in service and their closed branches."""
        graph = nx.relabel_nodes(create_nxgraph(self.net, multi=False), self.net.bus.index.get_loc)
        graph.remove_edges_from(list(nx.selfloop_edges(graph)))
        return graph

    def demand_terms(self) -> pd.DataFrame:
        """A row for each load and plant: its `bus`, that bus's `position`, `table`, `profile`, `p_mw` and `q_mvar`.

        Generation is negative. A net with a table `demand` has all of it there.
        """
        terms = self.net.get("demand")
        if terms is None:
            plants = self.net.sgen.assign(p_mw=-self.net.sgen.peak_p_mw, q_mvar=0.0, table="sgen")
            terms = pd.concat([self.net.load.assign(table="load"), plants])
            terms[["p_mw", "q_mvar"]] = terms[["p_mw", "q_mvar"]].mul(terms.scaling * terms.in_service, axis=0)
        has_power = (terms.p_mw != 0) | (terms.q_mvar != 0)
        terms = terms.reindex(columns=["bus", "table", "profile", "p_mw", "q_mvar"])[has_power]
        return terms.assign(position=self.net.bus.index.get_indexer(terms.bus))

    @property
    def _source_rows(self) -> pd.DataFrame:
        return self.net.ext_grid[self.net.ext_grid.in_service]

    @cached_property
    def _sources(self) -> Sources:
        rows = self._source_rows.reindex(columns=["vm_pu", "own_r_pu", "own_x_pu"])
        return Sources(*np.nan_to_num(rows.to_numpy(float).T))


class BalancedNetwork(FeederNetwork):
    """A pandapower net, in which one phase stands for all three."""

    is_unbalanced = False
    reference_tool = "pandapower"

    @cached_property
    def load_laws(self) -> Array | None:
        by_load = self.net.load.reindex(columns=["bus", *SHARES])
        percent = by_load.groupby("bus").mean().reindex(self.net.bus.index)
        if not percent.any(axis=None):
            return None
        return zip_laws(percent.fillna(0).to_numpy(float) / 100)


class CircuitNetwork(FeederNetwork):
    """An OpenDSS circuit. A *bus* is one phase of a bus, or a whole load or plant, as `circuit` explains."""

    is_unbalanced = True
    reference_tool = "OpenDSS"

    @cached_property
    def load_laws(self) -> Array:
        return np.array(self.net.load_laws, float, order="C")


def network_for(net: Net) -> FeederNetwork:
    return CircuitNetwork(net) if is_circuit(net) else BalancedNetwork(net)
