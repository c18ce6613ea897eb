"""Solve scored steps again with `pandapower.runpp`."""

from collections.abc import Mapping

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.evaluation.scoring import Trace
from voltvar.simulation.true_grid import TrueGrid

_TOLERANCE = 1e-6  # MW of loss, and p.u. of violation


def check_against_pandapower(grid: TrueGrid, traces: Mapping[str, Trace], count: int) -> int:
    """Check each method's worst step and `count` − 1 drawn ones. Returns how many were checked."""
    reference, feeder = grid.feeder.power_flow("pandapower"), grid.feeder
    rng, checked = np.random.default_rng(0), 0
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
            if not np.abs(theirs - ours).max() <= _TOLERANCE:
                raise PowerFlowError(
                    f"pandapower disagrees with the score of {method} at step {trace.step[row]}: it finds a loss of "
                    f"{theirs[0]:.7f} MW and a violation of {theirs[1]:.7f} p.u., against {ours[0]:.7f} and "
                    f"{ours[1]:.7f}. Set true_grid.solver to pandapower in params.yaml, and report this as a bug."
                )
            checked += 1
    return checked
