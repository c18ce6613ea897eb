"""The results as a table of text."""

import csv
import json

from voltvar.config.methods import METHODS
from voltvar.files.stored import reading
from voltvar.files.text import aligned
from voltvar.report.experience import GRIDS
from voltvar.study import Study

# A column of results.csv, with its heading and its format.
COLUMNS = {
    "loss_mw": ("loss, MW", "#.4g"),
    "curtailed_mw": ("of it curtailed", "#.3g"),
    "energy_mw": ("energy, MW", "#.5g"),
    "gap_percent": ("gap, %", "+.3f"),
    "share_out_of_limits": ("out of limits", ".2%"),
    "held_violation_pu": ("held, p.u.", ".1e"),
    "violation_pu": ("violation, p.u.", ".1e"),
    "moves_per_day": ("moves a day", ".1f"),
    "worst_excursion_pu": ("worst, p.u.", ".4f"),
    "failed_steps": ("failed", ".0f"),
    "intervention_share": ("corrected", ".1%"),
    "decision_us": ("decision, us", ".0f"),
}


def result_cells(study: Study) -> list[list[str]]:
    """The headings, and then a row for each method."""
    with reading(study.results, "table of results"), study.results.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    unused = {
        "energy_mw": study.params.objective != "energy",
        "moves_per_day": not any(float(row.get("moves_per_day") or 0) for row in rows),
        "curtailed_mw": not any(float(row.get("curtailed_mw") or 0) for row in rows),
        "held_violation_pu": study.params.true_grid.moves_on and not study.params.true_grid.plant,  # the violation
    }
    shown = {name: column for name, column in COLUMNS.items() if not unused.get(name)}
    cells = [
        [row["method"], *(_cell(float(row.get(name) or "nan"), spec) for name, (_, spec) in shown.items())]
        for row in rows
    ]
    return [["method", *(heading for heading, _ in shown.values())], *cells]


def _cell(value: float, spec: str) -> str:
    return "0" if spec == ".1e" and value < 1e-12 else format(value, spec)  # below that, it is rounding


def verdicts(study: Study) -> dict[str, str]:
    """For each learner, which checkpoint is champion and why. With a user's plant, what `optimum` is."""
    found: dict[str, str] = {}
    for learner in (*study.params.learners, *(m for m in study.params.trained if METHODS[m].plant_only)):
        with reading(path := study.learner(learner).finetune_summary, "summary"):
            found[learner] = json.loads(path.read_text(encoding="utf-8"))["verdict"]
    if study.params.true_grid.plant:
        found["optimum"] = (
            "Your plant's grid is unknown, so the OPF with feedback stands in, three times a step. "
            "It is no bound, and all scores are the plant's own readings."
        )
    return found


def results_text(study: Study) -> str:
    notes = [f"{learner}: {verdict}" for learner, verdict in verdicts(study).items()]
    if budget := study.params.grid.share_out_of_limits:
        notes.append(f"The budget allows {100 * budget:g}% of the time out of limits, beyond the optimum's share.")
    heading = f"Scores on the test days, from {GRIDS[study.params.true_grid.kind]}"
    return "\n".join(["", heading, aligned(result_cells(study)), "", *notes])
