"""The champion, as files that run without the study."""

import json
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar import __version__
from voltvar._files import reading, sha256, write_bytes
from voltvar.checkpoint_file import read_description
from voltvar.control.learned import ControllerParts, LearnedController
from voltvar.errors import InputError, VoltvarError
from voltvar.evaluation.steps_file import scored_checkpoints
from voltvar.export import ExportedController
from voltvar.export.card import CARD, make_card, read_card
from voltvar.export.models import to_onnx
from voltvar.grid import Feeder
from voltvar.simulation import Measurement
from voltvar.simulation.transitions import read_transitions
from voltvar.study import Study
from voltvar.tracking.pyfunc import model_files

_TOLERANCE_MVAR, _CHECKED_DAYS = 1e-4, 3


def export(study: Study, learner: str, folder: Path) -> None:
    champion, feeder = study.learner(learner).champion, Feeder.load(study.approximate)
    parts, digest = ControllerParts.load(champion, feeder), sha256(champion)
    if scored_checkpoints(study.steps).get(learner) != digest:
        raise InputError(f"{champion} has not been scored as it is now. Run `dvc repro`, and export again.")
    models = to_onnx(feeder, parts, {"card": CARD, "checkpoint_sha256": digest})
    names = [f"device_{model.devices[0]}.onnx" if len(parts.features.views) else "controller.onnx" for model in models]
    origin = {"voltvar": __version__, "checkpoint_sha256": digest, **asdict(read_description(champion))}
    origin |= {"grid_sha256": sha256(study.approximate), "history_sha256": sha256(study.history)}
    about = {"learner": learner, "safety_layer": parts.safety.enabled, **_scores(study, learner), "origin": origin}
    card = make_card(feeder, dict(zip(names, models, strict=True)), **about)
    files = {f"mlflow/{name}": content for name, content in model_files(champion, study.approximate).items()}
    files |= {name: model.content for name, model in zip(names, models, strict=True)}
    without_nan = json.loads(json.dumps(card), parse_constant=lambda _: None)
    files[CARD] = json.dumps(without_nan, indent=1).encode()

    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        for name in (*names, CARD):
            write_bytes(Path(scratch) / name, files[name])
        steps, error_mvar = _compare(
            study, learner, ExportedController(scratch), LearnedController(feeder, parts), feeder
        )
    if not error_mvar <= _TOLERANCE_MVAR:
        raise VoltvarError(
            f"The ONNX model differs from {champion} by {error_mvar:.1e} MVAr. Please report this as a bug."
        )
    earlier = _earlier_models(folder, files)
    for name, content in files.items():
        write_bytes(folder / name, content)
    for name in earlier - files.keys():
        (folder / name).unlink(missing_ok=True)
    print(f"{folder}: {names[0] if len(names) == 1 else f'{len(names)} ONNX files'}, {CARD}, and mlflow/.")
    print(f"On {steps} measured steps, onnxruntime gives the champion's set points to {error_mvar:.0e} MVAr.")


def _scores(study: Study, learner: str) -> dict[str, Any]:
    with reading(study.results, "table of results"):
        table = (
            pd.read_csv(study.results, float_precision="round_trip")
            .set_index("method")
            .drop(columns=["feeder", "seed"])
        )
        baselines = table.loc[table.index.intersection(["none", "droop", "opf_feedback", "optimum"])]
        return {"scores": table.to_dict("index")[learner], "baseline_scores": baselines.to_dict("index")}


def _compare(
    study: Study, learner: str, exported: ExportedController, own: LearnedController, feeder: Feeder
) -> tuple[int, float]:
    errors = []
    for path in study.learner(learner).learning_days()[-_CHECKED_DAYS:]:
        for day in read_transitions(path, feeder):
            for measurement in map(Measurement, day.observation.astype(float), day.previous_action.astype(float)):
                errors.append(np.abs(exported.decide(measurement) - own.decide(measurement)).max())
    return len(errors), float(np.max(errors))


def _earlier_models(folder: Path, files: dict[str, bytes]) -> set[str]:
    """An earlier export is replaced, but no other file."""
    if (folder / CARD).exists():
        return {Path(model["file"]).name for model in read_card(folder / CARD)["models"]}
    if taken := [
        name for name, content in files.items() if (folder / name).exists() and (folder / name).read_bytes() != content
    ]:
        raise InputError(f"{folder / taken[0]} exists, and is of no earlier export. Give another --output.")
    return set()
