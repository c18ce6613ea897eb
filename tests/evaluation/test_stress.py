import re
import shutil

import networkx as nx
import pandas as pd
import pytest
from pandapower.topology import create_nxgraph

from helpers import write_params
from voltvar.commands.main import main
from voltvar.grid import Feeder, benchmark_net
from voltvar.grid.variants import reconfigured


@pytest.mark.parametrize("name", ["case33bw", "case69", "case118zh"])
def test_a_reconfigured_feeder_is_another_tree(name):
    feeder = Feeder.from_net(benchmark_net(name))
    before, after = (nx.Graph(create_nxgraph(each.net)) for each in (feeder, reconfigured(feeder)))
    assert nx.is_tree(after) and len(nx.symmetric_difference(before, after).edges) == 2


def test_every_scenario_changes_the_outcome(study, monkeypatch, capsys):
    shutil.copy(study.learner("alsac").promoted, study.learner("alsac").champion)
    write_params(study.root)
    monkeypatch.chdir(study.root)
    main(["stress"])
    table = pd.read_csv(study.reports / "stress.csv")
    misled = table[table.further_out_pu.notna()].set_index("scenario")
    assert len(misled) == 7 and misled.further_out_pu.max() < 0.02
    assert misled.alert.drop("device_p_in_kw").str.contains("interlock|not finite").all()  # that one is not read
    scores = table[table.further_out_pu.isna()].pivot(index="scenario", columns="method", values="loss_mw")
    assert set(scores) == {"alsac", "alsac_pretrained", "opf_feedback", "droop", "optimum"}
    assert len(scores) == 19 and scores.alsac.nunique() >= 17
    assert (
        scores.optimum["bias_0.7"]
        < scores.optimum["as_trained"]
        == scores.optimum["noise"]
        < scores.optimum["device_out"]
    )
    printed = capsys.readouterr().out
    for event, alert in {
        "meter_frozen": "frozen",
        "meter_high": "too high",
        "late_readings": "late",
        "device_out": "follow",
    }.items():
        assert re.search(rf"{event}, step \d: .*{alert}", printed)
    assert "substation_0.98" in printed and "as_trained, step" not in printed
