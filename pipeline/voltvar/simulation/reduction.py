"""Reduce a large circuit: find the customers that decide its limits, and check the result against the whole."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.config.params import StrayParams
from voltvar.errors import InputError
from voltvar.grid import Feeder, PowerFlow, variants
from voltvar.grid.conditions import Conditions
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.planning import explored
from voltvar.grid.zones import Zones
from voltvar.history import History
from voltvar.readers.circuits.reduction.grouping import grouped, has_many_inverters
from voltvar.readers.circuits.reduction.small_net import reduced_feeder
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand

_SCENARIOS, _ROWS_A_DRAW = 480, 8  # so many in a row have one position and one draw of the loads' deviations
_STRAYS = StrayParams(load_spread=0.15, load_noise=0.1)
_MOST_CUSTOMERS = 60
_ENOUGH_PU = 1e-4  # the mean distance from a zone's worst kept voltage to its worst of all, at which no more are kept
_MOST_MARGIN_SHARE = 0.25  # of the band between the limits
_COVERED_SHARE = 0.95  # of the scenarios, in which the margins cover the reduction's error
_TYPICAL_QUANTILE = 0.7  # of the load. Folded losses grow with its square, so the mean would be too light


class Sample(NamedTuple):
    """Scenarios on the whole circuit, with a row for each."""

    now: Conditions
    setpoint_mvar: Array  # what the devices are told, of which each may be a group
    vm_pu: Array
    objective_mw: Array


class Reduced(NamedTuple):
    feeder: Feeder
    note: str


def reduced(whole: Feeder, history: History, may_group: bool = True) -> Reduced:
    """The customers are chosen on one sample of stage one's steps, and the margins on another.

    Both have every inverter with its own sun and range, so the margins cover the error of grouping too.
    """
    commanded = grouped(whole) if may_group and has_many_inverters(whole) else whole
    rng, demand = np.random.default_rng(0), ProfileDemand.of(whole, history)
    flow, days = commanded.power_flow(), history.days("pretrain")
    choosing, checking = (
        _sample(whole, commanded, flow, demand, days, rng) for _ in progress(range(2), "reduce", if_slow=True)
    )
    load_mw = choosing.now.p_mw.sum(axis=1)
    typical = choosing.now.select(np.argsort(load_mw)[[int(_TYPICAL_QUANTILE * len(load_mw))]])
    zones = Zones.of(typical, flow)
    small = reduced_feeder(commanded, _deciding_sites(whole, zones, choosing.vm_pu), typical)
    small = variants.copied(small, zones=pd.DataFrame({"zone": zones.of_bus}))

    pair = Correspondence(small, whole)
    now = pair.conditions(checking.now)
    state = now.solve(pair.power_flow, checking.setpoint_mvar)
    beyond_pu = zip(whole.goal.beyond_pu(checking.vm_pu), small.goal.beyond_pu(state.vm_pu), strict=True)
    missed_pu = [pair.zones.largest(true) - pair.kept_zones.largest(seen) for true, seen in beyond_pu]
    or_diverged_pu = np.nan_to_num(missed_pu, nan=1.0)  # below and above × scenarios × zones
    margin_pu = Limits(*np.quantile(or_diverged_pu, _COVERED_SHARE, axis=1).clip(0).round(5))
    if np.sum(margin_pu, axis=0).max() > _MOST_MARGIN_SHARE * np.median(whole.goal.limits_at(whole.limited).span):
        raise InputError(
            f"The reduced circuit misses the whole one's worst voltage by {np.max(margin_pu):.3f} p.u., which is too "
            "much to train on. Set `grid.reduce` to false in params.yaml, and report this as a bug."
        )
    objective_error = np.nanmean(abs(now.objective_mw(state) / checking.objective_mw - 1))
    note = (
        f"Training runs on a reduced circuit of {small.n_buses} rows in place of {whole.n_buses:,}. On "
        f"{np.isfinite(state.loss_mw).sum()} scenarios it misses a zone's lowest or highest voltage by "
        f"{np.nanmean(np.abs(missed_pu)):.4f} p.u. on average and {np.nanmax(np.abs(missed_pu)):.4f} at worst, and the "
        f"objective by {objective_error:.2%} on average. Controllers keep up to {np.max(margin_pu):.4f} p.u. clear of "
        "the limits for that. Scores come from the whole circuit."
    )
    note += _devices_note(whole, small)
    by_row_pu = Limits(*(each[pair.kept_zones.of_bus[small.limited]] for each in margin_pu))
    return Reduced(variants.with_narrower_limits(small, by_row_pu), note)


def _devices_note(whole: Feeder, small: Feeder) -> str:
    if small.has_groups:
        return (
            f" Its {whole.n_devices} inverters are commanded as {small.n_devices} devices, in groups that act alike. "
            "The voltage of one member is read in each group."
        )
    if has_many_inverters(whole):
        return (
            f" A study with a log has no groups, so each of its {whole.n_devices} inverters is a device. That is slow."
        )
    return ""


def _sample(
    whole: Feeder, commanded: Feeder, flow: PowerFlow, demand: ProfileDemand, days: Array, rng: np.random.Generator
) -> Sample:
    """At random hours and set points, and at positions near the best. Scenarios without a power flow are left out.

    `commanded` is the whole circuit with the devices that the reduced one is to have, and `flow` is its power flow.
    """
    stretches = rng.choice(days.reshape(-1, _ROWS_A_DRAW), _SCENARIOS // _ROWS_A_DRAW)
    parts = [Conditions.of(whole, demand.straying(_STRAYS, rng, _ROWS_A_DRAW), steps) for steps in stretches]
    now, groups = Conditions.joined(parts), commanded.groups
    device_p_mw = None if now.device_p_mw is None else groups.totals(now.device_p_mw)
    told = explored(replace(now, feeder=commanded, device_p_mw=device_p_mw), flow, rng, held=_ROWS_A_DRAW)
    setpoint_mvar = told.range_mvar.clip(commanded.from_unit(rng.uniform(-1, 1, (_SCENARIOS, commanded.n_devices))))
    now = now.at(told.position)
    state = now.solve(flow, now.executed(groups.shared(setpoint_mvar)))
    solved = np.flatnonzero(np.isfinite(state.loss_mw))
    if 2 * len(solved) < _SCENARIOS:
        raise InputError("The circuit's power flow diverges at most of the history's steps. Check the history's units.")
    return Sample(now.select(solved), setpoint_mvar[solved], state.vm_pu[solved], now.objective_mw(state)[solved])


def _deciding_sites(whole: Feeder, zones: Zones, vm_pu: Array) -> list[str]:
    """The buses of few customers, among whom one is nearly always as close to a limit as the closest of its zone.

    Each zone gets its best one. The others are picked one by one, each time the one that narrows that distance most.
    """
    beyond_pu = np.vstack(whole.goal.beyond_pu(vm_pu))[:, whole.limited]
    zone_of, sites = zones.of_bus[whole.limited], whole.sites[whole.limited]
    short_pu = (Zones(zone_of).largest(beyond_pu)[:, zone_of] - beyond_pu).astype(np.float32)
    left_pu = np.ones((len(short_pu), zones.size), np.float32)  # from the closest kept customer to the closest of all
    chosen = list[str]()
    while len(chosen) < max(_MOST_CUSTOMERS, zones.size) and left_pu.mean() > _ENOUGH_PU:
        before_pu = left_pu[:, zone_of]
        gain = (np.square(before_pu) - np.square(np.minimum(short_pu, before_pu))).sum(axis=0)
        chosen.append(sites[gain.argmax()])
        for row in np.flatnonzero(sites == chosen[-1]):
            left_pu[:, zone_of[row]] = np.minimum(left_pu[:, zone_of[row]], short_pu[:, row])
    return chosen
