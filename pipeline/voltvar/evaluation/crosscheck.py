"""Solve scored steps again with `pandapower.runpp`, or a circuit's with OpenDSS."""

from collections.abc import Mapping

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.evaluation.scoring import Moment, Trace
from voltvar.grid import PowerFlow
from voltvar.simulation.true_grid import TrueGrid

_TOLERANCE = 1e-6  # MW of loss for each 10 MW of power, and p.u. for each 100 buses that violate


def check_against_reference(grid: TrueGrid, traces: Mapping[str, Trace], count: int) -> int:
    """Check each method's worst step and `count` − 1 drawn ones. Returns how many were checked.

    Where the plant moves on, the worst step is checked at all its moments, and each other step at one of them.
    """
    reference, checked = grid.feeder.power_flow("pandapower"), 0
    rng = np.random.default_rng(0)
    for method, trace in traces.items():
        solved = np.flatnonzero(~trace.failed)
        if not len(solved):
            continue
        worst = solved[trace.violation_pu[solved].argmax()]
        for row in {worst, *rng.permutation(solved)[: count - 1]}:
            moments = trace.moments(grid, row)
            for moment in moments if row == worst else [moments[row % len(moments)]]:
                _check(moment, reference, f"{method} at step {trace.step[row]}")
            checked += 1
    return checked


def _check(moment: Moment, reference: PowerFlow, what: str) -> None:
    now, feeder = moment.conditions, moment.conditions.feeder
    solution = now.solve(reference, moment.setpoint_mvar)
    loss_mw = solution.loss_mw + now.curtailed_mw(moment.setpoint_mvar)
    violation_pu = feeder.violation_pu(solution.vm_pu)
    allowed_mw = _TOLERANCE * max(np.abs(solution.p_mw).sum() / 10, 1)
    allowed_pu = _TOLERANCE * max(np.count_nonzero(feeder.excursion_pu(solution.vm_pu)) / 100, 1)
    if abs(loss_mw - moment.loss_mw) <= allowed_mw and abs(violation_pu - moment.violation_pu) <= allowed_pu:
        return
    tool = feeder.reference_tool
    raise PowerFlowError(
        f"{tool} disagrees with the score of {what}: it finds a loss of {loss_mw:.7f} MW and a violation of "
        f"{violation_pu:.7f} p.u., against {moment.loss_mw:.7f} and {moment.violation_pu:.7f}. "
        f"Set true_grid.solver to {tool.lower()} in params.yaml, and report this as a bug."
    )
