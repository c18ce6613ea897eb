"""The stress benchmark: a trained controller beside the classical ones, where things are not as in training."""

from typing import Any

import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.control import Controller
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.rivals.baselines import NoControl, build_baseline
from voltvar.errors import InputError
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.local_settings import trace_settings
from voltvar.evaluation.rivals import own_controls
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum
from voltvar.evaluation.stress import Noting, events, further_out_pu, swing_mvar, wrong_inputs
from voltvar.files.stored import sha256, write_text
from voltvar.files.text import aligned
from voltvar.grid import Feeder
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.evaluate import informed_by
from voltvar.workflow.tuned_settings import settings_of


def stress(study: Study, log: RunLog) -> None:
    params, setting = study.params, Setting.load(study)
    if params.true_grid.plant:
        raise InputError("params.yaml: `voltvar stress` changes the true grid, so it needs `true_grid.plant: null`.")
    feeder, days, trained_on = setting.feeder, setting.history.days("test"), TrueGrid.load(study, setting)
    learned = {
        name: ControllerParts.load(path, feeder)
        for learner, files in zip(params.learners, map(study.learner, params.learners), strict=True)
        for name, path in ((learner, files.champion), (f"{learner}_pretrained", files.promoted))
    }
    baselines = ("opf_feedback", "droop") if feeder.n_devices else ("none",)
    opfs_estimate = bool(feeder.meters and feeder.n_devices)
    estimator = fit_estimator(setting, setting.family) if opfs_estimate else None
    informed = informed_by(study.learner(params.learners[0]), setting) if opfs_estimate else None
    log.params(params.pick("feeder", "seed", "learners", "true_grid"))
    log.came_from(sha256(study.learner(params.learners[0]).champion))

    optimum = trace_optimum(trained_on, days)
    whole = Feeder.load(study.whole) if feeder.is_reduced else None
    optima, rows, cells = {trained_on.feeder: optimum}, [], []
    local = _local_controls(study, trained_on, setting, days)
    for scenario, grid, fault in progress(list(events(feeder, trained_on, optimum, whole)), "stress"):
        if grid.feeder not in optima:
            optima = {grid.feeder: trace_optimum(grid, days)}
            local = _local_controls(study, grid, setting, days)
        noting = {name: Noting(LearnedController(feeder, parts)) for name, parts in learned.items()}
        controllers: dict[str, Controller] = {**noting}
        if informed:
            controllers["opf_estimated"] = informed.opf_estimated()
        controllers |= {name: build_baseline(METHODS[name], feeder, setting.model, estimator) for name in baselines}
        traces = {name: trace_controller(grid, each, days, fault(grid.plant())) for name, each in controllers.items()}
        traces |= local
        cells.append([scenario])
        for method, trace in (traces | {"optimum": optima[grid.feeder]}).items():
            row = _row(scenario, method, trace, optima[grid.feeder], noting[method].alerts if method in noting else {})
            rows.append(row)
            cells[-1].append(_cell(row))
    cells.insert(0, ["gap, % / time out of limits / violation, p.u.", *traces, "optimum's"])
    champions = {name: learned[name] for name in params.learners}
    misled = _with_wrong_inputs(feeder, trained_on, days, optimum, champions)
    rows += misled

    table = pd.DataFrame(rows)
    table.insert(0, "feeder", params.feeder)
    table.insert(3, "seed", params.seed)
    path = study.reports / "stress.csv"
    write_text(path, table.to_csv(index=False))
    log.artifact(path.name, path.read_bytes())
    noticed = (row for row in rows if row["alert"] and row["method"] == params.learners[0])
    notes = [f"{row['scenario']}, step {row['noticed_at_step']}: {row['alert']}" for row in noticed]
    harm = [["wrong input", "method", "further out than no control, p.u.", "moves a day"]]
    harm += [
        [row["scenario"], row["method"], f"{row['further_out_pu']:.4f}", f"{row['moves_per_day']:.1f}"]
        for row in misled
    ]
    print(aligned(cells), "", aligned(harm), "", f"The first alert of {params.learners[0]}:", *notes, sep="\n")
    print(f"\nAll scores are in {study.relative(path)}.")


def _local_controls(study: Study, grid: TrueGrid, setting: Setting, days: Array) -> dict[str, Trace]:
    """A circuit's own, and the retuned ones. They have their own sensors, so only changes of the grid reach them."""
    traces = {}
    if setting.feeder.is_regulated_circuit:
        controls, exact = own_controls(grid, setting)["own_controls"]
        traces["own_controls"] = trace_controller(grid, controls, days, exact and grid.with_device_sensors(exact))
    if study.settings.exists() and (tuned := trace_settings(grid, setting, settings_of(study, setting.feeder), days)):
        traces["tuned_settings"] = tuned
    return traces


def _cell(row: dict[str, Any]) -> str:
    safety = f"{row['share_out_of_limits']:.2%} / {row['violation_pu']:.1e}"
    return safety if row["method"] == "optimum" else f"{row['gap_percent']:+.2f} / {safety}"


def _with_wrong_inputs(
    feeder: Feeder, grid: TrueGrid, days: Array, optimum: Trace, learned: dict[str, ControllerParts]
) -> list[dict[str, Any]]:
    """The rows for the interlock. Its yardstick is the feeder without control, which no wrong input reaches."""
    uncontrolled = trace_controller(grid, NoControl(feeder), days)
    rows = []
    for wrong in progress(list(wrong_inputs(feeder)), "wrong inputs"):
        for method, parts in learned.items():
            noting = Noting(LearnedController(feeder, parts), wrong)
            trace = trace_controller(grid, noting, days)
            row = _row(wrong.name, method, trace, optimum, noting.alerts)
            rows.append(row | {"further_out_pu": further_out_pu(grid.feeder, trace, uncontrolled)})
    return rows


def _row(scenario: str, method: str, trace: Trace, optimum: Trace, alerts: dict[str, int]) -> dict[str, Any]:
    first = min(alerts, key=alerts.__getitem__, default=None)
    noticed = {"noticed_at_step": first and alerts[first], "alert": first}
    return {"scenario": scenario, "method": method, **trace.scores(optimum), "swing_mvar": swing_mvar(trace), **noticed}
