"""The champion, as files that run without the study."""

import json
import tempfile
from dataclasses import asdict
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltvar import __version__
from voltvar.config.methods import names_in
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError, VoltvarError
from voltvar.evaluation.steps_file import scored_checkpoints
from voltvar.export import ExportedController
from voltvar.export.card import CARD, make_card, read_card
from voltvar.export.models import to_onnx
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import reading, sha256, write_bytes
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.report.experience import experience
from voltvar.simulation import Measurement
from voltvar.simulation.transitions import read_transitions
from voltvar.study import Study
from voltvar.tracking.pyfunc import model_files

_TOLERANCE_MVAR, _CHECKED_DAYS = 1e-4, 3


def export(study: Study, learner: str, folder: Path, pretrained: bool = False) -> None:
    """The champion, or the promoted checkpoint, which needs no stage two. A study without a plant has no other."""
    pretrained = pretrained or not study.params.true_grid.enabled
    own, feeder = study.learner(learner), Feeder.load(study.approximate)
    checkpoint, method = (own.promoted, f"{learner}_pretrained") if pretrained else (own.champion, learner)
    parts, digest = ControllerParts.load(checkpoint, feeder), sha256(checkpoint)
    if not (scored := study.params.true_grid.enabled and _is_scored(study, learner, digest)) and not pretrained:
        raise InputError(f"{checkpoint} has not been scored as it is now. Run `dvc repro`, and export again.")
    met = experience(description := read_description(checkpoint), study.params.true_grid)
    models = to_onnx(feeder, parts, {"card": CARD, "checkpoint_sha256": digest})
    names = list(models)
    origin = {"voltvar": __version__, "checkpoint_sha256": digest, **asdict(description)}
    origin |= {"grid_sha256": sha256(study.approximate), "history_sha256": sha256(study.history)}
    scores = _scores(study, learner, method) if scored else dict.fromkeys(("scored_on", "scores", "baseline_scores"))
    about = {"learner": learner, **met._asdict(), "safety_layer": parts.safety.enabled, **scores, "origin": origin}
    card = make_card(feeder, models, **about)
    files = {f"mlflow/{name}": content for name, content in model_files(checkpoint, study.approximate).items()}
    files |= {name: model.content for name, model in models.items()}
    without_nan = json.loads(json.dumps(card), parse_constant=lambda _: None)
    files[CARD] = json.dumps(without_nan, indent=1).encode()

    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        for name in (*names, CARD):
            write_bytes(Path(scratch) / name, files[name])
        paths = [study.transitions] if pretrained else own.learning_days()[-_CHECKED_DAYS:]
        steps, error_mvar = _compare(paths, ExportedController(scratch), LearnedController(feeder, parts), feeder)
    if not error_mvar <= _TOLERANCE_MVAR:
        raise VoltvarError(
            f"The ONNX model differs from {checkpoint} by {error_mvar:.1e} MVAr. Please report this as a bug."
        )
    earlier = _earlier_models(folder, files)
    for name, content in files.items():
        write_bytes(folder / name, content)
    for name in earlier - files.keys():
        (folder / name).unlink(missing_ok=True)
    print(f"{folder}: {', '.join(names) if len(names) < 3 else f'{len(names)} ONNX files'}, {CARD}, and mlflow/.")
    matched = f"set points to {error_mvar:.0e} MVAr" if feeder.n_devices else "positions"
    print(f"On {steps} steps, onnxruntime gives the checkpoint's {matched}.")
    print(met.statement)


def _is_scored(study: Study, learner: str, digest: str) -> bool:
    """Whether the results are of the checkpoint with this hash: as the champion, or as what that started from."""
    if not (study.steps.exists() and (champion := study.learner(learner).champion).exists()):
        return False
    scored = scored_checkpoints(study.steps).get(learner)
    return scored == sha256(champion) and digest in (scored, read_description(champion).parent_sha256)


def _scores(study: Study, learner: str, method: str) -> dict[str, Any]:
    scored_on = experience(read_description(study.learner(learner).finetuned), study.params.true_grid).met
    with reading(study.results, "table of results"):
        table = pd.read_csv(study.results, float_precision="round_trip", index_col="method")
        rows = table.drop(columns=["feeder", "seed"]).to_dict("index")
        baselines = {name: rows[name] for name in names_in("baseline") if name in rows}
        return {"scored_on": scored_on, "scores": rows[method], "baseline_scores": baselines}


def _compare(
    paths: list[Path], exported: ExportedController, own: LearnedController, feeder: Feeder
) -> tuple[int, float]:
    """Another position counts as an error without bound."""
    pieces = (piece for path in paths for piece in read_transitions(path, feeder))
    rows = chain.from_iterable(zip(piece.values(), hour_of(piece.step), strict=True) for piece in pieces)
    errors = []
    for values, hour in islice(rows, _CHECKED_DAYS * STEPS_PER_DAY):
        seen = Measurement.of(feeder.metered(values), feeder, hour)
        errors.append(np.abs(exported.decide(seen) - own.decide(seen)).max(initial=0.0))
        errors[-1] += 0 if np.array_equal(exported.position, own.position) else np.inf  # type: ignore[arg-type]
    return len(errors), float(np.max(errors))


def _earlier_models(folder: Path, files: dict[str, bytes]) -> set[str]:
    """An earlier export is replaced, but no other file."""
    if (folder / CARD).exists():
        card = read_card(folder / CARD)
        return {Path(model["file"]).name for model in card["models"] + card.get("models_with_state", [])}
    if taken := [
        name for name, content in files.items() if (folder / name).exists() and (folder / name).read_bytes() != content
    ]:
        raise InputError(f"{folder / taken[0]} exists, and is of no earlier export. Give another --output.")
    return set()
