"""A study that commit 13a307d made and trained: `released/README.md` says how."""

import importlib
import runpy
import sqlite3
import sys
import tarfile
from contextlib import closing
from operator import attrgetter

import numpy as np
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
    "simulation": "Plant Measurement SimulatedPlant ProfileDemand",
    "simulation.environment": "VoltVarEnv",
    "simulation.parallel": "VoltVarParallelEnv",
    "control": "Controller load_controller",
    "control.alsac": "ALSACConfig ALSAC",
    "export": "ExportedController VoltVarController",
    "config": "Params GridParams HistoryParams Device",
    "errors": "VoltvarError InputError PowerFlowError TrainingError GateError",
    "cli": "main",
}


@pytest.fixture
def released(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/released/study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "study")
    return Study.open(tmp_path / "study")


def closed_loop(study, controller):
    setting = Setting.load(study)
    return trace_controller(TrueGrid.load(study, setting), controller, setting.history.days("test")).setpoint_mvar


def scored(study, method):
    return np.stack(pd.read_parquet(study.steps).query("method == @method").setpoint_mvar)


def test_its_public_names_import():
    modules = {module: importlib.import_module(f"voltvar.{module}") for module in NAMES}
    assert all(callable(getattr(modules[module], name)) for module in NAMES for name in NAMES[module].split())


def test_its_checkpoints_and_exports_give_the_same_set_points(released):
    feeder = Setting.load(released).feeder
    for name in released.params.trained:
        controller = load_controller(released.learner(name).champion, feeder)
        np.testing.assert_allclose(closed_loop(released, controller), scored(released, name), atol=1e-5)
    main(["export", "--output", "again"])
    for name in released.params.learners:
        for folder in (f"exports/grid_5bus/{name}", f"again/{name}"):
            np.testing.assert_allclose(
                closed_loop(released, ExportedController(folder)), scored(released, name), atol=1e-4
            )


def test_its_store_opens_whole(released):
    import mlflow.pyfunc

    with closing(sqlite3.connect("mlruns/mlflow.db")) as database:
        (count,) = database.execute("SELECT count(*) FROM runs").fetchone()
    with open_store(released.root) as store:
        registry, champion = Registry(store, "grid_5bus", "alsac"), released.learner("alsac").champion
        assert len(find_runs(store, {})) == count > 20
        assert registry.download(version := registry.aliased("champion")) == champion.read_bytes()
    assert mlflow.pyfunc.load_model(version.source).metadata.signature.inputs.inputs[0].shape == (-1, 15)


@pytest.mark.parametrize("first", ["prepare", "promote"])
def test_its_stage_scripts_run_from_the_start_and_from_its_checkpoints(released, monkeypatch, first):
    before, old = pd.read_csv(released.results, index_col="method"), sha256(released.learner("alsac").pretrained)
    stages, params = YAML(typ="safe").load(released.root / "dvc.yaml")["stages"], released.params
    monkeypatch.syspath_prepend("stages")
    monkeypatch.delitem(sys.modules, "_launch", raising=False)
    for name in list(stages)[list(stages).index(first) :]:
        for item in attrgetter(stages[name]["foreach"][2:-1])(params) if "do" in stages[name] else [""]:
            monkeypatch.setattr(
                sys, "argv", stages[name].get("do", stages[name])["cmd"].replace("${item}", item).split()[1:]
            )
            runpy.run_path(sys.argv[0])
    after = pd.read_csv(released.results, index_col="method")
    same = ["none", "optimum", "opf_feedback", "droop", "integral"]
    same += ["alsac_pretrained"] * (sha256(released.learner("alsac").promoted) == old)
    assert set(after.index) > set(before.index) and not after.failed_steps.any()
    assert after.share_out_of_limits.notna().all()
    np.testing.assert_allclose(after.loss_mw[same], before.loss_mw[same], rtol=1e-5)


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
