"""A tiny study of a circuit with a regulator and no devices, from `init` to the export."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from helpers import SMALL, merged
from lowest_onnxruntime import check_export_on_the_lowest_onnxruntime
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.control.settings.settings import LocalSettings
from voltvar.errors import InputError
from voltvar.evaluation.scoring import trace_controller
from voltvar.export import ExportedController
from voltvar.files.checkpoints import read_checkpoint
from voltvar.grid import Feeder
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import count_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.training import offline
from voltvar.training.actorless import load_agent
from voltvar.workflow.export import export
from voltvar.workflow.stages import STAGES

LINE = """new circuit.a basekv=7.2 phases=1
new line.l phases=1 bus1={}.1 bus2=b.1 r1=1.5 x1=1 r0=1.5 x0=1 length=3
new load.town phases=1 bus1=b.1 kv=7.2 kw=900 kvar=400 model=2
"""
REGULATOR = """new transformer.reg phases=1 buses=(sourcebus.1 r.1) kvs=(7.2 7.2) kvas=(3000 3000) xhl=0.1
new regcontrol.c transformer=reg winding=2 vreg=126 band=2 ptratio=60
"""
TINY = {
    "history": {"pretrain_days": 4, "validation_days": 1, "test_days": 1},
    "agent": {"position_rounds": 3},
    "finetune": {"days": 1},
}


def initialised(root, script):
    (root / "line.dss").write_text(script)
    times = pd.date_range("2024-01-01", periods=96 * 20, freq="15min", name="time")
    town_kw = 600 + 250 * np.sin(np.arange(len(times)) / 15.3)
    pd.DataFrame({"town (kW)": town_kw}, times).to_csv(root / "p.csv")
    files = ["--grid", str(root / "line.dss"), "--history", str(root / "p.csv")]
    main(["init", str(root / "s"), *files, "--objective", "energy"])
    return Study(root / "s", Params(**merged(Study.open(root / "s").params.model_dump(), merged(SMALL, TINY))))


@pytest.fixture(scope="module")
def regulated(tmp_path_factory):
    study = initialised(tmp_path_factory.mktemp("regulated"), LINE.format("r") + REGULATOR)
    with pytest.MonkeyPatch.context() as patch:  # the rivals need no tuning here
        patch.setattr("voltvar.evaluation.rivals._TRIES", 1)
        patch.setattr("voltvar.control.settings.fit._PACES", (1.0,))
        for stage in STAGES.values():
            for item in {None: [None], "learners": ["alsac"]}.get(stage.each, []):
                stage.run(study, Recording(), item)
    return study


def test_no_device_is_invented_and_no_actor_is_trained(regulated):
    feeder = Feeder.load(regulated.approximate)
    assert regulated.params.grid.devices is None and feeder.n_devices == 0
    assert count_transitions(regulated.transitions) == 4 * 96  # one pass, of the two that the parameters ask for
    _, _, arrays = read_checkpoint(regulated.learner("alsac").finetuned)
    kinds = {name.partition(".")[0] for name in arrays}
    assert "position_critic" in kinds and not kinds & {"alsac", "actor"}
    assert LocalSettings.load(regulated.settings, feeder).curves.q_mvar.shape == (0, 4)


@pytest.mark.parametrize(("budget_uses", "widenings"), [([0.9], 0), ([1.01, 0.5], 1), ([3.0, 2.0, 1.5], 2)])
def test_the_headroom_is_widened_while_validation_breaks_the_budget_of_time(regulated, budget_uses, widenings):
    feeder = Setting.load(regulated).feeder
    agent = load_agent(regulated.learner("alsac").pretrained, feeder, "cpu")
    rooms_stds = []

    def score(parts):
        rooms_stds.append(float(parts.position_critic.room_stds))
        return {"time_budget_use": budget_uses[len(rooms_stds) - 1]}

    scores = offline._widen_room_and_validate(agent, SimpleNamespace(score=score), feeder)
    assert scores["time_budget_use"] == budget_uses[-1]
    assert np.diff(rooms_stds).tolist() == pytest.approx([0.4] * widenings)


def test_only_methods_that_move_taps_are_scored_and_ours_holds_the_limits(regulated):
    scores = pd.read_csv(regulated.results, index_col="method")
    rivals = {"none", "optimum", "own_controls", "tuned_settings", "opf_hysteresis", "mpc"}
    assert set(scores.index) == rivals | {"alsac", "alsac_pretrained"}
    assert not scores.failed_steps.any()
    assert scores.violation_pu.alsac < 0.1 * scores.violation_pu.none
    assert "no actor to update" in (regulated.reports / "index.html").read_text(encoding="utf-8")


def test_the_export_controls_opendss_itself_as_scored_and_loads_without_warnings(regulated, tmp_path, capfd):
    export(regulated, "alsac", tmp_path)
    assert "W:onnxruntime" not in capfd.readouterr().err
    study = replace(regulated, params=regulated.params.changed({"true_grid.solver": "opendss"}))
    steps = pd.read_parquet(regulated.steps).query("method == 'alsac'")
    grid = TrueGrid.load(study, Setting.load(study))
    trace = trace_controller(grid, ExportedController(tmp_path), steps.step.to_numpy())
    np.testing.assert_array_equal(trace.position, np.stack(steps.position))
    assert np.ptp(trace.position) > 0


def test_the_export_runs_on_the_lowest_onnxruntime(regulated, tmp_path):
    check_export_on_the_lowest_onnxruntime(regulated, "alsac", tmp_path)


@pytest.mark.parametrize("method", ["alsac_local", "alsac_online"])
def test_a_learner_that_only_commands_devices_is_refused(regulated, method):
    with pytest.raises(InputError, match=f"{method} commands only devices, and this feeder has none"):
        STAGES["pretrain"].run(regulated, Recording(), method)


def test_a_feeder_with_nothing_to_move_is_told_to_list_its_devices(tmp_path, capsys):
    study = initialised(tmp_path, LINE.format("sourcebus"))
    assert "Warning: no generator can be a device" in capsys.readouterr().out
    with pytest.raises(InputError, match="has no generator that could be a device"):
        STAGES["prepare"].run(study, Recording(), None)
