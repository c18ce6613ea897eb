"""Publish scores as `benchmarks/results.csv`, and remake the tables and figures of the docs from it.

    python benchmarks/publish.py reports/sweeps/NAME     # a sweep. `make results` runs the sweeps and this
    python benchmarks/publish.py STUDY --feeder J1       # a study in the scenario `utility`, of a feeder not shipped

It may be run while a sweep is: rows are published as they finish. Sweeps of the same commit add up, so the work can be
spread over machines. A sweep of another commit replaces all seeds of the methods that it has, on its scenarios and
feeders. With `--check`, the other seeds stand wherever the new ones agree with the published ones. What a sweep has
`--set` becomes part of the scenario's name. At the end, each target in `result_targets.py` is reported as met or not.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import voltvar
from result_figures import ladder_figure, learning_figure
from result_tables import tables
from result_targets import target_report
from voltvar.config import Params
from voltvar.files.stored import write_bytes, write_text
from voltvar.report import style
from voltvar.runtime.types import Array

HERE = Path(__file__).resolve().parent
PAGES = (HERE.parent / "README.md", HERE.parent / "docs" / "results.md")
_FILES = ("results.csv", "learning.csv")
_METHOD = ["scenario", "feeder", "method"]
_JOB = [*_METHOD, "seed"]
# A new seed agrees if its gap is outside the published seeds' range by at most 0.1 points plus a tenth of the nearest
# gap, and its violation is at most twice the highest plus 1e-6 p.u. Seeds differ about that much among themselves.
_GAP_POINTS, _GAP_SHARE = 0.1, 0.1
_VIOLATION_TIMES, _VIOLATION_PU = 2.0, 1e-6


def store(rows: pd.DataFrame, days: pd.DataFrame, is_check: bool = False) -> None:
    """Add scores, and those of the `days` of learning, to the published files."""
    before, days_before = _read(HERE / "results.csv"), _read(HERE / "learning.csv")
    is_replaced = _has_match(before, rows, _METHOD) & ~_has_match(before, rows, [*_METHOD, "commit"])
    if is_check:
        is_replaced &= _has_match(before, _disagreeing(rows, before), _METHOD)
    before = before[~is_replaced]
    still_stands = _has_match(days_before, before, _JOB) & ~_has_match(days_before, rows, _JOB)
    days = pd.concat([days, days_before[still_stands]])
    table = pd.concat([rows, before]).drop_duplicates(_JOB).sort_values(_JOB)
    write_text(HERE / "results.csv", table.to_csv(index=False))
    write_text(HERE / "learning.csv", days.sort_values([*_JOB, "day"]).to_csv(index=False, float_format="%.4g"))
    print(f"{len(rows)} rows are published, of {len(table)} in all.")


def _disagreeing(rows: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """The rows whose gap or violation is unlike that of the published seeds of their method."""
    published = before.groupby(_METHOD, as_index=False).agg(
        lowest_gap=("gap_percent", "min"), highest_gap=("gap_percent", "max"), highest_violation=("violation_pu", "max")
    )
    both = rows.merge(published, on=_METHOD)
    nearest_gap = both.gap_percent.clip(both.lowest_gap, both.highest_gap)
    same_gap = np.isclose(both.gap_percent, nearest_gap, rtol=_GAP_SHARE, atol=_GAP_POINTS)
    as_safe = both.violation_pu <= _VIOLATION_TIMES * both.highest_violation + _VIOLATION_PU
    found = both[~(same_gap & as_safe)]
    for row in found.itertuples():
        print(f"{row.scenario} {row.feeder} {row.method} disagrees, so its other seeds are dropped.")
    return found


def _scores_of(folder: Path, feeder: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows and the days of learning of a sweep, or of a study whose `feeder` is published under that name."""
    if feeder:
        rows, days = (_read(folder / "reports" / name) for name in _FILES)
        rows, days = (table.assign(feeder=feeder, scenario="utility") for table in (rows, days))
    else:
        rows, days = (_with_scenario(_read(folder / name)) for name in _FILES)
        rows = rows.query("status == 'finished'").drop(columns=["status", "error"])
    return rows.assign(commit=_commit()), days


def _commit() -> str:
    """The commit of the imported voltvar, which is assumed to have made the scores. So publish before you commit."""
    checkout = Path(voltvar.__file__).parent

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=checkout, text=True).strip()

    if git("status", "--porcelain", ":/pipeline", ":/params.yaml"):
        sys.exit(f"The checkout of {checkout} has changes in pipeline/ or params.yaml. Commit them, and run again.")
    return git("rev-parse", "--short=7", "HEAD")


def _with_scenario(rows: pd.DataFrame) -> pd.DataFrame:
    swept = [name for name in rows if name.split(".")[0] in Params.model_fields.keys() - {"feeder", "seed"}]
    scenario = rows.get("scenario", "ideal")
    for name in swept:
        scenario = scenario + f" {name}=" + rows[name].astype(str).str.lower()
    return rows.drop(columns=swept).assign(scenario=scenario)


def _has_match(rows: pd.DataFrame, others: pd.DataFrame, columns: list[str]) -> Array:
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
        figures = {"ladder": ladder_figure(results), "learning": learning_figure(learning)}
        for name, figure in figures.items():
            write_bytes(HERE.parent / "docs" / f"{name}.png", style.to_png(figure))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", help="a sweep or a study; without it, only the docs are remade")
    parser.add_argument("--feeder", help="the name under which to publish a study")
    parser.add_argument("--check", action="store_true", help="let the other seeds stand where the new ones agree")
    options = parser.parse_args()
    if options.folder:
        store(*_scores_of(options.folder, options.feeder), options.check)
    for page in PAGES:
        write_text(page, filled(page.read_text(encoding="utf-8")))
    draw()
    print(target_report(pd.read_csv(HERE / "results.csv")))


if __name__ == "__main__":
    main()
