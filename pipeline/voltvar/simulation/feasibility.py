"""Whether the devices can hold the limits at all."""

import numpy as np

from voltvar.errors import InputError
from voltvar.grid.opf import optimal_schedule
from voltvar.simulation.setting import Setting

_SAMPLES, _MUCH, _VIOLATING_PU = 200, 0.05, 1e-4


def feasibility_warning(setting: Setting) -> str | None:
    """From the model's optimum at a sample of stage one's steps. Refuses a model that mostly diverges."""
    feeder, steps = setting.feeder, setting.history.days("pretrain").ravel()
    p_mw, q_mvar = setting.demand.at(np.sort(np.random.default_rng(0).permutation(steps)[:_SAMPLES]))
    best = optimal_schedule(feeder, setting.model, p_mw, q_mvar, tolerance=1e-3)
    vm_pu = setting.model.solve(p_mw, q_mvar - feeder.at_buses(best)).vm_pu
    if (diverged := np.isnan(vm_pu[:, 0])).mean() > 0.5:
        raise InputError(
            f"The model's power flow diverges at {diverged.mean():.0%} of the history's steps, whose demand is up to "
            f"{p_mw.sum(axis=1).max():.4g} MW. Check the units of the history and of the grid."
        )
    share = np.mean(diverged | (feeder.violation_pu(vm_pu) > _VIOLATING_PU))
    if share < _MUCH:
        return None
    row, bus = np.unravel_index(np.nanargmax(feeder.excursion_pu(vm_pu)), vm_pu.shape)
    return (
        f"Warning: no set point holds the voltage limits in about {share:.0%} of the history's steps. At worst, bus "
        f"{feeder.net.bus.index[bus]} stays at {vm_pu[row, bus]:.3f} p.u. Training will only make the violation as "
        "small as it can. Check the limits, the taps and the units, or add devices."
    )
