"""What one more voltage meter would save, at each bus that has none."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from voltvar.estimation.estimator import Estimator
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule, objective_gradient
from voltvar.grid.optimise.planning import explored
from voltvar.grid.optimise.quadratic import inverse_root
from voltvar.grid.solver.power_flow import Linearisation
from voltvar.runtime.process import progress
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting

_MODELS, _LEAST_MODELS = 50, 12
_STEPS = 40  # on each model
_BINDING_PU = 1e-5  # a voltage so near to its limit is held by it
_AT_LIMIT = 1 - 1e-6  # of a device's half range


class _Errors(NamedTuple):
    """What the estimate gets wrong at an optimum, and what that costs. For one step, or with a row for each."""

    voltage_pu: Array
    loss_slope: Array  # by the free devices, scaled so that half of its square is the loss that is not saved
    price: Array  # of each bus's limit, in MW a p.u.


def meter_savings(
    setting: Setting, family: ModelFamily, twin: PowerFlow, estimator: Estimator, margin_stds: float
) -> pd.DataFrame:
    """By bus, best first: the mean `saving_mw`, and the estimate's error there now as `std_pu`.

    From the estimate's errors in a simulation. The new reading removes the part of them that goes with its own bus's.
    That narrows the margin where a limit binds, at that limit's price, and sharpens the slope of the loss elsewhere.
    """
    feeder, meters, rng = setting.feeder, setting.feeder.meters, np.random.default_rng(0)
    assert meters is not None
    members = progress(range(max(int(setting.effort * _MODELS), _LEAST_MODELS)), "where to put a meter", if_slow=True)
    found = [each for _ in members for each in _errors_on_a_member(setting, family, twin, estimator, rng)]
    errors = mapped(lambda *by_step: np.array(by_step), *found)
    voltages = feeder.metering.positions("vm_pu")
    noise_pu = float(np.median(meters.accuracy[np.isin(meters.position, voltages)]))
    error_pu = errors.voltage_pu
    saving_mw = _savings(error_pu, errors.loss_slope, margin_stds * errors.price, noise_pu)
    table = pd.DataFrame({"saving_mw": saving_mw, "std_pu": error_pu.std(axis=0)}, feeder.bus_names.index)
    is_candidate = ~np.isin(voltages, meters.position) & (feeder.min_vm_pu > 0)
    return table[is_candidate].sort_values("saving_mw", ascending=False, kind="stable")


def _errors_on_a_member(
    setting: Setting, family: ModelFamily, twin: PowerFlow, estimator: Estimator, rng: np.random.Generator
) -> Iterator[_Errors]:
    """At the optima of some steps, on one member of the family."""
    feeder = setting.feeder
    model, demand = family.draw_with(setting.demand, rng)
    steps = rng.choice(setting.history.days("pretrain").ravel(), _STEPS)
    now = explored(Conditions.of(feeder, demand, steps), model, rng)
    best_mvar = best_schedule(now, model, 1e-4)
    noise = rng.standard_normal((_STEPS, feeder.meter_set.n_noisy))
    seen = estimator.completed(feeder, feeder.metered(now.values(model, best_mvar), noise))
    pictured, seen_pu = Conditions.seen(feeder, seen), Measurement.of(seen, feeder).vm_pu
    for row, setpoint_mvar in enumerate(best_mvar):
        true = now.select(row).linearise(model, setpoint_mvar)
        believed = pictured.select(row).linearise(twin, setpoint_mvar)
        slope_error = believed.loss_gradient - true.loss_gradient
        if np.isfinite(slope_error).all():
            is_free = np.abs(feeder.to_unit(setpoint_mvar)) < _AT_LIMIT
            yield _Errors(
                voltage_pu=seen_pu[row] - true.vm_pu,
                loss_slope=is_free * slope_error @ inverse_root(true.loss_hessian),
                price=_limit_prices(now.select(row), true, is_free),
            )


def _limit_prices(now: Conditions, optimum: Linearisation, is_free: Array) -> Array:
    """The multipliers of the limits that bind: those with which they balance the objective's slope."""
    feeder, vm_pu, slope = now.feeder, optimum.vm_pu, optimum.sensitivity_pu_per_mvar
    at_lowest = (np.abs(vm_pu - feeder.min_vm_pu) < _BINDING_PU) & (vm_pu > 0)
    at_highest = np.abs(vm_pu - feeder.max_vm_pu) < _BINDING_PU
    way = 1.0 * at_lowest - at_highest
    binding, price = np.flatnonzero(way), np.zeros(feeder.n_buses)
    if len(binding) and is_free.any():
        gradient = objective_gradient(feeder, optimum.loss_gradient, vm_pu, slope, now.p_mw, now.load_mw)
        price[binding], _ = nnls((way[:, None] * slope)[binding][:, is_free].T, gradient[is_free])
    return price


def _savings(error_pu: Array, slope_error: Array, price: Array, noise_pu: float) -> Array:
    """For each bus, what a reading there would save: by a sharper slope of the loss, and by narrower margins."""
    count, variance = len(error_pu), np.square(error_pu).mean(axis=0) + noise_pu**2 + 1e-16
    saving_mw = 0.5 * np.square(slope_error.T @ error_pu / count).sum(axis=0) / variance
    for bus in np.flatnonzero(price.any(axis=0)):
        weight = price[:, bus] / price[:, bus].sum()
        now, shared = weight @ np.square(error_pu[:, bus]), (weight * error_pu[:, bus]) @ error_pu
        left = now - np.square(shared) / (weight @ np.square(error_pu) + noise_pu**2 + 1e-16)
        saving_mw += price[:, bus].mean() * (np.sqrt(now) - np.sqrt(left.clip(0)))
    return np.asarray(saving_mw)
