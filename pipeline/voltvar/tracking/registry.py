"""Checkpoints as versions of a registered model, one model for each feeder and learner."""

import tempfile
from pathlib import Path
from typing import Any

from mlflow.exceptions import MlflowException

from voltvar.errors import InputError
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256
from voltvar.study import LearnerFiles
from voltvar.tracking.runs import MlflowLog, producer, start_run
from voltvar.tracking.store import Store

_FOLDER, _FILE = "checkpoint", "checkpoint.safetensors"
Version = Any  # MLflow's ModelVersion


class Registry:
    def __init__(self, store: Store, feeder: str, learner: str) -> None:
        self._store, self._client, self.learner = store, store.client, learner
        self.name = f"{feeder}-{learner}"
        self._approximate = store.root / "datasets" / feeder / "approximate.json"

    def versions(self) -> list[Version]:
        """Oldest first."""
        found, page = [], None
        while True:
            found += (batch := self._client.search_model_versions(f"name = '{self.name}'", page_token=page))
            if not (page := batch.token):
                return sorted(found, key=lambda version: int(version.version))

    def names(self) -> dict[str, str]:
        """Each version's name, by its checkpoint's hash."""
        return {version.tags.get("sha256"): f"{self.name}, version {version.version}" for version in self.versions()}

    def model_tags(self) -> dict[str, str]:
        return dict(model.tags) if (model := self._model()) else {}

    def set_model_tag(self, name: str, value: str) -> None:
        self._client.set_registered_model_tag(self.name, name, value)

    def aliased(self, alias: str) -> Version | None:
        number = (model := self._model()) and model.aliases.get(alias)
        return self._client.get_model_version(self.name, number) if number else None

    def set_alias(self, alias: str, version: Version) -> None:
        self._client.set_registered_model_alias(self.name, alias, version.version)

    def register(self, checkpoint: Path, log: MlflowLog | None = None) -> Version:
        """The version that holds this checkpoint, made now if there is none.

        Without a `log` it joins the run that made the checkpoint, or a new one if that is gone.
        """
        digest = sha256(checkpoint)
        for version in self.versions():
            if version.tags.get("sha256") == digest:
                return version
        description = read_description(checkpoint)
        if log is None and (run := producer(self._store, digest)):
            log = MlflowLog(self._store, run.info.run_id, None)
        if log is None:
            with start_run(self._store, f"{description.stage} {self.learner} (restored)") as log:
                log.produced(digest)
                log.metrics({f"validation_{name}": value for name, value in description.validation.items()})
                return self.register(checkpoint, log)
        for name, content in self._model_files(checkpoint).items():
            log.artifact(f"{_FOLDER}/{name}", content)
        if self._model() is None:
            self._client.create_registered_model(self.name)
        tags = {f"validation_{name}": f"{value:.4g}" for name, value in description.validation.items()}
        tags |= {"stage": description.stage, "seed": str(description.seed), "sha256": digest}
        tags["dataset_sha256"] = description.dataset_sha256
        source = f"{self._client.get_run(log.run_id).info.artifact_uri}/{_FOLDER}"
        return self._client.create_model_version(self.name, source, log.run_id, tags)

    def crown(self, files: LearnerFiles, log: MlflowLog | None = None) -> None:
        """Register the fine-tuned checkpoint, and put the alias `champion` on the one that won."""
        self.register(files.finetuned, log)
        self.set_alias("champion", self.register(files.champion))

    def download(self, version: Version) -> bytes:
        """The version's checkpoint, checked against its hash."""
        with tempfile.TemporaryDirectory() as scratch:
            try:
                path = Path(self._client.download_artifacts(version.run_id, f"{_FOLDER}/{_FILE}", scratch))
                if sha256(path) == version.tags.get("sha256"):
                    return path.read_bytes()
            except (MlflowException, OSError):
                pass
        raise InputError(
            f"The checkpoint of {self.name} version {version.version} is missing or damaged in the MLflow store. "
            "Choose another version with `voltvar promote VERSION`, or let the gate choose with "
            "`voltvar promote --auto`."
        )

    def _model_files(self, checkpoint: Path) -> dict[str, bytes]:
        if not self._approximate.exists():
            return {_FILE: checkpoint.read_bytes()}
        from voltvar.tracking.pyfunc import model_files  # slow to import

        return model_files(checkpoint, self._approximate)

    def _model(self) -> Any | None:
        try:
            return self._client.get_registered_model(self.name)
        except MlflowException as error:
            if error.error_code == "RESOURCE_DOES_NOT_EXIST":
                return None
            raise
