"""The figures of the docs."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from result_tables import ALLOWED_SHARE, HEADLINE, PAPER_SCENARIO, Case, moves_text, rows_of, share_text
from voltvar.report import style

_WINDOW_DAYS = 5
_LADDERS = {  # a title for each of these rows of the headline table
    "33 buses, with a tap changer and banks": "33 buses, with taps and banks",
    "118 buses": "118 buses, with inverters alone",
    "EPRI J1": "EPRI J1, a utility's feeder",
}
_OURS, _OTHERS, _BOUND, _TOO_LONG = "#0072B2", "#9DB7C9", "#DDDDDD", "#B2182B"


def ladder_figure(results: pd.DataFrame) -> Figure:
    """For some feeders, what each option saves against today's controls, with its time out of limits and its moves."""
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    for axes, (row, title) in zip(figure.subplots(1, len(_LADDERS), sharey=True), _LADDERS.items(), strict=True):
        _draw_ladder(axes, results, HEADLINE[row])
        axes.set_title(title, fontweight="bold", loc="left")
    return figure


def _draw_ladder(axes: Axes, results: pd.DataFrame, case: Case) -> None:
    means = {name: rows_of(results, case, method).mean(numeric_only=True) for name, method in case.options.items()}
    scores = pd.DataFrame(means).T
    objective = 100 + scores.gap_percent
    saved_percent = 100 * (1 - objective / objective["Today's controls"])
    colours = [{"AL-SAC": _OURS, "Optimum": _BOUND}.get(name, _OTHERS) for name in scores.index]
    axes.barh(scores.index, saved_percent, height=0.62, color=colours)
    allowed_share = scores.share_out_of_limits["Optimum"] + ALLOWED_SHARE
    for name, own in scores.iterrows():
        text = f"{saved_percent[name]:.1f}% saved\n{share_text(own.share_out_of_limits)} of the time out of limits"
        text += f"\n{moves_text(own.moves_per_day)} moves a day" if case.has_taps else ""
        axes.annotate(
            text.replace("-", "−"),
            (max(saved_percent[name], 0), name),
            xytext=(4, 0),
            textcoords="offset points",
            color=_TOO_LONG if own.share_out_of_limits > allowed_share else "black",
            fontsize=8,
            va="center",
        )
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlim(1.1 * min(saved_percent.min(), 0), 2.1 * saved_percent.max())
    axes.set(
        xticks=[],
        xlabel="Share of all energy that is saved" if case.saves_energy else "Share of the loss that is saved",
    )
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    axes.grid(False)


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
