"""pandapower's JSON and Excel files, of any version: their tables, their curves, and what in them nobody solves."""

import copy
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator, interp1d

from voltvar.errors import InputError
from voltvar.files.text import listed, read_sheets, read_text
from voltvar.grid.net_json import assemble, empty_net, net_from_json, plain_cell, with_types
from voltvar.grid.reference import branch_loss_mw, run_pandapower
from voltvar.runtime.types import Net

_CHANGERS = ["Ratio", "Symmetrical", "Ideal"]


def read_json(path: Path) -> tuple[Net, list[str]]:
    with _refusing(path, "to_json"):
        return _with_notes(*net_from_json(read_text(path)))


def read_excel(path: Path) -> tuple[Net, list[str]]:
    with _refusing(path, "to_excel"):
        tables = {name.strip(): _table(rows) for name, rows in read_sheets(path) if rows}
        if "bus" not in tables:
            raise ValueError("it has no sheet `bus`")
        stated = tables.get("parameters", pd.DataFrame([{}]))
        settings = (stated.parameter if "parameter" in stated else stated.iloc[0]).dropna().to_dict()
        if len(options := tables.get("user_pf_options", pd.DataFrame())):
            settings["user_pf_options"] = options.iloc[0].dropna().to_dict()
        dtypes = tables.get("dtypes", pd.DataFrame(columns=["element", "column", "dtype"]))
        typed = {
            name: with_types(name, table, dtypes[dtypes.element == name].set_index("column")["dtype"].to_dict())
            for name, table in tables.items()
            if not name.endswith(("std_types", "profiles", "options"))
        }
        return _with_notes(*assemble(typed, settings))


def _table(rows: list[list]) -> pd.DataFrame:
    cells = [
        [None if cell == "" else int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        for row in rows
    ]
    table = pd.DataFrame(cells, dtype=object).dropna(how="all").dropna(how="all", axis=1)
    if table.empty:
        return table
    first = (table.notna().sum(axis=1) >= table.shape[1] / 2).argmax()  # a title may stand above the headings
    table = table.iloc[first:].dropna(how="all", axis=1)
    headings, body = table.iloc[0], table.iloc[1:]
    body = body.set_axis(body[headings.isna().idxmax()].tolist())[headings.dropna().index]
    return body.set_axis([str(heading).strip().lower() for heading in headings.dropna()], axis=1)


def _with_notes(net: Net, controllers: int) -> tuple[Net, list[str]]:
    note = f"Its {controllers} controllers are left out: taps and switches stay as they stand."
    return net, [note] if controllers else []


@contextmanager
def _refusing(path: Path, writer: str) -> Iterator[None]:
    remedy = f"Save the net again with pandapower.{writer}."
    try:
        yield
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}). {remedy}") from error
    except Exception as error:  # pandapower's conversion raises many kinds
        raise InputError(f"{path} is no pandapower net that can be read: {str(error)[:200]}. {remedy}") from error


def settle_curves(net: Net, source: str) -> list[str]:
    """Turn the curves into the plain values that they give at the net's tap positions and powers. Returns notes."""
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
            count += bool(len(points))
        net[name]["reactive_capability_curve"] = False
    note = f"{count} generators get the reactive limits that their capability curves give at their p_mw."
    return [note] if count else []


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
