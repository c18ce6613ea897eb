"""The published results: the targets, and the docs that quote them."""

import importlib

import pandas as pd
import pytest

from imports import ROOT

RESULTS = pd.read_csv(ROOT / "benchmarks/results.csv")


@pytest.mark.parametrize(
    ("feeder", "method", "gap_percent", "excess_pu"),
    [
        ("case33bw", "alsac", 0.25, 1e-5),
        ("case69", "alsac", 1.5, 2e-5),
        ("case118zh", "alsac", 1.5, 5e-5),
        ("case118zh", "alsac_local", 2.5, 2e-4),
    ],
)
def test_every_seed_meets_its_target(feeder, method, gap_percent, excess_pu):
    rows = RESULTS[RESULTS.feeder == feeder].set_index("method")
    own = rows.loc[method]
    assert own.seed.tolist() == [0, 1, 2] and not own.failed_steps.any()
    assert own.gap_percent.max() <= gap_percent
    assert own.violation_pu.max() <= rows.violation_pu[["optimum"]].min() + excess_pu


def test_the_docs_show_the_published_rows(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    publish = importlib.import_module("publish")
    for page in publish.PAGES:
        text = page.read_text(encoding="utf-8")
        assert "-->\n|" in text and publish.filled(text) == text


def test_every_learner_has_three_seeds():
    learners = RESULTS[RESULTS.method.str.match("alsac|sac|ddpg")]
    assert set(learners.groupby(["feeder", "method"]).seed.agg(tuple)) == {(0, 1, 2)}
