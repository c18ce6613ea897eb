"""The stress benchmark: a trained controller beside the classical ones, where things are not as in training."""

import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.control import Controller
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.rivals.baselines import build_baseline
from voltvar.errors import InputError
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.evaluation.stress import Noting, events, swing_mvar
from voltvar.files.stored import sha256, write_text
from voltvar.files.text import aligned
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.evaluate import on_the_twin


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
    estimator = fit_estimator(setting, setting.family) if feeder.meters else None
    log.params(params.pick("feeder", "seed", "learners", "true_grid"))
    log.came_from(sha256(study.learner(params.learners[0]).champion))

    optima, rows, cells, notes = {trained_on.feeder: trace_optimum(trained_on, days)}, [], [], []
    for scenario, grid, fault in progress(list(events(feeder, trained_on, optima[trained_on.feeder])), "stress"):
        if grid.feeder not in optima:
            optima = {grid.feeder: trace_optimum(grid, days)}
        noting = {name: Noting(LearnedController(feeder, parts)) for name, parts in learned.items()}
        controllers: dict[str, Controller] = {**noting}
        if feeder.meters:
            controllers["opf_estimated"] = on_the_twin(study.learner(params.learners[0]), setting)["opf_estimated"]
        controllers |= {
            name: build_baseline(METHODS[name], feeder, setting.model, estimator) for name in ("opf_feedback", "droop")
        }
        traces = {name: trace_controller(grid, each, days, fault(grid.plant())) for name, each in controllers.items()}
        cells.append([scenario])
        for method, trace in (traces | {"optimum": optima[grid.feeder]}).items():
            scores, alerts = trace.scores(optima[grid.feeder]), noting[method].alerts if method in noting else {}
            first = min(alerts, key=alerts.__getitem__, default=None)
            rows.append(
                {"feeder": params.feeder, "scenario": scenario, "method": method, "seed": params.seed, **scores}
            )
            rows[-1] |= {"swing_mvar": swing_mvar(trace), "noticed_at_step": first and alerts[first], "alert": first}
            cells[-1].append(
                f"{scores['gap_percent']:+.2f} / " * (method != "optimum") + f"{scores['violation_pu']:.1e}"
            )
            notes += [f"{scenario}, step {alerts[first]}: {first}"] if first and method == params.learners[0] else []
    cells.insert(0, ["gap, % / violation, p.u.", *controllers, "optimum's"])

    path = study.reports / "stress.csv"
    write_text(path, pd.DataFrame(rows).to_csv(index=False))
    log.artifact(path.name, path.read_bytes())
    print(aligned(cells), "", f"The first alert of {params.learners[0]}:", *notes, sep="\n")
    print(f"\nAll scores are in {study.relative(path)}.")
