"""Publish a sweep as `benchmarks/results.csv`, and remake the tables and figures of the docs from it.

`make results` runs both. It may be run while the sweep is: rows are published as they finish. Sweeps of the
same commit add up, so the work can be spread over machines. A sweep of another commit replaces all seeds of the
methods that it has, on its scenarios and feeders. What a sweep has `--set` becomes part of the scenario's name.
It ends by saying of each target in `result_targets.py` whether the published rows meet it.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

from result_figures import headline_figure, learning_figure
from result_tables import tables
from result_targets import target_report
from voltvar.config import Params
from voltvar.files.stored import write_bytes, write_text
from voltvar.report import style
from voltvar.runtime.types import Array

HERE = Path(__file__).resolve().parent
PAGES = (HERE.parent / "README.md", HERE.parent / "docs" / "results.md")
_JOB = ["scenario", "feeder", "method", "seed"]


def store(sweep: Path) -> None:
    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=sweep, check=True, capture_output=True, text=True).stdout.strip()

    if git("status", "--porcelain", ":/pipeline", ":/params.yaml"):
        sys.exit(f"The checkout of {sweep} has changes in pipeline/ or params.yaml. Commit them, and sweep again.")
    rows, days = (_with_scenario(_read(sweep / name)) for name in ("results.csv", "learning.csv"))
    rows = rows.query("status == 'finished'").drop(columns=["status", "error"])
    rows["commit"] = git("rev-parse", "--short=7", "HEAD")
    before, days_before = _read(HERE / "results.csv"), _read(HERE / "learning.csv")
    before = before[~_among(before, rows, _JOB[:3]) | _among(before, rows, [*_JOB[:3], "commit"])]
    days = pd.concat([days, days_before[_among(days_before, before, _JOB) & ~_among(days_before, rows, _JOB)]])
    table = pd.concat([rows, before]).drop_duplicates(_JOB).sort_values(_JOB)
    write_text(HERE / "results.csv", table.to_csv(index=False))
    write_text(HERE / "learning.csv", days.sort_values([*_JOB, "day"]).to_csv(index=False, float_format="%.4g"))
    print(f"{len(rows)} rows are published, of {len(table)} in all.")


def _with_scenario(rows: pd.DataFrame) -> pd.DataFrame:
    swept = [name for name in rows if name.split(".")[0] in Params.model_fields.keys() - {"feeder", "seed"}]
    scenario = rows.get("scenario", "ideal")
    for name in swept:
        scenario = scenario + f" {name}=" + rows[name].astype(str).str.lower()
    return rows.drop(columns=swept).assign(scenario=scenario)


def _among(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> Array:
    return pd.MultiIndex.from_frame(rows[columns]).isin(pd.MultiIndex.from_frame(others[columns]))


def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, float_precision="round_trip", dtype={"failed_steps": "Int64", "commit": str})


def filled(page: str) -> str:
    """The page, with each `<!-- name -->` table made from the published files."""
    made = tables(pd.read_csv(HERE / "results.csv"), pd.read_csv(HERE / "learning.csv"))
    return re.sub(r"<!-- (\w+) -->\n(?:\|.*\n)*", lambda found: f"<!-- {found[1]} -->\n{made[found[1]]}\n", page)


def draw() -> None:
    results, learning = pd.read_csv(HERE / "results.csv"), pd.read_csv(HERE / "learning.csv")
    with style.drawing():
        figures = {"results": headline_figure(results), "learning": learning_figure(learning)}
        for name, figure in figures.items():
            write_bytes(HERE.parent / "docs" / f"{name}.png", style.to_png(figure))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", type=Path, nargs="?", help="its folder; without it, only the docs are remade")
    if sweep := parser.parse_args().sweep:
        store(sweep)
    for page in PAGES:
        write_text(page, filled(page.read_text(encoding="utf-8")))
    draw()
    print(target_report(pd.read_csv(HERE / "results.csv")))


if __name__ == "__main__":
    main()
