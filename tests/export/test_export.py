import json
import shutil

import numpy as np
import onnxruntime
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from helpers import small_params, write_params
from lowest_onnxruntime import check_export_on_the_lowest_onnxruntime
from voltvar.commands.main import main
from voltvar.control import load_controller
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError
from voltvar.export import ExportedController, VoltVarController
from voltvar.export.card import CARD, make_card
from voltvar.export.models import to_onnx
from voltvar.grid import Feeder, make_power_flow
from voltvar.runtime.runlog import Recording
from voltvar.simulation import Measurement, SimulatedPlant
from voltvar.simulation.transitions import read_transitions
from voltvar.study import Study
from voltvar.workflow.evaluate import evaluate
from voltvar.workflow.evaluate_baselines import evaluate_baselines
from voltvar.workflow.export import export
from voltvar.workflow.finetune import finetune

LEARNERS = ["alsac", "alsac_local"]
CHANGES = {"learners": LEARNERS, "finetune": {"days": 1}}


@pytest.fixture(scope="module")
def done(pretrained_study, tmp_path_factory):
    root = shutil.copytree(pretrained_study.root, tmp_path_factory.mktemp("export") / "study")
    study = Study(root, small_params(**CHANGES))
    write_params(root, **CHANGES)
    for learner in LEARNERS:
        finetune(study, Recording(), learner)
    evaluate_baselines(study, Recording())
    evaluate(study, Recording())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        main(["export"])
    return study


def folder(study, learner="alsac"):
    return study.root / "exports/case33bw" / learner


def scored(study, learner="alsac"):
    steps = pd.read_parquet(study.steps).query("method == @learner")
    return [np.stack(steps[name]) for name in ("p_mw", "q_mvar", "setpoint_mvar")]


@pytest.mark.parametrize("learner", LEARNERS)
def test_onnxruntime_and_the_card_give_the_scored_set_points_in_closed_loop(done, learner):
    card, true = json.loads((folder(done, learner) / "controller.json").read_text()), Feeder.load(done.true)
    sessions = [onnxruntime.InferenceSession(folder(done, learner) / model["file"]) for model in card["models"]]
    assert len(sessions) == (1 if learner == "alsac" else true.n_devices)
    flow, setpoint_mvar = make_power_flow(true.net), np.zeros(true.n_devices)
    for p_mw, q_mvar, expected_mvar in zip(*scored(done, learner), strict=True):
        state = flow.solve(p_mw, q_mvar - true.at_buses(setpoint_mvar))
        for model, session in zip(card["models"], sessions, strict=True):
            readings, devices = (tensor["elements"] for tensor in model["inputs"])
            own = [each["device"] for each in devices]
            observation = np.array([getattr(state, each["quantity"])[each["bus"]] for each in readings])
            inputs = {"observation": observation, "previous_setpoint_mvar": setpoint_mvar[own]}
            setpoint_mvar[own] = session.run(["setpoint_mvar"], inputs)[0]
        np.testing.assert_allclose(setpoint_mvar, expected_mvar, atol=1e-4)
    results = pd.read_csv(done.results).set_index("method")
    assert card["scores"]["gap_percent"] == pytest.approx(results.gap_percent[learner])


@pytest.mark.parametrize("learner", LEARNERS)
def test_the_safety_layer_and_the_fallback_are_inside(done, learner):
    feeder, rng, corrected = Feeder.load(done.approximate), np.random.default_rng(0), 0
    own, exported = load_controller(done.learner(learner).champion, feeder), ExportedController(folder(done, learner))
    (day,) = read_transitions(done.learner(learner).learning_day(1), feeder)
    for turn, (observation, previous_mvar) in enumerate(zip(day.observation, day.previous_action, strict=True)):
        observation = observation.astype(float)
        observation[-32:] += rng.uniform(-0.07, 0.07) * np.linspace(0.2, 1, 32)
        observation[rng.random(99) < 0.1 * (turn % 3 == 0)] = rng.choice([np.nan, np.inf, 1e6])
        measurement = Measurement(observation, previous_mvar.astype(float))
        np.testing.assert_allclose(exported.decide(measurement), own.decide(measurement), atol=1e-4)
        corrected += own.correction_mvar.any()
    assert corrected > 10


def test_it_loads_as_a_pyfunc_with_a_signature(done):
    import mlflow.pyfunc

    true, (p_mw, q_mvar, setpoint_mvar) = Feeder.load(done.true), scored(done)
    observation = np.hstack(make_power_flow(true.net).solve(p_mw[1:], q_mvar[1:] - true.at_buses(setpoint_mvar[:-1])))
    model = mlflow.pyfunc.load_model(str(folder(done) / "mlflow"))
    found = model.predict({"observation": observation, "previous_setpoint_mvar": setpoint_mvar[:-1]})
    np.testing.assert_allclose(found["setpoint_mvar"], setpoint_mvar[1:], atol=1e-4)
    assert model.metadata.signature.inputs.inputs[0].shape == (-1, 99)


def test_it_controls_a_pandapower_time_series(done):
    net, (p_mw, q_mvar, setpoint_mvar) = pp.from_json(str(done.true)), scored(done)
    for column, values in (("p_mw", p_mw), ("q_mvar", q_mvar)):
        ConstControl(net, "load", column, net.load.index, net.load.index, DFData(pd.DataFrame(values)))
    VoltVarController(net, folder(done))
    writer = OutputWriter(net, log_variables=[("res_sgen", "q_mvar")])
    run_timeseries(net, range(5), verbose=False, numba=False)
    np.testing.assert_allclose(writer.output["res_sgen.q_mvar"], setpoint_mvar[:5], atol=1e-4)


def test_it_keeps_other_files_and_refuses_an_unscored_champion(done, tmp_path):
    (tmp_path / "controller.onnx").write_text("mine")
    with pytest.raises(InputError, match="no earlier export"):
        export(done, "alsac", tmp_path)
    assert (tmp_path / "controller.onnx").read_text() == "mine"
    copy = Study(shutil.copytree(done.root, tmp_path / "copy"), done.params)
    shutil.copy(copy.learner("alsac_local").champion, copy.learner("alsac").champion)
    with pytest.raises(InputError, match="has not been scored"):
        export(copy, "alsac", tmp_path / "out")


def test_the_command_and_the_card_say_what_the_controller_has_met(done, tmp_path, capsys):
    with_a_plant_since = Study(done.root, small_params(**CHANGES, true_grid={"plant": "rig.py:Rig"}))
    export(with_a_plant_since, "alsac", tmp_path)
    card = ExportedController(tmp_path).card
    assert (card["met"], card["scored_on"]) == ("simulation", "simulation")
    assert "made-up true grid" in card["statement"] and card["statement"] in capsys.readouterr().out


def test_the_pretrained_checkpoint_is_exported_with_or_without_stage_two(done, pretrained_study, tmp_path, monkeypatch):
    monkeypatch.chdir(done.root)
    main(["export", "--pretrained", "--learner", "alsac"])
    export(pretrained_study, "alsac", tmp_path, pretrained=True)
    late, early = (ExportedController(path).card for path in (folder(done, "alsac_pretrained"), tmp_path))
    assert late["met"] == early["met"] == "model" and late["origin"] == early["origin"] and early["scores"] is None
    results = pd.read_csv(done.results).set_index("method")
    assert late["scores"]["gap_percent"] == pytest.approx(results.gap_percent["alsac_pretrained"])


@pytest.mark.parametrize("learner", LEARNERS)
def test_it_runs_on_the_lowest_onnxruntime(done, learner, tmp_path):
    check_export_on_the_lowest_onnxruntime(done, learner, tmp_path)


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_device_that_reports_the_wrong_sign_trips_the_interlock_with_every_bus_metered(done, true_grid, learner):
    own, exported = (
        load_controller(done.learner(learner).champion, true_grid.feeder),
        ExportedController(folder(done, learner)),
    )
    plant, sign = true_grid.plant(), np.array([1, 1, 1, -1])
    for step in range(20 * 96 + 70, 20 * 96 + 75):
        seen = plant.measure(step)
        seen = Measurement(seen.observation, sign * seen.setpoint_mvar)
        setpoint_mvar = own.decide(seen)
        np.testing.assert_allclose(exported.decide(seen), setpoint_mvar, atol=1e-4)
        plant.apply(setpoint_mvar)
    assert own.is_tripped and exported.is_tripped
    assert (setpoint_mvar == 0).tolist() == [not own.acts_locally] * 3 + [True]


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_sleeping_inverter_gets_no_command_and_raises_no_alert(done, setting, learner, tmp_path):
    parts, net = ControllerParts.load(done.learner(learner).champion, setting.feeder), pp.from_json(str(done.true))
    net.sgen["capability_no_vars_below_mw"] = np.where(net.sgen.bus.isin([17, 24]), 0.075, 0.0)
    feeder = Feeder.from_net(net)
    models = to_onnx(feeder, parts, {})
    for name, model in models.items():
        (tmp_path / name).write_bytes(model.content)
    (tmp_path / CARD).write_text(json.dumps(make_card(feeder, models)))
    own, exported = LearnedController(feeder, parts), ExportedController(tmp_path)
    plant, was_asleep = SimulatedPlant(feeder, feeder.power_flow(), setting.demand), []
    for step in range(180 * 96 + 60, 180 * 96 + 88):
        seen = plant.measure(step)
        setpoint_mvar = own.decide(seen)
        np.testing.assert_allclose(exported.decide(seen), setpoint_mvar, atol=1e-4)
        was_asleep.append(seen.device_p_mw[0] < 0.075)
        assert (setpoint_mvar[0] == 0) == was_asleep[-1] and not own.alerts
        plant.apply(setpoint_mvar)
    assert was_asleep[-1] and not was_asleep[0]
