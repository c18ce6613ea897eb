"""The built-in year: SimBench's profiles for 2016 (ODbL 1.0, doi:10.3390/en13123290)."""

from importlib.resources import files

import numpy as np
import pandas as pd

from voltvar.config import HistoryParams
from voltvar.history.series import STEPS_PER_DAY, History, split_days
from voltvar.runtime.types import Net


def simbench_history(params: HistoryParams | None = None) -> History:
    """366 days of 14 load and 8 PV profiles, on German standard time (UTC+1) all year."""
    profiles = _profiles()
    return History(profiles, split_days(len(profiles) // STEPS_PER_DAY, params or HistoryParams()))


def assign_profiles(net: Net) -> None:
    """Name each load's and PV plant's SimBench profile in the column `profile` of its table.

    Bus b follows load profile b mod 14, and the k-th PV plant follows PV profile k mod 8.
    """
    names = _profiles().columns
    pv, loads = names[names.str.startswith("PV")], names[~names.str.startswith("PV")]
    net.load["profile"] = loads[net.bus.index.get_indexer(net.load.bus) % len(loads)]
    has_pv = net.sgen.peak_p_mw.to_numpy() > 0
    net.sgen["profile"] = np.where(has_pv, pv[(np.cumsum(has_pv) - 1) % len(pv)], "")


def built_in_profiles(sort: str) -> pd.DataFrame:
    """Those for `load`, `pv` or `wind`, or a constant one."""
    profiles = _profiles("simbench_2016_wind" if sort == "wind" else "simbench_2016")
    if sort in ("load", "pv"):
        return profiles.loc[:, profiles.columns.str.startswith("PV") == (sort == "pv")]
    return profiles if sort == "wind" else pd.DataFrame({"constant": np.float32(1)}, profiles.index)


def _profiles(name: str = "simbench_2016") -> pd.DataFrame:
    with (files("voltvar.history") / "data" / f"{name}.parquet").open("rb") as file:
        return pd.read_parquet(file).set_index("time")
