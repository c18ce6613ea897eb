"""The classical methods on the test days. No training changes them."""

from voltvar.control.baselines import Droop, ModelOPF, NoControl, RepeatedOPF
from voltvar.control.loop import Controller
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.evaluation.steps_file import write_steps
from voltvar.files.stored import sha256
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.study import Study
from voltvar.workflow.inputs import load_setting
from voltvar.workflow.true_grid import load_true_grid


def evaluate_baselines(study: Study, log: RunLog) -> None:
    setting = load_setting(study)
    grid = load_true_grid(study, setting)
    log.params(study.params.pick("feeder", "true_grid"))
    log.came_from(sha256(study.true))
    log.dataset(study.relative(study.history), sha256(study.history))
    feeder, model, days = setting.feeder, setting.model, setting.history.days("test")
    controllers: dict[str, Controller | None] = {
        "none": NoControl(feeder),
        "optimum": None,
        "opf_approximate": ModelOPF(feeder, model, feedback=False),
        "opf_feedback": ModelOPF(feeder, model, feedback=True),
        "opf_repeated": RepeatedOPF(feeder, model),
        "droop": Droop(feeder, model),
    }
    traces = {
        method: trace_controller(grid, controller, days) if controller else trace_optimum(grid, days)
        for method, controller in progress(controllers.items(), "evaluate_baselines")
    }
    write_steps(study.baselines, traces, setting, seed=None)
    log.produced(sha256(study.baselines))
