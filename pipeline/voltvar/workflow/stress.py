"""The stress benchmark: a trained controller beside the classical ones, where things are not as in training."""

import numpy as np
import pandas as pd

from voltvar.control import Controller, load_controller
from voltvar.control.baselines import Droop, ModelOPF
from voltvar.errors import InputError
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.evaluation.stress import scenarios
from voltvar.files.stored import sha256, write_text
from voltvar.files.text import aligned
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study


def stress(study: Study, log: RunLog) -> None:
    params, setting = study.params, Setting.load(study)
    if params.true_grid.plant:
        raise InputError("params.yaml: `voltvar stress` changes the true grid, so it needs `true_grid.plant: null`.")
    feeder, days, trained_on = setting.feeder, setting.history.days("test"), TrueGrid.load(study, setting)
    learned: dict[str, Controller] = {}
    for learner in params.learners:
        learned[learner] = load_controller(study.learner(learner).champion, feeder)
        learned[f"{learner}_pretrained"] = load_controller(study.learner(learner).promoted, feeder)
    log.params(params.pick("feeder", "seed", "learners", "true_grid"))
    log.came_from(sha256(study.learner(params.learners[0]).champion))

    busiest_device = int(np.abs(trace_optimum(trained_on, days).setpoint_mvar).mean(axis=0).argmax())
    rows, cells = [], [["gap, % / violation, p.u.", *learned, "opf_feedback", "droop", "optimum's"]]
    for scenario, grid in progress(list(scenarios(feeder, trained_on, busiest_device)), "stress"):
        optimum = trace_optimum(grid, days)
        classical: dict[str, Controller] = {
            "opf_feedback": ModelOPF(feeder, setting.model, True),
            "droop": Droop(feeder, setting.model),
        }
        traces = {
            method: trace_controller(grid, controller, days) for method, controller in (learned | classical).items()
        }
        scores = {method: trace.scores(optimum) for method, trace in (traces | {"optimum": optimum}).items()}
        rows += [
            {"feeder": params.feeder, "scenario": scenario, "method": m, "seed": params.seed, **scores[m]}
            for m in scores
        ]
        pairs = [f"{scores[method]['gap_percent']:+.2f} / {scores[method]['violation_pu']:.0e}" for method in traces]
        cells.append([scenario, *pairs, f"{scores['optimum']['violation_pu']:.0e}"])

    path = study.reports / "stress.csv"
    write_text(path, pd.DataFrame(rows).to_csv(index=False))
    log.artifact(path.name, path.read_bytes())
    print(f"{aligned(cells)}\n\nAll scores are in {study.relative(path)}.")
