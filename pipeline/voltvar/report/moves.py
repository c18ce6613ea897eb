"""Figures of the taps and banks: what their moves buy, and a day of them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voltvar.grid import Feeder
from voltvar.report import style
from voltvar.report.worst_day import HOURS, clock_axis
from voltvar.runtime.types import Array
from voltvar.simulation.held import VIOLATING_PU

_MOST_STEPPERS = 12


def gap_against_moves(
    results: pd.DataFrame, budget: float, own: Sequence[str] = (), allowed_share: float | None = None
) -> Figure:
    """A method is pale if it exceeds the `allowed_share` of time out of limits, or else the optimum's violation."""
    figure = style.new_figure(3.4, len(results) + 1)
    axes, least_pu = figure.subplots(), results.violation_pu[results.method == "optimum"].min()
    for row in results.itertuples():
        look = style.marker(row.method, own)
        violates = row.violation_pu > least_pu + VIOLATING_PU
        is_pale = violates if allowed_share is None else row.share_out_of_limits > allowed_share
        look["alpha"] = 0.3 if is_pale else 1.0
        axes.plot(row.moves_per_day, row.gap_percent, linestyle="none", markersize=8, label=row.method, **look)
    axes.axvline(budget, color="#B2182B", linewidth=1, linestyle=":", label="budget")
    axes.set_xscale("symlog", linthresh=2 * budget, linscale=2)
    most = max(results.moves_per_day.max(), 2 * budget)
    axes.set(xlabel="Moves a day", xlim=(-0.1 * budget, 1.2 * most), title="What the moves buy")
    axes.set_xticks(
        ticks := [tick for tick in budget * np.array([0, 0.5, 1, 1.5, 2, 5, 20, 100]) if tick <= 1.2 * most]
    )
    axes.set_xticklabels([f"{tick:.4g}" for tick in ticks])
    style.score_axis(axes, "y", style.GAP)
    style.add_legend(figure)
    return figure


def day_of_positions(feeder: Feeder, vm_pu: Mapping[str, Array], position: Mapping[str, Array]) -> Figure:
    """The lowest and highest voltage, above a panel for each stepper. Of many, those that move most."""
    steppers, moves = feeder.steppers, sum(np.abs(np.diff(each, axis=0)).sum(axis=0) for each in position.values())
    shown = np.sort(np.argsort(-moves, kind="stable")[:_MOST_STEPPERS])
    figure = style.new_figure(2.4 + 0.9 * len(shown), len(position))
    top, *panels = figure.subplots(1 + len(shown), sharex=True, height_ratios=[2.2] + [1] * len(shown))
    for number, method in enumerate(position):
        look, limited = style.line(method) | {"linewidth": 1 if number else 2}, vm_pu[method][:, feeder.limited]
        top.plot(HOURS, np.column_stack([limited.min(axis=1), limited.max(axis=1)]), label=method, **look)
        for axes, stepper in zip(panels, shown, strict=True):
            axes.step(HOURS, position[method][:, stepper], where="post", **look)
    for limit in (feeder.min_vm_pu[feeder.limited].min(), feeder.max_vm_pu[feeder.limited].max()):
        top.axhline(limit, color="#B2182B", linewidth=1, linestyle=":", label="limits")
    top.set(title="Lowest and highest voltage, and positions", ylabel="p.u.")
    for axes, stepper in zip(panels, shown, strict=True):
        axes.set_title(steppers.names[stepper][:50], fontsize=9, loc="left", pad=2)
        axes.set_ylim(axes.get_ylim()[0] - 0.6, axes.get_ylim()[1] + 0.6)
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    panels[-1].set_xlabel("Time of day (h)")
    clock_axis(top)
    style.add_legend(figure)
    return figure
