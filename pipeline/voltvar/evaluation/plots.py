"""The report's figures."""

import io
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. A learner's variants share its colour.
_COLOURS = {
    "none": "#777777",
    "optimum": "#000000",
    "opf_approximate": "#E69F00",
    "opf_feedback": "#D55E00",
    "opf_calibrated": "#56B4E9",
    "droop": "#CC79A7",
    "alsac_local": "#009E73",
    "alsac": "#0072B2",
}
_VARIANT_MARKERS = {"_pretrained": "s", "_actor_only": "^", "_layer_only": "v"}
_LINEAR_BELOW_PU, _LINEAR_BELOW_PERCENT = 1e-6, 0.1


def colour(method: str) -> str:
    return next((value for name, value in _COLOURS.items() if method.startswith(name)), "#F0E442")


def loss_against_violation(results: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for row in results.itertuples():
        marker = next((shape for end, shape in _VARIANT_MARKERS.items() if row.method.endswith(end)), "o")
        style: dict[str, Any] = {
            "color": colour(row.method),
            "markerfacecolor": "none" if marker != "o" else None,
            "markersize": 8,
        }
        axes.plot(
            row.gap_percent, row.violation_pu, "*" if row.method == "optimum" else marker, label=row.method, **style
        )
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW_PERCENT)
    axes.set_yscale("symlog", linthresh=_LINEAR_BELOW_PU)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Loss above the optimum (%)", ylabel="Mean violation (p.u.)", title=title)
    axes.autoscale()
    axes.set_ylim(bottom=-0.3 * _LINEAR_BELOW_PU)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def learning_curves(learner: str, pretrain: pd.DataFrame, finetune: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 6), layout="constrained")
    grid = figure.subplots(3, 2, sharex="col")
    stages = (
        (pretrain, "update", "validation_", "Stage one, on validation days"),
        (finetune, "day", "", "Stage two, as measured"),
    )
    for column, (curves, clock, prefix, title) in zip(grid.T, stages, strict=True):
        lines = {"Loss (MW)": f"{prefix}loss_mw", "Violation (p.u.)": f"{prefix}violation_pu", "λ": "lambda"}
        for axes, (label, name) in zip(column, lines.items(), strict=True):
            axes.plot(curves[clock], curves.reindex(columns=[name]), ".-", color=colour(learner))
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        for axes in column[1:]:
            top = max(axes.get_ylim()[1] if axes.dataLim.y1 > 0 else 0, _LINEAR_BELOW_PU)
            axes.set_ylim(-0.04 * top, top)
        column[0].set_title(title)
        column[-1].set_xlabel(clock.capitalize())
    return figure


def to_png(figure: Figure) -> bytes:
    with rc_context({"savefig.dpi": 130}), io.BytesIO() as buffer:
        figure.savefig(buffer, format="png", metadata={"Software": None})
        return buffer.getvalue()
