"""A small study of a user's OpenDSS feeder with few meters, from `init` to the export."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from circuits import FILES, in_opendss, write_circuit
from helpers import SMALL, merged
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.config.inputs import LogParams
from voltvar.control.controller.learned import load_controller
from voltvar.control.ledger import MISSED_STEPS
from voltvar.control.loop import ControlLoop
from voltvar.evaluation.scoring import trace_controller
from voltvar.evaluation.stress import Noting, events
from voltvar.export import ExportedController
from voltvar.grid import Feeder, variants
from voltvar.history import History
from voltvar.readers.logs.headings import Heading
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.places import Places
from voltvar.readers.logs.reader import read_log_table
from voltvar.runtime.runlog import Recording
from voltvar.simulation import PlantReport, faults
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.export import export
from voltvar.workflow.stages import STAGES
from voltvar.workflow.stress import stress


@pytest.fixture(scope="module")
def circuit(tmp_path_factory):
    root = tmp_path_factory.mktemp("circuit")
    options = ["--objective", "energy", "--scenario", "field", "--meter", "650", "--meter", "home.1"]
    main(["init", str(root / "s"), "--grid", str(write_circuit(root / "files")), *options])
    shutil.rmtree(root / "files")
    small = {"history": {"pretrain_days": 8, "validation_days": 1, "test_days": 1}, "agent": {"position_rounds": 6}}
    small |= {"finetune": {"days": 1}, "pretrain": {"updates": 400}, "dataset": {"passes": 1}}
    study = Study(root / "s", Params(**merged(Study.open(root / "s").params.model_dump(), merged(SMALL, small))))
    for stage in STAGES.values():
        for item in {None: [None], "learners": ["alsac"]}.get(stage.each, []):
            stage.run(study, Recording(), item)
    return study


def test_each_value_of_a_circuit_has_a_heading_that_leads_back_to_it(circuit):
    places = Places(Feeder.load(circuit.approximate))
    assert [places.find(Heading.of(text))[0] for text in places.headings] == list(range(len(places.headings)))


def test_a_reading_is_named_by_its_bus_and_not_by_its_row(circuit):
    feeder = Feeder.load(circuit.approximate)
    assert "vm_pu[home.1]" in map(feeder.value_text, feeder.meters.position)


@pytest.fixture(scope="module")
def true(circuit):
    return TrueGrid.load(circuit, Setting.load(circuit))


def champion(study, grid):
    return load_controller(study.learner("alsac").champion, grid.feeder)


def test_alerts_give_the_scripts_names(circuit, true):
    feeder, controller = true.feeder, champion(circuit, true)
    names = list(map(feeder.value_text, range(feeder.places.size)))
    lost = np.where(np.isin(names, ["vm_pu[home.1]", "device_p_mw[roof]"]), np.nan, 1.0)
    plant = faults.reporting(faults.scaled(true.plant(), lost), PlantReport(devices_out=[0]))
    ControlLoop(feeder, plant).step(controller, 0)
    controller.memory.ledger.steps_missed[:] = MISSED_STEPS
    alerts = " ".join(controller.alerts)
    assert "no reading: 'vm_pu[home.1]', 'device_p_mw[roof]'" in alerts and "Device roof is reported out" in alerts
    assert "Regulator rega does not follow" in alerts and "Capacitor bank switched does not follow" in alerts


def test_an_opf_takes_over_at_a_reported_switching_and_the_local_rule_where_the_model_cannot_follow(circuit, true):
    report = PlantReport(lines={"L2": False}, new_lines=[("r", "b2", 1.0, 2.0)])
    grid, steps = replace(true, feeder=variants.as_reported(true.feeder, report)), np.arange(40, 48)
    traces, alerts = {}, {}
    for name, told in {"right": report, "wrong": replace(report, new_lines=[])}.items():
        noting = Noting(champion(circuit, true))
        traces[name] = trace_controller(grid, noting, steps, faults.reporting(grid.plant(), told))
        alerts[name] = " ".join(noting.alerts)
        assert "reports a switched grid" in alerts[name] and not traces[name].failed.any()
    assert "cannot follow" not in alerts["right"]
    assert "each device follows its local rule. The switching leaves load.z without supply" in alerts["wrong"]
    assert np.abs(traces["right"].setpoint_mvar - traces["wrong"].setpoint_mvar).max() > 0.01


def test_the_stress_table_has_the_local_controls_which_only_a_change_of_the_grid_reaches(circuit, monkeypatch):
    chosen, all_days = ("as_trained", "meter_high", "bias_0.7"), History.days

    def short_test_days(history, split):
        return all_days(history, split)[:, : 6 if split == "test" else None]

    def chosen_events(*arguments):
        return [event for event in events(*arguments) if event.name in chosen]

    monkeypatch.setattr(History, "days", short_test_days)
    monkeypatch.setattr("voltvar.workflow.stress.events", chosen_events)
    monkeypatch.setattr("voltvar.workflow.stress.wrong_inputs", lambda feeder: [])
    stress(circuit, Recording())
    table = pd.read_csv(circuit.reports / "stress.csv", index_col="scenario")
    for method in ("own_controls", "tuned_settings"):
        loss_mw = table.loss_mw[table.method == method]
        assert loss_mw["bias_0.7"] < loss_mw["as_trained"] == loss_mw["meter_high"]


def test_the_limit_on_a_logs_buses_does_not_hold_for_a_circuit(true, tmp_path, monkeypatch):
    monkeypatch.setattr("voltvar.readers.logs.matching.MOST_BUSES", 1)
    times = pd.date_range("2024-01-01", periods=96, freq="15min", name="time")
    pd.DataFrame({"bus 650.1 V (p.u.)": np.linspace(0.98, 1.02, 96)}, times).to_csv(path := tmp_path / "log.csv")
    found, _ = matched(read_log_table({path.name: path}, LogParams(files=[{"file": path.name}])), true.feeder)
    assert list(map(true.feeder.value_text, found.places)) == ["vm_pu[650.1]"]


def test_the_study_has_its_own_files_and_saves_energy(circuit):
    assert [circuit.relative(path) for path in circuit.input_files()] == [
        "inputs/Master.dss",
        *sorted(f"inputs/Master/{name}" for name in FILES),
    ]
    scores = pd.read_csv(circuit.results, index_col="method")
    assert {"own_controls", "droop", "opf_hysteresis", "mpc"} < set(scores.index) and not scores.failed_steps.any()
    assert 0 < scores.gap_percent.alsac < scores.gap_percent.own_controls and scores.moves_per_day.own_controls > 0
    page = (circuit.reports / "index.html").read_text(encoding="utf-8")
    assert "phase by phase" in page and "controls, and the inverters run at unity power factor" in page


def test_a_snapshot_solves_to_the_reported_figures_in_opendss_alone(circuit, monkeypatch):
    monkeypatch.chdir(circuit.root)
    monkeypatch.setattr(Study, "open", lambda folder: circuit)
    main(["snapshot", "alsac", "50", "--output", "step.dss"])
    solved, step = (
        in_opendss((circuit.root / "step.dss").read_text()),
        pd.read_parquet(circuit.steps).query("method == 'alsac'").iloc[50],
    )
    drawn_mw = sum(np.sum(solved.ActiveCktElement.Powers[::2]) for _ in solved.Loads) / 1e3
    assert (solved.Losses[0] / 1e6, drawn_mw) == pytest.approx((step.loss_mw, step.energy_mw - step.loss_mw), abs=1e-6)


def test_the_export_controls_opendss_itself_as_scored(circuit):
    export(circuit, "alsac", circuit.root / "export")
    study = Study(circuit.root, circuit.params.changed({"true_grid.solver": "opendss"}))
    steps = pd.read_parquet(circuit.steps).query("method == 'alsac'")[:24]
    trace = trace_controller(
        TrueGrid.load(study, Setting.load(study)), ExportedController(circuit.root / "export"), steps.step.to_numpy()
    )
    np.testing.assert_array_equal(trace.position, np.stack(steps.position))
    np.testing.assert_allclose(trace.energy_mw, steps.energy_mw, atol=1e-5)


def test_a_circuit_with_only_a_bank_takes_a_history_and_a_second_script_as_its_true_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "new circuit.a basekv=11\nnew line.l sourcebus b r1={} x1=0.2 length=2\nnew capacitor.c b kv=11 kvar=300\n"
    for name, r_ohm in (("model", 0.3), ("true", 0.6)):
        (tmp_path / f"{name}.dss").write_text(script.format(r_ohm) + "new load.town bus1=b kv=11 kw=900 kvar=400\n")
    times = pd.date_range("2024-01-01", periods=96 * 20, freq="15min")
    pd.DataFrame({"town (kW)": 700 + 200 * np.sin(np.arange(len(times)) / 15.3)}, times.rename("time")).to_csv("p.csv")
    main(["init", "s", "--grid", "model.dss", "--true-grid", "true.dss", "--history", "p.csv"])
    study = Study.open(tmp_path / "s")
    for stage in ("prepare", "prepare_true_grid"):
        STAGES[stage].run(study, Recording(), None)
    setting = Setting.load(study)
    demand, true = setting.demand.at(np.array([0])), TrueGrid.load(study, setting).feeder.power_flow()
    assert demand[0].sum() == pytest.approx(0.7) and setting.feeder.n_devices == 0
    assert true.solve(*demand).loss_mw / setting.model.solve(*demand).loss_mw == pytest.approx([2], rel=0.02)
