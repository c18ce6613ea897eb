"""The tables of the docs, as Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from voltvar.config.methods import ROWS

FEEDERS, SEEDS = ("case33bw", "case69", "case118zh"), 3
# Loss in MW and violation in p.u., from Tables II and III of arXiv:2410.15188. Its optimum is called MBO.
_PAPER = {
    "ddpg_0.5": ((0.0492, 0.0041), (0.0621, 0.0157), None),
    "ddpg_5": ((0.0631, 0.0019), (0.1216, 0.0093), None),
    "sac_0.5": ((0.0661, 0.0174), (0.1480, 0.0226), None),
    "sac_5": ((0.0802, 0.0033), (0.1219, 0.0098), None),
    "alsac_paper": ((0.0426, 0.0003), (0.0501, 0.0004), (0.2374, 0.0007)),
}
_PAPER_OPTIMUM_MW = (0.0439, 0.0343, 0.1524)
_UNGUARDED, PAPER_SCENARIO = "ideal safety.enabled=false", "ideal dataset.passes=4"
_ABLATIONS = {
    "Everything": ("ideal", "alsac"),
    "The safety layer taken off after training": ("ideal", "alsac_actor_only"),
    "The layer alone, with no actor": ("ideal", "alsac_layer_only"),
    "Trained with no layer, for a budget of 8e-6": (_UNGUARDED, "alsac"),
    "The same, for a budget of 8e-7": (f"{_UNGUARDED} alsac.budget_without_safety_pu=8e-07", "alsac"),
    "The same at 8e-6, without the augmented term": (_UNGUARDED, "alsac_plain_lagrangian"),
    "The same at 8e-6, without pretraining": (_UNGUARDED, "alsac_scratch"),
    "`switched`, with 6 moves a day": ("switched", "alsac"),
    "The same with γ = 0": ("switched", "alsac_no_horizon"),
    "The same with 3 moves a day": ("switched grid.moves_per_day=3", "alsac"),
    "The same with 12 moves a day": ("switched grid.moves_per_day=12", "alsac"),
}
# Its scenario and feeder, what an operator has there, and the best classical rival that keeps the limits.
_HEADLINE = {
    "Few, noisy meters, 33 buses": ("field", "case33bw", "droop", "opf_estimated"),
    "The same, 69 buses": ("field", "case69", "droop", "opf_estimated"),
    "The same, 118 buses": ("field", "case118zh", "droop", "opf_estimated"),
    "Few meters, a tap changer and banks": ("field+switched", "case33bw", "own_controls", "mpc"),
    "Unbalanced IEEE 123, exact meters everywhere, in energy": ("ideal", "ieee123", "own_controls", "mpc"),
}
_ALSAC, _PLANNED = ("alsac_pretrained", "alsac", "alsac_actor_only"), ("own_controls", "opf_hysteresis", "mpc")


class Published(NamedTuple):
    results: pd.DataFrame
    learning: pd.DataFrame

    def cell(self, scenario: str, feeder: str, method: str, brief: bool = False) -> str:
        """Gap / violation, with the moves a day where something switches. The optimum has its objective."""
        rows, optimum = (_rows(self.results, scenario, feeder, name) for name in (method, "optimum"))
        if rows.empty:
            return ""
        parts = [_gap(rows.gap_percent, not brief), _violation(rows.violation_pu.mean())]
        if method == "optimum":
            parts[0] = f"{(rows.energy_mw if feeder.startswith('ieee') else rows.loss_mw).mean():.4f} MW"
        if not brief and (rows.moves_per_day.any() or optimum.moves_per_day.any()):
            parts.append(f"{rows.moves_per_day.mean():.1f}")
        return " / ".join(parts) + _caveats(method, rows)

    def while_learning(self, scenario: str, feeder: str, method: str) -> str:
        """Gap / excess."""
        if (rows := _rows(self.learning, scenario, feeder, method)).empty:
            return ""
        gap_percent = 100 * (rows.loss_mw.mean() / rows.optimum_loss_mw.mean() - 1)
        excess_pu = (rows.violation_pu - rows.optimum_violation_pu).mean()
        return f"{_percent(gap_percent)} / {_violation(excess_pu)}{_caveats(method, rows)}"

    def by_method(self, columns: Mapping[str, tuple[str, str]], methods: Sequence[str], learns: bool = False) -> str:
        rows = [[f"`{method}`", *(self.cell(*place, method) for place in columns.values())] for method in methods]
        if learns:
            rows.append(["`alsac` while it learns", *(self.while_learning(*at, "alsac") for at in columns.values())])
        return _markdown(["Method", *(f"`{name}`" for name in columns)], rows)

    def beside_paper(self) -> str:
        rows = []
        for method, printed in _PAPER.items():
            cells = [f"`{method}`"]
            for feeder, found, optimum_mw in zip(FEEDERS, printed, _PAPER_OPTIMUM_MW, strict=True):
                theirs = f"{_percent(100 * (found[0] / optimum_mw - 1))} / {_violation(found[1])}" if found else ""
                cells += [theirs, self.cell(PAPER_SCENARIO, feeder, method)]
            rows.append(cells)
        return _markdown(["Method", *(each for name in FEEDERS for each in (f"`{name}`, paper", "Ours"))], rows)


def tables(results: pd.DataFrame, learning: pd.DataFrame) -> dict[str, str]:
    found = Published(results, learning)
    field, ideal = ({feeder: (scenario, feeder) for feeder in FEEDERS} for scenario in ("field", "ideal"))
    switched = {scenario: (scenario, "case33bw") for scenario in ("switched", "field+switched")}
    circuits = {feeder: ("ideal", feeder) for feeder in ("ieee13", "ieee34", "ieee123")}
    plain, opfs = ("optimum", "none", "droop"), ("opf_feedback", "opf_repeated", "opf_calibrated")
    headline = (
        [label, *(found.cell(scenario, feeder, method, brief=True) for method in (today, "alsac", rival))]
        for label, (scenario, feeder, today, rival) in _HEADLINE.items()
    )
    ablations = (
        [label, found.cell(scenario, "case33bw", method), found.while_learning(scenario, "case33bw", method)]
        for label, (scenario, method) in _ABLATIONS.items()
        if len(_rows(results, scenario, "case33bw", method))
    )
    others = "alsac_local", "alsac_online", "sac_tuned"
    return {
        "headline": _markdown(
            ["Feeder", "The default curve, or dead bands", "**voltvar**", "An OPF on voltvar's model"], headline
        ),
        "field": found.by_method(field, (*plain, *opfs, "opf_estimated", *_ALSAC), learns=True),
        "switched": found.by_method(switched, ("optimum", "foresight", "none", *_PLANNED, *_ALSAC[:2])),
        "circuits": found.by_method(circuits, ("optimum", "droop", *_PLANNED, *_ALSAC[:2])),
        "ideal": found.by_method(ideal, (*plain, "opf_approximate", *opfs, *_ALSAC, *others), learns=True),
        "ablations": _markdown(["`alsac` on `case33bw`", "Test days", "While it learns"], ablations),
        "paper": found.beside_paper(),
    }


def _rows(table: pd.DataFrame, scenario: str, feeder: str, method: str) -> pd.DataFrame:
    return table[(table.scenario == scenario) & (table.feeder == feeder) & (table.method == method)]


def _caveats(method: str, rows: pd.DataFrame) -> str:
    """Failed steps and missing seeds never drop out of a mean in silence."""
    seeds, failed = rows.seed.nunique(), rows.failed_steps.sum()
    partial = ROWS[method].group != "baseline" and seeds < SEEDS
    return (f", {failed} failed" if failed else "") + (f" ({seeds} seed{'s' * (seeds > 1)})" if partial else "")


def _percent(value: float) -> str:
    return "0.00" if abs(value) < 0.005 else f"{value:+.{2 if abs(value) < 10 else 1}f}".replace("-", "−")


def _gap(values: pd.Series, spread: bool) -> str:
    digits = 2 if abs(values.mean()) < 10 else 1
    shown = spread and values.std() >= 0.5 * 10**-digits
    return _percent(values.mean()) + (f" ± {values.std():.{digits}f}" if shown else "")


def _violation(value_pu: float) -> str:
    return "0" if value_pu < 1e-9 else f"{value_pu:.1e}".replace("e-0", "e-")


def _markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])
