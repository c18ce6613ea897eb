from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from scipy import stats

from voltvar.config.methods import ROWS
from voltvar.evaluation.scoring import Trace
from voltvar.files.stored import sha256
from voltvar.grid import Feeder, benchmark_net
from voltvar.report import page, style, tree, worst_day
from voltvar.report.answer import Comparison
from voltvar.runtime.runlog import Recording
from voltvar.workflow.evaluate import evaluate
from voltvar.workflow.evaluate_baselines import evaluate_baselines
from voltvar.workflow.finetune import finetune
from voltvar.workflow.report import report


def trace(loss_mw, violation_pu, failed=False):
    """From a value for each day."""
    loss_mw, violation_pu, failed = (np.repeat(a, 96) for a in np.broadcast_arrays(loss_mw, violation_pu, failed))
    made = Trace(np.arange(len(failed)), None, np.where(failed, np.nan, loss_mw), violation_pu, None, failed, None, 0)
    return replace(made, held_violation_pu=violation_pu, share_out_of_limits=1.0 * (violation_pu > 0))


def test_the_answer_has_the_closed_form_values():
    against = Comparison.of(trace([0.1, 0.2, 0.1, 0.2], [0, 0, 0, 0.01]), trace([0.2, 0.4, 0.2, 0.4], 0.01), 1e-5)
    low, high = stats.ttest_1samp([0.1, 0.2, 0.1, 0.2], 0).confidence_interval()
    assert (against.saved_mwh, against.doubt_mwh) == pytest.approx((0.15 * 8760, 8760 * (high - low) / 2))
    assert (against.saved_percent, against.removed_percent) == pytest.approx((50, 75))
    assert (against.our_hours, against.their_hours) == (2190, 8760)


@pytest.mark.parametrize(
    ("ours", "verdict", "gain"),
    [
        (trace([1, 1], 0.0), "safer, less loss", True),
        (trace([3, 3], 0.0), "safer, more loss", True),
        (trace([1, 1], 0.02), "less safe, less loss", False),
        (trace([1.9, 2.1], 0.01), "as safe, about the same loss", False),
        (trace([1, 1], [0, 30], [False, True]), "less safe, about the same loss", False),
    ],
)
def test_a_low_loss_that_violates_or_fails_is_no_gain(ours, verdict, gain):
    against = Comparison.of(ours, trace([2, 2], 0.01), 1e-5)
    assert (against.verdict, against.we_gain) == (verdict, gain)


def test_safety_is_judged_while_set_points_are_held():
    ours = replace(trace([1, 1], 0.02), violation_pu=np.zeros(192), share_out_of_limits=np.full(192, 0.025))
    against = Comparison.of(ours, trace([2, 2], 0.01), 1e-5)
    assert (against.verdict, against.our_hours) == ("less safe, less loss", pytest.approx(219))


@pytest.mark.parametrize(
    ("our_share", "their_share", "verdict"),
    [
        (0.012, 0.0, "as safe, less loss"),
        (0.013, 0.0, "less safe, less loss"),
        (0.012, 0.013, "safer, less loss"),
        (0.03, 0.02, "less safe, less loss"),
    ],
)
def test_a_budget_of_time_out_of_limits_alone_judges_safety(our_share, their_share, verdict):
    ours = replace(trace([1, 1], 0.02), share_out_of_limits=np.full(192, our_share))
    theirs = replace(trace([2, 2], 0.01), share_out_of_limits=np.full(192, their_share))
    assert Comparison.of(ours, theirs, 1e-5, allowed_share=0.012).verdict == verdict


def test_numbers_are_not_rounded_in_our_favour():
    assert [page.floored(value) for value in (99.99, 100, 75)] == ["99.9", "100", "75"]
    assert [page.rounded(value) for value in (1234.5, 0.012345, 0, np.nan)] == ["1,234", "0.0123", "0", "unknown"]


def test_the_worst_day_is_ours_and_else_that_without_control():
    none = trace([1, 1, 1], [0.1, 0.3, 0.2])
    assert worst_day.find_worst_day(trace([1, 1, 1], [0, 0, 1e-3]), none) == slice(192, 288)
    assert worst_day.find_worst_day(trace([1, 1, 1], 0.0), none) == slice(96, 192)


@pytest.mark.parametrize("make", [lambda: benchmark_net("case69"), networks.mv_oberrhein])
def test_the_tree_gives_each_bus_a_place_of_its_own(make):
    feeder = Feeder.from_net(make())
    position, _, branches = tree.layout(feeder)
    assert len(np.unique(position, axis=0)) == feeder.n_buses and not np.isnan(position).any()
    assert all(position[child, 0] == position[parent, 0] + 1 for parent, child in branches.edges)
    assert branches.number_of_edges() == feeder.n_buses - len(feeder.net.ext_grid)


def test_the_worst_voltage_is_the_one_nearest_to_a_limit(setting):
    vm_pu = np.ones((3, 33))
    vm_pu[:, 1], vm_pu[:, 2] = (0.96, 1.02, np.nan), (0.97, 1.06, 1.0)
    assert tree.worst_voltage_pu(setting.feeder, vm_pu)[:3].tolist() == [1.0, 0.96, 1.06]


def test_each_method_has_a_look_of_its_own():
    assert len({str(style.marker(method)) for method in ROWS}) == len(ROWS)
    assert all(style.marker(method)["color"] == style.line(method)["color"] for method in ROWS)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.words = [], [], []
        self.feed(text)
        self.text = " ".join("".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


def test_the_page_stands_alone_agrees_with_the_scores_and_keeps_names_as_text(study):
    hostile = r"<script>$\nope{$&"
    net = pp.from_json(str(study.true))
    net.sgen.loc[net.sgen.index[0], "name"] = hostile
    pp.to_json(net, str(study.true))
    finetune(study, Recording(), "alsac")
    evaluate_baselines(study, Recording())
    evaluate(study, Recording())
    report(study, log := Recording(), {sha256(study.learner("alsac").promoted): hostile})
    shown = Page((study.reports / "index.html").read_text("utf-8"))
    loss_mw = pd.read_csv(study.results, index_col="method").loss_mw
    assert "All scores here are from a made-up true grid" in shown.text
    assert hostile in shown.text and "script" not in shown.tags
    assert all(address.startswith("data:") for address in shown.addresses)
    for other in ("none", "droop"):
        assert f"{page.rounded(abs(8760 * (loss_mw[other] - loss_mw['alsac'])))} MWh" in shown.text
    hours = 8760 * pd.read_csv(study.results, index_col="method").share_out_of_limits
    assert f"{page.rounded(hours['none'], 1)} → {page.rounded(hours['alsac'], 1)} hours a year" in shown.text
    assert f"tuned_settings{page.rounded(8760 * loss_mw['tuned_settings'], 4)}" in shown.text
    assert shown.text.count("(recommended)") == 1
    plots = [call[1] for name, call in log.calls if name == "artifact" and call[0].startswith("plots/")]
    assert len(plots) == shown.tags.count("img") == 9 and all(plot.startswith(b"\x89PNG") for plot in plots)
