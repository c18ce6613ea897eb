"""Write the tutorial's files into the current folder: a feeder, two meter exports and a SCADA log."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.networks import create_cigre_network_mv

from voltvar.grid import Feeder
from voltvar.history import simbench_history

net = create_cigre_network_mv(with_der="pv_wind")
pp.to_json(net, "feeder.json")

profiles = simbench_history().profiles.loc["2016-03-01":"2016-05-29"]
solar = profiles.filter(like="PV").iloc[:, 0]
shapes = profiles.drop(columns=profiles.filter(like="PV").columns).resample("h").mean()
shapes = shapes.iloc[:, np.arange(len(net.load)) % shapes.shape[1]]

load_kw = (shapes / shapes.max() * 800 * net.load.p_mw.to_numpy()).set_axis(net.load.name + " [kW]", axis=1)
load_mw = load_kw.to_numpy() / 1e3
load_kw.iloc[100, 2] = load_kw.iloc[500:520, 5] = np.nan
load_kw.index = pd.Index(load_kw.index.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M"), name="Zeit")
with open("load.csv", "w", encoding="cp1252", newline="") as file:  # noqa: PTH123
    file.write("Lastgänge;Umspannwerk Süd\r\n\r\n")
    load_kw.to_csv(file, sep=";", decimal=",", float_format="%.1f", na_rep="-", lineterminator="\r\n")

(5 * solar).rename("PV roof").tz_localize(None).to_csv(
    "pv.csv", index_label="Time", date_format="%m/%d/%Y %I:%M %p", float_format="%.2f"
)

# The real feeder's lines are a fifth longer than the model's, and its plants draw reactive power at a fixed ratio.
rng, hours, at_bus = np.random.default_rng(0), shapes.index[: 24 * 40], np.eye(len(net.bus))
net.line["length_km"] *= 1.2
load_mw = load_mw[: len(hours)] * rng.normal(1, 0.05, (len(hours), len(net.load)))
sun, wind = (solar.resample("h").mean()[hours] / solar.max()).to_numpy(), rng.beta(1, 3, len(hours))
made_mw = np.where(net.sgen.type == "PV", sun[:, None], wind[:, None]) * net.sgen.p_mw.to_numpy()
p_mw = load_mw @ at_bus[net.load.bus] - made_mw @ at_bus[net.sgen.bus]
q_mvar = (load_mw * (net.load.q_mvar / net.load.p_mw).to_numpy()) @ at_bus[net.load.bus]
solved = Feeder.from_net(net).power_flow().solve(p_mw, q_mvar + 0.3 * made_mw @ at_bus[net.sgen.bus])

log = pd.DataFrame({"Substation P (MW)": solved.p_mw[:, 0], "Substation Q (Mvar)": -solved.q_mvar[:, 0]}, hours)
for bus in (0, 3, 7, 11, 14):
    log[f"Bus {bus} V (kV)"] = solved.vm_pu[:, bus] * net.bus.vn_kv[bus]
log *= rng.normal(1, 0.002, log.shape)
for name, own_mw in zip(net.sgen.name, made_mw.T, strict=True):
    log[f"{name} P (kW)"], log[f"{name} Q (kvar)"] = 1e3 * own_mw, -300 * own_mw
rows = log.assign(**{"T1 oil temperature": 55.0}).tz_localize(None).round(3).rename_axis("time").reset_index()
rows.melt("time", var_name="tag").assign(quality="Good").to_csv("scada.csv", index=False)
