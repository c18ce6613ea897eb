"""A user's own method: made by its file in `methods/`, and run on the test days."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from voltvar._files import sha256
from voltvar._types import Array
from voltvar.errors import InputError
from voltvar.evaluation.scoring import trace_controller
from voltvar.evaluation.steps_file import write_steps
from voltvar.runlog import RunLog
from voltvar.simulation import Measurement, Plant
from voltvar.study import Study
from voltvar.workflow.inputs import load_setting
from voltvar.workflow.true_grid import load_true_grid

_REMEDY = "docs/comparing.md shows what such a file holds."


def own_method(study: Study, log: RunLog, name: str) -> None:
    params, setting, path = study.params, load_setting(study), study.own_method(name)
    if not path.is_file():
        raise InputError(f"{path} is missing, but `compare.own` in params.yaml names it. {_REMEDY}")
    grid, test_days = load_true_grid(study, setting), setting.history.days("test")
    log.params(params.pick("feeder", "seed", "true_grid") | {"learner": name})
    log.came_from(sha256(study.true))
    log.artifact(path.name, path.read_bytes())
    with _blaming(path):
        module = sys.modules[f"voltvar_method_{name}"] = ModuleType(f"voltvar_method_{name}")
        module.__file__ = str(path)
        exec(compile(path.read_bytes(), path, "exec"), vars(module))  # no bytecode cache, which may be stale
        plant = _WithoutTestDays(grid.plant(1), set(test_days.ravel().tolist()))
        controller = module.make_controller(setting.feeder, setting.history, plant, params.seed)
        trace = trace_controller(grid, controller, test_days)
    write_steps(steps := study.learner(name).test_steps, {name: trace}, setting, params.seed)
    log.produced(sha256(steps))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's code may raise anything
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{place}: {type(error).__name__}: {str(error).rstrip('.')}. {_REMEDY}") from error


class _WithoutTestDays:
    def __init__(self, plant: Plant, test_steps: set[int]) -> None:
        self._plant, self._test_steps = plant, test_steps

    def measure(self, step: int) -> Measurement:
        if step < 0 or int(step) in self._test_steps:
            raise InputError(f'Step {step} is not for training. Take steps from `history.days("finetune")`.')
        return self._plant.measure(step)

    def apply(self, setpoint_mvar: Array) -> Measurement:
        return self._plant.apply(np.asarray(setpoint_mvar, float))
