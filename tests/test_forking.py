"""Scripts that share their imports, each started by this process as DVC would start it."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere each stage runs on its own")
SCRIPT = """
import os, sys, time
from voltvar.runtime.forking import handed_over, run_first
loaded, done = [], []
def work(job):
    done.append(job)
    print(os.getpid(), os.environ["DVC_STAGE"], ",".join(loaded), ",".join(done), flush=True)
    time.sleep(60 * (job == "slow"))
    sys.exit(3 * (job == "bad"))
handed_over(sys.argv[1:]) or run_first(sys.argv[1:], work, loaded.append, [])
"""


@pytest.fixture
def start(tmp_path):
    environment = dict(os.environ)

    def start(job, shell=(), **variables):
        options = {
            "env": environment | {"DVC_STAGE": job} | variables,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        }
        process = subprocess.Popen([*shell, sys.executable, "-c", SCRIPT, job], cwd=tmp_path, text=True, **options)
        pid, *said = process.stdout.readline().split()
        return process, int(pid), said

    first, pid, _ = start("first")
    (server,) = (each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(tmp_path) and each.pid != pid)
    assert first.wait() == 0 and pid == first.pid
    yield start
    server.kill()


def test_a_later_stage_has_the_imports_and_nothing_else_of_an_earlier_one(start):
    for job, loaded, status in (("bad", "first,bad", 3), ("good", "first,bad,good", 0)):
        process, pid, said = start(job)
        assert said == [job, loaded, job] and pid != process.pid and process.wait() == status
    process, _, said = start("behind", shell=["sh", "-c", '"$0" "$@"; true'])
    assert said[1].startswith("first") and process.wait() == 0
    process, pid, _ = start("alone", VOLTVAR_FORK="0")
    assert pid == process.pid and process.wait() == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_to_the_stage_ends_its_worker(start, number):
    process, pid, _ = start("slow")
    time.sleep(0.2)
    process.send_signal(number)
    _, errors = process.communicate(timeout=30)  # the worker has its pipes too
    assert process.returncode != 0 and ("KeyboardInterrupt" in errors) == (number == signal.SIGINT)
    assert start("next")[0].wait() == 0 and not psutil.pid_exists(pid)


@pytest.mark.parametrize(("own_code", "fork"), [(False, "1"), (True, "1"), (True, "0")])
def test_a_stage_skips_pythons_teardown_unless_a_users_code_ran(tmp_path, own_code, fork):
    (tmp_path / "plant.py").write_text("LOG = open('log.txt', 'w')\ndef note():\n    LOG.write('kept')\n")
    script = f"""
import atexit, contextlib, pathlib, sys
from voltvar.runtime.forking import run_first
from voltvar.runtime.process import prepare_process
from voltvar.runtime.user_code import blaming, run_file
def work(job):
    print("worked")
    atexit.register(print, "tidied")
    with blaming("plant.py", "") if {own_code} else contextlib.nullcontext():
        run_file(pathlib.Path("plant.py")).note()
prepare_process()
run_first(["job"], work, len, [sys.exit])
"""
    environment = os.environ | {"DVC_STAGE": "job", "VOLTVAR_FORK": fork}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "worked\ntidied\n")
    assert (tmp_path / "log.txt").read_text() == "kept" * own_code
