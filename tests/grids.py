"""A small grid with all that real ones have, and histories for it."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from voltvar.grid.net_json import empty_net

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
_WINDINGS = ("", "_hv", "_mv", "_lv")


@cache
def _messy_net():
    net = empty_net()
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


def random_net(seed, facts=False):
    """Every kind of element that pandapower solves, at random places. Only its own solver models `facts`."""
    rng, net = np.random.default_rng(seed), empty_net(sn_mva=10)
    draw, top, twin, low = rng.uniform, *pp.create_buses(net, 3, [110, 110, 10], index=[50, 51, 52])
    buses = pp.create_buses(net, 14, 20, index=rng.permutation(40)[:14])
    places = iter(rng.permutation(buses[2:]).tolist())  # a bus for each element that holds a voltage

    def somewhere():
        return {"bus": rng.choice(buses), "scaling": draw(0.5, 1.2)}

    def phases(power, unit):
        return {f"{power}_{phase}_{unit}": draw(0, 0.2) for phase in "abc"}

    pp.create_ext_grid(net, top, vm_pu := draw(1, 1.02))
    pp.create_gen(net, twin, 0.0, vm_pu, slack=True)
    pp.create_switch(net, top, twin, "b")
    pp.create_transformer(net, top, buses[0], "25 MVA 110/20 kV", tap_pos=(tap := rng.integers(-1, 2)), shift_degree=0)
    pp.create_transformer3w(net, twin, buses[1], low, "63/25/38 MVA 110/20/10 kV", tap_pos=tap)
    net.trafo[["shift_degree", "tap_dependency_table", "id_characteristic_table"]] = 0.0, True, 0
    net.trafo3w[["tap_dependency_table", "id_characteristic_table"]] = True, 1
    impedances = {f"vk{part}{side}_percent": 0.3 if part else draw(9, 13) for part in ("", "r") for side in _WINDINGS}
    steps = {"id_characteristic": [0, 1], "step": tap, "voltage_ratio": 1 + 0.01 * tap, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | impedances)
    for position in range(2, 12):
        pp.create_line(net, rng.choice(buses[:position]), buses[position], draw(2, 4), "94-AL1/15-ST1A 20.0")
    net.line[["temperature_degree_celsius", "alpha"]] = draw(30, 80), 0.004
    pp.create_switch(net, buses[3], pp.create_line(net, buses[3], buses[9], 2, CABLE), "l", closed=False)
    net.line = net.line.fillna({"temperature_degree_celsius": 20.0, "alpha": 0.004})
    pp.create_switch(net, buses[11], buses[12], "b", z_ohm=draw(0.3, 1))
    pp.create_impedance(net, buses[10], buses[13], 0.01, 0.03, 10, rtf_pu=0.012)
    pp.create_shunt(net, rng.choice(buses), -0.2, 0.01)
    pp.create_shunt(net, rng.choice(buses), 0.0, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": [0], "step": 1, "q_mvar": -0.3, "p_mw": 0.0})
    pp.create_loads(net, [low, top, *buses], draw(-0.1, 0.5, 16), 0.1, const_z_p_percent=30.0 * (seed % 2))
    pp.create_asymmetric_load(net, **somewhere(), **phases("p", "mw"), **phases("q", "mvar"))
    pp.create_asymmetric_sgen(net, **somewhere(), **phases("p", "mw"), **phases("q", "mvar"))
    pp.create_motor(net, pn_mech_mw=0.3, cos_phi=0.85, efficiency_percent=90, loading_percent=80, **somewhere())
    pp.create_storage(net, p_mw=draw(-0.4, 0.4), q_mvar=0.05, max_e_mwh=1, **somewhere())
    pp.create_sgen(net, p_mw=0.6, q_mvar=0.1, max_p_mw=0.5, **somewhere())
    pp.create_sgen(net, next(places), 0.8, 0.1, controllable=True)
    pp.create_ward(net, rng.choice(buses), 0.2, 0.1, 0.1, -0.3)
    pp.create_xward(net, rng.choice(buses), 0.2, 0.1, 0.1, -0.2, 1.0, 8.0, 1.01)
    for controllable in (True, False):
        pp.create_gen(net, next(places), draw(0.2, 0.8), 1.0, controllable=controllable, scaling=0.9)
    pp.create_dcline(net, next(places), next(places), 0.4, 2.0, 0.01, 1.0, 1.0)
    if facts:
        pp.create_svc(net, next(places), 200, -2000, 1.0, 150, controllable=False)
        pp.create_ssc(net, next(places), 0.5, 5.0, 1.0)
        pp.create_tcsc(net, buses[0], buses[7], 2, -20, 0.0, 170, controllable=False)
        pp.create_line_dc_from_parameters(net, *(ends := pp.create_buses_dc(net, 2, 30)), 5, 0.2, 1)
        pp.create_load_dc(net, ends[1], 0.1)
        for end, control in zip(ends, [("vm_pu", 1.0), ("p_mw", 0.3)], strict=True):
            modes = dict(zip(["control_mode_dc", "control_value_dc"], control, strict=True))
            pp.create_vsc(net, next(places), end, 0.2, 4, 0.1, control_mode_ac="q_mvar", control_value_ac=0.1, **modes)
    options = {"consider_line_temperature": True, "trafo_model": "pi", "enforce_p_lims": True, "switch_rx_ratio": 0.5}
    options["consider_line_temperature"] = not facts  # pandapower fails on that with a DC line
    pp.set_user_pf_options(net, **{name: value for name, value in options.items() if rng.random() < 0.6})
    return net


def stepped_net(sides=("hv", "hv")):
    """Two transformers in parallel, a bank, a reactor, PV, and loads that follow their voltage."""
    net = empty_net()
    high, left, right, *ends = pp.create_buses(net, 7, [110, *[20] * 6], index=[9, 1, 2, 3, 4, 5, 6])
    pp.create_ext_grid(net, high, 1.01)
    pp.create_switch(net, left, right, "b")
    for bus, side in zip((left, right), sides, strict=True):
        pp.create_transformer(net, high, bus, "25 MVA 110/20 kV")
        net.trafo.loc[net.trafo.index[-1], "tap_side"] = side
    for start, end in zip([left, ends[0], ends[1], right], ends, strict=True):
        pp.create_line(net, start, end, 7.0, CABLE)
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 20, "const_z_q_percent": 60, "const_i_q_percent": 10}
    pp.create_loads(net, [right, *ends], 1.2, 0.7, **shares)
    pp.create_sgen(net, ends[2], 1.5, sn_mva=1.6, type="PV")
    pp.create_shunt(net, ends[1], -0.3, step=1, max_step=3)
    pp.create_shunt(net, ends[3], 0.2, 0.002, step=0)
    return net
