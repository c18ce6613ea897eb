"""The rule of the recommendation, on rungs with made-up figures."""

from dataclasses import replace

import pytest
from pydantic import ValidationError

from voltvar.config.params import PriceParams
from voltvar.report import page
from voltvar.report.ladder import Ladder, Rule, Rung, Saving
from voltvar.report.ladder_text import ladder_figures, ladder_section, local_learner_text, recommendation

FAILED = {"failed_steps": 2}


def ladder(today=None, retuned=None, central=None, doubt_mwh=1.0, share_budget=0.01, **prices):
    """A saving is material from 5 MWh, and 97.6 hours and 6 moves are allowed."""

    def saving(one, other):
        mwh = other.energy_mwh - one.energy_mwh
        return Saving(mwh, mwh - doubt_mwh, mwh + doubt_mwh)

    rungs = [
        Rung("none", "none", 1.0, 0.0, 0.0),
        replace(Rung("today", "droop", 100.0, 50.0, 2.0), **today or {}),
        replace(Rung("retuned", "tuned_settings", 90.0, 90.0, 4.0), **retuned or {}),
        replace(Rung("central", "alsac", 87.0, 0.0, 6.0), **central or {}),
        Rung("optimum", "optimum", 50.0, 10.0, 0.0),
    ]
    return Ladder(rungs, Rule(saving, 100.0, 10.0, share_budget, 6.0, PriceParams(**prices)), "loss")


def out(hours):
    return {"hours_out_of_limits": hours}


@pytest.mark.parametrize(
    ("changes", "level", "reason"),
    [
        (
            {},
            "retuned",
            "10.0 MWh a year against today's controls; central control (alsac) would save only a further 3",
        ),
        ({"central": {"energy_mwh": 84.0}}, "central", "saves 6.00 MWh a year against retuned settings"),
        ({"central": {"energy_mwh": 95.0}}, "retuned", "would save nothing more"),
        ({"today": {"energy_mwh": 91.0}}, "today", "Keep today's controls"),
        ({"today": {"energy_mwh": 93.0}}, "retuned", "another option clearly beats today's controls"),
        ({"doubt_mwh": 14.0}, "today", "within the uncertainty"),
        ({"doubt_mwh": float("nan")}, "today", "within the uncertainty"),
        ({"today": {"energy_mwh": 60.0} | out(200)}, "retuned", "200 hours a year where 97.6 are allowed"),
        ({"retuned": out(98), "share_budget": None}, "central", "98.0 hours a year where 97.6"),
        ({"retuned": out(98), "share_budget": 0.02}, "retuned", "Retune the local controls:"),
        ({"retuned": {"moves_per_day": 7.0}}, "central", "7.00 moves a day where 6 are allowed"),
        ({"today": out(900), "retuned": out(200), "central": out(190)}, "retuned", "although voltages are out"),
        ({"today": out(99), "retuned": out(99), "central": {"moves_per_day": 9.0}}, "central", "although taps"),
        ({"retuned": FAILED, "central": FAILED, "today": out(900)}, "today", "2 of the steps have no solution"),
        ({"today": FAILED, "retuned": FAILED, "central": FAILED}, None, "Nothing can be recommended"),
        ({"energy_per_mwh": 100.0, "per_move": 0.1}, "retuned", "saves 927 a year at your prices"),
        ({"energy_per_mwh": 100.0, "per_move": 1.0}, "today", "would save only a further 270 a year"),
    ],
)
def test_the_simplest_rung_that_is_not_clearly_beaten_is_recommended(changes, level, reason):
    made = ladder(**changes)
    assert (made.recommended and made.recommended.level) == level
    assert reason in recommendation(made)


def test_money_is_that_of_the_energy_and_the_moves():
    _, today, retuned, *_ = ladder_figures(ladder(energy_per_mwh=100.0, per_move=0.5))
    assert (today["money"], retuned["money"], retuned["saved_money"]) == pytest.approx((10365, 9730, 635))
    assert ladder_figures(ladder())[1]["money"] is None
    with pytest.raises(ValidationError, match="needs `energy_per_mwh`"):
        PriceParams(per_move=1.0)


def test_the_best_central_controller_is_the_cheapest_safe_one():
    unsafe, failed = Rung("central", "a", 1.0, 500.0, 0.0), Rung("central", "b", 1.0, 0.0, 0.0, failed_steps=1)
    dear, cheap = Rung("central", "c", 81.0, 0.0, 0.0), Rung("central", "d", 80.0, 90.0, 6.0)
    assert ladder().rule.best([unsafe, failed, dear, cheap]) is cheap
    assert ladder(energy_per_mwh=100.0, per_move=1.0).rule.best([unsafe, failed, dear, cheap]) is dear


@pytest.mark.parametrize(
    ("energy_mwh", "hours", "verdict"),
    [(80, 0, "is better"), (88, 0, "is not clearly better"), (92, 0, "is no better"), (80, 200, "is no better")],
)
def test_a_local_learner_is_set_beside_the_fitted_curves(energy_mwh, hours, verdict):
    made = ladder()
    assert verdict in local_learner_text(made.rule, Rung("central", "alsac_local", energy_mwh, hours, 0), made.rungs[2])


def test_names_stay_text_on_the_page():
    made = replace(ladder(central={"method": "<script>"}), notes=["`<script>` & <script>"])
    found = {"answer": [""], "start": "", "end": "", "refusal": "none", "unknown": [], "notes": []}
    found |= dict.fromkeys(("supported", "learner", "steps_left_out", "controller"), "")
    others = {"feeder": "", "source": "", "found": found, "calibration": [], "devices": [[]]}
    text = page.render({"ladder": b"", "setpoints": b""}, "advice.html", ladder=ladder_section(made), **others)
    assert "<script>" not in text and text.count("&lt;script&gt;") == 4
