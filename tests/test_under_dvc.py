"""What DVC itself does with a new study, with stand-ins for the stages."""

import subprocess
import sys

import psutil
import pytest

from helpers import ENVIRONMENT
from voltvar.commands.template import study_files, write_study
from voltvar.config import Params

NOTING = """
from pathlib import Path
from voltvar.tracking.identity import workspace_of
(workspace_of(Path()) / "seen.txt").write_bytes(Path("inputs/load.csv").read_bytes())
"""
SLOW = """
import os, sys, time
from voltvar.runtime.forking import handed_over, run_first
from voltvar.runtime.process import prepare_process
def work(job):
    if job == "slow":
        print("working", os.getpid(), flush=True)
        time.sleep(60)
prepare_process()
handed_over(sys.argv[1:]) or run_first(sys.argv[1:], work, len, [])
"""


@pytest.fixture(autouse=True)
def without_a_git_identity(tmp_path, monkeypatch):
    (settings := tmp_path / "gitconfig").write_text("[user]\n    useConfigOnly = true\n")
    for name, value in {"HOME": tmp_path, "GIT_CONFIG_GLOBAL": settings, "GIT_CONFIG_NOSYSTEM": 1}.items():
        monkeypatch.setenv(name, str(value))
        monkeypatch.setitem(ENVIRONMENT, name, str(value))


def make_study(folder, script, **commands):
    stages = "".join(f"  {name}:\n    cmd: {command}\n" for name, command in commands.items())
    own = {"dvc.yaml": f"stages:\n{stages}", "stage.py": script, "inputs/load.csv": "1,2"}
    write_study(folder, study_files({}, [], Params()) | {name: text.encode() for name, text in own.items()}, {})
    return folder


def git(folder, *arguments):
    return subprocess.check_output(["git", *arguments], cwd=folder, text=True)


def test_an_experiment_runs_in_a_new_study_and_finds_the_workspace(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "private.txt").write_text("not the study's")
    make_study(folder, NOTING, note="python stage.py")
    assert git(folder, "status", "--porcelain") == "?? private.txt\n"
    subprocess.run(["dvc", "exp", "run", "--temp", "-S", "seed=1"], cwd=folder, env=ENVIRONMENT, check=True)
    assert (folder / "seen.txt").read_text() == "1,2"


def test_the_users_own_repository_gets_no_commit(tmp_path, capsys):
    git(tmp_path, "init", "-q")
    git(tmp_path, "-c", "user.name=Ada", "-c", "user.email=ada@localhost", "commit", "--allow-empty", "-m", "Mine")
    folder = make_study(tmp_path / "study", "", note="python stage.py")
    assert not (folder / ".git").exists() and not git(tmp_path, "ls-files")
    assert git(tmp_path, "log", "--format=%s") == "Mine\n"
    assert "Commit the study before `dvc exp run`" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="the stages use its shell")
@pytest.mark.parametrize("fork", ["1", "0"])
def test_a_stage_ends_when_dvc_is_killed(tmp_path, fork):
    # The shell stays between DVC and the stage, since it has more to do.
    folder = make_study(tmp_path / "study", SLOW, both="python stage.py first; python stage.py slow; true")
    environment = ENVIRONMENT | {"VOLTVAR_FORK": fork}
    with subprocess.Popen(["dvc", "repro"], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as dvc:
        said = next(line for line in dvc.stdout if line.startswith("working"))
        stage = psutil.Process(int(said.split()[1]))
        assert ("first" in stage.cmdline()) == (fork == "1")
        dvc.kill()
        dvc.communicate(timeout=30)  # the stage holds the pipe for as long as it lives
