"""The paper's figures, drawn from our runs."""

import pandas as pd
from matplotlib.figure import Figure

from voltvar.config.methods import names_in
from voltvar.report import style

_WINDOW_DAYS = 5


def learning_figure(feeder: str, learning: pd.DataFrame) -> Figure:
    """Loss, gap and violation by day. Methods share a column if they learn on the same days."""
    groups = {
        "The paper's methods": list(names_in("paper")),
        "On the plant alone": ["alsac_online", "sac_tuned"],
        "Stage two": ["alsac", "alsac_local"],
    }
    groups = {title: names for title, names in groups.items() if learning.method.isin(names).any()}
    figure = Figure(figsize=(10, 8), layout="constrained")
    grid = figure.subplots(3, len(groups), sharex="col", sharey="row", squeeze=False)
    for column, (title, names) in zip(grid.T, groups.items(), strict=True):
        rows = learning[learning.method.isin(names)]
        window = 1 if "alsac" in names else _WINDOW_DAYS
        for axes, score in zip(column, ("loss_mw", "gap_percent", "violation_pu"), strict=True):
            for method, own in rows.groupby("method", sort=False):
                seeds = own.pivot(index="day", columns="seed", values=score).rolling(window, min_periods=1).mean()
                axes.plot(seeds.mean(axis=1), label=method, linewidth=1.2, **style.line(method))
                band = seeds.min(axis=1), seeds.max(axis=1)
                axes.fill_between(seeds.index, *band, color=style.colour(method), alpha=0.12, linewidth=0)
            optimum = rows.assign(optimum_gap_percent=0.0).groupby("day")[f"optimum_{score}"].first()
            axes.plot(optimum.rolling(window, min_periods=1).mean(), label="optimum", lw=1, **style.line("optimum"))
        column[0].set_title(f"{feeder}: {title[0].lower()}{title[1:]}")
        column[-1].set_xlabel("Days on the grid" + (f" (means of {window})" if window > 1 else ""))
    grid[0, 0].set(yscale="log", ylabel="Loss (MW)")
    grid[0, 0].yaxis.set_major_formatter("{x:g}")
    grid[0, 0].yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
    style.score_axis(grid[1, 0], "y", style.GAP)
    style.score_axis(grid[2, 0], "y", style.VIOLATION)
    style.add_legend(figure, 5)
    return figure
