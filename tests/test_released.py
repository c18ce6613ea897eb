"""Studies that the released commits made and trained: `released/README.md` says how.

`released` is that of 13a307d. `logged` is that of 6d4c938, with few meters, taps, banks and a log.
"""

import importlib
import json
import runpy
import sqlite3
import sys
import tarfile
from contextlib import closing
from operator import attrgetter

import numpy as np
import onnxruntime
import pandapower as pp
import pandas as pd
import pytest
from ruamel.yaml import YAML

from imports import ROOT
from voltvar.commands.main import main
from voltvar.control import load_controller
from voltvar.evaluation.scoring import trace_controller
from voltvar.export import ExportedController
from voltvar.files.stored import sha256
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import find_runs
from voltvar.tracking.store import open_store

NAMES = {
    "grid": "benchmark_net perturb Feeder make_power_flow PowerFlow Solution optimal_setpoints",
    "history": "simbench_history assign_profiles History",
    "simulation": "Plant Measurement PlantReport SimulatedPlant ProfileDemand",
    "simulation.environment": "VoltVarEnv",
    "simulation.parallel": "VoltVarParallelEnv",
    "control": "Controller load_controller",
    "control.alsac": "ALSACConfig ALSAC",
    "export": "ExportedController VoltVarController",
    "workflow": "run_stage",
    "config": "Params GridParams HistoryParams Device",
    "errors": "VoltvarError InputError PowerFlowError TrainingError GateError",
    "cli": "main",
}


def unpacked(archive_name, folder, monkeypatch):
    with tarfile.open(ROOT / "tests/released" / archive_name) as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.chdir(folder / "study")
    return Study.open(folder / "study")


@pytest.fixture
def released(tmp_path, monkeypatch):
    return unpacked("study.tar.xz", tmp_path, monkeypatch)


@pytest.fixture
def logged(tmp_path, monkeypatch):
    return unpacked("logged_study.tar.xz", tmp_path, monkeypatch)


class CardProgram:
    """A user's program that drives an export with taps by onnxruntime and the card, without voltvar's own runtime."""

    def __init__(self, folder):
        card = json.loads((folder / "controller.json").read_text(encoding="utf-8"))
        (self.model,) = card["models"]
        self.buses = card["buses"]
        self.session = onnxruntime.InferenceSession(folder / self.model["file"])
        self.inputs = {tensor["name"]: np.zeros(tensor["shape"]) for tensor in self.model["inputs"]}
        self.position = None

    def decide(self, measurement):
        def read(element):
            place = element["device"] if "device" in element else self.buses.index(element["bus"])
            return getattr(measurement, element["quantity"])[place]

        self.inputs["observation"][:] = [read(element) for element in self.model["inputs"][0]["elements"]]
        self.inputs["previous_setpoint_mvar"][:] = measurement.setpoint_mvar
        self.inputs["previous_position"][:] = measurement.position
        self.inputs["hour"][:] = measurement.hour
        setpoint_mvar, self.inputs["state"], self.position = self.session.run(None, self.inputs)
        return setpoint_mvar

    def graph_tensors(self):
        return [(each.name, each.shape, each.type) for each in self.session.get_inputs() + self.session.get_outputs()]


def assert_commands_as_scored(study, controller, method, tolerance_mvar):
    setting = Setting.load(study)
    trace = trace_controller(TrueGrid.load(study, setting), controller, setting.history.days("test"))
    scored = pd.read_parquet(study.steps).query("method == @method")
    np.testing.assert_allclose(trace.setpoint_mvar, np.stack(scored.setpoint_mvar), atol=tolerance_mvar)
    if setting.feeder.steppers:
        np.testing.assert_array_equal(trace.position, np.stack(scored.position))


def stage_names(study):
    return list(YAML(typ="safe").load(study.root / "dvc.yaml")["stages"])


def run_stage_scripts(study, names, monkeypatch):
    """Run the study's own scripts in this process, with the commands of its own dvc.yaml."""
    stages = YAML(typ="safe").load(study.root / "dvc.yaml")["stages"]
    monkeypatch.syspath_prepend("stages")
    monkeypatch.delitem(sys.modules, "_launch", raising=False)
    for name in names:
        stage = stages[name]
        items = attrgetter(stage["foreach"][2:-1])(study.params) if "do" in stage else [""]
        for item in items:
            command = stage.get("do", stage)["cmd"].replace("${item}", item)
            monkeypatch.setattr(sys, "argv", command.split()[1:])
            runpy.run_path(sys.argv[0])


def test_its_public_names_import():
    modules = {module: importlib.import_module(f"voltvar.{module}") for module in NAMES}
    assert all(callable(getattr(modules[module], name)) for module in NAMES for name in NAMES[module].split())


def test_its_checkpoints_and_exports_give_the_same_set_points(released):
    feeder = Setting.load(released).feeder
    for name in released.params.trained:
        controller = load_controller(released.learner(name).champion, feeder)
        assert_commands_as_scored(released, controller, name, 1e-5)
    main(["export", "--output", "again"])
    for name in released.params.learners:
        for folder in (f"exports/grid_5bus/{name}", f"again/{name}"):
            assert_commands_as_scored(released, ExportedController(folder), name, 1e-4)


def test_checkpoints_with_taps_give_the_same_commands(logged):
    feeder, files = Setting.load(logged).feeder, logged.learner("alsac")
    assert_commands_as_scored(logged, load_controller(files.champion, feeder), "alsac", 1e-5)
    assert_commands_as_scored(logged, load_controller(files.promoted, feeder), "alsac_pretrained", 1e-5)


def test_a_program_for_the_released_export_drives_a_new_one(logged):
    main(["export", "--output", "again"])
    folders = logged.root / "exports/stepped/alsac", logged.root / "again"
    old, new = map(CardProgram, folders)
    for side in ("inputs", "outputs"):
        for was, now in zip(old.model[side], new.model[side], strict=True):
            if was["name"] in ("state", "next_state"):  # the interlock's elements follow those of the release
                now = now | {"shape": was["shape"], "elements": now["elements"][: len(was["elements"])]}
            assert now == was
    tensors = new.model["inputs"] + new.model["outputs"]
    assert new.graph_tensors() == [(each["name"], each["shape"], "tensor(double)") for each in tensors]
    for controller in (old, new, *map(ExportedController, folders)):
        assert_commands_as_scored(logged, controller, "alsac", 1e-4)


@pytest.mark.parametrize(("fixture", "runs", "readings"), [("released", 21, 15), ("logged", 26, 21)])
def test_its_store_opens_whole(request, fixture, runs, readings):
    import mlflow.pyfunc

    study = request.getfixturevalue(fixture)
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        (count,) = database.execute("SELECT count(*) FROM runs").fetchone()
    with open_store(study.root) as store:
        registry, champion = Registry(store, study.params.feeder, "alsac"), study.learner("alsac").champion
        assert len(find_runs(store, {})) == count >= runs
        assert registry.download(version := registry.aliased("champion")) == champion.read_bytes()
    assert mlflow.pyfunc.load_model(version.source).metadata.signature.inputs.inputs[0].shape == (-1, readings)


def test_its_stage_scripts_run_from_its_checkpoints_and_from_the_start(released, monkeypatch):
    before, old = pd.read_csv(released.results, index_col="method"), sha256(released.learner("alsac").pretrained)
    names = stage_names(released)
    stage_two = names.index("promote")
    run_stage_scripts(released, names[stage_two:], monkeypatch)
    after = pd.read_csv(released.results, index_col="method")
    same = ["none", "optimum", "opf_feedback", "droop", "integral"]
    same += ["alsac_pretrained"] * (sha256(released.learner("alsac").promoted) == old)
    assert set(after.index) > set(before.index) and not after.failed_steps.any()
    assert after.share_out_of_limits.notna().all()
    np.testing.assert_allclose(after.loss_mw[same], before.loss_mw[same], rtol=1e-5)

    released.learner("alsac").pretrained.unlink()
    run_stage_scripts(released, names[:stage_two], monkeypatch)
    assert released.learner("alsac").pretrained.is_file()


def test_stage_scripts_with_a_log_run_on_what_the_release_stored(logged, monkeypatch):
    """Stage two comes first, so that it reads the stored calibration, dataset and checkpoint and not new ones."""
    before = pd.read_csv(logged.results, index_col="method")
    names, files = stage_names(logged), logged.learner("alsac")
    stage_two = names.index("promote")

    logged.results.unlink()
    run_stage_scripts(logged, names[stage_two:], monkeypatch)
    after = pd.read_csv(logged.results, index_col="method")
    assert set(after.index) >= set(before.index) and not after.failed_steps.any()
    same = ["none", "optimum", "droop", "own_controls", "alsac_pretrained"]
    np.testing.assert_allclose(after.loss_mw[same], before.loss_mw[same], rtol=1e-5)

    files.pretrained.unlink()
    run_stage_scripts(logged, names[:stage_two], monkeypatch)
    assert files.pretrained.is_file()


def test_a_snapshot_solves_to_the_reported_figures_in_pandapower_alone(released, capsys):
    steps = pd.read_parquet(released.steps)
    for method, row in (("alsac", 48), ("none", 95)):
        main(["snapshot", method, str(row), "--output", "step.json"])
        pp.runpp(net := pp.from_json("step.json"), numba=False)
        step = steps[steps.method == method].iloc[row]
        assert net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() == pytest.approx(step.loss_mw, abs=1e-7)
        np.testing.assert_allclose(net.res_bus.vm_pu, step.vm_pu, atol=1e-7)
    for arguments, message in (
        (["alsak", "0", "--output", "a.json"], "Choose one of none"),
        (["alsac", "96", "--output", "a.json"], "from 0 to 95"),
        (["alsac", "0", "--output", "params.yaml"], "is no snapshot"),
    ):
        with pytest.raises(SystemExit, match="2"):
            main(["snapshot", *arguments])
        assert message in capsys.readouterr().err
