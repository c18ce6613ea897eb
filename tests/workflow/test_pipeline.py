"""`dvc repro` on a small study in a temporary folder. The tests share it, and run in order."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from helpers import ENVIRONMENT, documented_method, replay_in_pandapower, write_params
from imports import ROOT
from voltvar.files.stored import sha256
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import find_runs
from voltvar.tracking.store import open_store

METHODS = {"none", "optimum", "opf_approximate", "opf_feedback", "droop", "alsac_pretrained", "alsac"}
METHODS |= {"alsac_actor_only", "alsac_layer_only", "opf_calibrated", "opf_repeated", "tuned_settings"}
MODELS = Path("models/case33bw/alsac")


def run(folder, *command, succeeds=True):
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout + done.stderr


def repro(folder, *targets):
    return re.findall(r"Running stage '(\w+)", run(folder, "dvc", "repro", *targets))


def aliases(folder):
    with open_store(folder) as store:
        registry = Registry(store, "case33bw", "alsac")
        return {alias: registry.aliased(alias).tags["sha256"] for alias in ("promoted", "champion")}


def checkpoints(folder):
    return {alias: sha256(folder / MODELS / f"{alias}.safetensors") for alias in ("promoted", "champion")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipeline") / "Müllers Studie 电网"
    for name in ("pipeline", "stages", "inputs", "true_grid"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / ".dvc").mkdir()
    for name in ("dvc.yaml", ".dvcignore", ".gitignore", ".dvc/config", ".dvc/.gitignore"):
        shutil.copy(ROOT / name, folder / name)
    write_params(folder)
    text = (folder / "params.yaml").read_text()
    (folder / "params.yaml").write_text(text.replace("objective: loss\n", ""))  # as in the first release
    run(folder, "git", "init")
    run(folder, "git", "add", ".")
    run(folder, "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "Start")
    return folder


def test_killed_in_training_it_goes_on_to_the_end(folder):
    with subprocess.Popen(["dvc", "repro", "-q"], cwd=folder, env=ENVIRONMENT, start_new_session=True) as process:
        while process.poll() is None and not (folder / MODELS / "pretrain-resume.safetensors").exists():
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (folder / MODELS / "pretrained.safetensors").exists()
    output = run(folder, "dvc", "repro")
    assert "Scores on the test days" in output and "Stage 'build_dataset' didn't change" in output
    assert not re.search(r"Warning|Traceback|INFO|Gym|numba", output)
    assert aliases(folder) == checkpoints(folder)


def test_the_outputs_can_be_checked_with_pandapower_alone(folder):
    results = pd.read_csv(folder / "reports/results.csv").set_index("method")
    steps = pd.read_parquet(folder / "reports/steps.parquet")
    assert set(results.index) == METHODS and len(steps) == 192 * len(METHODS)
    means = steps.groupby("method")[["loss_mw", "violation_pu"]].mean().loc[results.index]
    np.testing.assert_allclose(means, results[means.columns], atol=1e-12)
    np.testing.assert_allclose(results.gap_percent, 100 * (means.loss_mw / means.loss_mw["optimum"] - 1), atol=1e-9)
    assert results.learning_violation_pu.dropna().index.tolist() == ["alsac"]
    net = pp.from_json(str(folder / "datasets/case33bw/true.json"))
    for row in steps.sample(6, random_state=0).itertuples():
        loss_mw, vm_pu = replay_in_pandapower(net, row.p_mw, row.q_mvar, row.setpoint_mvar)
        assert (loss_mw, np.clip(abs(vm_pu - 1) - 0.05, 0, 1).sum()) == pytest.approx(
            (row.loss_mw, row.violation_pu), abs=1e-6
        )
    trained_on = pd.concat(
        pd.read_parquet(folder / "datasets/case33bw" / name, columns=["time"])
        for name in ("transitions.parquet", "online/alsac")
    )
    assert not steps.time.isin(trained_on.time).any()


def test_dvc_shows_metrics_and_plots(folder):
    metrics = json.loads(run(folder, "dvc", "metrics", "show", "--json"))[""]["data"]["reports/metrics.json"]["data"]
    assert set(metrics) == METHODS
    assert "WARNING" not in run(folder, "dvc", "plots", "show")
    assert "validation_gap_percent" in (folder / "dvc_plots/index.html").read_text()
    assert "champion" in (folder / "reports/index.html").read_text(encoding="utf-8")


def test_mlflow_has_a_linked_run_for_each_stage_and_method(folder):
    with open_store(folder) as store:
        runs = {run.info.run_name: run for run in find_runs(store, {"attributes.status": "FINISHED"})}
        assert [run.info.run_name for run in find_runs(store, {"attributes.status": "KILLED"})] == ["pretrain alsac"]
        assert len(store.client.get_metric_history(runs["finetune alsac"].info.run_id, "lambda")) == 3
    names = {run.info.run_id: name for name, run in runs.items()}
    chain = ["alsac"]
    while source := runs[chain[-1]].data.tags.get("source_run_id"):
        chain.append(names[source])
    assert chain == ["alsac", "evaluate", "finetune alsac", "pretrain alsac", "build_dataset", "prepare"]
    assert all(set(runs["none"].data.metrics) == set(runs[method].data.metrics) for method in METHODS)
    assert {run.data.tags["mlflow.source.git.commit"] for run in runs.values()} == {
        run(folder, "git", "rev-parse", "HEAD").strip()
    }
    assert sha256(folder / "datasets/case33bw/transitions.parquet").startswith(
        runs["pretrain alsac"].inputs.dataset_inputs[0].dataset.digest
    )


def test_a_second_run_retrains_nothing(folder):
    assert repro(folder) == ["promote"]


def test_a_new_true_grid_leaves_stage_one_alone(folder):
    write_params(folder, true_grid={"seed": 4})
    stale = json.loads(run(folder, "dvc", "status", "--json"))
    write_params(folder)
    assert set(stale) == {
        "note_objective",
        "prepare_true_grid",
        "promote@alsac",
        "finetune@alsac",
        "evaluate_baselines",
        "evaluate",
        "report",
    }


def test_an_unknown_parameter_stops_it(folder):
    with (folder / "params.yaml").open("a") as file:
        file.write("sead: 3\n")
    output = run(folder, "dvc", "repro", succeeds=False)
    write_params(folder)
    assert "Did you mean `seed`?" in output and "Traceback" not in output


def test_a_lost_store_retrains_nothing(folder):
    shutil.rmtree(folder / "mlruns")
    assert not {"pretrain", "finetune"} & set(repro(folder, "finetune"))
    assert aliases(folder) == checkpoints(folder)


def test_choosing_another_version_reruns_finetuning_onward(folder):
    first = checkpoints(folder)
    write_params(folder, pretrain={"updates": 300})
    assert (
        repro(folder, "finetune") == ["note_objective", "pretrain", "promote", "finetune"]
        and checkpoints(folder) != first
    )
    assert {"evaluate", "report"} <= set(json.loads(run(folder, "dvc", "status", "--json")))
    run(folder, "voltvar", "promote", "1")
    assert repro(folder, "finetune") == ["promote", "finetune"]
    assert aliases(folder) == checkpoints(folder) == first


def test_methods_to_compare_join_the_results_without_retraining(folder):
    (folder / "methods").mkdir()
    (folder / "methods/integral.py").write_text(documented_method(), encoding="utf-8")
    compare = {"paper": ["sac_0.5"], "ablations": ["alsac_scratch"], "own": ["integral"]}
    paper = {"days": 1, "batch_size": 64, "hidden_units": [16]}
    write_params(folder, pretrain={"updates": 300}, compare=compare, paper=paper)
    assert not {"pretrain", "finetune"} & set(repro(folder))
    added = {"sac_0.5", "alsac_scratch", "integral"}
    assert set(pd.read_csv(folder / "reports/results.csv").method) == METHODS | added
    with open_store(folder) as store:
        scored = {run.info.run_name for run in find_runs(store, {}) if "gap_percent" in run.data.metrics}
    assert scored >= added and "case33bw-alsac, version 1" in (folder / "reports/index.html").read_text("utf-8")


def test_a_choice_survives_a_move_and_is_lost_with_the_store(folder):
    moved = folder.rename(folder.with_name("elsewhere"))
    assert repro(moved) == ["promote"]
    shutil.rmtree(moved / "mlruns")
    newest = sha256(moved / MODELS / "pretrained.safetensors")
    assert checkpoints(moved)["promoted"] != newest
    assert "pretrain" not in repro(moved, "finetune")
    assert aliases(moved) == checkpoints(moved) and checkpoints(moved)["promoted"] == newest
