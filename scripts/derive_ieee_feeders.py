"""Derive the shipped IEEE feeders from EPRI's OpenDSS models of them.

python scripts/derive_ieee_feeders.py FOLDER

FOLDER is `Version8/Distrib/IEEETestCases` of dss-extensions/electricdss-tst, at 3b208397.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.opendss.engine import Engine
from voltvar.opendss.script import read_script

DATA = Path(__file__).resolve().parents[1] / "pipeline" / "voltvar" / "grid" / "data"
MASTERS = {"ieee13": "13Bus/IEEE13Nodeckt.dss", "ieee34": "34Bus/ieee34Mod1.dss", "ieee123": "123Bus/IEEE123Master.dss"}
SOURCE = "IEEE PES distribution test feeders, doi:10.1109/PESW.2001.916993, as modelled by EPRI; see NOTICE.md"
COLUMNS = {
    "vsource": "bus1 basekv pu angle r1 x1 r0 x0",
    "line": "phases bus1 bus2 rmatrix xmatrix cmatrix units length",
    "transformer": "phases windings buses conns kvs kvas %rs xhl ppm_antifloat",
    "regcontrol": "transformer winding vreg band ptratio ctprim r x",
    "load": "phases bus1 conn model kv kw kvar vminpu",
    "capacitor": "phases bus1 kv kvar",
}


def figures(engine: Engine, kind: str, name: str, element: Any) -> list[Any]:
    found = {key: element.Properties(key).Val.strip("[], ").replace(",", "") for key in COLUMNS[kind].split()}
    if kind == "line":  # for each of its own units of length, whatever its line code's
        line, size = engine.circuit.Lines, element.NumPhases
        line.Name = name
        for key in ("Rmatrix", "Xmatrix", "Cmatrix"):
            rows = enumerate(np.reshape(getattr(line, key), (size, size)))
            found[key.lower()] = " | ".join(" ".join(f"{cell:.10g}" for cell in row[: at + 1]) for at, row in rows)
    return [name, *found.values()]


def derive(master: Path) -> str:
    (engine := Engine()).run(*(each.text for each in read_script(master).commands))
    bases_kv = " ".join(f"{base:g}" for base in engine.circuit.Settings.VoltageBases)
    tables = []
    for kind, columns in COLUMNS.items():
        rows = ",\n".join(json.dumps(figures(engine, kind, *each)) for each in engine.each(kind))
        head = json.dumps(["name", *columns.split()])
        tables.append(f'"{kind.replace("vsource", "circuit")}": {{"columns": {head}, "rows": [\n{rows}\n]}}')
    about = json.dumps({"source": SOURCE, "frequency_hz": 60, "bases_kv": bases_kv})[:-1]
    return about + ', "elements": {\n' + ",\n".join(tables) + "\n}}\n"


if __name__ == "__main__":
    for feeder, master in MASTERS.items():
        (DATA / f"{feeder}.json").write_text(derive(Path(sys.argv[1]) / master))
