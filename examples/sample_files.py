"""Write the tutorial's files into the current folder: a feeder, and two exports as meters and PV portals make them."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.networks import create_cigre_network_mv

from voltvar.history import simbench_history

net = create_cigre_network_mv(with_der="pv_wind")
pp.to_json(net, "feeder.json")

profiles = simbench_history().profiles.loc["2016-03-01":"2016-05-29"]
solar = profiles.filter(like="PV").iloc[:, 0]
shapes = profiles.drop(columns=profiles.filter(like="PV").columns).resample("h").mean()
shapes = shapes.iloc[:, np.arange(len(net.load)) % shapes.shape[1]]

load_kw = (shapes / shapes.max() * 800 * net.load.p_mw.to_numpy()).set_axis(net.load.name + " [kW]", axis=1)
load_kw.iloc[100, 2] = load_kw.iloc[500:520, 5] = np.nan
load_kw.index = pd.Index(load_kw.index.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M"), name="Zeit")
with open("load.csv", "w", encoding="cp1252", newline="") as file:  # noqa: PTH123
    file.write("Lastgänge;Umspannwerk Süd\r\n\r\n")
    load_kw.to_csv(file, sep=";", decimal=",", float_format="%.1f", na_rep="-", lineterminator="\r\n")

(5 * solar).rename("PV roof").tz_localize(None).to_csv(
    "pv.csv", index_label="Time", date_format="%m/%d/%Y %I:%M %p", float_format="%.2f"
)
