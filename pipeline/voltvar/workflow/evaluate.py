"""The learned controllers on the test days, and the scores of every method."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from voltvar._files import sha256, write_json, write_text
from voltvar._process import progress
from voltvar.checkpoint_file import read_checkpoint, read_description
from voltvar.config import SafetyParams
from voltvar.control.baselines import ModelOPF
from voltvar.control.learned import ControllerParts, LayerOnly, LearnedController
from voltvar.control.loop import Controller
from voltvar.evaluation.crosscheck import check_against_pandapower
from voltvar.evaluation.scoring import Trace, trace_controller
from voltvar.evaluation.steps_file import read_steps, write_steps
from voltvar.evaluation.truth import TrueGrid
from voltvar.grid import Feeder
from voltvar.runlog import RunLog
from voltvar.simulation.transitions import Transitions, read_transitions
from voltvar.study import LearnerFiles, Study
from voltvar.workflow.inputs import load_setting
from voltvar.workflow.true_grid import load_true_grid


def evaluate(study: Study, log: RunLog) -> None:
    params, setting = study.params, load_setting(study)
    grid = load_true_grid(study, setting)
    log.params(params.model_dump())
    controllers: dict[str, Controller] = {}
    learning_violation_pu: dict[str, float] = {}
    for learner in params.learners:
        controllers |= _controllers(learner, study.learner(learner), setting.feeder)
        learning_violation_pu[learner] = _learning_violation_pu(study.learner(learner), grid)
    if params.learners:  # a sweep also scores the baselines alone
        first = study.learner(params.learners[0])
        if line_scale := read_checkpoint(first.finetuned)[1]["progress"]["line_scale"]:
            # Stage two's calibration is no learning, and an OPF can use it just as well.
            twin = setting.model.with_line_scale(np.array(line_scale))
            controllers = {"opf_calibrated": ModelOPF(setting.feeder, twin, feedback=True), **controllers}
        log.came_from(sha256(first.finetuned))
        log.dataset(study.relative(study.transitions), read_description(first.champion).dataset_sha256)
    else:
        log.came_from(sha256(study.baselines))

    traces, days = read_steps(study.baselines), setting.history.days("test")
    for method, controller in progress(controllers.items(), "evaluate"):
        traces[method] = trace_controller(grid, controller, days)
    checked = check_against_pandapower(grid, traces, params.evaluate.checked_steps)
    log.metrics({"steps_checked_by_pandapower": checked})

    scores = {method: trace.scores(traces["optimum"]) for method, trace in traces.items()}
    log.metrics({f"{learner}_learning_violation_pu": value for learner, value in learning_violation_pu.items()})
    rows = [
        {"feeder": params.feeder, "method": method, "seed": params.seed, **row}
        | {"learning_violation_pu": learning_violation_pu.get(method)}
        for method, row in scores.items()
    ]
    write_steps(study.steps, traces, setting, params.seed)
    write_text(study.results, pd.DataFrame(rows).to_csv(index=False))
    headline = ("loss_mw", "gap_percent", "violation_pu", "failed_steps")
    metrics = {
        method: {name: row[name] if math.isfinite(row[name]) else None for name in headline}
        for method, row in scores.items()
    }
    write_json(study.reports / "metrics.json", metrics)
    for method, row in scores.items():
        log.method(method, {"method": method, **params.model_dump()}, row)
    log.artifact("results.csv", study.results.read_bytes())
    log.produced(sha256(study.results))


def _controllers(learner: str, files: LearnerFiles, feeder: Feeder) -> dict[str, Controller]:
    """Both stages, and with a safety layer also the champion's two halves apart."""
    champion = ControllerParts.load(files.champion, feeder)
    controllers: dict[str, Controller] = {
        f"{learner}_pretrained": LearnedController(feeder, ControllerParts.load(files.promoted, feeder)),
        learner: LearnedController(feeder, champion),
    }
    if champion.safety.enabled:
        unguarded = replace(champion, safety=SafetyParams(enabled=False))
        controllers[f"{learner}_actor_only"] = LearnedController(feeder, unguarded)
        controllers[f"{learner}_layer_only"] = LayerOnly(feeder, champion)
    return controllers


def _learning_violation_pu(files: LearnerFiles, grid: TrueGrid) -> float:
    """The true mean violation of the set points that were executed while learning."""
    days = sorted((files.online / "learning").glob("day-*.parquet")) or [files.online / "learning" / "day-001.parquet"]
    executed = Transitions.join([piece for day in days for piece in read_transitions(day, grid.feeder)])
    return float(Trace.of(grid, executed.step, executed.action.astype(float)).violation_pu.mean())
