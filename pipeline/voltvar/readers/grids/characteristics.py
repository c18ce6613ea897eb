"""A net's curves, turned into the plain values that they give at its tap positions and powers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator, interp1d

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid.net_json import plain_cell
from voltvar.runtime.types import Net


def settle_curves(net: Net, source: str) -> list[str]:
    """Change `net` in place. Returns notes."""
    curves, notes = net.pop("characteristic", pd.DataFrame()), list[str]()
    for name in ("trafo", "trafo3w"):
        table = net[name]
        flagged = _flagged(table, "tap_dependent_impedance")
        if len(flagged) and "tap_dependency_table" in table:
            notes.append(
                f"pandapower ignores the `tap_dependent_impedance` of {name} {listed(flagged.index.tolist())}, because "
                "the table has a column `tap_dependency_table`. So does voltvar."
            )
            continue
        for (index, column), curve in flagged.filter(regex=r"^vkr?_(\wv_)?percent_characteristic$").stack().items():
            try:
                value = _value(plain_cell(curves.object[int(curve)]), float(table.tap_pos[index]))
            except Exception as error:  # whatever a wrong curve causes
                raise InputError(
                    f"{source}: the {column} of {name} {index} is {curve}, which is no curve in `characteristic` that "
                    "can be read. Mend it, or set its tap_dependent_impedance to False."
                ) from error
            table.loc[index, column.removesuffix("_characteristic")] = value
        table.drop(columns="tap_dependent_impedance", errors="ignore", inplace=True)
    _check_steps(net, source)
    return notes + _capabilities(net)


def _flagged(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table[table.reindex(columns=[column])[column].isin([True])]


def _value(curve: dict[str, Any], position: float) -> float:
    if "_x_vals" in curve:  # logarithms
        logs = {"x_vals": curve.pop("_x_vals"), "y_vals": curve["_y_vals"]}
        return float(10 ** _value(curve | logs, np.log10(position)))
    points, options = (curve["x_vals"], curve["y_vals"]), curve.get("kwargs", curve)
    if curve["class"] == "Characteristic":
        return float(np.interp(position, *points))
    if curve.get("interpolator_kind") == "Pchip":
        return float(PchipInterpolator(*points)(position))
    beyond = options.get("fill_value", "extrapolate")
    beyond = tuple(beyond) if isinstance(beyond, list) else beyond
    return float(interp1d(*points, options.get("kind", "quadratic"), bounds_error=False, fill_value=beyond)(position))


def _check_steps(net: Net, source: str) -> None:
    """pandapower takes 1 for each value of a step that a table lacks."""
    for name, kind, flag, position in (
        ("trafo", "trafo", "tap_dependency_table", "tap_pos"),
        ("trafo3w", "trafo", "tap_dependency_table", "tap_pos"),
        ("shunt", "shunt", "step_dependency_table", "step"),
    ):
        steps = net.get(table := f"{kind}_characteristic_table", pd.DataFrame())
        known = set(steps.reindex(columns=["id_characteristic", "step"]).dropna().itertuples(index=False, name=None))
        rows = _flagged(net[name][net[name].in_service.astype(bool)], flag)
        for index, *step in rows.reindex(columns=["id_characteristic_table", position]).itertuples():
            if tuple(step) not in known:
                raise InputError(
                    f"{source}: {name} {index} stands at step {step[1]} of characteristic {step[0]}, which `{table}` "
                    f"lacks. Add that row, or set its {flag} to False."
                )


def _at_little_power(points: pd.DataFrame, p_mw: float) -> dict[str, float]:
    """A capability curve as a device's settings, for the range that it has at `p_mw`. A night mode is 1, and none 0."""
    span_mvar = points.q_max_mvar - points.q_min_mvar
    usual_mvar = np.interp(p_mw, points.p_mw.to_numpy(float), span_mvar.to_numpy(float))
    full_vars_from_mw = max(points.p_mw[span_mvar >= usual_mvar - 1e-9].min(), 0.0)
    return {
        "night_mode": float(full_vars_from_mw == 0),
        "no_vars_below_mw": max(points.p_mw[span_mvar > 0].min(), 0.0),
        "full_vars_from_mw": full_vars_from_mw,
    }


def _capabilities(net: Net) -> list[str]:
    if net.pop("q_capability_characteristic", None) is None or "q_capability_curve_table" not in net:
        return []
    count = 0
    for name in ("gen", "sgen"):
        for row in _flagged(net[name], "reactive_capability_curve").itertuples():
            points = net.q_capability_curve_table
            points = points[points.id_q_capability_curve.isin([row.id_q_capability_characteristic])]
            for side in ("min", "max") if len(points) else ():
                curve = points[["p_mw", f"q_{side}_mvar"]].to_numpy(float).T
                net[name].loc[row.Index, f"{side}_q_mvar"] = np.interp(row.p_mw, *curve)
            if len(points):
                for setting, value in _at_little_power(points, row.p_mw).items():
                    net[name].loc[row.Index, setting] = value
            count += bool(len(points))
        net[name]["reactive_capability_curve"] = False
    return [f"{count} generators get the reactive limits that their capability curves give at their p_mw."] * bool(
        count
    )
