"""A small grid with all that real ones have, and histories for it."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@cache
def _messy_net():
    net = pp.create_empty_network()
    pp.create_bus(net, 110, "HV", index=90)
    for index in (7, 3, 12, 40, 41, 55, 60, 61, 70, 71, 80):
        pp.create_bus(net, 20, f"Bus {index}", index=index, in_service=index != 80)
    pp.create_ext_grid(net, 90, 1.01)
    pp.create_ext_grid(net, 60, 1.02)
    pp.create_transformer(net, 90, 7, "25 MVA 110/20 kV", tap_pos=-1)
    for index, (start, end) in enumerate([(7, 3), (3, 12), (12, 40), (41, 55), (60, 61), (55, 61), (70, 71), (12, 80)]):
        pp.create_line(net, start, end, 3.0, CABLE, index=10 * index + 1)
    pp.create_line(net, 7, 55, 1.0, CABLE, in_service=False)
    pp.create_switch(net, 40, 41, "b")
    pp.create_switch(net, 61, 51, "l", closed=False)
    pp.create_shunt(net, 3, -0.1)
    for index, (name, bus) in enumerate([("Mill", 12), ("Farm", 12), ("Town", 55), ("Port", 61), ("Island", 71)]):
        pp.create_load(net, bus, 1.0 + index / 4, 0.4, name=name, scaling=0.8, index=3 * index + 2)
    pp.create_load(net, 3, 9.0, name="Closed", in_service=False)
    pp.create_sgen(net, 55, 2.0, sn_mva=2.5, name="Solar east", scaling=0.5, index=4)
    pp.create_sgen(net, 55, 0.5, sn_mva=0.5, name="Solar west", index=9)
    pp.create_sgen(net, 41, 1.5, name="Turbine", type="WP", index=11)
    pp.create_sgen(net, 70, 1.0, name="Island PV", index=20)
    return net


def messy_net():
    """Two substations, a transformer, switches, gaps in the indices, scaling, and a dead island."""
    return copy.deepcopy(_messy_net())


def readings_kw(names, days=20, minutes=15, seed=0):
    """Those with `Solar` or `PV` in their name follow the sun."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-05-01", periods=days * 1440 // minutes, freq=f"{minutes}min", name="time")
    sun = np.sin((times.hour.to_numpy() + times.minute.to_numpy() / 60 - 6) / 12 * np.pi).clip(0)
    columns = {
        f"{name} [kW]": rng.uniform(300, 900, len(times)) * (sun if "Solar" in name or "PV" in name else 1)
        for name in names
    }
    return pd.DataFrame(columns, times).round(2)
