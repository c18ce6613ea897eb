"""A small study of a user's grid with taps, banks, a cap and the objective `energy`, from `init` to the export."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import run_timeseries

from grids import stepped_net
from helpers import SMALL, merged
from live_rig import Rig
from lowest_onnxruntime import check_export_on_the_lowest_onnxruntime
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.config.scenarios import scenario_settings
from voltvar.control import load_controller
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.evaluation.scoring import trace_controller
from voltvar.export import ExportedController, VoltVarController
from voltvar.live.emulator.equipment import Fault
from voltvar.runtime.runlog import Recording
from voltvar.simulation import faults
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.training.linear_critic import _linear
from voltvar.workflow.export import export
from voltvar.workflow.stages import STAGES

CAP = 3


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    root = tmp_path_factory.mktemp("switched")
    pp.to_json(stepped_net(), str(root / "own.json"))
    main(["init", str(root / "s"), "--grid", str(root / "own.json"), "--scenario", "switched", "--objective", "energy"])
    params = Study.open(root / "s").params.model_dump()
    assert [tap["trafo"] for tap in params["grid"]["taps"]] == [0, 1] and len(params["grid"]["banks"]) == 2
    params["grid"]["banks"][0]["max_moves_per_day"] = CAP
    small = {"history": {"validation_days": 1}, "agent": {"position_rounds": 12}, "finetune": {"days": 1}}
    study = Study(root / "s", Params(**merged(params, merged(SMALL, small))))
    for stage in STAGES.values():
        for item in {None: [None], "learners": ["alsac"]}.get(stage.each, []):
            stage.run(study, Recording(), item)
    export(study, "alsac", study.root / "export")
    return study


@pytest.fixture(scope="module")
def true(switched):
    return TrueGrid.load(switched, Setting.load(switched))


def steps_of(study, method):
    return pd.read_parquet(study.steps).query("method == @method")


def test_the_scores_follow_from_the_steps_and_learning_pays(switched):
    scores = pd.read_csv(switched.results, index_col="method")
    for method in ("alsac", "own_controls", "opf_hysteresis", "mpc", "foresight", "optimum", "droop"):
        steps = steps_of(switched, method)
        moves = np.abs(np.diff(position := np.stack(steps.position), axis=0, prepend=[[0, 0, 1, 0]])).sum()
        assert scores.moves_per_day[method] == pytest.approx(moves / 2) and (position[:, 0] == position[:, 1]).all()
        assert scores.gap_percent[method] == pytest.approx(
            100 * (steps.energy_mw.mean() / scores.energy_mw.optimum - 1)
        )
    assert scores.gap_percent.foresight > 0 and scores.moves_per_day.foresight <= 6
    assert scores.gap_percent.alsac < 0.5 * scores.gap_percent.alsac_layer_only and scores.violation_pu.alsac < 1e-5
    assert scores.moves_per_day.alsac < 0.7 * scores.moves_per_day.optimum
    assert "Taps and banks" in (switched.reports / "index.html").read_text(encoding="utf-8")


def test_a_snapshot_has_the_positions_and_what_the_loads_draw(switched, monkeypatch):
    monkeypatch.chdir(switched.root)
    monkeypatch.setattr(Study, "open", lambda folder: switched)
    main(["snapshot", "alsac", "146", "--output", "step.json"])
    pp.runpp(net := pp.from_json("step.json"), numba=False)
    step = steps_of(switched, "alsac").iloc[146]
    loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + net.res_shunt.p_mw.sum()
    assert [*net.trafo.tap_pos, *net.shunt.step] == step.position.tolist() and step.position[0] != 0
    assert (loss_mw, loss_mw + net.res_load.p_mw.sum()) == pytest.approx((step.loss_mw, step.energy_mw), abs=1e-6)


def test_the_export_moves_as_scored(switched, true):
    steps = steps_of(switched, "alsac")
    trace = trace_controller(true, ExportedController(switched.root / "export"), steps.step.to_numpy())
    np.testing.assert_array_equal(trace.position, np.stack(steps.position))
    np.testing.assert_allclose(trace.setpoint_mvar, np.stack(steps.setpoint_mvar), atol=1e-4)
    (model,) = json.loads((switched.root / "export/controller.json").read_text())["models"]
    assert [each["max_moves_per_day"] for each in model["outputs"][2]["elements"]] == [None, CAP, None]


def test_needed_moves_pass_the_budget_but_not_a_cap(switched, true):
    source = np.where(np.arange(len(true.demand.profiles)) // 4 % 2, 1.06, 0.94)
    stormy = replace(true, demand=replace(true.demand, source_factor=source))
    day = steps_of(switched, "alsac").step.to_numpy()[:96]
    trace = trace_controller(stormy, ExportedController(switched.root / "export"), day)
    assert trace.moves.sum() > 100 and np.quantile(trace.violation_pu, 0.9) < 1e-6

    class Undone:  # someone puts the bank back before every step
        def decide(self, seen):
            self.position = np.array([seen.position[0], 3.0 * (len(wishes) % 2), seen.position[2]])
            return seen.setpoint_mvar

    parts = ControllerParts.load(switched.learner("alsac").champion, true.feeder)
    wanting_the_bank_on = _linear(true.feeder, parts.position_critic, np.array([0.0, -1e3, 0.0]))
    eager = LearnedController(true.feeder, replace(parts, position_critic=wanting_the_bank_on))
    wishes, loop = [], ControlLoop(true.feeder, true.plant())
    for step in day:
        eager.decide(seen := loop.step(Undone(), step).after)
        wishes.append(abs(eager.position - seen.position)[1])
    assert 0 < sum(wishes) <= CAP


def test_without_readings_it_holds_its_positions(switched, true):
    factor = np.where(np.arange(len(true.feeder.value_names)) < len(true.feeder.metering), np.nan, 1.0)
    controller = load_controller(switched.learner("alsac").champion, true.feeder)
    assert not trace_controller(true, controller, np.arange(40), faults.scaled(true.plant(), factor)).moves.any()


def test_pandapower_and_mlflow_run_the_export(switched, true):
    import mlflow.pyfunc

    net = stepped_net()
    net.ext_grid["vm_pu"] = 1.09
    VoltVarController(net, switched.root / "export")
    run_timeseries(net, range(2), verbose=False, numba=False)
    assert net.trafo.tap_pos[0] == net.trafo.tap_pos[1] > 1 and net.res_bus.vm_pu.drop(9).between(0.949, 1.051).all()

    own, seen = load_controller(switched.learner("alsac").champion, true.feeder), true.plant().measure(4000)
    given = {"observation": seen.observation, "previous_setpoint_mvar": seen.setpoint_mvar, "hour": [16.0]}
    given |= {"previous_position": seen.position, "state": own.state, "device_p_mw": seen.device_p_mw}
    model = mlflow.pyfunc.load_model(str(switched.root / "export/mlflow"))
    found = model.predict({name: np.array([value]) for name, value in given.items()})
    np.testing.assert_array_equal(found["setpoint_mvar"][0], own.decide(replace(seen, hour=16.0)))
    assert (
        found["position"][0].tolist() == own.position.tolist() and found["next_state"][0].tolist() == own.state.tolist()
    )


def test_scenarios_combine_in_either_order_and_init_says_what_is_missing(tmp_path, capsys):
    both = scenario_settings(["switched", "field"], "case33bw")
    assert both == scenario_settings(["field", "switched"], "case33bw")
    assert both["true_grid.strays"] == {"load_spread": 0.15, "load_noise": 0.1, "source_noise": 0.01}
    main(["init", str(tmp_path / "none"), "--grid", "case69", "--scenario", "switched"])
    assert "nothing switches" in (said := capsys.readouterr().out) and "`energy` equals `loss`" in said


def test_the_export_runs_on_the_lowest_onnxruntime(switched, tmp_path):
    check_export_on_the_lowest_onnxruntime(switched, "alsac", tmp_path)


def test_the_service_keeps_a_cap_at_any_period_and_across_a_restart(switched, tmp_path):
    rig = Rig(switched, tmp_path)
    feeder, period_s = rig.feeder, 180
    capped = int(np.argmin(feeder.steppers.max_moves_per_day))
    records = []
    for _ in range(2):
        with rig.service(period_s=period_s) as service:
            remembered = service.controller.memory.ledger
            records += rig.cycles(service, 6 * 3600 // period_s, period_s)
            ledger = service.controller.memory.ledger
    last_wanted = records[-1].wanted[feeder.n_devices :]
    position = np.array([*(record.values[feeder.places.position] for record in records), last_wanted])
    moves = np.abs(np.diff(position, axis=0))
    assert all(record.in_control for record in records) and remembered.moves_today.sum() > 0
    np.testing.assert_array_equal(ledger.moves_today[0], moves.sum(axis=0))
    assert moves[:, capped].sum() <= CAP
    half_a_budget = feeder.aimed_moves_per_day / 2
    assert ledger.surplus_moves.item() == pytest.approx(moves.sum(axis=0) @ feeder.steppers.wear - half_a_budget)


def test_the_service_leaves_a_tap_to_its_operator_and_counts_no_move_in_the_shadow(switched, tmp_path):
    rig = Rig(switched, tmp_path)
    tap = rig.feeder.n_devices
    with rig.service("shadow") as service:
        wanted = np.array(
            [record.wanted - record.values[rig.feeder.places.controls] for record in rig.cycles(service, 6)]
        )
        assert wanted[-1, tap:].any() and service.controller.memory.ledger.surplus_moves.item() == 0
    rig.equipment.set_faults({tap: Fault.LOCAL})
    with rig.service() as service:
        for record in rig.cycles(service, 6):
            assert record.in_control and record.wanted[tap] == record.values[rig.feeder.places.position[0]]
        assert rig.commanded() == [control != tap for control in range(len(rig.feeder.control_names))]


def test_the_service_runs_an_opf_that_moves_the_taps(switched, true, tmp_path):
    swelling = np.where(np.arange(len(true.demand.profiles)) % 96 < 2, 1.0, 1.07)
    rig = Rig(switched, tmp_path, grid=replace(true, demand=replace(true.demand, source_factor=swelling)))
    with rig.service(method="opf_hysteresis") as service:
        first, *_, last = rig.cycles(service, 4)
    assert last.in_control and "opf_hysteresis" in last.reason
    assert (last.values != first.values)[rig.feeder.places.position[0]]
