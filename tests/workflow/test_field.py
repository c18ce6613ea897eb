"""A small study with few meters, from `init` to the export."""

import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pandapower as pp
import pandas as pd
import pytest

from helpers import SMALL, merged
from lowest_onnxruntime import check_export_on_the_lowest_onnxruntime
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.control import load_controller
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.errors import InputError
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.evaluation.stress import Noting, events
from voltvar.export import ExportedController
from voltvar.grid.conditions import Conditions
from voltvar.runtime.runlog import Recording
from voltvar.simulation import PlantReport, faults
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.export import export
from voltvar.workflow.stages import STAGES

METERED = [0, 33, *(66 + bus for bus in (0, 11, 17, 21, 24, 29, 32))]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """The study, and the steps that stage two of its first learner asked of the plant."""
    root, asked = tmp_path_factory.mktemp("field") / "study", []
    main(["init", str(root), "--scenario", "field", "--meter", "11", "--meter", "29"])
    small = SMALL | {"history": SMALL["history"] | {"pretrain_days": 30}, "learners": ["alsac", "alsac_local"]}
    study, plant = Study(root, Params(**merged(Study.open(root).params.model_dump(), small))), TrueGrid.plant

    def watched(grid, stream=0):
        inner = plant(grid, stream)
        measure, inner.measure = inner.measure, lambda step: asked.append(step) or measure(step)
        return inner

    for name, stage in STAGES.items():
        for item in {None: [None], "learners": study.params.learners}.get(stage.each, []):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(TrueGrid, "plant", watched if (name, item) == ("finetune", "alsac") else plant)
                stage.run(study, Recording(), item)
    return study, asked


@pytest.fixture(scope="module")
def true(field):
    return TrueGrid.load(field[0], Setting.load(field[0]))


def test_the_calibrated_models_have_the_loss_of_the_true_grid(field, true):
    setting = Setting.load(field[0])
    feeder, steps = setting.feeder, setting.history.days("pretrain").ravel()
    family = ControllerParts.load(field[0].learner("alsac").finetuned, feeder).calibrated(feeder).family
    rng, idle = np.random.default_rng(0), feeder.device_set.idle
    drawn = [family.draw_with(setting.demand, rng) for _ in range(8)]
    loss_mw = np.mean([Conditions.of(feeder, demand, steps).solve(flow, idle).loss_mw for flow, demand in drawn])
    assert loss_mw == pytest.approx(true.solve(steps, idle).loss_mw.mean(), rel=0.15)


def test_the_plant_gives_out_its_meters_alone_with_their_noise(true):
    plant, exact = true.plant(), true.exact_plant()
    seen, truth = (np.array([each.measure(step).values for step in range(0, 9000, 9)]) for each in (plant, exact))
    assert np.flatnonzero(np.isfinite(seen[:, :99]).any(axis=0)).tolist() == METERED
    np.testing.assert_array_equal(seen[:, 99:], truth[:, 99:])
    np.testing.assert_allclose((seen / truth)[:, METERED].std(axis=0), [0.01] * 2 + [0.002] * 7, rtol=0.1)


def test_loads_and_the_source_stray_as_stated(field, true):
    steps, planned = np.arange(35000), Setting.load(field[0]).demand
    factor = true.demand.at(steps)[1][:, 1:] / np.where(q_mvar := planned.at(steps)[1][:, 1:], q_mvar, np.nan)
    factor = factor[:, np.isfinite(factor).all(axis=0)]
    lasting, source = factor.mean(axis=0), true.demand.source(steps) - 1
    passing = factor / lasting - 1
    assert 0.84 < lasting.min() < 0.93 and 1.07 < lasting.max() < 1.16
    assert (passing.std(), np.mean(passing[1:] * passing[:-1]) / passing.var()) == pytest.approx((0.1, 0.9), abs=0.003)
    assert source.std() == pytest.approx(0.005, rel=0.1)
    assert np.corrcoef(source[1:], source[:-1])[0, 1] == pytest.approx(0.98, abs=0.004)


def test_stage_two_has_each_day_once_and_all_of_them_are_counted(field):
    study, asked = field
    learning = pd.read_csv(study.learning).query("method == 'alsac'")
    assert len(asked) == len(set(asked)) == 96 * len(learning) and not set(asked) & set(
        Setting.load(study).history.days("test").flat
    )
    assert learning.phase.tolist() == ["learning"] * 3 + ["validation"] * 2
    stored = np.stack(pd.read_parquet(study.learner("alsac").learning_day(1)).outcome)
    assert np.flatnonzero(np.isfinite(stored).any(axis=0)).tolist() == METERED


def test_it_beats_droop_and_the_report_ranks_the_buses(field):
    scores = pd.read_csv(field[0].results, index_col="method")
    for method in ("alsac", "opf_estimated"):
        assert scores.gap_percent[method] < 0.5 * scores.gap_percent.droop and scores.violation_pu[method] < 1e-4
    assert "Where to put a meter" in (field[0].reports / "index.html").read_text(encoding="utf-8")


def test_a_snapshot_has_the_strayed_loads_and_source(field, monkeypatch):
    monkeypatch.chdir(field[0].root)
    monkeypatch.setattr(Study, "open", lambda folder: field[0])
    main(["snapshot", "alsac", "70", "--output", "step.json"])
    pp.runpp(net := pp.from_json("step.json"), numba=False)
    step = pd.read_parquet(field[0].steps).query("method == 'alsac'").iloc[70]
    assert net.ext_grid.vm_pu[0] == pytest.approx(step.source_vm_pu) != 1
    assert net.res_line.pl_mw.sum() == pytest.approx(step.loss_mw, abs=1e-7)


@pytest.fixture(scope="module")
def stressed(field, true):
    setting = Setting.load(field[0])
    days = setting.history.days("test")
    return days, {event.name: event for event in events(setting.feeder, true, trace_optimum(true, days))}


@pytest.mark.parametrize(
    ("name", "alert"),
    [
        ("as_trained", None),
        ("meter_dead", "no reading: 'vm_pu["),
        ("meter_frozen", "frozen: 'vm_pu["),
        ("meter_high", "too high: 'vm_pu["),
        ("late_readings", "a step late"),
        ("all_lost", "All readings are lost"),
        ("device_out", "svc_32 does not follow"),
        ("device_out_reported", "svc_32 is reported out"),
        ("reconfigured", ""),
    ],
)
def test_a_fault_is_named_and_the_export_answers_it_alike(field, true, stressed, tmp_path_factory, name, alert):
    study, (days, found), folder = field[0], stressed, tmp_path_factory.getbasetemp() / "field-export"
    if not folder.exists():
        export(study, "alsac", folder)
    _, grid, fault = found[name]
    noting = Noting(load_controller(study.learner("alsac").champion, true.feeder))
    ours, exported = (
        trace_controller(grid, each, days, fault(grid.plant())) for each in (noting, ExportedController(folder))
    )
    np.testing.assert_allclose(exported.setpoint_mvar, ours.setpoint_mvar, atol=1e-3)
    assert (
        not noting.alerts
        if alert is None
        else any(alert in text and step <= 96 for text, step in noting.alerts.items())
    )
    assert not any("interlock" in text for text in noting.alerts)
    assert ours.violation_pu.mean() < 1e-4 or not name.startswith("meter")


def test_a_reported_switching_is_controlled_near_its_own_optimum(field, true, stressed):
    days, (_, grid, fault) = stressed[0], stressed[1]["reconfigured_reported"]
    controller = load_controller(field[0].learner("alsac").champion, true.feeder)
    scores = trace_controller(grid, controller, days, fault(grid.plant())).scores(trace_optimum(grid, days))
    assert scores["gap_percent"] < 5 and scores["violation_pu"] < 1e-4
    for report, message in ((PlantReport(lines={99: False}), "line 99"), (PlantReport(devices_out=[7]), "device 7")):
        with pytest.raises(InputError, match=message):
            ControlLoop(true.feeder, faults.reporting(true.plant(), report)).step(controller, 0)


@pytest.mark.parametrize(
    ("learner", "names"),
    [
        (
            "alsac",
            [
                "p_mw[0]",
                "q_mvar[0]",
                *(f"vm_pu[{at - 66}]" for at in METERED[2:]),
                *(f"device_p_mw[{n}]" for n in range(4)),
            ],
        ),
        ("alsac_local", ["vm_pu[17]", "device_p_mw[0]"]),
    ],
)
def test_the_export_takes_the_real_meters_by_name(field, tmp_path, learner, names):
    export(field[0], learner, tmp_path)
    model = json.loads((tmp_path / "controller.json").read_text())["models"][0]
    assert [each["name"] for each in model["inputs"][0]["elements"]] == names
    session = onnxruntime.InferenceSession(tmp_path / model["file"])
    for tensors, declared in ((session.get_inputs(), model["inputs"]), (session.get_outputs(), model["outputs"])):
        assert [(each.name, each.shape) for each in tensors] == [(each["name"], each["shape"]) for each in declared]


def test_a_plant_of_the_first_release_is_cut_down_to_the_meters(field, true):
    def whole():
        return faults.Altered(true.exact_plant(), lambda seen: replace(seen, device_p_mw=None))

    seen = replace(true, own_plant=whole).plant().measure(4000)
    assert np.flatnonzero(np.isfinite(seen.observation)).tolist() == METERED
    controller = load_controller(field[0].learner("alsac").champion, true.feeder)
    np.testing.assert_allclose(
        controller.decide(seen),
        controller.decide_rows(true.plant().measure(4000).values[None], np.zeros(1)).setpoint_mvar[0],
        atol=0.15,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--meter", "33"], "33, which is no bus"),
        (["--scenario", "feild"], "Choose from ideal, field, utility, switched"),
    ],
)
def test_init_refuses_what_does_not_exist(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(["init", str(tmp_path / "study"), *arguments])
    assert message in capsys.readouterr().err and not (tmp_path / "study").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"meters": []}}, "no meter at all"),
        ({"grid": {"meters": [{"quantity": "vm_pu"}]}}, "either a `bus` or an `at`"),
        ({"grid": {"meters": [{"bus": 3}]}, "compare": {"ablations": ["alsac_online"]}}, "measured loss"),
    ],
)
def test_meters_that_cannot_work_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Params(**changes)


def test_the_export_runs_on_the_lowest_onnxruntime(field, tmp_path):
    check_export_on_the_lowest_onnxruntime(field[0], "alsac", tmp_path)
