"""The figures of the docs."""

import pandas as pd
from matplotlib.figure import Figure

from result_tables import PAPER_SCENARIO
from voltvar.report import style

_WINDOW_DAYS = 5
_PANELS = {
    ("field", "case69"): "Few, noisy meters\n69 buses",
    ("field+switched", "case33bw"): "Few meters, a tap changer, banks\n33 buses",
    ("ideal", "ieee123"): "Unbalanced, with regulators\nIEEE 123",
}
_SHOWN = {
    "droop": "Droop",
    "own_controls": "Dead bands",
    "opf_estimated": "Estimate, then OPF",
    "mpc": "Predictive OPF",
    "alsac": "voltvar",
    "optimum": "Optimum",
}


def headline_figure(results: pd.DataFrame) -> Figure:
    """A point for each seed."""
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    row = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, ((scenario, feeder), title) in zip(row, _PANELS.items(), strict=True):
        here = results[(results.scenario == scenario) & (results.feeder == feeder)]
        for method, label in _SHOWN.items():
            if len(own := here[here.method == method]):
                look = style.marker(method) | {"markersize": 9, "alpha": 0.8, "clip_on": False}
                axes.plot(own.gap_percent, own.violation_pu, linestyle="none", label=label, **look)
        objective = "Energy" if feeder.startswith("ieee") else "Loss"
        axes.set(title=title, xlabel=f"{objective} above the optimum (%)")
    style.score_axis(row[0], "y", style.VIOLATION)
    style.add_legend(figure, len(_SHOWN))
    return figure


def learning_figure(learning: pd.DataFrame, feeder: str = "case33bw") -> Figure:
    """Gap and violation by day on the plant. A line is the mean of the seeds, and its band their range."""
    rows = learning[learning.scenario.isin(["ideal", PAPER_SCENARIO]) & (learning.feeder == feeder)]
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    panels = {"gap_percent": style.GAP, "violation_pu": style.VIOLATION}
    for axes, (score, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method in ("alsac", "alsac_online", "sac_tuned", "alsac_paper", "sac_5"):
            seeds = rows[rows.method == method].pivot(index="day", columns="seed", values=score)
            seeds = seeds.rolling(_WINDOW_DAYS, min_periods=1).mean()
            axes.plot(seeds.mean(axis=1), label=method, linewidth=1.2, **style.line(method))
            band = seeds.min(axis=1), seeds.max(axis=1)
            axes.fill_between(seeds.index, *band, color=style.colour(method), alpha=0.12, linewidth=0)
        axes.set_xlabel(f"Days on the plant of {feeder} (means of {_WINDOW_DAYS})")
        style.score_axis(axes, "y", label)
    style.add_legend(figure, 5)
    return figure
