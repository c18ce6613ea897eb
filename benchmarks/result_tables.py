"""The tables of the docs, as Markdown."""

from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from voltvar.config.methods import names_in

FEEDERS, SEEDS = ("case33bw", "case69", "case118zh"), 3
_CLASSICAL = ("optimum", "none", "droop", "opf_approximate", "opf_feedback", "opf_repeated")
# Loss in MW and violation in p.u., from Tables II and III of arXiv:2410.15188. Its optimum is called MBO.
_PAPER = {
    "ddpg_0.5": ((0.0492, 0.0041), (0.0621, 0.0157), None),
    "ddpg_5": ((0.0631, 0.0019), (0.1216, 0.0093), None),
    "sac_0.5": ((0.0661, 0.0174), (0.1480, 0.0226), None),
    "sac_5": ((0.0802, 0.0033), (0.1219, 0.0098), None),
    "alsac_paper": ((0.0426, 0.0003), (0.0501, 0.0004), (0.2374, 0.0007)),
}
_PAPER_OPTIMUM_MW = (0.0439, 0.0343, 0.1524)
_HEADLINE = {
    "droop": "Droop (IEEE 1547)",
    "opf_feedback": "OPF with voltage feedback",
    "opf_repeated": "The same, three times a step",
    "alsac_paper": "AL-SAC as in its paper",
    "alsac_online": "voltvar's AL-SAC on the plant alone, with no model",
    "alsac": "**voltvar's AL-SAC, through both stages**",
    "alsac_local": "The same, each device seeing only its own bus",
    "optimum": "The optimum",
}


def tables(results: pd.DataFrame, learning: pd.DataFrame) -> dict[str, str]:
    def scores(method: str, feeder: str, spread: bool = True) -> str:
        rows = results[(results.feeder == feeder) & (results.method == method)]
        if rows.empty:
            return ""
        return f"{_gap(rows.gap_percent, spread)} / {_violation(rows.violation_pu.mean())}{_caveats(method, rows)}"

    def seeds(method: str, feeder: str) -> str:
        rows = results[(results.feeder == feeder) & (results.method == method)]
        return "; ".join(f"{_percent(row.gap_percent)} / {_violation(row.violation_pu)}" for row in rows.itertuples())

    def while_learning(method: str, feeder: str, days: int) -> str:
        rows = learning[(learning.feeder == feeder) & (learning.method == method) & (learning.day <= days)]
        if rows.empty:
            return ""
        gap_percent = 100 * (rows.loss_mw.mean() / rows.optimum_loss_mw.mean() - 1)
        excess_pu = (rows.violation_pu - rows.optimum_violation_pu).mean()
        return f"{_percent(gap_percent)} / {_violation(excess_pu)}{_caveats(method, rows)}"

    def by_feeder(methods: Sequence[str], cell: Callable[[str, str], str]) -> str:
        rows = ([f"`{method}`", *(cell(method, feeder) for feeder in FEEDERS)] for method in methods)
        return _markdown(["Method", *(f"`{feeder}`" for feeder in FEEDERS)], rows)

    def optimum_or_scores(method: str, feeder: str) -> str:
        rows = results[(results.feeder == feeder) & (results.method == method)]
        if method == "optimum" and len(rows):
            return f"{rows.loss_mw.mean():.4f} MW / {_violation(rows.violation_pu.mean())}"
        return scores(method, feeder)

    beside_paper = []
    for position, (feeder, optimum_mw) in enumerate(zip(FEEDERS, _PAPER_OPTIMUM_MW, strict=True)):
        for method, printed in _PAPER.items():
            if found := printed[position]:
                theirs = f"{_percent(100 * (found[0] / optimum_mw - 1))} / {_violation(found[1])}"
                ours = scores(method, feeder), seeds(method, feeder)
                beside_paper.append([f"`{feeder}`", f"`{method}`", theirs, *ours])
    learners = ("alsac_pretrained", "alsac", "alsac_local_pretrained", "alsac_local")
    online = ("alsac", "alsac_local", "alsac_online", "sac_tuned", *names_in("paper"))
    parts = [f"{name}_{part}_only" for name in ("alsac", "alsac_local") for part in ("actor", "layer")]
    headline = ([label, *(scores(method, f, False) for f in FEEDERS)] for method, label in _HEADLINE.items())
    return {
        "headline": _markdown(["", *(f"`{feeder}`" for feeder in FEEDERS)], headline),
        "main": by_feeder((*_CLASSICAL, "opf_calibrated", *learners), optimum_or_scores),
        "paper": _markdown(["Feeder", "Method", "The paper", "Ours", "Ours, seed by seed"], beside_paper),
        "learning": by_feeder(online, lambda method, feeder: while_learning(method, feeder, 200)),
        "plant_only": by_feeder(("alsac_online", "sac_tuned", "alsac_paper"), scores),
        "layer": by_feeder(parts, scores),
    }


def _caveats(method: str, rows: pd.DataFrame) -> str:
    """Failed steps and missing seeds never drop out of a mean in silence."""
    seeds, failed = rows.seed.nunique(), rows.failed_steps.sum()
    partial = method not in _CLASSICAL and seeds < SEEDS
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
