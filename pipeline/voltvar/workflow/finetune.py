"""Stage two, and the choice of the champion."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from voltvar.config.methods import METHODS
from voltvar.files.stored import sha256, write_bytes, write_json, write_text
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import LearnerFiles, Study
from voltvar.training.online import OnlineRun
from voltvar.training.resume import fingerprint
from voltvar.workflow.plant_only import train_on_plant


class Conclusion(NamedTuple):
    verdict: str  # which checkpoint is champion, and why
    counts: dict[str, int]  # of what went wrong on the learning days


def finetune(study: Study, log: RunLog, learner: str) -> None:
    study = replace(study, params=study.params.ablated(learner))
    params, setting, files = study.params, Setting.load_calibrated(study), study.learner(learner)
    if METHODS[learner].plant_only:
        return train_on_plant(study, log, setting, learner)
    used = params.pick(
        "feeder", "seed", "device", "true_grid", "uncertainty", METHODS[learner].section, "safety", "finetune"
    )
    log.params(used | {"learner": learner})
    hashes = [sha256(path) for path in (files.promoted, study.approximate, study.true, study.history)]
    hashes += [sha256(study.calibration)] if setting.posterior else []
    log.came_from(hashes[0])
    run = OnlineRun(
        setting, learner, TrueGrid.load(study, setting).plant(1), files, fingerprint(used | {"files": hashes})
    )
    log.dataset(study.relative(study.transitions), run.description.dataset_sha256)
    run.run(log)
    verdict, counts = choose_champion(run, files, log)
    files.finetune_resume.unlink()
    if any(counts.values()):
        print(", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items()), end="; ")
        print(f"see {study.relative(files.finetune_summary)}.")
    print(verdict)


def choose_champion(run: OnlineRun, files: LearnerFiles, log: RunLog) -> Conclusion:
    """Validate a run whose learning days are done, and write its checkpoints, its curves and its summary."""
    before, after = run.validate()
    line_scale = None if run.line_scale is None else run.line_scale.tolist()
    reason = after.worse_than(before, run.tolerance_pu, price_mw=run.agent.parts.move_price_mw)
    run.agent.save(files.finetuned, replace(run.description, validation=after.figures), {"line_scale": line_scale})
    write_bytes(files.champion, (files.promoted if reason else files.finetuned).read_bytes())

    curves = pd.DataFrame(run.progress.curves).sort_index(axis=1)
    counts = {name: int(curves[name].sum()) for name in ("rollbacks", "fallback_steps", "failed_steps")}
    verdict = "The fine-tuned checkpoint is champion: on the validation days it was no worse than the promoted one."
    if reason:
        verdict = f"The promoted checkpoint stays champion: the fine-tuned one had {reason} on the validation days."
    if broken := (before if reason else after).broken_budget:
        verdict += f" Warning: neither keeps its budgets. The champion had {broken}."
    champion = "promoted" if reason else "finetuned"
    summary = {"format_version": 1, "champion": champion, "verdict": verdict, **counts}
    summary |= {"promoted": before.figures, "finetuned": after.figures, "events": run.progress.events}
    summary["line_scale"] = line_scale
    write_text(files.finetune_curves, curves.to_csv(index=False))
    write_json(files.finetune_summary, summary)

    log.metrics({f"validation_{name}": value for name, value in after.figures.items()})
    log.metrics({f"promoted_validation_{name}": value for name, value in before.figures.items()})
    log.tags({"champion": champion})
    log.artifact("finetune.json", files.finetune_summary.read_bytes())
    log.produced(sha256(files.finetuned))
    return Conclusion(verdict, counts)
