"""A study's MLflow store: SQLite in `mlruns/`, or the server that `MLFLOW_TRACKING_URI` names."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy import Engine, event

from voltvar.errors import InputError, VoltvarError
from voltvar.files.stored import write_bytes
from voltvar.tracking.identity import study_id, workspace_of

EXPERIMENT = "voltvar"
_VERSION_TAG, _VERSION = "voltvar.format_version", 1
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_ENGINES = set[Engine]()  # MLflow keeps one for each URI, with its connections, even to a file that was deleted
event.listen(Engine, "engine_connect", lambda connection: _ENGINES.add(connection.engine))


@dataclass(frozen=True)
class Store:
    client: MlflowClient
    experiment_id: str
    uri: str
    root: Path  # of the study
    study_id: str = ""
    is_shared: bool = False  # whether the store lies outside the study, where other studies may use it too
    is_experiment: bool = False  # whether the study is a temporary copy that DVC made


@contextmanager
def open_store(root: Path) -> Iterator[Store]:
    """Open the store, making it or mending its paths if need be. MLflow's errors become voltvar's.

    DVC throws an experiment's temporary copy away, so such a copy uses the store of the study that it was made from.
    """
    own, workspace = root.resolve() / "mlruns", workspace_of(root)
    folder = workspace / "mlruns" if workspace else own
    own.mkdir(exist_ok=True)
    folder.mkdir(exist_ok=True)
    is_shared = bool(workspace or os.environ.get("MLFLOW_TRACKING_URI") or os.environ.get("MLFLOW_REGISTRY_URI"))
    uri, artifacts = os.environ.get("MLFLOW_TRACKING_URI"), None
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")  # its default waits minutes for a dead server
    try:
        with FileLock(folder / ".lock"):
            if not uri:
                uri, artifacts = _prepare_database(folder), (folder / "artifacts").as_uri()
            client = MlflowClient(uri, os.environ.get("MLFLOW_REGISTRY_URI", uri))
            experiment_id = _experiment(client, artifacts)
            own_id = study_id(own)
        yield Store(client, experiment_id, uri, root, own_id, is_shared, is_experiment=workspace is not None)
    except MlflowException as error:
        place = "at MLFLOW_TRACKING_URI" if artifacts is None else f"in {folder}"
        raise VoltvarError(
            f"The MLflow store {place} failed: {str(error).splitlines()[0][:300]}. Check that it can be reached."
        ) from error


def _experiment(client: MlflowClient, artifacts: str | None) -> str:
    experiment = client.get_experiment_by_name(EXPERIMENT)
    if experiment is None:
        tags = {_VERSION_TAG: str(_VERSION), "mlflow.experimentKind": "custom_model_development"}
        return str(client.create_experiment(EXPERIMENT, artifacts, tags))
    if int(experiment.tags.get(_VERSION_TAG, _VERSION)) > _VERSION:
        raise InputError("A later voltvar wrote this MLflow store. Upgrade voltvar.")
    if experiment.lifecycle_stage == "deleted":  # MLflow keeps the name taken
        client.restore_experiment(experiment.experiment_id)
    return str(experiment.experiment_id)


def _sqlite_uri(database: Path) -> str:
    return f"sqlite:///{quote(database.as_posix(), safe='/: ')}"


@cache
def _empty_database() -> bytes:
    """It is made elsewhere, since one that is killed halfway through its migrations would never open again."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        MlflowClient(_sqlite_uri(fresh := Path(scratch) / "mlflow.db")).search_experiments()
        return fresh.read_bytes()


def _prepare_database(folder: Path) -> str:
    database = folder / "mlflow.db"
    for engine in list(_ENGINES):
        if Path(engine.url.database or "").name == database.name:
            engine.dispose()
    if not database.exists():
        write_bytes(database, _empty_database())
    try:
        _follow_move(database)
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{database} cannot be read ({error}). Restore it, or move `mlruns/` aside: "
            "the next `dvc repro` starts a new store and retrains nothing."
        ) from error
    return _sqlite_uri(database)


def _follow_move(database: Path) -> None:
    """MLflow stores absolute paths. Point them at this folder if the study was moved or copied."""
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        row = connection.execute("SELECT artifact_location FROM experiments WHERE name = ?", (EXPERIMENT,)).fetchone()
        if row is None or not row[0].startswith("file:"):
            return
        old, new = row[0].removesuffix("/artifacts"), database.parent.as_uri()
        if old == new:
            return
        for before, after in ((old, new), (url2pathname(urlparse(old).path), str(database.parent))):
            for table, column in _PATH_COLUMNS:
                connection.execute(
                    f"UPDATE {table} SET {column} = :after || substr({column}, length(:before) + 1) "
                    f"WHERE substr({column}, 1, length(:before) + 1) = :before || '/'",
                    {"before": before, "after": after},
                )
