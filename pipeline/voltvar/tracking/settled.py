"""Whether a promotion still stands, from SQLite and hashes. A run with nothing to do waits for these imports."""

import json
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from voltvar.files.stored import code_sha256, sha256, write_text

if TYPE_CHECKING:
    from voltvar.study import Study

_QUERIES = (
    "SELECT alias, version FROM registered_model_aliases WHERE name = :model AND alias = 'promoted'",
    "SELECT key, value FROM registered_model_tags WHERE name = :model ORDER BY key",
    "SELECT version, value FROM model_version_tags WHERE name = :model AND key = 'stage' AND value = 'pretrain'",
    "SELECT artifact_location, lifecycle_stage FROM experiments WHERE name = 'voltvar'",
)
_CHAMPION = "SELECT version FROM registered_model_aliases WHERE name = :model AND alias = 'champion'"


def standing(root: Path, learner: str) -> str | None:
    """What the last promotion said, if nothing that it went by has changed since."""
    with suppress(OSError, ValueError):
        model, names, state, said = json.loads(_note_file(root, learner).read_text(encoding="utf-8"))
        return str(said) if state is not None and state == _state(root, model, *names) else None
    return None


def note(study: "Study", learner: str, model: str, said: str) -> None:
    files = study.learner(learner)
    names = [*map(study.relative, (files.champion, files.pretrained, files.promoted, files.promotion))]
    write_text(_note_file(study.root, learner), json.dumps([model, names, _state(study.root, model, *names), said]))


def _note_file(root: Path, learner: str) -> Path:
    return root / "mlruns" / f".promoted-{learner}"


def _state(root: Path, model: str, champion: str, *inputs: str) -> str | None:
    database = root.resolve() / "mlruns" / "mlflow.db"
    if any(map(os.environ.get, ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"))):
        return None
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as store:
        *rows, crowned = (store.execute(query, {"model": model}).fetchall() for query in (*_QUERIES, _CHAMPION))
        hashes = [*(sha256(root / name) for name in (*inputs, "params.yaml")), code_sha256()]
        if crowned or not (root / champion).exists():
            return json.dumps([str(database), rows, hashes])
    return None
