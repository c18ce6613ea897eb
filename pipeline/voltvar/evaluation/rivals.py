"""The rivals that move taps and banks, each tuned on the validation days to the budget, and the bound on them all."""

from collections.abc import Callable
from functools import partial

import numpy as np

from voltvar.control.loop import Controller
from voltvar.control.rivals.band_search import tuned_own_controls
from voltvar.control.rivals.baselines import Droop, ModelOPF
from voltvar.control.rivals.circuit_controls import CircuitControls
from voltvar.control.rivals.forecast import Forecast
from voltvar.control.rivals.planned import PlannedOPF
from voltvar.estimation.estimator import Estimator
from voltvar.evaluation.scoring import Trace, trace_controller
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.local_model import stacked
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import Planner
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.simulation import Plant
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_CLEARANCES_PU = (0.005, 0.009, 0.002)
_TRIES, _CLOSE = 4, 0.05  # for a price, and how near to the budget its moves must come
_SETTLING_STEPS = 4  # in which the steppers come from where they start
_ELASTICITY = 0.6  # about the share by which moves fall, for a share by which their price rises
_BISECTIONS, _STEPS_A_PLAN = 8, 4


def own_controls(grid: TrueGrid, setting: Setting) -> dict[str, tuple[Controller, Plant | None]]:
    """Each with its plant: a control has an exact sensor at its own bus. A user's plant has only the study's meters.

    A circuit's controls are its own, and run under `droop` too. They cannot be run on a user's plant.
    """
    if not setting.feeder.steppers:
        return {}
    if setting.feeder.is_unbalanced:
        droops = {} if grid.own_plant else {"own_controls": None, "droop": Droop(setting.feeder, setting.model)}
        return {name: (CircuitControls(plant := grid.exact_plant(), droop), plant) for name, droop in droops.items()}
    rule = tuned_own_controls(
        setting.feeder, setting.model, grid.feeder.power_flow(), grid.demand, setting.history.days("validation")
    )
    return {"own_controls": (rule, None if grid.own_plant else grid.exact_plant())}


def planned_rivals(
    grid: TrueGrid, setting: Setting, twin: PowerFlow, estimator: Estimator | None, margin_stds: float
) -> dict[str, PlannedOPF]:
    """`opf_hysteresis` and `mpc`. For a user's plant they are tuned on the twin, since it gives each day once."""
    feeder, history, every = setting.feeder, setting.history, 1 if setting.effort > 0.75 else _STEPS_A_PLAN
    days = history.spread_days("validation", int(np.ceil(setting.effort * len(history.days("validation")))))
    planner = Planner(twin, Conditions.of(feeder, setting.demand, days[0, 0]))
    measured = ~np.isin(np.arange(feeder.n_buses), feeder.substations)
    forecast = Forecast.fit(
        setting.demand, setting.history.days("pretrain"), setting.params.uncertainty.strays, measured
    )
    trial = grid.standing_in(twin) if grid.own_plant else grid

    def rival(price_mw: float, adapts: bool, forecast: Forecast | None = None, clearance_pu: float = 0.0) -> PlannedOPF:
        opf = ModelOPF(feeder, twin, True, estimator if feeder.meters else None, margin_stds)
        return PlannedOPF(opf, planner, price_mw, forecast, clearance_pu, adapts, every if forecast else 1)

    def tuned(name: str, make: Callable[[float, bool], PlannedOPF], price_mw: float) -> tuple[float, float]:
        """Its cost at the budget, and the price for that."""
        budget, tried = feeder.aimed_moves_per_day, []
        for _ in progress(range(_TRIES), f"tune {name}"):
            trace = trace_controller(trial, make(price_mw, False), days, trial.plant(2))
            moves = STEPS_PER_DAY * np.asarray(trace.moves)[_SETTLING_STEPS:].mean()
            off = np.log((moves + 0.1 * budget) / (1.1 * budget))
            cost = np.nanmean(trace.objective_mw) + price_mw * (moves - budget) / STEPS_PER_DAY
            tried.append((abs(off), cost + trace.violation_pu.mean() * 1e3 * np.nanmean(trace.loss_mw), price_mw, off))
            price_mw *= np.exp(np.clip(off / _ELASTICITY, -1.5, 1.5) / len(tried) ** 0.5)
            if abs(off) < _CLOSE or (len(tried) > 1 and abs(off - tried[-2][3]) < 0.2 * _CLOSE):
                break
        _, cost, price_mw, off = min(tried)
        return float(cost), float(price_mw * np.exp(np.clip(off, -0.3, 0.3)))

    _, myopic_mw = tuned("opf_hysteresis", rival, planner.step_mw)
    price_mw, found = 0.4 * planner.step_mw * STEPS_PER_DAY / feeder.moves_per_day, []
    for clearance_pu in _CLEARANCES_PU if setting.params.uncertainty.strays.source_noise else _CLEARANCES_PU[-1:]:
        cost, price_mw = tuned("mpc", partial(rival, forecast=forecast, clearance_pu=clearance_pu), price_mw)
        found.append((cost, price_mw, clearance_pu))
    _, price_mw, clearance_pu = min(found)
    return {"opf_hysteresis": rival(myopic_mw, True), "mpc": rival(price_mw, True, forecast, clearance_pu)}


def trace_foresight(grid: TrueGrid, optimum: Trace) -> Trace:
    """The best path within the budget, with the true grid and all of the test days known beforehand."""
    feeder, flow, steppers = grid.feeder, grid.feeder.power_flow(), grid.feeder.steppers
    path, setpoints = optimum.stepper_position(feeder), optimum.setpoint_mvar
    assert path is not None
    conditions = grid.conditions(optimum.step)
    planner = Planner(flow, conditions.select(0))
    guess_mw, reach = 0.3 * planner.step_mw * STEPS_PER_DAY / feeder.moves_per_day, 4.0
    # The second time, the local models are at the first one's path.
    for halvings in progress((_BISECTIONS - 2, _BISECTIONS), "foresight"):
        rows = enumerate(zip(path, setpoints, strict=True))
        models = stacked([planner.model(conditions.select(row).at(at), setpoint) for row, (at, setpoint) in rows])
        for part in models[1:]:
            np.nan_to_num(part, copy=False)
        low, high, within = np.log(guess_mw) - reach, np.log(guess_mw) + reach, None
        for _ in range(halvings):
            path = planner.path(models, steppers.start, np.exp(middle := (low + high) / 2), path=path)
            fits = steppers.moves(path).mean() * STEPS_PER_DAY <= feeder.moves_per_day
            low, high, within = (low, middle, path) if fits else (middle, high, within)
        path, guess_mw, reach = path if within is None else within, np.exp(high), 1.0
        setpoints = best_schedule(conditions.at(path), flow, 1e-5)
    return Trace.of(grid, optimum.step, setpoints, position=path).held(grid)
