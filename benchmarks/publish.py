"""Publish a sweep as `benchmarks/results.csv`, and remake the tables and figures of the docs from it.

`make results` runs both. It may be run while the sweep is: rows are published as they finish. Sweeps of the
same commit add up, so the work can be spread over machines. A sweep of another commit replaces all seeds of the
methods and feeders that it has.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

from result_figures import learning_figure
from result_tables import tables
from voltvar.files.stored import write_bytes, write_text
from voltvar.report import scores, style
from voltvar.runtime.types import Array

HERE = Path(__file__).resolve().parent
PAGES = (HERE.parent / "README.md", HERE.parent / "docs" / "results.md")
_JOB = ["feeder", "method", "seed"]


def store(sweep: Path) -> None:
    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=sweep, check=True, capture_output=True, text=True).stdout.strip()

    if git("status", "--porcelain", ":/pipeline", ":/params.yaml"):
        sys.exit(f"The checkout of {sweep} has changes in pipeline/ or params.yaml. Commit them, and sweep again.")
    rows, days = _read(sweep / "results.csv"), _read(sweep / "learning.csv")
    rows = rows.query("status == 'finished'").drop(columns=["status", "error"])
    rows["commit"] = git("rev-parse", "--short=7", "HEAD")
    before, days_before = _read(HERE / "results.csv"), _read(HERE / "learning.csv")
    before = before[~_among(before, rows, _JOB[:2]) | _among(before, rows, [*_JOB[:2], "commit"])]
    days = pd.concat([days, days_before[_among(days_before, before, _JOB) & ~_among(days_before, rows, _JOB)]])
    table = pd.concat([rows, before]).drop_duplicates(_JOB).sort_values(_JOB)
    write_text(HERE / "results.csv", table.to_csv(index=False))
    write_text(HERE / "learning.csv", days.sort_values([*_JOB, "day"]).to_csv(index=False, float_format="%.4g"))
    print(f"{len(rows)} rows are published, of {len(table)} in all.")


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
        figures = {f"learning-{feeder}": learning_figure(feeder, rows) for feeder, rows in learning.groupby("feeder")}
        main = results[~results.method.str.endswith(("_only", "_pretrained", "_scratch"))].query("feeder == 'case33bw'")
        figures["results"] = scores.loss_against_violation(main, "case33bw, test days; a point a seed")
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


if __name__ == "__main__":
    main()
