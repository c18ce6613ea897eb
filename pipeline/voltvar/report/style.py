"""What all figures share: a look for each method, axes that show zero, and the way to PNG."""

import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voltvar.config.methods import ROWS

WIDTH_IN = 5.2  # narrow enough to be read on a phone
GAP, VIOLATION = "Gap to the optimum (%)", "Mean violation (p.u.)"
SHARE = "Time out of limits (%)"
_LINEAR_BELOW = {GAP: 0.1, VIOLATION: 1e-6, SHARE: 1.0}

_PARTS = {"_pretrained": None, "_actor_only": "^", "_layer_only": "v"}
_OWN_COLOUR, _OWN_MARKERS = "#663300", "sodp^v<>"


def colour(method: str) -> str:
    return str(line(method)["color"])


def line(method: str) -> dict[str, Any]:
    shade, _, dashes = ROWS[method].look if method in ROWS else (_OWN_COLOUR, "", "-")
    return {"color": shade, "linestyle": dashes}


def marker(method: str, own: Sequence[str] = ()) -> dict[str, Any]:
    """A stage or a part of a controller is hollow. `own` names the user's methods."""
    if method in own:
        return {"color": _OWN_COLOUR, "marker": _OWN_MARKERS[own.index(method) % len(_OWN_MARKERS)]}
    whole, (shade, shape, _) = ROWS[method].name, ROWS[method].look
    if whole == method:
        return {"color": shade, "marker": shape}
    return {"color": shade, "marker": _PARTS[method.removeprefix(whole)] or shape, "markerfacecolor": "none"}


def drawing() -> AbstractContextManager[None]:
    """Make and save figures inside it. A `$` in a user's name then stays text."""
    settings: dict[Any, Any] = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    settings |= {"axes.grid": True, "grid.alpha": 0.3, "legend.frameon": False, "axes.formatter.useoffset": False}
    return rc_context(settings | {"savefig.dpi": 170, "axes.titlesize": 11, "legend.fontsize": 9.5})


def new_figure(height_in: float, legend_entries: int = 0) -> Figure:
    return Figure(figsize=(WIDTH_IN, height_in + 0.21 * ((legend_entries + 1) // 2)), layout="constrained")


def add_legend(figure: Figure, columns: int = 2) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, columnspacing=1.2)


def score_axis(axes: Axes, which: Literal["x", "y"], label: str) -> None:
    """Logarithmic, but linear around zero. Call it after plotting."""
    getattr(axes, f"set_{which}scale")("symlog", linthresh=_LINEAR_BELOW[label], linscale=0.8)
    axis = getattr(axes, f"{which}axis")
    axis.set_label_text(label)
    axis.set_major_formatter(lambda value, _: _tick(value, label))
    axes.update_datalim([(0, 0)], updatex=which == "x", updatey=which == "y")
    axes.autoscale(axis=which)
    if label == VIOLATION:
        axes.set_ylim(-0.3 * _LINEAR_BELOW[label], max(axes.get_ylim()[1], 2 * _LINEAR_BELOW[label]))
    if label == SHARE:
        axes.set_yticks([0, 0.5, 1, 2, 5, 10, 20, 50, 100])
        axes.set_ylim(-0.08, 1.3 * max(axes.dataLim.ymax, 1))


def budget_line(axes: Axes, allowed_share: float) -> None:
    """On an axis of `SHARE`."""
    axes.axhline(100 * allowed_share, color="#B2182B", linewidth=1, linestyle=":", label="budget")


def _tick(value: float, label: str) -> str:
    text = f"{value:.0e}".replace("e-0", "e-") if label == VIOLATION and 0 < value < 1 else f"{value:g}"
    return text.replace("-", "−")


def to_png(figure: Figure) -> bytes:
    with io.BytesIO() as buffer:
        figure.savefig(buffer, format="png", metadata={"Software": None})
        return buffer.getvalue()
