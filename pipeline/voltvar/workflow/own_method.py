"""A user's own method: made by its file in `methods/`, and run on the test days."""

import numpy as np

from voltvar.errors import InputError
from voltvar.evaluation.scoring import scored_grid, trace_controller
from voltvar.evaluation.steps_file import write_steps
from voltvar.files.stored import sha256
from voltvar.runtime.runlog import RunLog
from voltvar.runtime.types import Array
from voltvar.runtime.user_code import blaming, run_file
from voltvar.simulation import Measurement, Plant
from voltvar.simulation.setting import Setting
from voltvar.study import Study

_REMEDY = "docs/comparing.md shows what such a file holds."


def own_method(study: Study, log: RunLog, name: str) -> None:
    params, setting, path = study.params, Setting.load(study), study.own_method(name)
    if not path.is_file():
        raise InputError(f"{path} is missing, but `compare.own` in params.yaml names it. {_REMEDY}")
    grid, test_days = scored_grid(study, setting), setting.history.days("test")
    log.params(params.pick("feeder", "seed", "true_grid") | {"learner": name})
    log.came_from(sha256(study.true))
    log.artifact(path.name, path.read_bytes())
    with blaming(path, _REMEDY):
        module = run_file(path)
        plant = _WithoutTestDays(grid.plant(1), set(test_days.ravel().tolist()))
        controller = module.make_controller(setting.feeder, setting.history, plant, params.seed)
        trace = trace_controller(grid, controller, test_days)
    write_steps(steps := study.learner(name).test_steps, {name: trace}, setting, grid, params.seed)
    log.produced(sha256(steps))


class _WithoutTestDays:
    def __init__(self, plant: Plant, test_steps: set[int]) -> None:
        self._plant, self._test_steps = plant, test_steps

    def measure(self, step: int) -> Measurement:
        if step < 0 or int(step) in self._test_steps:
            raise InputError(f'Step {step} is not for training. Take steps from `history.days("finetune")`.')
        return self._plant.measure(step)

    def apply(self, setpoint_mvar: Array, position: Array | None = None) -> Measurement:
        return self._plant.apply(np.asarray(setpoint_mvar, float), *([] if position is None else [position]))
