"""The rivals that are tuned to the budgets, and the bound on those that move taps and banks."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from voltvar.control.loop import Controller
from voltvar.control.rivals.band_search import tuned_own_controls
from voltvar.control.rivals.baselines import Droop
from voltvar.control.rivals.careful import CarefulOPF, Margin
from voltvar.control.rivals.circuit_controls import CircuitControls
from voltvar.control.rivals.forecast import Forecast
from voltvar.control.rivals.planned import PlannedOPF
from voltvar.estimation.estimator import Estimator
from voltvar.evaluation.margins import FIRST_STDS, MakeController, Trials, cheapest_margin
from voltvar.evaluation.scoring import Trace, trace_controller
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.local_model import stacked
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import Planner
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.simulation import Plant
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_CLEARANCES_PU = (0.005, 0.009, 0.002)  # a circuit with regulators tries only the last, which was the best on J1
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
        if grid.reduced or not setting.feeder.n_devices:  # it would take longer than all others, or have nothing to do
            droops.pop("droop", None)
        return {name: (CircuitControls(plant := grid.exact_plant(), droop), plant) for name, droop in droops.items()}
    rule = tuned_own_controls(
        setting.feeder, setting.model, grid.feeder.power_flow(), grid.demand, setting.history.days("validation")
    )
    return {"own_controls": (rule, None if grid.own_plant else grid.exact_plant())}


@dataclass(frozen=True, eq=False)
class Informed:
    """What stage two has found out. That is no learning, and an OPF can use it just as well."""

    setting: Setting
    twin: PowerFlow
    family: ModelFamily
    estimator: Estimator | None
    margin_stds: float  # the safety layer's, which the OPFs share unless the goal has a share out of limits

    def opf(self, margin: Margin) -> CarefulOPF:
        return CarefulOPF(self.setting.feeder, self.twin, self.estimator, margin)

    def opf_estimated(self, multiple: float = 1.0) -> CarefulOPF:
        """A new one, at a multiple of its margin. That margin is tuned only once."""
        return self.opf(self._margin.times(multiple))

    def tuned_margin(self, trials: Trials, make: MakeController, starts: list[Margin] | None = None) -> Margin:
        """For the goal's share. Without `starts`, it is tried both with the voltages' drift and without."""
        feeder = self.setting.feeder
        assert feeder.goal.aimed_share_out_of_limits is not None
        if starts is None:
            starts = [Margin(FIRST_STDS, self.estimator.drift_pu if self.estimator else trials.drift_pu)]
            starts += [Margin(2 * FIRST_STDS)] if feeder.meters else []  # without the drift, it takes more of them
        return cheapest_margin(partial(trials.outcome, make), starts, feeder.goal.aimed_share_out_of_limits)

    @cached_property
    def _margin(self) -> Margin:
        if self.setting.feeder.goal.share_out_of_limits is None:
            return Margin(self.margin_stds)
        return self.tuned_margin(Trials(self.setting, self.family, switches=False), self.opf)


class _Tuning(NamedTuple):
    """The settings of an OPF that moves taps and banks."""

    price_mw: float
    margin: Margin
    forecast: Forecast | None = None
    clearance_pu: float = 0.0


class _Priced(NamedTuple):
    cost_mw: float  # at the budget of moves
    tuning: _Tuning


class _Tuner:
    """Prices are tuned on the validation days, and margins on the family of models.

    A user's plant gives each day once, and a whole large circuit is slow, so the twin stands in for them.
    """

    def __init__(self, grid: TrueGrid, informed: Informed) -> None:
        setting, history = informed.setting, informed.setting.history
        self._informed, self._feeder = informed, setting.feeder
        self._grid = grid.standing_in(informed.twin) if grid.own_plant or grid.reduced else grid
        self._days = history.spread_days("validation", int(np.ceil(setting.effort * len(history.days("validation")))))
        self._every = 1 if setting.effort > 0.75 else _STEPS_A_PLAN
        self.planner = Planner(informed.twin, Conditions.of(setting.feeder, setting.demand, self._days[0, 0]))
        has_share = setting.feeder.goal.share_out_of_limits is not None
        self._trials = Trials(setting, informed.family, switches=True) if has_share else None

    def rival(self, tuning: _Tuning, adapts: bool = False) -> PlannedOPF:
        opf, every = self._informed.opf(tuning.margin), self._every if tuning.forecast else 1
        return PlannedOPF(opf, self.planner, tuning.price_mw, tuning.forecast, tuning.clearance_pu, adapts, every)

    def priced(self, tuning: _Tuning) -> _Priced:
        """At the price that meets the budget of moves."""
        budget, price_mw, tried = self._feeder.aimed_moves_per_day, tuning.price_mw, []
        for _ in progress(range(_TRIES), "tune mpc" if tuning.forecast else "tune opf_hysteresis"):
            rival = self.rival(tuning._replace(price_mw=price_mw))
            trace = trace_controller(self._grid, rival, self._days, self._grid.plant(2))
            moves = STEPS_PER_DAY * np.asarray(trace.moves)[_SETTLING_STEPS:].mean()
            off = np.log((moves + 0.1 * budget) / (1.1 * budget))
            cost = np.nanmean(trace.objective_mw) + price_mw * (moves - budget) / STEPS_PER_DAY
            tried.append((abs(off), cost + trace.violation_pu.mean() * 1e3 * np.nanmean(trace.loss_mw), price_mw, off))
            price_mw *= np.exp(np.clip(off / _ELASTICITY, -1.5, 1.5) / len(tried) ** 0.5)
            if abs(off) < _CLOSE or (len(tried) > 1 and abs(off - tried[-2][3]) < 0.2 * _CLOSE):
                break
        _, cost, price_mw, off = min(tried)
        return _Priced(float(cost), tuning._replace(price_mw=float(price_mw * np.exp(np.clip(off, -0.3, 0.3)))))

    def within_share(self, tuning: _Tuning, starts: list[Margin] | None = None) -> _Tuning:
        """With the margin that meets the goal's share out of limits, if it has one, and the price for that margin."""
        if self._trials is None:
            return tuning

        def with_margin(margin: Margin) -> PlannedOPF:
            return self.rival(tuning._replace(margin=margin))

        margin = self._informed.tuned_margin(self._trials, with_margin, starts)
        return self.priced(tuning._replace(margin=margin)).tuning


def planned_rivals(grid: TrueGrid, informed: Informed) -> dict[str, PlannedOPF]:
    """`opf_hysteresis` and `mpc`. The second takes the form of its margin from the first, which is quicker to try."""
    setting, feeder, tuner = informed.setting, informed.setting.feeder, _Tuner(grid, informed)
    first_margin = Margin(FIRST_STDS if feeder.goal.share_out_of_limits else informed.margin_stds)
    myopic = tuner.within_share(tuner.priced(_Tuning(tuner.planner.step_mw, first_margin)).tuning)

    strays = setting.params.uncertainty.strays
    measured = ~np.isin(np.arange(feeder.n_buses), feeder.substations)
    forecast = Forecast.fit(setting.demand, setting.history.days("pretrain"), strays, measured)
    price_mw, found = 0.4 * tuner.planner.step_mw * STEPS_PER_DAY / feeder.moves_per_day, []
    for clearance_pu in _CLEARANCES_PU if strays.source_noise and not grid.is_slow_to_optimise else _CLEARANCES_PU[-1:]:
        found.append(tuner.priced(_Tuning(price_mw, myopic.margin, forecast, clearance_pu)))
        price_mw = found[-1].tuning.price_mw
    planning = tuner.within_share(min(found, key=lambda each: each.cost_mw).tuning, starts=[myopic.margin])
    return {"opf_hysteresis": tuner.rival(myopic, adapts=True), "mpc": tuner.rival(planning, adapts=True)}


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
            middle = (low + high) / 2
            path = planner.path(models, steppers.start, np.exp(middle), path=path, range_mvar=conditions.range_mvar)
            fits = steppers.moves(path).mean() * STEPS_PER_DAY <= feeder.moves_per_day
            low, high, within = (low, middle, path) if fits else (middle, high, within)
        path, guess_mw, reach = path if within is None else within, np.exp(high), 1.0
        setpoints = best_schedule(conditions.at(path), flow, 1e-5)
    return Trace.of(grid, optimum.step, setpoints, position=path).held(grid)
