"""The classical methods on the test days. No training changes them."""

from voltvar.config.methods import METHODS, names_in
from voltvar.control.rivals.baselines import build_baseline
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.rivals import own_controls, trace_foresight
from voltvar.evaluation.scoring import scored_grid, trace_controller, trace_optimum
from voltvar.evaluation.steps_file import write_steps
from voltvar.files.stored import sha256
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.study import Study


def evaluate_baselines(study: Study, log: RunLog) -> None:
    setting = Setting.load(study)
    grid = scored_grid(study, setting)
    log.params(study.params.pick("feeder", "true_grid"))
    log.came_from(sha256(study.true))
    log.dataset(study.relative(study.history), sha256(study.history))
    days, traces = setting.history.days("test"), {}
    stepped = {
        name: trace_controller(grid, rule, days, exact and grid.with_device_sensors(exact))
        for name, (rule, exact) in own_controls(grid, setting).items()
    }
    regulated = setting.feeder.is_regulated_circuit
    methods = [METHODS[name] for name in names_in("baseline")]
    wanted = [each.name for each in methods if not (each.switches or (regulated and each.balanced_only))]
    estimator = fit_estimator(setting, setting.family) if setting.feeder.meters and not regulated else None
    for name in progress(wanted, "evaluate_baselines"):
        if name in stepped:
            traces[name] = stepped[name]
        elif METHODS[name].controller:
            controller = build_baseline(METHODS[name], setting.feeder, setting.model, estimator)
            traces[name] = trace_controller(grid, controller, days)
        else:
            traces[name] = trace_optimum(grid, days)
    traces |= stepped
    if setting.feeder.steppers and not (grid.own_plant or regulated):
        traces["foresight"] = trace_foresight(grid, traces["optimum"])
    write_steps(study.baselines, traces, setting, grid, seed=None)
    log.produced(sha256(study.baselines))
