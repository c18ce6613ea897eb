"""The classical methods on the test days. No training changes them."""

from functools import partial

from voltvar.config.methods import METHODS, names_in
from voltvar.control.rivals.baselines import build_baseline
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.rivals import own_controls, trace_foresight
from voltvar.evaluation.scoring import Trace, scored_grid, trace_controller, trace_optimum
from voltvar.evaluation.steps_file import write_steps
from voltvar.files.stored import sha256
from voltvar.runtime.cores import results_of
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
    days, stepped = setting.history.days("test"), own_controls(grid, setting)
    regulated, has_devices = setting.feeder.is_regulated_circuit, setting.feeder.n_devices > 0
    has_opfs = has_devices and not regulated
    estimator = fit_estimator(setting, setting.family) if setting.feeder.meters and has_opfs else None

    def traced(name: str) -> Trace:
        if name in stepped:
            rule, exact = stepped[name]
            return trace_controller(grid, rule, days, exact and grid.with_device_sensors(exact))
        if name == "optimum":
            return trace_optimum(grid, days)
        return trace_controller(grid, build_baseline(METHODS[name], setting.feeder, setting.model, estimator), days)

    methods = [METHODS[name] for name in names_in("baseline") if has_devices or not METHODS[name].needs_devices]
    wanted = [each.name for each in methods if not (each.switches or (regulated and each.balanced_only))]
    if regulated and grid.reduced and has_devices:
        wanted.remove("droop")
    wanted += [name for name in stepped if name not in wanted]
    found = results_of([partial(traced, name) for name in wanted], are_slow=grid.is_slow_to_optimise)
    traces = dict(zip(wanted, progress(found, "evaluate_baselines", len(wanted)), strict=True))
    if setting.feeder.steppers and not (grid.own_plant or regulated):
        traces["foresight"] = trace_foresight(grid, traces["optimum"])
    write_steps(study.baselines, traces, setting, grid, seed=None)
    log.produced(sha256(study.baselines))
