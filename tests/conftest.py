import os

os.environ["VOLTVAR_PROGRESS"] = "0"
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # users have __pycache__ folders in the dependencies

from voltvar.runtime.process import prepare_process

prepare_process()

import shutil

import pytest

from helpers import run_stage_one, small_params
from voltvar.grid import Feeder, benchmark_net, perturb
from voltvar.history import assign_profiles, simbench_history
from voltvar.simulation.setting import Setting
from voltvar.study import Study

# One worker compiles the kernels, while the other has files that need none. Then come the longest, so that both end
# together.
FIRST_FILES = [
    *("test_switched", "test_alsac", "test_history_forms", "test_history_files", "test_history_sense", "test_scripts"),
    *("test_field", "test_pipeline", "test_sweep", "test_tutorial", "test_circuit", "test_training", "test_logged"),
    *("test_released", "test_log_matching"),
]


def pytest_collection_modifyitems(items):
    """A file's tests keep their order."""
    items.sort(key=lambda item: [*FIRST_FILES, item.path.stem].index(item.path.stem))


@pytest.fixture(scope="session")
def setting():
    params = small_params()
    net = benchmark_net(params.feeder)
    assign_profiles(net)
    return Setting(params, Feeder.from_net(net), simbench_history(params.history))


@pytest.fixture(scope="session")
def true_grid(setting):
    from voltvar.simulation.true_grid import TrueGrid

    net = perturb(setting.feeder.net, seed=0, bias=1.25, spread=0.25)
    return TrueGrid(Feeder.from_net(net), setting.demand, setting.params.true_grid, history=setting.history)


@pytest.fixture(scope="session")
def pretrained_study(tmp_path_factory):
    """A small study after stage one, with both learners. Read it only."""
    study = Study(tmp_path_factory.mktemp("study"), small_params(learners=["alsac", "alsac_local"]))
    run_stage_one(study)
    return study


@pytest.fixture
def study(pretrained_study, tmp_path):
    """A copy of it to change."""
    return Study(shutil.copytree(pretrained_study.root, tmp_path / "study"), small_params())
