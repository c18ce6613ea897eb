"""The published results: the targets, and the docs that quote them."""

import importlib

import pandas as pd
import pytest

from imports import ROOT

RESULTS = pd.read_csv(ROOT / "benchmarks/results.csv")


TARGETS = {
    "alsac": (0.05, 1e-6),
    "alsac_actor_only": (0.3, 5e-5),
    "alsac_online": (0.3, 3e-5),
    "alsac_local": (1, 1e-5),
}
MISSED = {("case69", "alsac"), ("case69", "alsac_online"), ("case69", "alsac_local")}


@pytest.mark.parametrize("feeder", ["case33bw", "case69", "case118zh"])
@pytest.mark.parametrize("method", TARGETS)
def test_the_targets_are_met_but_for_the_known_misses(feeder, method):
    rows = RESULTS[RESULTS.feeder == feeder]
    own, (gap_percent, excess_pu) = rows[rows.method == method], TARGETS[method]
    least_pu = rows.violation_pu[rows.method == "optimum"].min()
    assert len(own) and not own.failed_steps.any()
    met = own.gap_percent.mean() <= gap_percent and own.violation_pu.mean() <= least_pu + excess_pu
    assert met != ((feeder, method) in MISSED)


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
    assert table["headline"].count("(2 seeds)") == 3
