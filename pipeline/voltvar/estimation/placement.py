"""What one more voltage meter would save, at each bus that has none."""

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from voltvar.estimation.estimator import Estimator
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule, objective_gradient
from voltvar.grid.optimise.planning import explored
from voltvar.grid.optimise.quadratic import inverse_root
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting

_MODELS, _STEPS = 50, 40
_BINDING_PU, _AT_LIMIT = 1e-5, 1 - 1e-6


def meter_savings(
    setting: Setting, family: ModelFamily, twin: PowerFlow, estimator: Estimator, margin_stds: float
) -> pd.DataFrame:
    """By bus, best first: the mean `saving_mw`, and the estimate's error there now as `std_pu`.

    From the estimate's errors in a simulation. The new reading removes the part of them that goes with its own bus's.
    That narrows the margin where a limit binds, at that limit's price, and sharpens the slope of the loss elsewhere.
    """
    feeder, meters, rng = setting.feeder, setting.feeder.meters, np.random.default_rng(0)
    assert meters is not None
    vm_errors, slope_errors, prices = [], [], []
    for _ in range(_MODELS):
        model, demand = family.draw_with(setting.demand, rng)
        now = Conditions.of(feeder, demand, rng.choice(setting.history.days("pretrain").ravel(), _STEPS))
        now = explored(now, model, rng)
        values = now.values(model, best := best_schedule(now, model, 1e-4))
        seen = estimator.completed(feeder, feeder.metered(values, rng.standard_normal((_STEPS, len(meters.position)))))
        pictured, seen_pu = Conditions.seen(feeder, seen), Measurement.of(seen, feeder).vm_pu
        for row, setpoint in enumerate(best):
            vm_pu, slope, gradient, hessian = (one := now.select(row)).linearise(model, setpoint)
            believed = pictured.select(row).linearise(twin, setpoint).loss_gradient
            if np.isfinite(believed + gradient).all():
                free, price = np.abs(feeder.to_unit(setpoint)) < _AT_LIMIT, np.zeros(feeder.n_buses)
                way = 1.0 * (np.abs(vm_pu - feeder.min_vm_pu) < _BINDING_PU) * (vm_pu > 0) - (
                    np.abs(vm_pu - feeder.max_vm_pu) < _BINDING_PU
                )
                if len(binding := np.flatnonzero(way)) and free.any():
                    whole = objective_gradient(feeder, gradient, vm_pu, slope, one.p_mw, one.load_mw)
                    price[binding] = nnls((way[:, None] * slope)[binding][:, free].T, whole[free])[0]
                vm_errors.append(seen_pu[row] - vm_pu)
                slope_errors.append(free * (believed - gradient) @ inverse_root(hessian))  # half its square is lost
                prices.append(price)
    voltages = feeder.metering.positions("vm_pu")
    noise_pu = float(np.median(meters.accuracy[np.isin(meters.position, voltages)]))
    error_pu = np.array(vm_errors)
    saving_mw = _savings(error_pu, np.array(slope_errors), margin_stds * np.array(prices), noise_pu)
    table = pd.DataFrame({"saving_mw": saving_mw, "std_pu": error_pu.std(axis=0)}, feeder.bus_names.index)
    return table[~np.isin(voltages, meters.position) & (feeder.min_vm_pu > 0)].sort_values(
        "saving_mw", ascending=False, kind="stable"
    )


def _savings(error_pu: Array, slope_error: Array, price: Array, noise_pu: float) -> Array:
    count, variance = len(error_pu), np.square(error_pu).mean(axis=0) + noise_pu**2 + 1e-16
    saving_mw = 0.5 * np.square(slope_error.T @ error_pu / count).sum(axis=0) / variance
    for bus in np.flatnonzero(price.any(axis=0)):
        weight = price[:, bus] / price[:, bus].sum()
        now, shared = weight @ np.square(error_pu[:, bus]), (weight * error_pu[:, bus]) @ error_pu
        left = now - np.square(shared) / (weight @ np.square(error_pu) + noise_pu**2 + 1e-16)
        saving_mw += price[:, bus].mean() * (np.sqrt(now) - np.sqrt(left.clip(0)))
    return np.asarray(saving_mw)
