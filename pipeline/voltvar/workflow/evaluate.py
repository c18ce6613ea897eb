"""The learned controllers on the test days, and the scores of every method."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.config.methods import METHODS, ROWS
from voltvar.config.params import SafetyParams
from voltvar.control.controller.learned import LayerOnly, LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import Controller
from voltvar.control.rivals.baselines import build_baseline
from voltvar.evaluation.crosscheck import check_against_reference
from voltvar.evaluation.learning import COLUMNS as LEARNING_COLUMNS
from voltvar.evaluation.learning import LATER_COLUMNS, LearningScorer
from voltvar.evaluation.local_settings import hunting_steps, trace_settings
from voltvar.evaluation.rivals import Informed, planned_rivals
from voltvar.evaluation.scoring import Trace, scored_grid, trace_controller
from voltvar.evaluation.steps_file import read_held_steps, write_steps
from voltvar.files.checkpoints import read_checkpoint, read_description
from voltvar.files.stored import reading, sha256, write_json, write_text
from voltvar.grid import Feeder
from voltvar.runtime.cores import results_of
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.held import HOURS_PER_YEAR
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, read_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import LearnerFiles, Study
from voltvar.workflow.tuned_settings import settings_of

_LAST_COLUMNS = [
    "energy_mw",
    "moves_per_day",
    "share_out_of_limits",
    "held_violation_pu",
    "curtailed_mw",
    "learning_share_out_of_limits",
]


class _Found(NamedTuple):
    traces: dict[str, Trace]
    metrics: dict[str, float]
    learning: pd.DataFrame | None = None


def evaluate(study: Study, log: RunLog) -> None:
    params, setting = study.params, Setting.load(study)
    grid = scored_grid(study, setting)
    log.params(params.model_dump())
    trained = params.trained
    if trained:
        first = study.learner(trained[0])
        log.came_from(sha256(first.champion if trained[0] in params.compare.paper else first.finetuned))
        if dataset_sha256 := read_description(first.champion).dataset_sha256:
            log.dataset(study.relative(study.transitions), dataset_sha256)
    else:  # a sweep also scores the baselines alone
        log.came_from(sha256(study.baselines))

    traces, learning = read_held_steps(study.baselines, grid), pd.DataFrame()
    jobs = _jobs(study, setting, grid)
    for found in progress(results_of(jobs, are_slow=grid.is_slow_to_optimise), "evaluate", len(jobs)):
        traces |= found.traces
        if found.learning is not None:
            learning = found.learning
        if found.metrics:
            log.metrics(found.metrics)
    for name in params.compare.own:
        traces |= read_held_steps(study.learner(name).test_steps, grid)
    learning_violation_pu = learning.groupby("method").violation_pu.mean().to_dict()
    learning_share = learning.groupby("method").share_out_of_limits.mean().to_dict()
    checked = 0 if grid.own_plant else check_against_reference(grid, traces, params.evaluate.checked_steps)
    log.metrics({f"steps_checked_by_{grid.feeder.reference_tool.lower()}": checked})

    scores = {method: trace.scores(traces["optimum"]) for method, trace in traces.items()}
    log.metrics({f"{learner}_learning_violation_pu": value for learner, value in learning_violation_pu.items()})
    rows = [
        {"feeder": params.feeder, "method": method, "seed": params.seed, **row}
        | {"learning_violation_pu": learning_violation_pu.get(method)}
        | {"learning_share_out_of_limits": learning_share.get(method)}
        for method, row in scores.items()
    ]
    champions = {name: sha256(study.learner(name).champion) for name in trained}
    write_steps(study.steps, traces, setting, grid, params.seed, champions)
    table = pd.DataFrame(rows)
    write_text(study.results, table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]].to_csv(index=False))
    write_text(study.learning, learning.to_csv(index=False))
    headline = ("loss_mw", "gap_percent", "violation_pu", "failed_steps", "share_out_of_limits")
    metrics = {
        method: {name: row[name] if math.isfinite(row[name]) else None for name in headline}
        for method, row in scores.items()
    }
    write_json(study.metrics, metrics)
    for method, row in scores.items():
        log.method(method, {"method": method, **params.model_dump()}, row | _readable(row))
    log.artifact("results.csv", study.results.read_bytes())
    log.artifact("learning.csv", study.learning.read_bytes())
    log.produced(sha256(study.results))


def _jobs(study: Study, setting: Setting, grid: TrueGrid) -> list[Callable[[], _Found]]:
    """The parts of the evaluation that do not depend on each other. The rivals take longest, and so come first."""
    params, days = study.params, setting.history.days("test")

    def traced(controllers: Mapping[str, Controller]) -> _Found:
        traces = {method: trace_controller(grid, controller, days) for method, controller in controllers.items()}
        return _Found(traces, _margins(controllers))

    jobs: list[Callable[[], _Found]] = []
    if params.learners:
        jobs.append(lambda: traced(on_the_twin(study.learner(params.learners[0]), setting, grid)))
        jobs.append(partial(_tuned_settings, study, setting, grid))
    for name in params.trained:
        rows = _controllers(name, study.learner(name), setting.feeder)
        jobs += [partial(traced, {method: controller}) for method, controller in rows.items()]
    return [*jobs, lambda: _Found({}, {}, _learning(study, grid, params.trained))]


def _tuned_settings(study: Study, setting: Setting, grid: TrueGrid) -> _Found:
    """Their row, where they can be run. On a simulated grid, they are also tried for hunting."""
    settings = settings_of(study, setting.feeder)
    trace = trace_settings(grid, setting, settings, setting.history.days("test"))
    if trace is None:
        return _Found({}, {})
    if grid.own_plant:
        return _Found({"tuned_settings": trace}, {})
    hunts = hunting_steps(grid, settings, trace)
    trace = replace(trace, failed=trace.failed | hunts)  # so that the report never recommends them
    if hunting := int(hunts.sum()):
        print(f"Warning: on the true grid, the tuned settings hunt at {hunting} steps. Do not use them as they are.")
    return _Found({"tuned_settings": trace}, {"tuned_settings_hunting_steps": hunting})


def _readable(scores: Mapping[str, float]) -> dict[str, float]:
    """The time out of limits in units that need no exponent, which MLflow's table would cut off."""
    share = scores["share_out_of_limits"]
    return {"out_of_limits_percent": 100 * share, "hours_out_of_limits_per_year": HOURS_PER_YEAR * share}


def informed_by(files: LearnerFiles, setting: Setting) -> Informed:
    """From a learner's fine-tuned checkpoint. If stage two could not calibrate, the twin is the model itself."""
    with reading(files.finetuned, "checkpoint"):
        line_scale = read_checkpoint(files.finetuned)[1]["progress"]["line_scale"]
        twin = setting.model.with_line_scale(np.array(line_scale)) if line_scale else setting.model
    parts = ControllerParts.load(files.finetuned, setting.feeder)
    family = (parts.calibrated(setting.feeder) or setting).family
    return Informed(setting, twin, family, parts.estimator, parts.safety.margin_stds)


def on_the_twin(files: LearnerFiles, setting: Setting, grid: TrueGrid | None = None) -> dict[str, Controller]:
    """The OPFs that use stage two's calibration. Those that move the steppers need a `grid` to tune them on."""
    feeder, informed = setting.feeder, informed_by(files, setting)
    controllers: dict[str, Controller] = {}
    if feeder.n_devices and not (grid and feeder.is_regulated_circuit):
        if informed.twin is not setting.model:
            method = METHODS["opf_calibrated"]
            controllers[method.name] = build_baseline(method, feeder, informed.twin, informed.estimator)
        if feeder.meters or feeder.goal.share_out_of_limits:
            controllers["opf_estimated"] = informed.opf_estimated()
    return controllers | (planned_rivals(grid, informed) if grid and feeder.steppers else {})


def _margins(rivals: Mapping[str, Controller]) -> dict[str, float]:
    """How many standard deviations each OPF keeps clear of the limits, and whether those include the drift."""
    metrics = {}
    for name, rival in rivals.items():
        if margin := getattr(rival, "margin", None):
            metrics[f"{name}_margin_stds"] = margin.stds
            metrics[f"{name}_margin_has_drift"] = float(margin.drift_pu is not None)
    return metrics


def _controllers(name: str, files: LearnerFiles, feeder: Feeder) -> dict[str, Controller]:
    """The rows of one training: both stages, and the champion's actor and safety layer apart."""
    champion, controllers = ControllerParts.load(files.champion, feeder), dict[str, Controller]()
    if f"{name}_pretrained" in ROWS:
        controllers[f"{name}_pretrained"] = LearnedController(feeder, ControllerParts.load(files.promoted, feeder))
    controllers[name] = LearnedController(feeder, champion)
    if f"{name}_actor_only" in ROWS and champion.safety.enabled and feeder.n_devices:
        unguarded = replace(champion, safety=SafetyParams(enabled=False))
        controllers[f"{name}_actor_only"] = LearnedController(feeder, unguarded)
        controllers[f"{name}_layer_only"] = LayerOnly(feeder, champion)
    return controllers


def _learning(study: Study, grid: TrueGrid, trained: Sequence[str]) -> pd.DataFrame:
    scorer, rows = LearningScorer(grid), []
    for name in trained:
        learned, validated = study.learner(name).learning_days(), study.learner(name).validation_days()
        scores = scorer.score(
            [Transitions.join(list(read_transitions(path, grid.model))) for path in learned + validated]
        )
        scores["phase"] = ["learning"] * len(learned) + ["validation"] * len(validated)
        rows += scores.assign(feeder=study.params.feeder, method=name, seed=study.params.seed).to_dict("records")
    return pd.DataFrame(rows, columns=["feeder", "method", "seed", *LEARNING_COLUMNS, "phase", *LATER_COLUMNS])
