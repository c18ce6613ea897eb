"""Publish a sweep as `benchmarks/results.csv`, and remake the tables and figures of the docs from it.

`make results` runs both. It may be run while the sweep is: rows are published as they finish. Sweeps of the
same commit add up, so the work can be spread over machines. A sweep of another commit replaces the table.
"""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

from result_figures import learning_figure
from result_tables import tables
from voltvar._files import write_bytes, write_json, write_text
from voltvar.evaluation.report import scores, style

HERE = Path(__file__).resolve().parent
PAGES = (HERE.parent / "README.md", HERE.parent / "docs" / "results.md")
_JOB = ["feeder", "method", "seed"]


def store(sweep: Path) -> None:
    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=sweep, check=True, capture_output=True, text=True).stdout.strip()

    if git("status", "--porcelain", ":/pipeline", ":/params.yaml"):
        sys.exit(f"The checkout of {sweep} has changes in pipeline/ or params.yaml. Commit them, and sweep again.")
    commit, record = git("rev-parse", "HEAD"), HERE / "results.json"
    rows, days = _read(sweep / "results.csv"), _read(sweep / "learning.csv")
    if record.exists() and (before := json.loads(record.read_text(encoding="utf-8")))["commit"] == commit:
        published = _read(HERE / "results.csv").assign(status="finished")
        rows = pd.concat([published, rows, pd.DataFrame(before["missing"])])
        days = pd.concat([_read(HERE / "learning.csv"), days]).drop_duplicates([*_JOB, "day"])
    finished = rows[rows.status == "finished"].drop_duplicates(_JOB).sort_values(_JOB)
    missing = pd.concat([finished, rows]).drop_duplicates(_JOB).query("status != 'finished'")[[*_JOB, "status"]]
    write_text(HERE / "results.csv", finished.drop(columns=["status", "error"]).to_csv(index=False))
    write_text(HERE / "learning.csv", days.sort_values([*_JOB, "day"]).to_csv(index=False, float_format="%.4g"))
    write_json(record, {"format_version": 1, "commit": commit, "missing": missing.to_dict("records")})
    print(f"{len(finished)} rows are published, and {len(missing)} are missing.")


def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, float_precision="round_trip", dtype={"failed_steps": "Int64"})


def filled(page: str) -> str:
    """The page, with each `<!-- name -->` table made from the published files."""
    made = tables(pd.read_csv(HERE / "results.csv"), pd.read_csv(HERE / "learning.csv"))
    commit = json.loads((HERE / "results.json").read_text(encoding="utf-8"))["commit"]
    page = re.sub(r"commit `[0-9a-f]+`", f"commit `{commit[:7]}`", page)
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
