import io
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pandas as pd
import pytest

from helpers import changed, documented_method, free_port, small_params, write_params
from imports import ROOT
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.errors import InputError
from voltvar.files.stored import code_sha256
from voltvar.runtime.runlog import Recording
from voltvar.study import Study
from voltvar.sweep.cluster import private_environment
from voltvar.sweep.plan import parse_settings, plan_jobs
from voltvar.sweep.worker import run_task
from voltvar.tracking.runs import find_runs
from voltvar.tracking.store import open_store
from voltvar.tracking.ui import _listening
from voltvar.workflow.evaluate import evaluate
from voltvar.workflow.evaluate_baselines import evaluate_baselines
from voltvar.workflow.finetune import finetune

BIN = Path(sys.executable).parent


def task_counts(jobs):
    keys, waiting = set(), [job.evaluation for job in jobs]
    while waiting:
        keys.add((task := waiting.pop()).key)
        waiting += task.inputs
    return pd.Series([key.split("-")[0] for key in keys]).value_counts().to_dict()


def test_common_work_is_planned_once():
    settings = parse_settings(["true_grid.bias=0.8, 1.4"])
    jobs = plan_jobs(small_params(), ["case33bw", "case69"], ["alsac", "alsac_local", "droop"], [0, 1, 2], settings)
    assert len(jobs) == 2 * 2 * (1 + 2 * 3)
    shared = {
        "prepare": 2,
        "build_dataset": 2,
        "prepare_true_grid": 4,
        "evaluate_baselines": 4,
        "pretrain": 12,
        "promote": 12,
    }
    assert task_counts(jobs) == shared | {"finetune": 24, "tuned_settings": 24, "evaluate": 28}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "true_grid.bais=1"], "Did you mean `true_grid.bias`"),
        (["--set", "true_grid.bias=1,-1"], "greater than 0"),
        (["--set", "true_grid.bias"], "give each setting once"),
        (["--set", "seed=1"], "use --feeders, --seeds"),
        (["--set", "agent.gamma.x=1"], "nothing below it"),
        (["--methods", "alsak"], "there is no 'alsak'"),
        (["--feeders", "case1"], "There is no feeder 'case1'"),
        (["--name", "../x"], "no folder name"),
        (["--workers", "0"], "1 or more"),
    ],
)
def test_bad_options_are_refused_before_ray_starts(tmp_path, monkeypatch, capsys, options, message):
    write_params(tmp_path)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        main(["sweep", *options])
    assert stop.value.code == 2 and message in capsys.readouterr().err


def test_a_scenario_or_an_ieee_feeder_has_the_settings_that_init_writes(tmp_path):
    jobs = plan_jobs(Params(), ["case33bw"], ["alsac"], scenarios=["ideal", "field+switched"])
    main(["init", str(tmp_path), "--scenario", "field", "--scenario", "switched"])
    written, swept = Study.open(tmp_path).params, jobs[1].evaluation.params
    assert [job.values for job in jobs] == [{"scenario": "ideal"}, {"scenario": "field+switched"}]
    assert jobs[0].evaluation.params == Params() and swept.changed({"grid.taps": written.grid.taps}) == written
    (job,) = plan_jobs(Params(), ["ieee13"], ["alsac"])
    assert (job.evaluation.params.objective, job.evaluation.params.grid.moves_per_day) == ("energy", 11.0)


def test_a_dead_address_is_refused():
    from voltvar.sweep.cluster import connect

    with pytest.raises(InputError, match="no Ray answers"), connect(f"127.0.0.1:{free_port()}", None):
        pass


def test_each_kind_of_compared_method_needs_no_file_but_its_tasks_inputs():
    paper = {"days": 1, "hidden_units": [16, 16]}
    params = small_params(paper=paper, pretrain={"updates": 20}, finetune={"days": 1})
    made = {}

    def run(task):
        if task.key not in made:
            outcome = run_task(task.stage, task.learner, task.params, code_sha256(), task.files, *map(run, task.inputs))
            assert outcome.error is None
            made[task.key] = outcome.files
        return made[task.key]

    methods = ["alsac_one_model", "alsac_one_model_pretrained", "ddpg_5", "mine"]
    for job in plan_jobs(params, methods=methods, sources={"mine": documented_method().encode()}):
        assert set(job.methods) <= set(pd.read_csv(io.BytesIO(run(job.evaluation)["reports/results.csv"])).method)


def test_a_worker_with_other_code_refuses():
    assert "another voltvar" in run_task("prepare", None, small_params(), "0" * 64).error


def test_ray_finds_the_file_that_keeps_it_from_asking_metadata_services(tmp_path, monkeypatch):
    from ray._common.usage import usage_lib

    asked = []
    monkeypatch.setattr(usage_lib, "get_cloud_from_metadata_requests", lambda: asked.append(True))
    configuration = Path(private_environment(tmp_path)["HOME"], "ray_bootstrap_config.yaml")
    usage_lib.get_cluster_config_to_report(str(configuration))
    assert not asked
    assert (
        "~/ray_bootstrap_config.yaml"
        in (Path(usage_lib.__file__).parents[2] / "dashboard/modules/usage_stats/usage_stats_head.py").read_text()
    )


@contextmanager
def process_group(command, **options):
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition, what):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def test_a_stopped_sweep_resumes_and_a_failed_job_stays_in_sight(tmp_path):
    write_params(tmp_path, pretrain={"updates": 100}, finetune={"days": 1})
    command = [BIN / "voltvar", "sweep", "--methods", "alsac", "droop", "--set", "gate.max_gap_percent=-50,500"]
    command += ["--workers", "1"]
    tasks = tmp_path / "reports/sweeps/default/tasks"
    with process_group(command, cwd=tmp_path) as first:
        made = wait_for(lambda: list(tasks.glob("build_dataset-*")), "the dataset")[0].stat().st_mtime_ns
        first.send_signal(signal.SIGINT)
        assert first.wait() != 0
    second = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert second.returncode == 1 and "1 of 4 jobs failed" in second.stderr and "Traceback" not in second.stderr
    assert next(tasks.glob("build_dataset-*")).stat().st_mtime_ns == made
    results, summary = (pd.read_csv(tasks.parent / name) for name in ("results.csv", "summary.csv"))
    assert results.status.tolist() == ["failed", "finished", "finished", "finished"]
    assert "fails the gate" in results.error[0]
    assert summary.failed.tolist() == [1, 0, 0, 0] and summary.gap_percent.isna().tolist() == [
        True,
        False,
        False,
        False,
    ]
    with open_store(tmp_path) as store:
        runs = find_runs(store, {})
    (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
    assert parent.info.run_name == "sweep default" and parent.info.status == "FAILED"
    assert [run.info.run_name for run in runs].count("build_dataset") == 1


def test_a_two_node_cluster_survives_a_killed_worker_and_scores_as_alone(study, tmp_path, monkeypatch):
    import psutil

    for name in ("driver", "server", "home"):
        (tmp_path / name).mkdir()
        write_params(tmp_path / name, finetune={"days": 1})
    environment = os.environ | private_environment(tmp_path / "home")
    environment["RAY_AUTH_MODE"] = "token"
    with ExitStack() as stack:
        environment["MLFLOW_TRACKING_URI"] = (
            f"http://127.0.0.1:{stack.enter_context(mlflow_server(tmp_path / 'server'))}"
        )
        environment["RAY_TMPDIR"] = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        options = {"env": environment, "cwd": tmp_path / "home", "stdout": subprocess.PIPE, "text": True}
        cluster = stack.enter_context(process_group([sys.executable, ROOT / "tests/two_nodes.py"], **options))
        _, address, second_node = next(line for line in cluster.stdout if line.startswith("cluster")).split()
        command = [BIN / "voltvar", "sweep", f"--address={address}", "--methods", "alsac", "--seeds", "0", "1"]
        sweep = stack.enter_context(process_group(command, cwd=tmp_path / "driver", env=environment))

        def training():
            with suppress(psutil.Error):
                children = (node := psutil.Process(int(second_node))).children(recursive=True)
                busy = any(
                    title in " ".join(child.cmdline()) for child in children for title in ("::pretrain", "::finetune")
                )
                return busy and [node, *children]

        for process in wait_for(training, "the second node to train"):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        assert sweep.wait(400) == 0
        monkeypatch.setenv("MLFLOW_TRACKING_URI", environment["MLFLOW_TRACKING_URI"])
        with open_store(tmp_path / "driver") as store:
            runs = find_runs(store, {})
            (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
            assert {item.path for item in store.client.list_artifacts(parent.info.run_id)} == {
                "results.csv",
                "summary.csv",
            }

    logged = {run.data.params["seed"]: run.data.metrics for run in runs if run.info.run_name == "alsac"}
    swept = pd.read_csv(tmp_path / "driver/reports/sweeps/default/results.csv").set_index("seed")
    study = changed(study, finetune={"days": 1})
    finetune(study, Recording(), "alsac")
    evaluate_baselines(study, Recording())
    evaluate(study, Recording())
    alone = pd.read_csv(study.results).set_index("method").loc["alsac", ["loss_mw", "gap_percent", "violation_pu"]]
    assert swept.loc[0, alone.index].tolist() == alone.tolist() and swept.loss_mw.nunique() == len(logged) == 2
    assert logged["0"]["loss_mw"] == pytest.approx(alone.loss_mw, rel=1e-12)


@contextmanager
def mlflow_server(folder):
    port = free_port()
    command = [BIN / "mlflow", "server", "--host=127.0.0.1", f"--port={port}", "--workers=1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with process_group([*command, "--backend-store-uri=sqlite:///mlflow.db"], cwd=folder, env=environment):
        wait_for(lambda: _listening(port), "the MLflow server")
        yield port
