"""Find the inverters that act alike, and make one device of each group. `grid.groups` describes the result."""

import copy

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from voltvar.config.scenarios import MOST_SINGLE_DEVICES
from voltvar.grid import Feeder
from voltvar.grid.circuit import pairs_of
from voltvar.grid.conditions import Conditions
from voltvar.grid.groups import Groups
from voltvar.grid.sensitivities import idle_sensitivities
from voltvar.grid.zones import Zones
from voltvar.runtime.types import Array

GROUPS = 24
_MOST_COMPARED_ROWS = 600
# An inverter moves the customers on its own service transformer far more than any other inverter does. That says
# nothing about which others it is like, so each customer's sensitivities are cut off at this quantile.
_SHARED_QUANTILE = 0.9
_POWERS = ("_mw", "_mvar", "_mva")  # the endings of the columns of `net.sgen` that add up in a group


def has_many_inverters(feeder: Feeder) -> bool:
    return feeder.is_unbalanced and feeder.n_devices > MOST_SINGLE_DEVICES


def grouped(whole: Feeder, count: int = GROUPS) -> Feeder:
    """The same circuit with `count` devices, or with more if it has more kinds of inverter than that."""
    slope = idle_sensitivities(whole, whole.limited, whole.device_bus)
    effects, span_mvar = _shared_effects(slope), whole.device_set.rated.span
    device = _merged(effects, span_mvar, _kinds(whole, slope), count)
    groups = Groups(device, span_mvar / np.bincount(device, span_mvar)[device])
    representatives = _representatives(whole, groups, effects)

    net = copy.deepcopy(whole.net)
    net.sgen = _devices(whole, groups, representatives)
    net["group_members"] = whole.devices[["name", "min_q_mvar", "max_q_mvar"]].assign(
        element=whole.bus_names[whole.device_bus].to_numpy(), device=groups.device, share=groups.share
    )
    net["device_spread"] = pd.DataFrame({"device": groups.device, "row": whole.device_bus, "share": groups.share})
    net["device_generation"] = _generation(whole, groups)
    if whole.meters:
        unread = np.setdiff1d(whole.device_bus, whole.device_bus[representatives])
        net["meters"] = net.meters[~net.meters.bus.isin(unread)].reset_index(drop=True)
    return Feeder.from_net(net)


def _shared_effects(slope: Array) -> Array:
    """Inverters × a sample of the customers, from the sensitivities as customers × inverters."""
    sample = slope[:: 1 + len(slope) // _MOST_COMPARED_ROWS]
    return np.minimum(sample, np.quantile(sample, _SHARED_QUANTILE, axis=1, keepdims=True)).T


def _kinds(whole: Feeder, slope: Array) -> Array:
    """A number for each inverter. Only those of one zone, phase and capability have the same, and may be grouped."""
    idle, devices = np.zeros((1, whole.n_buses)), whole.device_set
    zone_of = Zones.of(Conditions(whole, idle, idle), whole.power_flow()).of_bus[whole.limited]
    pairs = pairs_of(whole.net)
    has_three_phases = np.array([len(pairs[row]) == 3 for row in whole.device_bus])
    marks = {
        "zone": zone_of[slope.argmax(axis=0)],
        "phase": np.where(has_three_phases, "all", whole.phase_layout.phase[whole.device_bus].astype(str)),
        "injecting_share": np.round(devices.highest / devices.rated.span, 1),
    }
    if capability := devices.capability:
        at_full_sun_mvar = devices.range_at(capability.peak_p_mw).span
        marks["priority"], marks["sleeps"] = capability.priority, capability.sleeps
        marks["keeps_half_at_full_sun"] = at_full_sun_mvar > devices.rated.span / 2
    return pd.DataFrame(marks).groupby(list(marks)).ngroup().to_numpy()


def _merged(effects: Array, span_mvar: Array, kind: Array, count: int) -> Array:
    """Each inverter's group, by Ward's method with the ranges as weights. So a large plant tends to stay alone.

    A group goes by the number of its first member until the end.
    """
    centre, weight, group = effects.copy(), span_mvar.copy(), np.arange(len(kind))
    may_merge = (kind[:, None] == kind) & ~np.eye(len(kind), dtype=bool)

    def costs(of: Array) -> Array:
        joint_weight = 1 / (1 / weight[of, None] + 1 / weight)
        return np.where(may_merge[of], joint_weight * cdist(centre[of], centre, "sqeuclidean"), np.inf)

    cost = costs(group)
    for _ in range(len(kind) - count):
        if not may_merge.any():
            break
        first, second = pair = np.sort(np.unravel_index(cost.argmin(), cost.shape))
        centre[first] = np.average(centre[pair], axis=0, weights=weight[pair])
        weight[first] += weight[second]
        group[group == second] = first
        may_merge[second] = may_merge[:, second] = False
        cost[second] = cost[:, second] = np.inf
        cost[first] = cost[:, first] = costs(pair[:1])[0]
    return np.unique(group, return_inverse=True)[1]


def _representatives(whole: Feeder, groups: Groups, effects: Array) -> Array:
    """Of each group, the member that acts most like the whole of it. One with a voltage meter comes first."""
    centre = groups.totals(effects.T * groups.share).T
    voltage_at = whole.metering.positions("vm_pu")[whole.device_bus]
    members = pd.DataFrame(
        {
            "device": groups.device,
            "lacks_meter": ~np.isin(voltage_at, whole.meter_set.position),
            "distance": np.linalg.norm(effects - centre[groups.device], axis=1),
        }
    )
    return members.sort_values(list(members)).drop_duplicates("device").index.to_numpy()


def _devices(whole: Feeder, groups: Groups, representatives: Array) -> pd.DataFrame:
    """The rows of `net.sgen`. A group has the sum of its members' ranges and ratings."""
    devices = whole.devices.iloc[representatives].reset_index(drop=True)
    powers = [column for column in devices if column.endswith(_POWERS)]
    devices[powers] = whole.devices[powers].astype(float).groupby(groups.device).sum(min_count=1)
    is_group = np.bincount(groups.device) > 1
    devices.loc[is_group, "name"] = "group_of_" + devices.name[is_group].astype(str)
    devices.loc[is_group, ["shares", "other_shares"]] = "{}"
    return devices


def _generation(whole: Feeder, groups: Groups) -> pd.DataFrame:
    members = pd.DataFrame({"device": groups.device, "position": whole.device_bus, "share": whole.generation_share})
    terms = whole.demand_terms()
    terms = terms[terms.table != "load"].merge(members, on="position")
    terms["p_mw"] = -terms.p_mw * terms.share
    return terms.groupby(["device", "profile"], as_index=False)[["p_mw"]].sum()
