"""pandapower's JSON and Excel files, of any version."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from voltvar.errors import InputError
from voltvar.files.text import read_text
from voltvar.files.workbook import read_sheets
from voltvar.grid.net_json import assemble, net_from_json, with_types
from voltvar.runtime.types import Net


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
    note = f"Its {controllers} controllers are left out: switches stay as they stand, and so do frozen taps and banks."
    return net, [note] * bool(controllers)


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
