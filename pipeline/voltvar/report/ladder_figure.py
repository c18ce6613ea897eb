"""A ladder as a picture."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voltvar.report import style
from voltvar.report.ladder import Ladder
from voltvar.report.ladder_text import title
from voltvar.report.page import rounded

_RECOMMENDED, _OTHER, _NO_CHOICE, _BUDGET = "#0072B2", "#9DB7C9", "#DDDDDD", "#B2182B"
_PANEL_WIDTH_IN = 2.2


def draw_ladder(ladder: Ladder) -> Figure:
    """A bar for each rung, from today's controls at the bottom to the optimum at the top."""
    rule, chosen = ladder.rule, ladder.recommended
    rungs = [rung for rung in ladder.rungs if rung.level != "none"]  # its bars would dwarf the others
    colours = [_RECOMMENDED if rung is chosen else _OTHER if rung in ladder.choices else _NO_CHOICE for rung in rungs]
    n_panels = 3 if ladder.has_moves else 2
    figure = style.new_figure(1.1 + 0.45 * len(rungs))
    figure.set_figwidth(_PANEL_WIDTH_IN * (n_panels + 1))
    energy, hours, *moves = figure.subplots(1, n_panels, sharey=True)

    _bars(energy, "MWh saved a year", [rule.saving(rung, ladder.today).mwh for rung in rungs], colours)
    _bars(hours, "Hours out of limits a year", [rung.hours_out_of_limits for rung in rungs], colours)
    _budget(hours, rule.allowed_hours)
    for axes in moves:
        _bars(axes, "Moves a day", [rung.moves_per_day for rung in rungs], colours)
        _budget(axes, rule.moves_budget)

    names = [title(rung).capitalize() + ("\n(recommended)" if rung is chosen else "") for rung in rungs]
    energy.set_yticks(range(len(rungs)), names)
    if chosen:
        energy.get_yticklabels()[rungs.index(chosen)].set(color=_RECOMMENDED, fontweight="bold")
    return figure


def _bars(axes: Axes, heading: str, values: list[float], colours: list[str]) -> None:
    bars = axes.barh(range(len(values)), values, height=0.6, color=colours)
    behind = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.bar_label(bars, [rounded(round(value, 3), 2) for value in values], padding=3, bbox=behind)
    axes.margins(x=0.3)
    axes.set(title=heading, xticks=[])
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)


def _budget(axes: Axes, allowed: float) -> None:
    axes.axvline(allowed, color=_BUDGET, linewidth=1, linestyle=":")
    axes.set_xticks([allowed], [f"{rounded(allowed, 2)} allowed"], color=_BUDGET)
    axes.set_xlim(0, max(axes.get_xlim()[1], 1.1 * allowed))
