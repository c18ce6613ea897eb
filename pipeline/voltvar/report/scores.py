"""Figures of the scores: on the test days, and while learning."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voltvar.report import style

Curves = Mapping[str, pd.DataFrame]  # by method


def loss_against_violation(
    results: pd.DataFrame, title: str, own: Sequence[str] = (), allowed_share: float | None = None
) -> Figure:
    """A point for each row, so one for each seed. With an `allowed_share`, the time out of limits is what counts."""
    figure = style.new_figure(3.6, results.method.nunique())
    axes = figure.subplots()
    for method, rows in results.groupby("method", sort=False):
        size, layer = {"optimum": (8, 3), "opf_calibrated": (11, 1.9)}.get(method, (8, 2))  # they nearly coincide
        look = style.marker(method, own)
        look.update(markersize=size, zorder=layer)
        outside = rows.violation_pu if allowed_share is None else 100 * rows.share_out_of_limits
        axes.plot(rows.gap_percent, outside, linestyle="none", label=method, **look)
    if allowed_share is not None:
        style.budget_line(axes, allowed_share)
    style.score_axis(axes, "x", style.GAP)
    style.score_axis(axes, "y", style.VIOLATION if allowed_share is None else style.SHARE)
    axes.set_title(title)
    style.add_legend(figure)
    return figure


def share_while_learning(days: Curves, budget_share: float) -> Figure:
    """The time out of limits beyond the optimum's, over all of a method's days on the grid so far."""
    figure = style.new_figure(3.0, len(days) + 1)
    axes = figure.subplots()
    for method, rows in days.items():
        beyond = (rows.share_out_of_limits - rows.optimum_share_out_of_limits).expanding().mean().clip(lower=0)
        axes.plot(rows.day, 100 * beyond, label=method, marker=".", linewidth=1.2, **style.line(method))
    style.budget_line(axes, budget_share)
    style.score_axis(axes, "y", style.SHARE)
    axes.set(title="On the grid so far, beyond the optimum", xlabel="Days")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.add_legend(figure)
    return figure


def learning_curves(stage_one: Curves, stage_two: Curves) -> dict[str, Figure]:
    """A figure for each of gap, violation and λ. Stage one's scores are named `validation_…`."""
    panels = {"gap": (style.GAP, "gap_percent"), "violation": (style.VIOLATION, "violation_pu")}
    if any("lambda" in curves for curves in (*stage_one.values(), *stage_two.values())):  # only an actor has one
        panels["lambda"] = ("λ (typical losses per 0.01 p.u.)", "lambda")
    figures = {}
    for name, (label, column) in panels.items():
        figure = figures[name] = style.new_figure(3.0, len(stage_two) + 1)
        left, right = figure.subplots(1, 2, sharey=True)
        for method, curves in stage_one.items():
            if (own := column if name == "lambda" else f"validation_{column}") in curves and len(curves) > 1:
                left.plot(curves["update"], curves[own], label=method, **style.line(method))
        for method, curves in stage_two.items():
            if column in curves:
                single = {"marker": "."} if len(curves) < 8 else {}
                right.plot(curves.day, curves[column], label=method, linewidth=1.2, **style.line(method), **single)
        if name == "violation":
            longest = max(stage_two.values(), key=len)
            for curves in (longest, *(c for c in stage_two.values() if len(c) != len(longest))):
                unavoidable = curves[curves.optimum_violation_pu > 1e-9]
                if len(unavoidable):
                    right.plot(unavoidable.day, unavoidable.optimum_violation_pu, "k*", label="optimum, if above 0")
        left.set(title="Stage one, on models", xlabel="Updates", ylabel=label, xlim=(0, None))
        right.set(title="On the grid", xlabel="Days")
        for axes in (left, right):
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if name != "lambda":
            style.score_axis(left, "y", label)
        style.add_legend(figure)
    return figures
