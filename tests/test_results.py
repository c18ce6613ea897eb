"""The publishing script: its check of the targets, and the docs that it fills."""

import importlib
import sys

import pandas as pd
import pytest

from imports import ROOT

SCORES = ["gap_percent", "violation_pu", "share_out_of_limits", "failed_steps"]


@pytest.fixture
def publish(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("publish")


@pytest.fixture
def verdicts(publish, monkeypatch, tmp_path, capsys):
    """What the script says of each target, when these rows are the published ones."""

    def verdicts(rows):
        rows.to_csv(tmp_path / "results.csv", index=False)
        monkeypatch.setattr(publish, "HERE", tmp_path)
        monkeypatch.setattr(publish, "PAGES", ())
        monkeypatch.setattr(publish, "draw", lambda: None)
        monkeypatch.setattr(sys, "argv", ["publish.py"])
        publish.main()
        return dict(line.split(": ") for line in capsys.readouterr().out.splitlines())

    return verdicts


def made_up(scenario, feeder, **seeds_by_method):
    """Each method has a list of seeds, and each seed the values of `SCORES`."""
    tables = [pd.DataFrame(seeds, columns=SCORES).assign(method=method) for method, seeds in seeds_by_method.items()]
    return pd.concat(tables).assign(scenario=scenario, feeder=feeder)


@pytest.mark.parametrize(
    ("seeds", "verdict"),
    [
        ([(4.0, 1.1e-4, 0, 0)], "met"),
        ([(2.0, 0.0, 0, 0), (5.0, 0.0, 0, 0)], "met"),
        ([(3.0, 0.0, 0, 0), (6.0, 0.0, 0, 0)], "missed (gap_percent is 4.5 and may be 4)"),
        ([(1.0, 1.3e-4, 0, 0)], "missed (violation_pu is 0.00013 and may be 0.00012)"),
        ([(float("nan"), 0.0, 0, 0)], "missed (gap_percent is nan and may be 4)"),
        ([(1.0, 0.0, 0, 0), (1.0, 0.0, 0, 1)], "missed (alsac has failed steps)"),
    ],
)
def test_the_mean_of_the_seeds_is_held_against_the_optimum(verdicts, seeds, verdict):
    rows = made_up("field", "case69", alsac=seeds, optimum=[(0.0, 1e-4, 0, 0)])
    elsewhere = made_up("ideal", "case69", alsac=[(50.0, 1.0, 0, 9)])
    said = verdicts(pd.concat([rows, elsewhere]))
    assert said["field case69 alsac against optimum"] == verdict
    assert said["ideal case69 alsac against optimum"] == "not run (no rows of optimum)"
    assert said["field case33bw alsac against optimum"] == "not run (no rows of alsac or optimum)"


@pytest.mark.parametrize(
    ("scores", "of_budget", "of_retuning"),
    [
        ((0.8, 0.0, 0.029, 0), "met", "met"),
        ((1.2, 0.0, 0.029, 0), "met", "missed (gap_percent is 1.2 and may be 1)"),
        ((0.8, 0.0, 0.031, 0), "missed (share_out_of_limits is 0.031 and may be 0.03)", "met"),
    ],
)
def test_on_a_moving_plant_it_is_held_against_the_budget_and_retuning(verdicts, scores, of_budget, of_retuning):
    rows = made_up("utility", "J1", alsac=[scores], optimum=[(0.0, 0.0, 0.02, 0)], tuned_settings=[(1.0, 0.0, 0.0, 0)])
    said = verdicts(rows)
    assert said["utility J1 alsac against optimum"] == of_budget
    assert said["utility J1 alsac against tuned_settings"] == of_retuning


@pytest.mark.parametrize(
    ("gap_percent", "violation_pu", "is_check", "seeds"),
    [(2.1, 1e-5, True, [0, 1]), (2.1, 1e-5, False, [0]), (2.5, 1e-5, True, [0]), (2.0, 1e-4, True, [0])],
)
def test_the_other_seeds_stand_only_if_a_check_agrees(
    publish, monkeypatch, tmp_path, gap_percent, violation_pu, is_check, seeds
):
    before = made_up("field", "case69", alsac=[(1.8, 1e-5, 0, 0), (2.0, 1e-5, 0, 0)]).assign(seed=[0, 1], commit="a")
    rows = made_up("field", "case69", alsac=[(gap_percent, violation_pu, 0, 0)]).assign(seed=0, commit="b")
    before.to_csv(tmp_path / "results.csv", index=False)
    before.assign(day=1).to_csv(tmp_path / "learning.csv", index=False)
    monkeypatch.setattr(publish, "HERE", tmp_path)
    publish.store(rows, rows.assign(day=1), is_check)
    for name in ("results.csv", "learning.csv"):
        stored = pd.read_csv(tmp_path / name)
        assert stored.seed.tolist() == seeds and stored.gap_percent[0] == gap_percent


def test_what_a_sweep_sets_becomes_part_of_its_scenario(publish):
    rows = pd.DataFrame({"feeder": "case69", "seed": 0, "scenario": "field", "safety.enabled": [True, False]})
    named = publish._with_scenario(rows)
    assert named.scenario.tolist() == ["field safety.enabled=true", "field safety.enabled=false"]
    assert list(named) == ["feeder", "seed", "scenario"]


def test_the_docs_show_the_published_rows(publish):
    for page in publish.PAGES:
        text = page.read_text(encoding="utf-8")
        assert "-->\n|" in text and publish.filled(text) == text


def test_a_cell_of_fewer_than_three_seeds_says_so(publish):
    rows = pd.read_csv(ROOT / "benchmarks/results.csv").query("method != 'alsac_paper' or seed < 2")
    table = publish.tables(rows, pd.read_csv(ROOT / "benchmarks/learning.csv"))
    assert table["paper"].count("(2 seeds)") == 3
