"""Feeders, their power flow and their optimal power flow."""

from voltvar.grid.benchmark import benchmark_net
from voltvar.grid.feeder import Feeder
from voltvar.grid.optimise.opf import optimal_setpoints
from voltvar.grid.perturbation import perturb
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.solver.solvers import make_power_flow

__all__ = ["Feeder", "PowerFlow", "Solution", "benchmark_net", "make_power_flow", "optimal_setpoints", "perturb"]
