"""A ladder in words and figures: its recommendation, its table and its rule."""

import math
from dataclasses import asdict
from typing import Any

from voltvar.files.text import aligned
from voltvar.report.ladder import MATERIAL_SHARE, USUAL_SHARE_OUT_OF_LIMITS, Fault, Ladder, Rule, Rung
from voltvar.report.page import rounded

_TITLES = {
    "none": "no control",
    "today": "today's controls",
    "retuned": "retuned settings",
    "central": "central control",
    "optimum": "the optimum",
}
_ACTIONS = {"today": "Keep today's controls", "retuned": "Retune the local controls", "central": "Use {}"}


def title(rung: Rung) -> str:
    """Advice may be asked of the local learner, which then stands in the place of central control."""
    return "learned local control" if rung.method == "alsac_local" else _TITLES[rung.level]


def recommendation(ladder: Ladder) -> str:
    """One sentence, with a reason for each rung that is passed over."""
    chosen, rule = ladder.recommended, ladder.rule
    if chosen is None:
        return "Nothing can be recommended: the power flow fails under each of the controls."
    action = _ACTIONS[chosen.level].format(_name(chosen))
    reasons = [_why_not(ladder, other, chosen) for other in ladder.choices if other is not chosen]
    budgets: tuple[Fault, ...] = ("hours", "moves")
    if broken := [_fault(rule, chosen, budget) for budget in budgets if rule.excess(chosen, budget)]:
        action += f", although {' and '.join(broken)}"
    return f"{action}: {'; '.join(reasons) or 'the study has nothing to compare them with'}."


def _name(rung: Rung) -> str:
    return f"{title(rung)} ({rung.method})" if rung.level == "central" else title(rung)


def _why_not(ladder: Ladder, other: Rung, chosen: Rung) -> str:
    rule, name = ladder.rule, _name(other)
    if fault := rule.faults(ladder.choices).get(other):
        return f"with {name}, {_fault(rule, other, fault)}"
    is_simpler = ladder.choices.index(other) < ladder.choices.index(chosen)
    if is_simpler and rule.saves_clearly(chosen, other):
        return f"that saves {_amount(rule, rule.net_saving(chosen, other).mwh)} against {name}"
    if is_simpler:
        return f"another option clearly beats {name}"
    more_mwh = rule.net_saving(other, chosen).mwh
    if more_mwh <= 0:
        return f"{name} would save nothing more"
    if more_mwh < rule.material_mwh:
        return f"{name} would save only a further {_amount(rule, more_mwh)}"
    return f"{name} might save a further {_amount(rule, more_mwh)}, but that is within the uncertainty"


def _fault(rule: Rule, rung: Rung, fault: Fault) -> str:
    if fault == "failed":
        return f"{rung.failed_steps} of the steps have no solution"
    if fault == "moves":
        return f"taps and banks make {rounded(rung.moves_per_day)} moves a day where {rule.moves_budget:g} are allowed"
    hours, allowed = rounded(rung.hours_out_of_limits), rounded(rule.allowed_hours)
    return f"voltages are out of limits for {hours} hours a year where {allowed} are allowed"


def _amount(rule: Rule, net_mwh: float) -> str:
    price = rule.prices.energy_per_mwh
    return f"{rounded(net_mwh)} MWh a year" if price is None else f"{rounded(price * net_mwh)} a year at your prices"


def local_learner_text(rule: Rule, learned: Rung, retuned: Rung) -> str:
    """Whether an actor at each device is better than a fitted curve, by the rule of the ladder."""
    faults = rule.faults([retuned, learned])
    saved_mwh = rule.net_saving(learned, retuned).mwh
    if learned in faults:
        verdict, reason = "no better", f"with it, {_fault(rule, learned, faults[learned])}"
    elif retuned in faults:
        verdict, reason = "better", f"with those, {_fault(rule, retuned, faults[retuned])}"
    elif saved_mwh > 0:
        verdict = "better" if rule.saves_clearly(learned, retuned) else "not clearly better"
        reason = f"it saves a further {_amount(rule, saved_mwh)}"
    else:
        verdict, reason = "no better", f"it costs a further {_amount(rule, -saved_mwh)}"
    return f"`{learned.method}` is {verdict} than the fitted curves: {reason}."


def rule_text(ladder: Ladder) -> str:
    rule = ladder.rule
    if rule.share_budget is None:
        share = f"{USUAL_SHARE_OUT_OF_LIMITS:.0%} of the time, since `grid.share_out_of_limits` sets no budget"
    else:
        share = f"your budget of {100 * rule.share_budget:g}% of the time"
    moves = f" The same then goes for the budget of {rule.moves_budget:g} moves a day." if ladder.has_moves else ""
    if rule.prices.energy_per_mwh is None:
        prices = "Set `prices.energy_per_mwh` and `prices.per_move` in params.yaml to compare the options in money."
    else:
        prices = (
            f"Savings are net of the moves, at {rule.prices.energy_per_mwh:g} for a MWh and "
            f"{rule.prices.per_move or 0:g} for a move. The cost of equipment and of work is not included."
        )
    return (
        "The recommendation is the simplest option that is not clearly beaten. One with a step that has no solution "
        f"is never safe. An option may be out of limits for {rounded(rule.allowed_hours)} hours a year: the optimum's "
        f"hours, and {share}. One that exceeds this is beaten by any that keeps it, or that exceeds it by less than "
        f"half as much.{moves} Among the rest, one beats another if the whole interval of its saving lies above zero, "
        f"and the saving is at least {_amount(rule, rule.material_mwh)}, which stands for {MATERIAL_SHARE:.0%} of "
        f"today's loss. The optimum is never recommended, as no real controller has its data. {prices}"
    )


def ladder_figures(ladder: Ladder) -> list[dict[str, Any]]:
    """Each rung's figures for a year, as plain values. Savings are against today's controls."""
    rule, today, found = ladder.rule, ladder.today, []
    for rung in ladder.rungs:
        saving = rule.saving(rung, today)
        money, todays_money = rule.money(rung), rule.money(today)
        has_interval = rung is not today and math.isfinite(saving.low_mwh)
        figures = {
            "saved_mwh": saving.mwh,
            "saved_interval_mwh": [saving.low_mwh, saving.high_mwh] if has_interval else None,
            "money": money,
            "saved_money": None if money is None or todays_money is None else todays_money - money,
        }
        found.append(asdict(rung) | figures)
    return found


def ladder_cells(ladder: Ladder) -> list[list[str]]:
    """The headings, and then a row for each rung."""
    rows, chosen = [], ladder.recommended
    for rung, figures in zip(ladder.rungs, ladder_figures(ladder), strict=True):
        row = {
            "in a year": title(rung) + (" (recommended)" if rung is chosen else ""),
            "method": rung.method,
            f"{ladder.objective}, MWh": rounded(rung.energy_mwh, 4),
            "saved, MWh": rounded(figures["saved_mwh"]),
            "interval": " to ".join(rounded(end) for end in figures["saved_interval_mwh"] or []),
            "hours out of limits": f"{rung.hours_out_of_limits:,.0f}",
        }
        if ladder.has_moves:
            row["moves a day"] = f"{rung.moves_per_day:.1f}"
        if figures["money"] is not None:
            row |= {"cost": rounded(figures["money"]), "cost saved": rounded(figures["saved_money"])}
        if any(each.failed_steps for each in ladder.rungs):
            row["failed steps"] = str(rung.failed_steps)
        rows.append(row)
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def ladder_text(ladder: Ladder) -> str:
    """For a terminal."""
    return f"{recommendation(ladder)}\n\n{aligned(ladder_cells(ladder))}"


def ladder_section(ladder: Ladder) -> dict[str, Any]:
    """What the macro `ladder_of` of a page shows."""
    return {
        "recommendation": recommendation(ladder),
        "cells": ladder_cells(ladder),
        "notes": ladder.notes,
        "rule": rule_text(ladder),
    }
