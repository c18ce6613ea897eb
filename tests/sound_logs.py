"""Sound logs of `case33bw` that differ from its model and its history, as real ones do."""

import copy
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

from voltvar.config.inputs import Meter
from voltvar.config.params import StrayParams
from voltvar.config.scenarios import scenario_settings
from voltvar.control.rivals.baselines import Droop
from voltvar.grid import Feeder, perturb
from voltvar.grid.conditions import Conditions
from voltvar.readers.grids.meters import set_meters
from voltvar.readers.logs.log import Log
from voltvar.readers.logs.places import Places
from voltvar.simulation.setting import Setting


def with_few_meters(setting):
    settings, net = scenario_settings(["field"], "case33bw"), copy.deepcopy(setting.feeder.net)
    set_meters(net, [Meter(**meter) for meter in settings.pop("grid.meters")], is_benchmark=True)
    strays = StrayParams(**settings["uncertainty.strays"])
    return Setting(setting.params.changed({"uncertainty.strays": strays}), Feeder.from_net(net), setting.history)


def move_open_point(net, rng):
    """Close a tie, and open one of the lines of its loop that lie nearest to it."""
    lines = net.line
    tie = lines.loc[rng.choice(lines.index[~lines.in_service])]
    graph = nx.from_pandas_edgelist(lines[lines.in_service].reset_index(), "from_bus", "to_bus", "index")
    loop = [graph.edges[edge]["index"] for edge in nx.utils.pairwise(nx.shortest_path(graph, tie.from_bus, tie.to_bus))]
    lines.loc[[tie.name, rng.choice(loop[:3] + loop[-3:])], "in_service"] = [True, False]


def sound_log(setting, seed, days=4, season=True, shape=True, topology=True, droop=True):
    """Without `droop`, the inverters keep a power factor."""
    feeder, demand, rng = setting.feeder, setting.demand, np.random.default_rng(seed)
    net = perturb(feeder.net, seed, rng.uniform(0.8, 1.25), 0.25)
    if topology:
        move_open_point(net, rng)
    flow = Feeder.from_net(net).power_flow()

    first = rng.integers(len(demand.profiles) // 96 - days) if season else 150
    steps = 96 * first + np.arange(96 * days)
    if shape:  # the sun and the loads each come up to two hours early or late, and are larger or smaller
        is_sun = np.abs(demand.load_mva[0]).sum(axis=1) == 0
        sun, load = (rng.uniform(0.7, 1.2) * np.roll(demand.profiles, rng.integers(-8, 9), axis=0) for _ in range(2))
        demand = replace(demand, profiles=np.where(is_sun, sun, load))
    now = Conditions.of(feeder, demand.straying(setting.params.uncertainty.strays, rng, len(steps)), steps)

    setpoint_mvar = feeder.clip(-0.3 * now.device_p_mw)
    controller = Droop(feeder, flow)
    for _ in range(15 * droop):
        setpoint_mvar = controller.moved(now.solve(flow, setpoint_mvar).vm_pu, setpoint_mvar)
    values = feeder.metered(
        now.values(flow, setpoint_mvar), rng.standard_normal((len(steps), len(feeder.meters.position)))
    )

    places, headings = np.sort(np.append(feeder.meters.position, feeder.control_places)), Places(feeder).headings
    times = pd.date_range("2023-05-29", periods=len(steps), freq="15min")
    return Log(feeder, "log", times, places, [headings[at] for at in places], values[:, places])


def only(log, names):
    """With the columns whose names start with one of these."""
    kept = [at for at, name in enumerate(log.names) if name.startswith(names)]
    return replace(log, places=log.places[kept], names=[log.names[at] for at in kept], table=log.table[:, kept])
