"""Whether a promotion still stands, read from SQLite: importing MLflow would triple a run with nothing to do."""

import json
import os
import sqlite3
from contextlib import closing, suppress

from voltvar.files.stored import code_sha256, sha256, write_text
from voltvar.study import Study

_QUERIES = (
    "SELECT alias, version FROM registered_model_aliases WHERE name = :model AND alias = 'promoted'",
    "SELECT key, value FROM registered_model_tags WHERE name = :model ORDER BY key",
    "SELECT version, value FROM model_version_tags WHERE name = :model AND key = 'stage' AND value = 'pretrain'",
    "SELECT artifact_location, lifecycle_stage FROM experiments WHERE name = 'voltvar'",
)
_CHAMPION = "SELECT version FROM registered_model_aliases WHERE name = :model AND alias = 'champion'"


def standing(study: Study, learner: str) -> str | None:
    """What the last promotion said, if nothing that it went by has changed since."""
    with suppress(OSError, ValueError):
        state, said = json.loads((study.root / "mlruns" / f".promoted-{learner}").read_text(encoding="utf-8"))
        return str(said) if state is not None and state == _state(study, learner) else None
    return None


def note(study: Study, learner: str, said: str) -> None:
    write_text(study.root / "mlruns" / f".promoted-{learner}", json.dumps([_state(study, learner), said]))


def _state(study: Study, learner: str) -> str | None:
    files, database = study.learner(learner), study.root.resolve() / "mlruns" / "mlflow.db"
    if any(map(os.environ.get, ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"))):
        return None
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as store:
        model = {"model": f"{study.params.feeder}-{learner}"}
        *rows, champion = (store.execute(query, model).fetchall() for query in (*_QUERIES, _CHAMPION))
        hashes = [*map(sha256, (files.pretrained, files.promoted, files.promotion)), code_sha256()]
        if champion or not files.champion.exists():
            return json.dumps([str(database), rows, hashes, study.params.pick("gate")])
    return None
