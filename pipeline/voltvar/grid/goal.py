"""What control is to achieve: the least loss or energy, within the voltage limits and a budget of moves."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.grid.network import FeederNetwork
from voltvar.grid.solver.power_flow import Solution
from voltvar.runtime.types import Array

_AIM = 0.8
NO_LIMITS_PU = (0.5, 1.5)  # a bus whose limits are this wide has none to meet


@dataclass(frozen=True, eq=False)
class Goal:
    vm_limits_pu: Limits  # by bus. The lowest is 0 at a bus without supply
    substations: Array  # what these buses take in is no load
    saves_energy: bool = False  # whether the objective has what the loads draw, beside the loss
    moves_per_day: float = math.inf  # the budget of all taps and banks together
    budget_share: float = 1.0  # of that budget, which a controller aims to use
    share_out_of_limits: float | None = None  # of the time. Without it, the limits count at each decision alone

    @classmethod
    def of(cls, network: FeederNetwork, vm_limits_pu: Limits) -> Self:
        """From the net's table `goal`. Without one, the objective is the loss and moves are free."""
        table = network.net.get("goal")
        if table is None:
            return cls(vm_limits_pu, network.substations)
        row = table.iloc[0]
        return cls(
            vm_limits_pu,
            network.substations,
            saves_energy=bool(row.objective == "energy"),
            moves_per_day=float(row.moves_per_day),
            budget_share=float(row.budget_share),
            share_out_of_limits=float(row.share_out_of_limits) if "share_out_of_limits" in row else None,
        )

    @property
    def aimed_moves_per_day(self) -> float:
        return self.moves_per_day * self.budget_share

    @property
    def aimed_share_out_of_limits(self) -> float | None:
        """What every method aims at. A few heavy days decide the share, so it varies far more than the moves do."""
        return None if self.share_out_of_limits is None else _AIM * self.share_out_of_limits

    @cached_property
    def limited(self) -> Array:
        """The buses whose voltage has limits to meet."""
        lowest, highest = self.vm_limits_pu
        is_supplied = lowest > 0
        no_lowest, no_highest = NO_LIMITS_PU
        has_limit = (lowest > no_lowest) | (highest < no_highest)
        return np.flatnonzero(is_supplied & has_limit)

    def limits_at(self, buses: Array) -> Limits:
        """The voltage limits of some buses. One that has none gets the tightest of the feeder's."""
        lowest, highest = self.vm_limits_pu
        has_own = np.isin(buses, self.limited)
        return Limits(
            lowest=np.where(has_own, lowest[buses], lowest[self.limited].max()),
            highest=np.where(has_own, highest[buses], highest[self.limited].min()),
        )

    def beyond_pu(self, vm_pu: Array) -> Limits:
        """How far each bus lies below its lower limit, and above its upper one. Inside them, both are negative."""
        return Limits(self.vm_limits_pu.lowest - vm_pu, vm_pu - self.vm_limits_pu.highest)

    def excursion_pu(self, vm_pu: Array) -> Array:
        """How far each bus lies outside its limits. NaN stays NaN."""
        lowest, highest = self.vm_limits_pu
        return np.maximum(np.maximum(lowest - vm_pu, vm_pu - highest), 0.0)

    def violation_pu(self, vm_pu: Array) -> Array:
        """The cost: the excursions summed over the buses."""
        return self.excursion_pu(vm_pu).sum(axis=-1)

    def drawn_mw(self, p_mw: Array) -> Array:
        """What injections show of the loads' part in the objective. A bus's own generation hides some of it."""
        if not self.saves_energy:
            return np.zeros(p_mw.shape[:-1])
        demand_mw = -np.delete(p_mw, self.substations, axis=-1)
        return np.maximum(demand_mw, 0).sum(axis=-1, dtype=float)

    def objective_mw(self, state: Solution) -> Array:
        """The objective, as far as measurements show it."""
        return state.loss_mw + self.drawn_mw(state.p_mw) if self.saves_energy else state.loss_mw
