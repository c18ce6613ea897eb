"""Solve scored steps again with `pandapower.runpp`, or a circuit's with OpenDSS."""

from collections.abc import Mapping

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.evaluation.scoring import Trace
from voltvar.simulation.true_grid import TrueGrid

_TOLERANCE = 1e-6  # MW of loss for each 10 MW of power, and p.u. for each 100 buses that violate


def check_against_reference(grid: TrueGrid, traces: Mapping[str, Trace], count: int) -> int:
    """Check each method's worst step and `count` − 1 drawn ones. Returns how many were checked."""
    reference, feeder = grid.feeder.power_flow("pandapower"), grid.feeder
    rng, checked, tool = np.random.default_rng(0), 0, feeder.reference_tool
    for method, trace in traces.items():
        solved = np.flatnonzero(~trace.failed)
        if not len(solved):
            continue
        position = trace.stepper_position(feeder)
        for row in {solved[trace.violation_pu[solved].argmax()], *rng.permutation(solved)[: count - 1]}:
            now = grid.conditions(trace.step[row], None if position is None else position[row])
            solution = now.solve(reference, trace.setpoint_mvar[row])
            theirs = np.array([solution.loss_mw, feeder.violation_pu(solution.vm_pu)])
            ours = np.array([trace.loss_mw[row], trace.violation_pu[row]])
            violating = max(np.count_nonzero(feeder.excursion_pu(solution.vm_pu)) / 100, 1)
            if not (
                np.abs(theirs - ours) <= _TOLERANCE * np.array([max(np.abs(solution.p_mw).sum() / 10, 1), violating])
            ).all():
                raise PowerFlowError(
                    f"{tool} disagrees with the score of {method} at step {trace.step[row]}: it finds a loss of "
                    f"{theirs[0]:.7f} MW and a violation of {theirs[1]:.7f} p.u., against {ours[0]:.7f} and "
                    f"{ours[1]:.7f}. Set true_grid.solver to {tool.lower()} in params.yaml, and report this as a bug."
                )
            checked += 1
    return checked
