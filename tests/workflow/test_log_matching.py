"""What substations really log, on a circuit: totals of three phases, and voltages between them."""

import json

import numpy as np
import pandas as pd
import pytest

from circuits import in_opendss, write_circuit
from imports import ROOT
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.config.inputs import LogParams
from voltvar.config.scenarios import circuit_settings
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.advice import Advice, unsupported
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.readers import case
from voltvar.readers.grids.totals import as_totals, metered_totals
from voltvar.readers.logs.headings import Heading
from voltvar.readers.logs.log import is_downstream
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.places import Places
from voltvar.readers.logs.reader import read_log_table
from voltvar.readers.reading import read_source
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, read_transitions
from voltvar.study import Study
from voltvar.workflow.calibrate import calibrate, read_log
from voltvar.workflow.prepare import prepare

INPUTS = ROOT / "tests" / "inputs"
CIRCUIT = INPUTS / "feeder.dss"


def inspected(path, capsys, grid=CIRCUIT):
    capsys.readouterr()
    main(["inspect", str(path), "--grid", str(grid), "--json"])
    return json.loads(capsys.readouterr().out)


def calibrated(folder, name, changes=None):
    """A study of that log, with the plant's reactive power added."""
    table = pd.read_csv(INPUTS / name, index_col=0)
    table.assign(**{"roof Q (kvar)": 0.0, "roof P (kW)": 0.0}).to_csv(folder / name)
    main(["init", str(folder / "study"), "--grid", str(CIRCUIT), "--log", str(folder / name)])
    params = folder / "study" / "params.yaml"  # the plant makes nothing in these logs, so it needs a night mode
    params.write_text(params.read_text().replace("night_mode: false", "night_mode: true"))
    study = Study(folder / "study", Study.open(folder / "study").params.changed(changes or {}))
    prepare(study, Recording())
    calibrate(study, Recording())
    return study


@pytest.fixture(scope="module")
def totals(tmp_path_factory):
    """The log's meters have no lasting error, and the study says so. Only then do its voltages show the imbalance."""
    exact = {f"uncertainty.{name}": 0.0 for name in ("voltage_bias", "shared_voltage_bias", "power_bias")}
    return calibrated(tmp_path_factory.mktemp("totals"), "three_phase_total.csv", exact)


def test_the_total_of_three_phases_is_matched(capsys):
    found = inspected(INPUTS / "three_phase_total.csv", capsys)
    assert found["unmatched"] == [] and found["series"][0]["place"] == "substation P (MW)"
    assert found["series"][0]["energy_mwh"] == pytest.approx(73.6518, abs=1e-4)


def test_a_total_has_many_spellings_and_none_is_a_phase(totals):
    places = Places(Setting.load(totals).feeder)
    spellings = (
        "Substation 3-phase kW",
        "feeder head Ptot (MW)",
        "sub three phase P (kW)",
        "Source_Qsum_kvar",
        "s P (W)",
    )
    assert all(places.find(Heading.of(text)).is_total for text in spellings)
    assert not any(places.find(Heading.of(text)).is_total for text in ("substation.3 P (kW)", "sub Pc (kW)"))


def test_three_phases_count_before_their_total_and_a_total_before_one_phase(tmp_path, capsys):
    table = pd.read_csv(INPUTS / "three_phase_total.csv", index_col=0)
    more = {f"substation P{phase} (kW)": table["substation P (kW)"] / 3 for phase in "abc"}
    table.assign(**more, **{"substation Qa (kvar)": table["substation Q (kvar)"] / 3}).to_csv(tmp_path / "log.csv")
    assert inspected(tmp_path / "log.csv", capsys)["unmatched"] == ["substation P (kW)", "substation Qa (kvar)"]


def test_the_calibration_keeps_the_total_and_the_circuits_own_imbalance(totals):
    feeder, findings = Setting.load(totals).feeder, json.loads(totals.findings.read_text())
    assert findings["voltage_error_after_pu"] < 0.6 * findings["voltage_error_before_pu"]
    moves = Transitions.join(list(read_transitions(totals.logged, feeder)))
    first_kw = 1e3 * feeder.metering.split(moves.outcome).p_mw[0, feeder.substations]
    by_phase_kw = pd.read_csv(INPUTS / "line_to_line.csv").iloc[0, 1:4].to_numpy(float)  # the same hour
    assert first_kw.sum() == pytest.approx(735.9, abs=0.1)
    np.testing.assert_allclose(first_kw, by_phase_kw, rtol=0.05)


def test_a_total_is_enough_for_a_stated_saving(totals, monkeypatch):
    monkeypatch.setattr("voltvar.evaluation.advice._DRAWS", 4)
    setting = Setting.load_calibrated(totals)
    log = read_log(setting, totals.log_files(), totals.params.log).on_days([0])
    assert unsupported(setting, log, setting.posterior) is None
    advice = Advice.of(setting, log, setting.posterior, Supporting)
    assert advice.saving("energy_mwh")[1][0] > 0


class Supporting:
    def decide(self, measurement):
        return np.array([0.15])


def test_the_estimate_rests_on_the_sum_of_a_totals_places_alone(totals):
    setting = Setting.load_calibrated(totals)
    feeder, estimator = setting.feeder, fit_estimator(setting, setting.family)
    model, demand = setting.family.draw_with(setting.demand, np.random.default_rng(0))
    true = Conditions.of(feeder, demand, np.arange(0, 2000, 37)).values(model, np.zeros(1))
    by_phase = feeder.metered(true)
    in_thirds = as_totals(by_phase, metered_totals(feeder))
    assert np.nanmax(np.abs(by_phase - in_thirds)) > 0.05
    one, other = (estimator.states(feeder, values)[0] for values in (by_phase, in_thirds))
    np.testing.assert_allclose(one, other, atol=2e-4)
    supply = Places(feeder).supply("P")
    np.testing.assert_allclose(other[:, supply].sum(axis=1), true[:, supply].sum(axis=1), rtol=0.02)


@pytest.mark.parametrize("rename", [str, lambda name: name.replace("Farm", "nowhere")])
def test_init_refuses_too_short_a_log_and_leaves_no_study(tmp_path, capsys, rename):
    pd.read_csv(INPUTS / "two_hours.csv", index_col=0).rename(columns=rename).to_csv(log := tmp_path / "short.csv")
    with pytest.raises(SystemExit):
        main(["init", str(tmp_path / "study"), "--grid", str(INPUTS / "feeder.json"), "--log", str(log)])
    assert "calibration takes 3" in capsys.readouterr().err and not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    ("text", "phases"),
    [
        *((f"farm {each}", (1, 2)) for each in ("Vab", "V A-B", "U12", "V_12", "U L1-L2", "UL1L2", "Vry", "V1-2")),
        *((f"farm {each}", (1, 3)) for each in ("Vca", "Vac", "U31 (kV)", "voltage L3-L1")),
        *((f"farm {each}", (2,)) for each in ("Vb", "Vbn", "U L2-N")),
    ],
)
def test_a_heading_says_between_which_phases_a_voltage_lies(text, phases):
    assert ("farm", phases) in Heading.of(text).places()


def test_a_number_after_a_lone_v_is_still_a_bus():
    assert ("12", ()) in Heading.of("V_12").places()


def test_line_to_line_voltages_are_calibrated_on_and_become_meters(tmp_path):
    study = calibrated(tmp_path, "line_to_line.csv")
    feeder, findings = Setting.load(study).feeder, json.loads(study.findings.read_text())
    voltages = [name for name in map(feeder.value_text, feeder.meters.position) if name.startswith("vm_pu")]
    assert voltages == ["vm_pu[farm.1.2]", "vm_pu[farm.2.3]", "vm_pu[farm.3.1]"]
    assert findings["voltage_error_after_pu"] < 1e-3 and findings["notes"] == []
    places = Places(feeder)
    assert [places.find(Heading.of(text)).position for text in places.headings] == list(range(len(places.headings)))


def test_a_line_to_line_voltage_is_opendss_own_wherever_it_is_read(tmp_path):
    nodes = {
        "substation Vbc (V)": ("sourcebus.2", "sourcebus.3"),
        "PV roof U31 (V)": ("b2.3", "b2.1"),
        "sub.2.1 V (V)": ("sub.1", "sub.2"),
        "works L2-L3 voltage (V)": ("works.2", "works.3"),  # behind a delta winding
        "home V12 (V)": ("home.1", "home.2"),  # across a split-phase service
    }
    params = Params().changed(circuit_settings("Master") | {"feeder": "Master"})
    grid = read_source(write_circuit(tmp_path), params.grid)
    solved = in_opendss("\n".join([*case.make_model(grid, params).net.circuit.command, "set controlmode=off"]))
    volts = dict(zip(solved.AllNodeNames, solved.AllBusVolts.view(complex), strict=True))
    row = {name: abs(volts[one] - volts[other]) for name, (one, other) in nodes.items()}
    pd.DataFrame(row, pd.date_range("2024-05-06", periods=8, freq="15min", name="time")).to_csv(tmp_path / "log.csv")

    table = read_log_table({"log.csv": tmp_path / "log.csv"}, LogParams(files=["log.csv"]))
    feeder = Feeder.from_net(case.make_model(grid, params, table).net)
    log, matches = matched(table, feeder)
    assert [match.remark for match in matches] == ["V, line to line"] * len(nodes)
    assert is_downstream(feeder, log.places).sum() == len(nodes) - 1
    kilo = np.array(
        [[float(solved.ActiveCktElement.Properties(key).Val) for key in ("kw", "kvar")] for _ in solved.Generators]
    )
    demand = feeder.net.load[["p_mw", "q_mvar"]].to_numpy()
    demand[feeder.net.bus.kind == "plant"] = -kilo / 1e3
    ours = feeder.metering.read(feeder.power_flow().solve(*demand.T))
    np.testing.assert_allclose(log.table[0], ours[log.places], atol=1e-5)
    assert case.second_feeder(grid, feeder, params.grid).n_buses == feeder.n_buses
