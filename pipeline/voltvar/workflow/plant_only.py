"""Stage two of a method that learns on the plant alone."""

import shutil
from dataclasses import replace

import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.control.controller.learned import LearnedController
from voltvar.control.loop import ControlLoop
from voltvar.files.checkpoints import Description
from voltvar.files.stored import sha256, write_json, write_text
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import write_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.training.measured import MeasuredScore
from voltvar.training.plant_only import PlantOnlyRun


def train_on_plant(study: Study, log: RunLog, setting: Setting, method: str) -> None:
    params, feeder, files, new_plant = (
        study.params,
        setting.feeder,
        study.learner(method),
        TrueGrid.load(study, setting).plant,
    )
    log.params(params.pick("feeder", "seed", "device", "true_grid", "agent", "alsac", "finetune") | {"learner": method})
    log.came_from(sha256(study.true))
    days = setting.history.spread_days(
        "pretrain", min(params.finetune.plant_only.days, len(setting.history.days("pretrain")))
    )
    tunes, runs, scores = METHODS[method].tunes_penalty, {}, {}
    shutil.rmtree(files.online, ignore_errors=True)
    for penalty in dict.fromkeys(params.finetune.plant_only.penalties if tunes else [params.agent.initial_lambda]):
        run, curves = PlantOnlyRun(params.changed({"agent.initial_lambda": penalty}), method, feeder, days), []
        for day, (measured, point) in enumerate(progress(run.days(new_plant(1)), f"train {method}", len(days)), 1):
            write_transitions(
                files.online / f"penalty-{penalty}" / files.learning_day(day).name, [measured], feeder, setting.history
            )
            curves.append({"day": day, **point})
            if not tunes:
                log.metrics(curves[-1], day)
        runs[penalty] = run.agent, curves
        if tunes:
            loop, parts = ControlLoop(feeder, new_plant(2)), run.agent.parts
            played = (loop.run(LearnedController(feeder, parts), day) for day in setting.history.days("validation"))
            scores[penalty] = MeasuredScore.of(played, feeder, parts.features)

    penalty = _best(scores, params.budget_pu(method)) if tunes else penalty
    (agent, curves), verdict = runs[penalty], f"It learned on the plant alone, for {len(days)} days."
    (files.online / f"penalty-{penalty}").rename(files.learning_day(1).parent)
    if tunes:
        verdict += (
            f" Of the penalties {', '.join(f'{each:g}' for each in scores)}, the validation days chose {penalty:g}."
        )
        log.params({"penalty": penalty})
        for point in curves:
            log.metrics(point, int(point["day"]))
    description = Description("finetune", method, params.seed, feeder.identity(), "", None, {}, params.true_grid.kind)
    for path in (files.finetuned, files.champion):
        agent.save(path, replace(description, validation=scores[penalty].figures if tunes else {}))
    tried = [{"penalty": each, **score.figures} for each, score in scores.items()]
    write_text(files.finetune_curves, pd.DataFrame(curves).sort_index(axis=1).to_csv(index=False))
    write_json(
        files.finetune_summary, {"format_version": 1, "champion": "finetuned", "verdict": verdict, "penalties": tried}
    )
    log.artifact("finetune.json", files.finetune_summary.read_bytes())
    log.produced(sha256(files.finetuned))
    print(verdict)


def _best(scores: dict[float, MeasuredScore], budget_pu: float) -> float:
    """The least loss among those within the budget of the safest, which is what the multiplier aims at."""
    table = pd.DataFrame(map(vars, scores.values()), index=list(scores)).fillna(float("inf"))
    table = table[table.failed_steps == table.failed_steps.min()]
    return float((table.loss_mw + table.drawn_mw)[table.violation_pu <= table.violation_pu.min() + budget_pu].idxmin())
