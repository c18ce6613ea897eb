"""The published results: the targets, and the docs that quote them."""

import importlib

import pandas as pd
import pytest

from imports import ROOT

RESULTS = pd.read_csv(ROOT / "benchmarks/results.csv")


FEEDERS = ("case33bw", "case69", "case118zh")
IDEAL = {"alsac": (0.05, 1e-6), "alsac_actor_only": (0.3, 5e-5), "alsac_online": (0.3, 3e-5), "alsac_local": (1, 1e-5)}
TARGETS = {("ideal", feeder, method): IDEAL[method] for feeder in FEEDERS for method in IDEAL} | {
    ("ideal", "case33bw", "alsac_paper_gamma"): (1, 1e-5),
    ("field", "case33bw", "alsac"): (1, 1e-5),
    ("field", "case69", "alsac"): (4, 2e-5),
    ("field", "case118zh", "alsac"): (2.5, 5e-5),
    ("switched", "case33bw", "alsac"): (3, 1e-5),
}
MISSED = {("ideal", "case69", method) for method in ("alsac", "alsac_online", "alsac_local")}


def means(scenario, feeder):
    rows = RESULTS[(RESULTS.scenario == scenario) & (RESULTS.feeder == feeder)]
    assert not rows.failed_steps.any()
    return rows.groupby("method").mean(numeric_only=True).T


@pytest.mark.parametrize(("scenario", "feeder", "method"), TARGETS)
def test_the_targets_are_met_but_for_the_known_misses(scenario, feeder, method):
    scores, (gap_percent, excess_pu) = means(scenario, feeder), TARGETS[scenario, feeder, method]
    own = scores[method]
    met = own.gap_percent <= gap_percent and own.violation_pu <= scores.optimum.violation_pu + excess_pu
    assert met != ((scenario, feeder, method) in MISSED)


@pytest.mark.parametrize("feeder", ["ieee13", "ieee34", "ieee123"])
def test_on_a_circuit_it_saves_most_of_what_can_be_saved_with_no_more_wear(feeder):
    ours, theirs = (means("ideal", feeder)[method] for method in ("alsac", "own_controls"))
    assert ours.gap_percent <= 0.4 * theirs.gap_percent and ours.moves_per_day <= theirs.moves_per_day
    assert ours.violation_pu <= theirs.violation_pu + 1e-5


def test_what_a_sweep_sets_becomes_part_of_its_scenario(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    rows = pd.DataFrame({"feeder": "case69", "seed": 0, "scenario": "field", "safety.enabled": [True, False]})
    named = importlib.import_module("publish")._with_scenario(rows)
    assert named.scenario.tolist() == ["field safety.enabled=true", "field safety.enabled=false"]
    assert list(named) == ["feeder", "seed", "scenario"]


def test_the_docs_show_the_published_rows(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    publish = importlib.import_module("publish")
    for page in publish.PAGES:
        text = page.read_text(encoding="utf-8")
        assert "-->\n|" in text and publish.filled(text) == text


def test_a_cell_of_fewer_than_three_seeds_says_so(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    rows = RESULTS.query("method != 'alsac_paper' or seed < 2")
    table = importlib.import_module("result_tables").tables(rows, pd.read_csv(ROOT / "benchmarks/learning.csv"))
    assert table["paper"].count("(2 seeds)") == 3
