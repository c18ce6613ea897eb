"""A circuit in the switching state that its plant reports."""

import numpy as np
import pytest

from circuits import in_opendss
from helpers import small_params
from voltvar.config import Params
from voltvar.config.scenarios import circuit_settings
from voltvar.grid import Feeder, variants
from voltvar.grid.circuit_switching import SwitchingError
from voltvar.readers import case
from voltvar.readers.reading import read_source
from voltvar.runtime.runlog import Recording
from voltvar.simulation import PlantReport
from voltvar.study import Study
from voltvar.workflow.prepare import prepare

# Two branches, with a tie in each of the three ways in which scripts draw an open switch.
NETWORK = """new circuit.ring basekv=12.47 bus1=head
new linecode.c nphases=3 r1=0.4 x1=0.5 r0=0.8 x0=1.4 c1=0 c0=0 units=km
new line.a1 bus1=head bus2=a1 linecode=c length=3 units=km
new line.a2 bus1=a1 bus2=a2 linecode=c length=2 units=km
new line.b1 bus1=head bus2=b1 linecode=c length=1 units=km
new line.b2 bus1=b1 bus2=b2 linecode=c length=1 units=km
new line.spur bus1=b2 bus2=unused linecode=c length=1 units=km
new load.a1 bus1=a1 kv=12.47 kw=900 kvar=300
new load.a2 bus1=a2.1 phases=1 kv=7.2 kw=400 kvar=150
new load.b1 bus1=b1 kv=12.47 kw=500 kvar=200
new load.b2 bus1=b2 kv=12.47 kw=300 kvar=100
new pvsystem.roof bus1=b1 kv=12.47 kva=100 pmpp=100 irradiance=0
"""
TIES = """new line.opened bus1=a2 bus2=b2 linecode=c length=0.5 units=km
open line.opened 2
new line.disabled bus1=a2 bus2=b1 switch=yes enabled=no
new line.loose bus1=a2 bus2=head_open linecode=c length=4 units=km
new line.onwards bus1=b2 bus2=island linecode=c length=1 units=km
open line.onwards 1
"""
BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.dss"
    path.write_text(NETWORK + TIES + BASES)
    params = Params().changed(circuit_settings("ring") | {"feeder": "ring"})
    return Feeder.from_net(case.make_model(read_source(path, params.grid), params).net)


def solved(feeder, solver="auto"):
    return feeder.power_flow(solver).solve(feeder.net.load.p_mw.to_numpy(), feeder.net.load.q_mvar.to_numpy())


@pytest.mark.parametrize(
    ("report", "tie"),
    [
        (PlantReport({"a2": False}, {"opened": True}), "bus2=b2 linecode=c length=0.5 units=km"),
        (PlantReport({"Line.A2": False, "DISABLED": True}), "bus2=b1 switch=yes"),
        (PlantReport({"a2": False, "spur": False}, {"loose": True}), "bus2=head linecode=c length=4 units=km"),
        (PlantReport({"a2": False}, new_lines=[("a2", "B2", 2, 3)]), "bus2=b2 r1=2 r0=2 x1=3 x0=3 c1=0 c0=0"),
    ],
)
def test_a_switched_circuit_solves_as_opendss_solves_a_script_of_that_state(ring, report, tie):
    theirs = in_opendss(f"{NETWORK}disable line.a2\nnew line.tie bus1=a2 {tie}\n{BASES}")
    node_pu = dict(zip(theirs.AllNodeNames, theirs.AllBusVmagPu, strict=True))
    switched = variants.as_reported(ring, report)
    ours, nodes = solved(switched), ring.bus_names.isin(node_pu)
    assert ours.vm_pu[nodes] == pytest.approx([node_pu[name] for name in ring.bus_names[nodes]], abs=1e-6)
    assert ours.loss_mw == pytest.approx(theirs.Losses[0] / 1e6, abs=1e-6)
    assert np.abs(ours.vm_pu - solved(ring).vm_pu).max() > 0.005
    assert switched.line_names == ring.line_names  # so that a calibration's factors still apply


def test_a_switched_circuit_keeps_the_factors_on_its_lines(ring):
    true = variants.reconfigured(variants.perturbed(ring, seed=0, bias=1.5, spread=0.2))
    assert solved(true).vm_pu == pytest.approx(solved(true, "opendss").vm_pu, abs=1e-6)
    assert solved(true).loss_mw > 1.2 * solved(variants.reconfigured(ring)).loss_mw


def test_only_a_line_in_another_state_than_the_scripts_is_a_switching(ring):
    open_branches = variants.open_branches(ring)
    assert open_branches["switch"] == ["opened", "disabled", "loose", "onwards"]
    assert not PlantReport({"Line.A1": True}, {"Opened": False}).status(1, open_branches).is_switched
    assert PlantReport(switches={"Opened": True}).status(1, open_branches).is_switched


@pytest.mark.parametrize(
    ("report", "message"),
    [
        (PlantReport({"a9": False}), "line 'a9', which the script lacks"),
        (PlantReport({3: False}), "line '3', which the script lacks"),
        (PlantReport({"a2": False}), "leaves load.a2 without supply"),
        (PlantReport({"onwards": True}), "supplies bus island"),
        (PlantReport(new_lines=[("a2", "b9", 1, 1)]), "two buses that the script has"),
        (PlantReport(new_lines=[("a2.1", "b2", 1, 1)]), "the same number of phases"),
        (PlantReport(new_lines=[("a2", "b2", 0, 0)]), "not zero"),
    ],
)
def test_a_state_that_the_model_cannot_take_is_refused_with_the_reason(ring, report, message):
    with pytest.raises(SwitchingError, match=message):
        variants.as_reported(ring, report)


@pytest.fixture(scope="module")
def ieee123(tmp_path_factory):
    params = small_params(feeder="ieee123").changed(circuit_settings("ieee123") | {"grid.reduce": True})
    study = Study(tmp_path_factory.mktemp("ieee123"), params)
    prepare(study, Recording())
    return Feeder.load(study.whole), Feeder.load(study.approximate)


def test_the_stress_benchmark_closes_a_tie_of_ieee123(ieee123):
    whole, _ = ieee123
    assert variants.load_transfer(whole).switches == {"sw7": True}


def test_a_reduced_circuit_follows_a_switching_of_the_lines_that_it_has_kept(ieee123):
    whole, reduced = ieee123
    report, whole_row = variants.load_transfer(reduced), reduced.net.bus.whole_row[reduced.limited]
    true_pu = solved(variants.as_reported(whole, report)).vm_pu[whole_row]
    assert solved(variants.as_reported(reduced, report)).vm_pu[reduced.limited] == pytest.approx(true_pu, abs=1e-3)
    assert np.abs(solved(reduced).vm_pu[reduced.limited] - true_pu).max() > 0.005


def test_a_line_that_is_folded_away_is_not_taken_for_open_and_cannot_be_switched(ieee123):
    whole, reduced = ieee123
    folded = min(set(whole.net.line.name) - set(reduced.net.line.name))
    assert variants.open_branches(reduced)["line"] == ["sw7", "sw8"]
    with pytest.raises(SwitchingError, match="folded away"):
        variants.as_reported(reduced, PlantReport({folded: False}))
