"""What a file states, and neither pandapower nor voltvar solves."""

import copy
from contextlib import suppress

import pandas as pd

from voltvar.files.text import listed
from voltvar.grid.net_json import empty_net
from voltvar.grid.solver.reference import branch_loss_mw, run_pandapower
from voltvar.runtime.types import Net

_CHANGERS = ["Ratio", "Symmetrical", "Ideal"]


def unread_power(net: Net) -> list[str]:
    """A note for each table that holds power, and is none of pandapower's."""
    known, notes = {*empty_net(), "q_capability_curve_table"}, []
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and name not in known and "characteristic" not in name:
            powers = table.filter(regex=r"(?i)(^|[\W_])[km](w|var)\W?$").apply(pd.to_numeric, errors="coerce")
            if columns := powers.columns[powers.fillna(0).any()].tolist():
                notes.append(
                    f"Warning: its table `{name}` holds power, in {listed(columns)}, and is not read. If that is load "
                    "or generation, move it to `load` or `sgen`."
                )
    return notes


def ignored_taps(net: Net) -> list[str]:
    """A note for the taps that stand off neutral to no effect, with the voltages that they would give."""
    mended, faults = copy.deepcopy(net), dict[str, list[str]]()
    for name, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        fields = ["pos", "neutral", "side", "step_percent", "step_degree", "changer_type", "dependency_table"]
        table = net[name][net[name].in_service.astype(bool)]
        taps = table.reindex(columns=[f"{tap}_{field}" for field in fields]).set_axis(fields, axis=1)
        numbers = taps[["pos", "neutral", "step_percent", "step_degree"]].apply(pd.to_numeric, errors="coerce")
        moved = (numbers.pos - numbers.neutral.fillna(0)).abs().gt(0) & ~taps.dependency_table.isin([True])
        old_style = f"{tap}_changer_type" not in table and f"{tap}_phase_shifter" in table
        at_star = table.reindex(columns=["tap_at_star_point"]).tap_at_star_point.isin([True])
        kinds = numbers.step_percent.abs().gt(0).map({True: "Ratio", False: "Ideal"})
        for field, (lacking, likely) in {
            "changer_type": (~taps.changer_type.isin(_CHANGERS) & (not old_style), kinds),
            "side": (~taps.side.isin(["hv", "mv", "lv"]), "hv"),
            "neutral": (numbers.neutral.isna(), 0.0),
            "step_degree": (at_star & numbers.step_degree.isna(), 0.0),
            "step_percent": (numbers.step_percent.isna() & numbers.step_degree.isna(), None),
        }.items():
            for index in table.index[moved & lacking]:
                value = likely[index] if isinstance(likely, pd.Series) else likely
                column = mended[name].reindex(columns=[key := f"{tap}_{field}"])[key]
                column = column.astype(object if isinstance(value, str) else float)
                mended[name][key] = column.mask(column.index == index, value)
                faults.setdefault(key if value is None else f"{key} (such as {value!r})", []).append(f"{name} {index}")
    if not faults:
        return []
    lacks = "; ".join(f"{listed(rows)}, for want of a {field}" for field, rows in faults.items())
    note = f"Warning: pandapower, and so voltvar, ignores the tap position of {lacks}. Set that if the tap is real."
    with suppress(Exception):  # the file's own power flow reports such faults
        if not any(field.endswith("step_percent") for field in faults) and run_pandapower(mended):
            vm_pu = mended.res_bus.vm_pu
            note += (
                f" With the tap, the voltages are {vm_pu.min():.4f} to {vm_pu.max():.4f} p.u., and the loss is "
                f"{branch_loss_mw(mended):.5g} MW."
            )
    return [note]
