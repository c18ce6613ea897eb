"""Advice as figures, sentences, a table of set points and a page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from voltvar.evaluation.advice import COVERAGE, STEP_HOURS, Advice
from voltvar.evaluation.load_response import EXPONENTS
from voltvar.report import page, style
from voltvar.report.ladder import Ladder
from voltvar.report.ladder_figure import draw_ladder
from voltvar.report.ladder_text import ladder_cells, ladder_figures, ladder_section, recommendation
from voltvar.report.page import rounded

_SHOWN, _PAIR = 12, {"logged": style.colour("droop"), "advised": style.colour("alsac")}
_SAVINGS = {
    "energy_mwh": ("saving_mwh", "saving_interval_mwh"),
    "violation_pu_hours": ("violation_saved_pu_hours", "violation_saved_interval_pu_hours"),
    "hours_out_of_limits": ("hours_out_of_limits_saved", "hours_out_of_limits_saved_interval"),
}
_NOT_COVERED = (
    "a wrong topology or switching state",
    "meters that drift, or that are off by much more than 1%",
    "a source that is off by just what hides an error of all voltage meters",
    "loads that answer the voltage with an exponent outside {} to {}".format(*EXPONENTS),
    "voltages within a quarter-hour and beyond the model's buses",
    "other days than the log's",
)


def figures_of(advice: Advice, refusal: str | None) -> dict[str, Any]:
    """After a `refusal` there are no savings.

    One is `supported` only if its whole interval lies above zero, and the advice keeps the budgets.
    """
    feeder, found = advice.feeder, dict[str, Any]()
    if advice.failed_steps and not refusal:
        refusal = f"under the advice, the model's power flow fails at {advice.failed_steps} steps"
    for total, names in _SAVINGS.items():
        found |= dict(zip(names, (None, None) if refusal else advice.saving(total), strict=True))
        found[f"logged_{total}"] = None if refusal else float(advice.totals[total][:, 0].mean())
    hours, interval = (None, None) if refusal else advice.left("hours_out_of_limits")
    broken_budgets = [] if refusal else advice.broken_budgets
    found |= {
        "hours_out_of_limits": hours,
        "hours_out_of_limits_interval": interval,
        "supported": not refusal and not broken_budgets and found["saving_interval_mwh"][0] > 0,
        "refusal": refusal,
        "broken_budgets": broken_budgets,
        "coverage": COVERAGE,
        "not_covered": list(_NOT_COVERED),
    }
    found |= {"objective": "energy" if feeder.saves_energy else "loss", "steps": len(advice.times)}
    found |= {"start": advice.times[0].isoformat(), "end": advice.times[-1].isoformat()}
    found |= dict(zip(("logged_moves_per_day", "moves_per_day"), advice.moves_per_day, strict=True))
    return found | {"answer": _answer(found, bool(feeder.steppers))}


def recommended(ladder: Ladder | None) -> dict[str, Any]:
    """The figures of the ladder. Advice that was refused has none."""
    if ladder is None:
        return dict.fromkeys(("ladder", "ladder_table", "recommended", "recommendation"))
    rung = ladder.recommended
    return {
        "ladder": ladder_figures(ladder),
        "ladder_table": ladder_cells(ladder),
        "recommended": rung and rung.level,
        "recommendation": recommendation(ladder),
    }


def _answer(found: dict[str, Any], has_steppers: bool) -> list[str]:
    if found["refusal"]:
        return [f"No saving can be stated: {found['refusal']}."]
    told = [_of_saving(found), _of_hours(found)]
    if has_steppers:
        moves = "Taps and banks made {logged_moves_per_day:.1f} moves a day, and would have made {moves_per_day:.1f}."
        told.append(moves.format_map(found))
    limits = (
        "The intervals allow for systematic errors of the meters, and for the loads' unknown response to voltage. "
        f"They do not cover: {'; '.join(found['not_covered'])}."
    )
    return [*told, limits]


def _of_saving(found: dict[str, Any]) -> str:
    low, high = found["saving_interval_mwh"]
    saved, days = found["saving_mwh"], found["steps"] * STEP_HOURS / 24
    interval = f"{COVERAGE:.0%} interval: {rounded(low)} to {rounded(high)} MWh"
    if found["supported"]:
        share = rounded(100 * saved / found["logged_energy_mwh"], 2)
        return (
            f"On these {days:.4g} days the controller would have saved {rounded(saved)} MWh, or {share}% of the "
            f"{found['objective']} ({interval})."
        )
    told = f"No saving can be promised on these {days:.4g} days: the estimate is {rounded(saved)} MWh ({interval})."
    if found["broken_budgets"]:
        told += f" The advice breaks a budget: {'; '.join(found['broken_budgets'])}."
    return told


def _of_hours(found: dict[str, Any]) -> str:
    def span(interval: list[float]) -> str:
        low, high = interval
        return f"{rounded(low, 2)} to {rounded(high, 2)} hours"

    return (
        f"Some voltage was out of limits for about {rounded(max(found['logged_hours_out_of_limits'], 0), 2)} hours, "
        f"and would have been for {rounded(found['hours_out_of_limits'], 2)} "
        f"({span(found['hours_out_of_limits_interval'])}; saved: {span(found['hours_out_of_limits_saved_interval'])})."
    )


def setpoints_csv(advice: Advice, headings: Sequence[str]) -> str:
    """The advice under a log's headings, and then what was logged."""
    table = pd.DataFrame(
        np.hstack([*advice.controls[::-1]]),
        advice.times.rename("time"),
        [*headings, *(f"logged {each}" for each in headings)],
    )
    return table.to_csv(float_format="%.7g", lineterminator="\n")


def advice_page(
    advice: Advice, found: dict[str, Any], source: str, calibration: Sequence[str], ladder: Ladder | None = None
) -> str:
    feeder, size = advice.feeder, advice.feeder.n_devices
    with style.drawing():
        figures = {} if found["refusal"] else {"by_day": _by_day(advice), "by_hour": _by_hour(advice)}
        figures |= {"ladder": draw_ladder(ladder)} if ladder else {}
        images = {name: style.to_png(figure) for name, figure in (figures | {"setpoints": _setpoints(advice)}).items()}
    worst = np.argsort(-advice.hours_out.max(axis=0), kind="stable")[:_SHOWN]
    buses = [
        [feeder.bus_text(feeder.bus_names.index[bus]), *(f"{hours:.1f}" for hours in advice.hours_out[:, bus])]
        for bus in worst
        if advice.hours_out[:, bus].max() >= 0.05
    ]
    devices = [
        [
            name,
            *(
                "{:g}, from {:g} to {:g}".format(*np.round([each.mean(), each.min(), each.max()], 4) + 0.0)
                for each in advice.controls[..., at]
            ),
        ]
        for at, name in enumerate(feeder.control_names)
        if at >= size or feeder.half_range_mvar[at] > 0
    ]
    tables = {"buses": [["bus", "logged, hours", "advised, hours"], *buses], "devices": [["device", *_PAIR], *devices]}
    return page.render(
        images,
        "advice.html",
        feeder=feeder.identity()["name"],
        source=source,
        found=found,
        ladder=ladder and ladder_section(ladder),
        calibration=calibration,
        **tables,
    )


def _by_day(advice: Advice) -> Figure:
    columns = {"saved": np.subtract(*advice.objective_mw)} | dict(zip(_PAIR, advice.violation_pu, strict=True))
    days = STEP_HOURS * pd.DataFrame(columns, advice.times.tz_localize(None)).resample("D").sum(min_count=1)
    figure = style.new_figure(4.2, 2)
    energy, violation = figure.subplots(2, sharex=True)
    energy.bar(days.index, days.saved, color=_PAIR["advised"])
    energy.set(title="Day by day", ylabel="Saved (MWh)")
    for name, shade in _PAIR.items():
        violation.plot(days.index, days[name], ".-", color=shade, label=name)
    violation.set_ylabel("Violation (p.u. h)")
    violation.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
    violation.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    style.add_legend(figure)
    return figure


def _hourly(advice: Advice, values: np.ndarray) -> pd.Series:
    return pd.Series(values).groupby(advice.times.hour + 0.5).mean()


def _by_hour(advice: Advice) -> Figure:
    figure = style.new_figure(4.2, 2)
    energy, violation = figure.subplots(2, sharex=True)
    saved_kw = _hourly(advice, 1e3 * np.subtract(*advice.objective_mw))
    energy.bar(saved_kw.index, saved_kw, color=_PAIR["advised"])
    energy.set(title="By the time of day", ylabel="Saved (kW)")
    for (name, shade), own in zip(_PAIR.items(), advice.violation_pu, strict=True):
        violation.plot(_hourly(advice, own), color=shade, label=name)
    violation.set(xlabel="Hour", ylabel="Violation (p.u.)", xticks=range(0, 25, 6))
    style.add_legend(figure)
    return figure


def _setpoints(advice: Advice) -> Figure:
    """Of the devices and steppers that the advice changes most."""
    feeder = advice.feeder
    names, ranges = (
        feeder.control_names,
        np.append(feeder.half_range_mvar, 4 * feeder.steppers.wear),
    )
    shown = np.sort(np.argsort(-np.abs(np.subtract(*advice.controls)).mean(axis=0) / (ranges + 1e-3))[:4])
    figure = style.new_figure(0.8 + 1.1 * len(shown), 2)
    for at, axes in zip(shown, figure.subplots(len(shown), sharex=True, squeeze=False).ravel(), strict=True):
        for (name, shade), own in zip(_PAIR.items(), advice.controls[..., at], strict=True):
            axes.plot(_hourly(advice, own), color=shade, label=name)
        axes.set(
            title=str(names[at])[:50], ylabel="MVAr" if at < feeder.n_devices else "Position", xticks=range(0, 25, 6)
        )
    axes.set_xlabel("Hour, on an average day")
    style.add_legend(figure)
    return figure
