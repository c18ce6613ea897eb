"""pandapower's JSON, read as data alone.

pandapower's own reader imports the modules and opens the paths that a file names. This one builds tables and
plain values, and leaves every other object out.
"""

import copy
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import pandapower as pp
import pandas as pd

from voltvar.runtime.types import Net

# They hold objects or drawings, and the power flow needs none of them.
_LEFT_OUT = {"controller", "output_writer", "protection", "group", "dtypes", "profiles", "parameters"}
_SETTINGS = {"name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "std_types", "user_pf_options"}
_empty_net = cache(pp.create_empty_network)


def empty_net(**settings: Any) -> Net:
    """A copy is many times quicker than a new one."""
    return copy.deepcopy(_empty_net(**settings))


def net_to_json(net: Net) -> str:
    return str(pp.to_json(net))


def net_from_json(text: str) -> tuple[Net, int]:
    """The net in today's format, and how many controllers were left out. Raises whatever a wrong file causes.

    Those of taps and shunts stay as plain values, in a table `controller_settings`.
    """
    content = json.loads(text)
    while isinstance(content, str) or (isinstance(content, dict) and "_object" in content):
        content = json.loads(content) if isinstance(content, str) else content["_object"]
    if not isinstance(content, dict) or "bus" not in content:
        raise ValueError("it has no table `bus`")
    settings = {name: _plain(value) for name, value in content.items() if name in _SETTINGS}
    settings |= content.get("parameters", {}).get("parameter", {})
    tables = {
        name: _table(name, value)
        for name, value in content.items()
        if isinstance(value, dict) and name not in _SETTINGS and (name == "controller" or _is_wanted(name))
    }
    return assemble({name: table for name, table in tables.items() if table is not None}, settings)


def assemble(tables: Mapping[str, pd.DataFrame], settings: Mapping[str, Any]) -> tuple[Net, int]:
    """A net from the tables and settings of any version, and how many controllers were left out."""
    net = empty_net()
    if "format_version" not in settings and "version" in settings:
        del net["format_version"]
    net.update({name: value for name, value in settings.items() if name in _SETTINGS})
    empty = dict(net)
    for name, table in tables.items():
        if _is_wanted(name) and name != "characteristic" and isinstance(net.get(name, table), pd.DataFrame):
            net[name] = table.assign(geo=None) if "geo" in table else table
    pp.convert_format(net, donot_open_newer=False)
    for name in tables.keys() & empty.keys():
        if isinstance(net.get(name), pd.DataFrame) and not len(net[name]):  # an old one lacks columns
            net[name] = net[name].reindex(columns=net[name].columns.union(empty[name].columns, sort=False))
    if "characteristic" in tables:  # as plain values, which pandapower's conversion does not expect
        net["characteristic"] = tables["characteristic"]
    if "controller" in tables:
        net["controller_settings"] = tables["controller"].reindex(columns=["object", "in_service"])
    return net, len(tables.get("controller", ()))


def _is_wanted(name: str) -> bool:
    return name not in _LEFT_OUT and not name.startswith(("_", "res_")) and not name.endswith("geodata")


def plain_cell(cell: Any) -> Any:
    """An object's values. A workbook holds them as JSON."""
    return _plain(json.loads(cell)) if isinstance(cell, str) else dict(cell)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_class" not in value:
        return {key: _plain(item) for key, item in value.items()}
    inner = value.get("_object")
    if str(value["_class"]).endswith(("Characteristic", "TapControl", "ShuntController")):
        return {"class": value["_class"], **_plain(json.loads(inner) if isinstance(inner, str) else inner or {})}
    if value["_class"] in ("bool", "bool_"):
        return inner not in ("false", "False", False, 0)
    return _plain(inner) if value.get("_module") in ("numpy", "builtins") else None


def _table(name: str, stored: dict[str, Any]) -> pd.DataFrame | None:
    if stored.get("_class", "DataFrame") != "DataFrame":
        return None
    content = json.loads(inner) if isinstance(inner := stored.get("_object", stored), str) else inner
    if not all(isinstance(part, dict | list) for part in content.values()):
        return None
    if stored.get("orient") == "split" and content.get("data") == content.get("index") == []:
        return _empty_table(json.dumps([content["columns"], stored.get("dtype") or {}])).copy()
    if stored.get("orient") == "split":
        table = pd.DataFrame(_plain(content["data"]), content["index"], content["columns"], object)
    else:
        table = pd.DataFrame(_plain(content), dtype=object)
    return with_types(name, table, stored.get("dtype") or {})


@lru_cache(maxsize=200)
def _empty_table(text: str) -> pd.DataFrame:
    """Most tables of most nets are empty, and giving their columns types would be most of the time to read one."""
    columns, dtypes = json.loads(text)
    return with_types("", pd.DataFrame([], [], columns, object), dtypes)


def with_types(name: str, table: pd.DataFrame, dtypes: Mapping[str, str]) -> pd.DataFrame:
    """Give a table of objects a whole-number index, and its columns the stored types, or the ones that they show."""
    with suppress(ValueError, TypeError):
        table.index = table.index.astype("int64")
    for column in table:
        values, dtype = table[column], str(dtypes.get(column, ""))
        dtype = dtype.lower() if dtype.startswith(("Int", "UInt", "Float")) and values.notna().any() else dtype
        if dtype.startswith(("float", "int", "uint")) or (not dtype and column != "name" and values.notna().any()):
            numbers = pd.to_numeric(values, errors="coerce")
            if (wrong := numbers.isna() & values.notna()).any():
                if dtype:
                    raise ValueError(f"{name} {wrong.idxmax()} has {str(values[wrong].iloc[0])[:40]!r} as its {column}")
            elif dtype:
                table[column] = numbers.astype(float if dtype[0] == "f" or numbers.isna().any() else "int64")
            else:
                table[column] = values.infer_objects()
        elif dtype in ("bool", "boolean"):
            table[column] = [_truth(value) for value in values] if len(values) else values.astype(bool)
    return table


def _truth(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in ("true", "1", "yes", "wahr", "vrai")
    return bool(value) and not (isinstance(value, float) and math.isnan(value))
