import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandapower as pp
from ruamel.yaml import YAML

from imports import ROOT
from voltvar.config import Params
from voltvar.runtime.runlog import Recording

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
SMALL = {
    "history": {"pretrain_days": 12, "validation_days": 2, "test_days": 2},
    "dataset": {"passes": 2},
    "pretrain": {"updates": 600},
    "agent": {"batch_size": 64, "critic_hidden_units": [32, 32]},
    "gate": {"max_gap_percent": 200.0, "max_violation_pu": 0.1},
    "finetune": {"days": 3, "updates_per_step": 1},
    "evaluate": {"checked_steps": 1},
}


def merged(base, changes):
    return base | {
        key: base.get(key, {}) | value if isinstance(value, dict) else value for key, value in changes.items()
    }


def small_params(**changes):
    return Params(**merged(SMALL, changes))


def changed(study, **changes):
    return replace(study, params=small_params(**changes))


def documented_code(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def documented_method():
    return documented_code("comparing.md")[0]


def run_stage_one(study):
    from voltvar.workflow.build_dataset import build_dataset
    from voltvar.workflow.prepare import prepare
    from voltvar.workflow.prepare_true_grid import prepare_true_grid
    from voltvar.workflow.pretrain import pretrain

    prepare(study, Recording())
    build_dataset(study, Recording())
    for learner in study.params.learners:
        pretrain(study, Recording(), learner)
        shutil.copy(study.learner(learner).pretrained, study.learner(learner).promoted)
    prepare_true_grid(study, Recording())  # last, so that stage one cannot have read it


def replay_in_pandapower(net, p_mw, q_mvar, setpoint_mvar):
    """A step solved with pandapower alone: the loss and the voltages."""
    net.load["p_mw"], net.load["q_mvar"], net.sgen["q_mvar"] = p_mw, q_mvar, setpoint_mvar
    pp.runpp(net, numba=False)
    return net.res_line.pl_mw.sum(), net.res_bus.vm_pu.to_numpy()


def write_params(folder, **changes):
    YAML().dump(small_params(**changes).model_dump(), folder / "params.yaml")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def mlflow_ui(folder):
    port = free_port()
    command = [sys.executable, "-m", "voltvar", "ui", "--port", str(port), "--no-browser"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"127.0.0.1:{port}" in server.stdout.readline()
            yield port
        finally:
            server.terminate()
