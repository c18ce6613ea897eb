"""What any controller could do on a feeder, told before one is trained."""

from dataclasses import replace

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid import Feeder, PowerFlow, Solution, variants
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import free_optimum
from voltvar.readers.circuits.reduction.grouping import grouped, has_many_inverters
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_SAMPLES, _LEAST_SAMPLES, _MUCH, _VIOLATING_PU = 200, 20, 0.05, 1e-4
_LITTLE_PERCENT, _LITTLE_SHARE = 0.1, 0.05  # of the loss, and of the violation
_TOLERANCE = 1e-3  # of the OPF
_OVERLOAD = 1.02  # times an inverter's rating: more than this is no error of a meter


def outlook(setting: Setting) -> list[str]:
    """Notes from the model's optimum at a sample of stage one's steps. Refuses a model that mostly diverges."""
    if has_many_inverters(setting.feeder) and not setting.feeder.has_groups:  # one by one, they would take minutes
        setting = replace(setting, feeder=grouped(setting.feeder))
    feeder, steps = setting.feeder, setting.history.days("pretrain").ravel()
    count = max(int(setting.effort * _SAMPLES), _LEAST_SAMPLES)
    now = Conditions.of(feeder, setting.demand, np.sort(np.random.default_rng(0).permutation(steps)[:count]))
    switched, schedule = free_optimum(now, setting.model, _TOLERANCE)
    idle, best = now.solve(setting.model, feeder.device_set.idle), switched.solve(setting.model, schedule)
    if (diverged := np.isnan(best.loss_mw).mean()) > 0.5:
        raise InputError(
            f"The model's power flow diverges at {diverged:.0%} of the history's steps, whose demand is up to "
            f"{now.p_mw.sum(axis=1).max():.4g} MW. Check the units of the history and of the grid."
        )
    return _gain(now, idle, best) + _upgrades(switched, setting.model, best) + _infeasibility(feeder, best.vm_pu)


def _upgrades(now: Conditions, flow: PowerFlow, best: Solution) -> list[str]:
    """What better inverters would add to the `best` state of these conditions, with taps and banks where they are."""
    feeder = now.feeder
    capability = feeder.device_set.capability
    if capability is None or now.device_p_mw is None:
        return []
    notes = []
    if capability.sleeps.any():
        notes.append(f"A night mode in every inverter {_added(now, variants.with_night_mode(feeder), flow, best)}.")
    widest_mvar = np.maximum(-feeder.min_q_mvar, feeder.max_q_mvar)
    most_mw = np.abs(now.device_p_mw).max(axis=0)
    needed_mva = np.hypot(np.maximum(capability.peak_p_mw, most_mw), widest_mvar)
    more_kva = 1e3 * np.maximum(needed_mva - capability.rating_mva, 0).sum()
    if more_kva > 1e-2:
        added = _added(now, variants.with_ample_rating(feeder), flow, best)
        notes.append(
            f"With {more_kva:.4g} kVA more in all, the inverters would keep their range at full sun. That {added}."
        )
    elif np.isfinite(capability.rating_mva).any():
        notes.append("More kVA would add nothing: the inverters keep their range at full sun.")
    if (is_overloaded := most_mw > _OVERLOAD * capability.rating_mva).any():
        notes.append(
            f"Warning: the plants at {listed(feeder.devices.name[is_overloaded].tolist())} make more than their "
            "inverter's rating, which leaves it no reactive power then. Check `sn_mva` under `grid.devices`."
        )
    return notes


def _added(now: Conditions, upgraded: Feeder, flow: PowerFlow, best: Solution) -> str:
    """What the optimum gains on an `upgraded` feeder, as the end of a sentence."""
    then = replace(now, feeder=upgraded)
    better = then.solve(flow, best_schedule(then, flow, _TOLERANCE))
    both = np.isfinite(best.loss_mw + better.loss_mw)
    saved_mwh = 8760 * (now.objective_mw(best) - now.objective_mw(better))[both].mean()
    before_pu, after_pu = (upgraded.violation_pu(state.vm_pu[both]).mean() for state in (best, better))
    text = f"would save {max(round(saved_mwh, 3), 0.0):.3g} MWh a year more"
    if before_pu - after_pu > _LITTLE_SHARE * _VIOLATING_PU:
        text = text if saved_mwh >= 0 else f"would cost {-saved_mwh:.3g} MWh a year"
        text += f", and take the mean violation from {before_pu:.1e} to {after_pu:.1e} p.u"
    return text


def _gain(now: Conditions, idle: Solution, best: Solution) -> list[str]:
    feeder, word = now.feeder, "energy" if now.feeder.saves_energy else "loss"
    if not (both := np.isfinite(idle.loss_mw + best.loss_mw)).any():
        return []
    before_mw, after_mw = (now.objective_mw(solution)[both].mean() for solution in (idle, best))
    before_pu, after_pu = (feeder.violation_pu(solution.vm_pu[both]).mean() for solution in (idle, best))
    percent = 100 * (1 - after_mw / before_mw) if before_mw > 0 else 0.0
    loss = f"save {percent:.3g}% of the {word}" if percent >= 0 else f"add {-percent:.3g}% to the {word}"
    violation = f"take the mean violation from {before_pu:.1e} to {after_pu:.1e} p.u."
    yearly_mwh = float(f"{abs(before_mw - after_mw) * 8760:.3g}")  # three digits, and printed with no exponent
    notes = [
        f"Against no control, the optimum would {loss} ({yearly_mwh:,g} MWh a year)"
        + (f", and {violation}" if before_pu > 0 else ". The limits hold without it.")
    ]
    rescues = (np.isnan(idle.loss_mw) > np.isnan(best.loss_mw)).any()
    little = before_mw - after_mw < _LITTLE_PERCENT / 100 * idle.loss_mw[both].mean() or before_mw <= 0
    if little and before_pu - after_pu <= _LITTLE_SHARE * before_pu + 1e-6 and not rescues:
        remedy = f"The devices span {2 * feeder.half_range_mvar.sum():.3g} MVAr in all: check them, or add some"
        notes.append(
            "Warning: that is next to nothing, and no controller can do better, so training is of no use here. "
            f"{remedy if feeder.n_devices else 'Check the taps and banks, or add devices'} (--device)."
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
