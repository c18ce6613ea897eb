"""Reduce a large circuit: find the customers that decide its limits, and check the result against the whole."""

from typing import NamedTuple

import numpy as np

from voltvar.config.params import StrayParams
from voltvar.errors import InputError
from voltvar.grid import Feeder, variants
from voltvar.grid.conditions import Conditions
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.limits import Limits
from voltvar.history import History
from voltvar.readers.circuits.reduction.small_net import reduced_feeder
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand

_SCENARIOS, _ROWS_A_DRAW = 480, 8  # so many in a row have one position and one draw of the loads' deviations
_STRAYS = StrayParams(load_spread=0.15, load_noise=0.1)
_TAP_STEPS = 3  # each regulator is scattered by up to so many steps, which gives every zone its turn at a limit
_MOST_CUSTOMERS = 40
_ENOUGH_PU = 1e-4  # the mean distance from the worst kept voltage to the worst of all, at which no more are kept
_COVERED_SHARE = 0.9  # of the scenarios, in which the margins cover the reduction's error
_TYPICAL_QUANTILE = 0.7  # of the load. Folded losses grow with its square, so the mean would be too light


class Sample(NamedTuple):
    """Scenarios on the whole circuit, with a row for each."""

    now: Conditions
    setpoint_mvar: Array
    vm_pu: Array
    objective_mw: Array


class Reduced(NamedTuple):
    feeder: Feeder
    note: str


def reduced(whole: Feeder, history: History) -> Reduced:
    """The customers are chosen on one sample of stage one's steps, and the margins on another."""
    rng, demand = np.random.default_rng(0), ProfileDemand.of(whole, history)
    choosing, checking = (_sample(whole, demand, history.days("pretrain").ravel(), rng) for _ in range(2))
    load_mw = choosing.now.p_mw.sum(axis=1)
    typical = choosing.now.select(np.argsort(load_mw)[[int(_TYPICAL_QUANTILE * len(load_mw))]])
    small = reduced_feeder(whole, _deciding_sites(whole, choosing.vm_pu), typical)

    now = Correspondence(small, whole).conditions(checking.now)
    state = now.solve(small.power_flow(), checking.setpoint_mvar)
    of_small, of_whole = _worst_pu(small, state.vm_pu), _worst_pu(whole, checking.vm_pu)
    missed_pu = Limits(*(np.nan_to_num(true - seen, nan=1.0) for true, seen in zip(of_whole, of_small, strict=True)))
    margin_pu = Limits(*(np.quantile(each, _COVERED_SHARE).clip(0).round(5) for each in missed_pu))
    if sum(margin_pu) > 0.25 * np.median(whole.goal.limits_at(whole.limited).span):
        raise InputError(
            f"The reduced circuit misses the whole one's worst voltage by {max(margin_pu):.3f} p.u., which is too much "
            "to train on. Set `grid.reduce` to false in params.yaml, and report this as a bug."
        )
    objective_error = np.nanmean(abs(now.objective_mw(state) / checking.objective_mw - 1))
    note = (
        f"Training runs on a reduced circuit of {small.n_buses} rows in place of {whole.n_buses:,}. On "
        f"{len(now.p_mw)} scenarios it misses the lowest and the highest voltage by {max(abs(missed_pu.lowest)):.4f} "
        f"and {max(abs(missed_pu.highest)):.4f} p.u. at worst, and the objective by {objective_error:.2%} on average. "
        f"Controllers keep {margin_pu.lowest:.4f} and {margin_pu.highest:.4f} p.u. clear of the limits for that. "
        "Scores come from the whole circuit."
    )
    return Reduced(variants.with_reduction_margins(small, margin_pu), note)


def _sample(whole: Feeder, demand: ProfileDemand, steps: Array, rng: np.random.Generator) -> Sample:
    """At random steps, set points and positions. Scenarios without a power flow are left out."""
    steppers, n_draws = whole.steppers, _SCENARIOS // _ROWS_A_DRAW
    is_tap, shape = steppers.is_tap, (n_draws, len(steppers))
    taps = steppers.start + rng.integers(-_TAP_STEPS, _TAP_STEPS + 1, shape)
    position = steppers.clip(np.where(is_tap, taps, rng.uniform(steppers.lowest, steppers.highest, shape)))
    parts = [
        Conditions.of(whole, demand.straying(_STRAYS, rng, _ROWS_A_DRAW), rng.choice(steps, _ROWS_A_DRAW))
        for _ in range(n_draws)
    ]
    now = Conditions.joined(parts).at(np.repeat(position, _ROWS_A_DRAW, axis=0) if steppers else None)
    setpoint_mvar = now.range_mvar.clip(whole.from_unit(rng.uniform(-1, 1, (_SCENARIOS, whole.n_devices))))
    state = now.solve(whole.power_flow(), setpoint_mvar)
    solved = np.flatnonzero(np.isfinite(state.loss_mw))
    if 2 * len(solved) < _SCENARIOS:
        raise InputError("The circuit's power flow diverges at most of the history's steps. Check the history's units.")
    return Sample(now.select(solved), setpoint_mvar[solved], state.vm_pu[solved], now.objective_mw(state)[solved])


def _beyond_pu(feeder: Feeder, vm_pu: Array) -> Limits:
    """Scenarios × the rows that have limits: how far each is below its lower limit, and above its upper one."""
    limits_pu, own_pu = feeder.goal.limits_at(feeder.limited), vm_pu[:, feeder.limited]
    return Limits(limits_pu.lowest - own_pu, own_pu - limits_pu.highest)


def _worst_pu(feeder: Feeder, vm_pu: Array) -> Limits:
    return Limits(*(each.max(axis=1) for each in _beyond_pu(feeder, vm_pu)))


def _deciding_sites(whole: Feeder, vm_pu: Array) -> list[str]:
    """The buses of few customers, among whom one is nearly always as close to a limit as the closest of all.

    They are picked one by one, each time the one that narrows that distance most.
    """
    beyond_pu = np.vstack(_beyond_pu(whole, vm_pu))
    short_pu = (beyond_pu.max(axis=1, keepdims=True) - beyond_pu).astype(np.float32)
    sites, left_pu, chosen = whole.sites[whole.limited], short_pu.max(axis=1), list[str]()
    while len(chosen) < _MOST_CUSTOMERS and left_pu.mean() > _ENOUGH_PU:
        best = np.square(np.minimum(short_pu, left_pu[:, None])).sum(axis=0).argmin()
        chosen.append(sites[best])
        left_pu = np.minimum(left_pu, short_pu[:, sites == sites[best]].min(axis=1))
    return chosen or [sites[0]]
