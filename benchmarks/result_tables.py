"""The tables of the docs, as Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from voltvar.config.methods import ROWS
from voltvar.config.scenarios import SCENARIOS

FEEDERS, SEEDS = ("case33bw", "case69", "case118zh"), 3
_IEEE, _LARGE = ("ieee13", "ieee34", "ieee123"), ("J1", "ckt5", "8500-node")
CIRCUITS = _IEEE + _LARGE  # each has one seed, and saves energy
ALLOWED_SHARE = SCENARIOS["utility"]["grid.share_out_of_limits"]  # of the time, beyond the optimum's
PAPER_SCENARIO = "ideal dataset.passes=4"
_NO_LAYER = "ideal safety.enabled=false"
_ABLATIONS = {
    "Everything": ("ideal", "alsac"),
    "The safety layer taken off after training": ("ideal", "alsac_actor_only"),
    "The safety layer alone, with no actor": ("ideal", "alsac_layer_only"),
    "Trained with no safety layer, for a budget of 8e-6 p.u.": (_NO_LAYER, "alsac"),
    "The same, for a budget of 8e-7 p.u.": (f"{_NO_LAYER} alsac.budget_without_safety_pu=8e-07", "alsac"),
    "The same at 8e-6, without the augmented term": (_NO_LAYER, "alsac_plain_lagrangian"),
    "The same at 8e-6, without pretraining": (_NO_LAYER, "alsac_scratch"),
    "Retuned settings, for comparison": ("ideal", "tuned_settings"),
}


class PaperScore(NamedTuple):
    loss_mw: float
    violation_pu: float


# From Tables II and III of arXiv:2410.15188. Its optimum is called MBO.
_PAPER = {
    "ddpg_0.5": {"case33bw": PaperScore(0.0492, 0.0041), "case69": PaperScore(0.0621, 0.0157)},
    "ddpg_5": {"case33bw": PaperScore(0.0631, 0.0019), "case69": PaperScore(0.1216, 0.0093)},
    "sac_0.5": {"case33bw": PaperScore(0.0661, 0.0174), "case69": PaperScore(0.1480, 0.0226)},
    "sac_5": {"case33bw": PaperScore(0.0802, 0.0033), "case69": PaperScore(0.1219, 0.0098)},
    "alsac_paper": {
        "case33bw": PaperScore(0.0426, 0.0003),
        "case69": PaperScore(0.0501, 0.0004),
        "case118zh": PaperScore(0.2374, 0.0007),
    },
}
_PAPER_OPTIMUM_MW = {"case33bw": 0.0439, "case69": 0.0343, "case118zh": 0.1524}


class Case(NamedTuple):
    """A feeder in a scenario."""

    scenario: str
    feeder: str

    @property
    def saves_energy(self) -> bool:
        return self.feeder in CIRCUITS

    @property
    def has_taps(self) -> bool:
        return self.feeder in CIRCUITS or "switched" in self.scenario

    @property
    def options(self) -> dict[str, str]:
        """The method that stands for each option, from today's controls to the optimum."""
        return {
            "Today's controls": "own_controls" if self.has_taps else "droop",
            "Retuned settings": "tuned_settings",
            "OPF": "mpc" if self.has_taps else "opf_estimated",
            "AL-SAC": "alsac",
            "Optimum": "optimum",
        }


HEADLINE = {
    "33 buses": Case("utility", "case33bw"),
    "69 buses": Case("utility", "case69"),
    "118 buses": Case("utility", "case118zh"),
    "33 buses, with a tap changer and banks": Case("utility+switched", "case33bw"),
    "IEEE 13-node": Case("utility", "ieee13"),
    "IEEE 34-node": Case("utility", "ieee34"),
    "IEEE 123-node": Case("utility", "ieee123"),
    "EPRI J1": Case("utility", "J1"),
    "EPRI ckt5": Case("utility", "ckt5"),
    "IEEE 8500-node": Case("utility", "8500-node"),
}


class Published(NamedTuple):
    results: pd.DataFrame
    learning: pd.DataFrame

    def cell(self, case: Case, method: str, brief: bool = False) -> str:
        """Gap / time out of limits, and then the moves a day or the violation. The optimum has its objective."""
        if (rows := rows_of(self.results, case, method)).empty:
            return ""
        parts = [_gap(rows.gap_percent, spread=not brief)]
        if method == "optimum":
            parts = [f"{(rows.energy_mw if case.saves_energy else rows.loss_mw).mean():.4g} MW"]
        if case.scenario != PAPER_SCENARIO:
            parts.append(share_text(rows.share_out_of_limits.mean()))
        if case.has_taps:
            parts.append(moves_text(rows.moves_per_day.mean()))
        elif case.scenario != "utility":
            parts.append(_violation(rows.violation_pu.mean()))
        return " / ".join(parts) + _caveats(case, method, rows)

    def while_learning(self, case: Case, method: str) -> str:
        """Gap / time out of limits in the scenario `utility`, and elsewhere gap / excess violation."""
        if (rows := rows_of(self.learning, case, method)).empty:
            return ""
        gap_percent = 100 * (rows.loss_mw.mean() / rows.optimum_loss_mw.mean() - 1)
        if case.scenario.startswith("utility"):
            safety = share_text(rows.share_out_of_limits.mean())
        else:
            safety = _violation((rows.violation_pu - rows.optimum_violation_pu).mean())
        return f"{percent_text(gap_percent)} / {safety}{_caveats(case, method, rows)}"

    def headline(self) -> str:
        rows = [
            [label, *(self.cell(case, method, brief=True) for method in case.options.values())]
            for label, case in HEADLINE.items()
        ]
        return _markdown(["Feeder", *HEADLINE["33 buses"].options], rows)

    def by_method(self, columns: Mapping[str, Case], methods: Sequence[str], with_learning: bool = False) -> str:
        rows = [[f"`{method}`", *(self.cell(case, method) for case in columns.values())] for method in methods]
        if with_learning:
            rows.append(["`alsac` while it learns", *(self.while_learning(case, "alsac") for case in columns.values())])
        return _markdown(["Method", *(f"`{name}`" for name in columns)], rows)

    def ablations(self) -> str:
        rows = []
        for label, (scenario, method) in _ABLATIONS.items():
            case = Case(scenario, "case33bw")
            rows.append([label, self.cell(case, method), self.while_learning(case, method)])
        return _markdown(["`alsac` on `case33bw`", "Test days", "While it learns"], rows)

    def beside_paper(self) -> str:
        rows = []
        for method, printed in _PAPER.items():
            cells = [f"`{method}`"]
            for feeder in FEEDERS:
                theirs = _paper_cell(printed[feeder], _PAPER_OPTIMUM_MW[feeder]) if feeder in printed else ""
                cells += [theirs, self.cell(Case(PAPER_SCENARIO, feeder), method)]
            rows.append(cells)
        return _markdown(["Method", *(each for name in FEEDERS for each in (f"`{name}`, paper", "Ours"))], rows)


def tables(results: pd.DataFrame, learning: pd.DataFrame) -> dict[str, str]:
    """They are keyed by the `<!-- name -->` marker above each in the page."""

    def columns(scenario: str, feeders: Sequence[str] = FEEDERS) -> dict[str, Case]:
        return {feeder: Case(scenario, feeder) for feeder in feeders}

    found = Published(results, learning)
    local = "optimum", "none", "droop", "tuned_settings"
    opfs = "opf_feedback", "opf_calibrated"
    with_taps = "optimum", "own_controls", "tuned_settings", "opf_hysteresis", "mpc"
    alsac = "alsac_pretrained", "alsac"
    with_all_meters = *local, "opf_approximate", *opfs, *alsac, "alsac_local", "alsac_online", "sac_tuned"
    return {
        "headline": found.headline(),
        "utility": found.by_method(columns("utility"), (*local, *opfs, "opf_estimated", *alsac), with_learning=True),
        "switched": found.by_method(
            columns("utility+switched", ["case33bw"]), (*with_taps, *alsac), with_learning=True
        ),
        "ieee": found.by_method(columns("utility", _IEEE), (*with_taps, *alsac)),
        "large": found.by_method(columns("utility", _LARGE), (*with_taps, *alsac)),
        "field": found.by_method(columns("field"), (*local, *opfs, "opf_estimated", *alsac)),
        "ideal": found.by_method(columns("ideal"), with_all_meters),
        "ablations": found.ablations(),
        "paper": found.beside_paper(),
    }


def rows_of(table: pd.DataFrame, case: Case, method: str) -> pd.DataFrame:
    return table[(table.scenario == case.scenario) & (table.feeder == case.feeder) & (table.method == method)]


def percent_text(value: float) -> str:
    return "0.00" if abs(value) < 0.005 else f"{value:+.{2 if abs(value) < 10 else 1}f}".replace("-", "−")


def share_text(share: float) -> str:
    if pd.isna(share):
        return "–"
    return "0%" if share == 0 else f"{share:.{2 if share < 0.1 else 1}%}"


def moves_text(moves_per_day: float) -> str:
    return f"{moves_per_day:,.{1 if moves_per_day < 20 else 0}f}"


def _paper_cell(score: PaperScore, optimum_mw: float) -> str:
    return f"{percent_text(100 * (score.loss_mw / optimum_mw - 1))} / {_violation(score.violation_pu)}"


def _caveats(case: Case, method: str, rows: pd.DataFrame) -> str:
    """Failed steps and missing seeds never drop out of a mean in silence."""
    seeds, failed = rows.seed.nunique(), rows.failed_steps.sum()
    partial = ROWS[method].group != "baseline" and case.feeder not in CIRCUITS and seeds < SEEDS
    return (f", {failed:.0f} failed" if failed else "") + (f" ({seeds} seed{'s' * (seeds > 1)})" if partial else "")


def _gap(values: pd.Series, spread: bool) -> str:
    digits = 2 if abs(values.mean()) < 10 else 1
    shown = spread and values.std() >= 0.5 * 10**-digits
    return percent_text(values.mean()) + (f" ± {values.std():.{digits}f}" if shown else "")


def _violation(value_pu: float) -> str:
    return "0" if value_pu < 1e-9 else f"{value_pu:.1e}".replace("e-0", "e-")


def _markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])
