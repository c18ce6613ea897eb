"""What any controller could do on a feeder, told before one is trained."""

import numpy as np

from voltvar.errors import InputError
from voltvar.grid import Feeder, Solution
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import free_optimum
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_SAMPLES, _LEAST_SAMPLES, _MUCH, _VIOLATING_PU = 200, 20, 0.05, 1e-4
_LITTLE_PERCENT, _LITTLE_SHARE = 0.1, 0.05  # of the loss, and of the violation


def outlook(setting: Setting) -> list[str]:
    """Notes from the model's optimum at a sample of stage one's steps. Refuses a model that mostly diverges."""
    feeder, steps = setting.feeder, setting.history.days("pretrain").ravel()
    count = max(int(setting.effort * _SAMPLES), _LEAST_SAMPLES)
    now = Conditions.of(feeder, setting.demand, np.sort(np.random.default_rng(0).permutation(steps)[:count]))
    switched, schedule = free_optimum(now, setting.model, 1e-3)
    idle, best = now.solve(setting.model, feeder.device_set.idle), switched.solve(setting.model, schedule)
    if (diverged := np.isnan(best.loss_mw).mean()) > 0.5:
        raise InputError(
            f"The model's power flow diverges at {diverged:.0%} of the history's steps, whose demand is up to "
            f"{now.p_mw.sum(axis=1).max():.4g} MW. Check the units of the history and of the grid."
        )
    return _gain(now, idle, best) + _infeasibility(feeder, best.vm_pu)


def _gain(now: Conditions, idle: Solution, best: Solution) -> list[str]:
    feeder, word = now.feeder, "energy" if now.feeder.saves_energy else "loss"
    if not (both := np.isfinite(idle.loss_mw + best.loss_mw)).any():
        return []
    before_mw, after_mw = (now.objective_mw(solution)[both].mean() for solution in (idle, best))
    before_pu, after_pu = (feeder.violation_pu(solution.vm_pu[both]).mean() for solution in (idle, best))
    percent = 100 * (1 - after_mw / before_mw) if before_mw > 0 else 0.0
    loss = f"save {percent:.3g}% of the {word}" if percent >= 0 else f"add {-percent:.3g}% to the {word}"
    violation = f"take the mean violation from {before_pu:.1e} to {after_pu:.1e} p.u."
    notes = [
        f"Against no control, the optimum would {loss} ({abs(before_mw - after_mw) * 8760:.3g} MWh a year)"
        + (f", and {violation}" if before_pu > 0 else ". The limits hold without it.")
    ]
    rescues = (np.isnan(idle.loss_mw) > np.isnan(best.loss_mw)).any()
    little = before_mw - after_mw < _LITTLE_PERCENT / 100 * idle.loss_mw[both].mean() or before_mw <= 0
    if little and before_pu - after_pu <= _LITTLE_SHARE * before_pu + 1e-6 and not rescues:
        notes.append(
            "Warning: that is next to nothing, and no controller can do better, so training is of no use here. "
            f"The devices span {2 * feeder.half_range_mvar.sum():.3g} MVAr in all: check them, or add some (--device)."
        )
    return notes


def _infeasibility(feeder: Feeder, vm_pu: Array) -> list[str]:
    if (share := np.mean(~(feeder.violation_pu(vm_pu) <= _VIOLATING_PU))) < _MUCH:
        return []
    row, bus = np.unravel_index(np.nanargmax(feeder.excursion_pu(vm_pu)), vm_pu.shape)
    return [
        f"Warning: no set point holds the voltage limits in about {share:.0%} of the history's steps. At worst, bus "
        f"{feeder.bus_text(feeder.bus_names.index[bus])} stays at {vm_pu[row, bus]:.3f} p.u. Training will only make "
        "the violation as small as it can. Check the limits, the taps and the units, or add devices."
    ]
