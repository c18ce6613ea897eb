"""Checkpoints as versions of a registered model, one model for each study, feeder and learner.

A model is called `<feeder>-<learner>`. In a shared store, a tag on the model and on each version says whose it is, and
a study that finds the name taken adds its id to it.
"""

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
_OWNER = "voltvar.study"
Version = Any  # MLflow's ModelVersion


class Registry:
    def __init__(self, store: Store, feeder: str, learner: str) -> None:
        self._store, self._client, self.learner = store, store.client, learner
        self._datasets = store.root / "datasets" / feeder
        self._checkpoints = store.root / "models" / feeder / learner
        self._owner_tag = {_OWNER: store.study_id} if store.is_shared else {}
        self._name_with_id = f"{feeder}-{learner}-{store.study_id}"
        self.name = f"{feeder}-{learner}"
        if store.is_experiment or self._model(self._name_with_id) or not self._may_use_name():
            self.name = self._name_with_id

    def versions(self) -> list[Version]:
        """Oldest first, without those that are marked as another study's."""
        found, page = [], None
        while True:
            batch = self._client.search_model_versions(f"name = '{self.name}'", page_token=page)
            found += [version for version in batch if version.tags.get(_OWNER) in (None, self._store.study_id)]
            if not (page := batch.token):
                return sorted(found, key=lambda version: int(version.version))

    def owns(self, version: Version) -> bool:
        """Whether this study made it. In a shared store, a version without a mark may be anybody's."""
        if _OWNER in version.tags:
            return bool(version.tags[_OWNER] == self._store.study_id)
        return not self._store.is_shared

    def mark_as_own(self, version: Version) -> Version:
        if self.owns(version):
            return version
        self._client.set_model_version_tag(self.name, version.version, _OWNER, self._store.study_id)
        return self._client.get_model_version(self.name, version.version)

    def names(self) -> dict[str, str]:
        """Each version's name, by its checkpoint's hash."""
        return {version.tags.get("sha256"): f"{self.name}, version {version.version}" for version in self.versions()}

    def model_tags(self) -> dict[str, str]:
        return dict(model.tags) if (model := self._model(self.name)) else {}

    def set_model_tag(self, name: str, value: str) -> None:
        self._client.set_registered_model_tag(self.name, name, value)

    def aliased(self, alias: str) -> Version | None:
        number = (model := self._model(self.name)) and model.aliases.get(alias)
        return self._client.get_model_version(self.name, number) if number else None

    def set_alias(self, alias: str, version: Version) -> None:
        self._client.set_registered_model_alias(self.name, alias, version.version)

    def register(self, checkpoint: Path, log: MlflowLog | None = None) -> Version:
        """The version that holds this checkpoint, made now if there is none.

        Without a `log` it joins the run that made the checkpoint, or a new one if that is gone.
        """
        self._create_model()
        digest = sha256(checkpoint)
        for version in self.versions():
            if version.tags.get("sha256") == digest:
                return self.mark_as_own(version)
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
        tags = {f"validation_{name}": f"{value:.4g}" for name, value in description.validation.items()}
        tags |= {"stage": description.stage, "seed": str(description.seed), "sha256": digest}
        tags["dataset_sha256"] = description.dataset_sha256
        source = f"{self._client.get_run(log.run_id).info.artifact_uri}/{_FOLDER}"
        return self._client.create_model_version(self.name, source, log.run_id, tags | self._owner_tag)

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

    def _may_use_name(self) -> bool:
        """Whether the model of this name is free or this study's."""
        if (model := self._model(self.name)) is None:
            return True
        if _OWNER in model.tags:
            return bool(model.tags[_OWNER] == self._store.study_id)
        return not self._store.is_shared or self._adopt()

    def _adopt(self) -> bool:
        """Take over a model without a mark, as earlier releases made them, if it has one of this study's checkpoints.

        Other studies may have added to it, so only the versions that were trained on this study's dataset are marked.
        """
        versions = self.versions()
        on_disk = {path.stem: sha256(path) for path in self._checkpoints.glob("*.safetensors")}
        datasets = {version.tags.get("sha256"): version.tags.get("dataset_sha256") for version in versions}
        if not datasets.keys() & on_disk.values():
            return False
        own_datasets = {sha256(path) for path in self._datasets.glob("transitions.parquet")}
        if on_disk.get("pretrained", "") in datasets:
            own_datasets.add(datasets[on_disk["pretrained"]])
        for version in versions:
            if version.tags.get("dataset_sha256") in own_datasets:
                self.mark_as_own(version)
        self.set_model_tag(_OWNER, self._store.study_id)
        return True

    def _create_model(self) -> None:
        """Create it unless it exists. Another study may have taken the name while this one trained."""
        try:
            self._client.create_registered_model(self.name, self._owner_tag)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
            if self.name != self._name_with_id and not self._may_use_name():
                self.name = self._name_with_id
                self._create_model()

    def _model_files(self, checkpoint: Path) -> dict[str, bytes]:
        if not (approximate := self._datasets / "approximate.json").exists():
            return {_FILE: checkpoint.read_bytes()}
        from voltvar.tracking.pyfunc import model_files  # slow to import

        return model_files(checkpoint, approximate)

    def _model(self, name: str) -> Any | None:
        try:
            return self._client.get_registered_model(name)
        except MlflowException as error:
            if error.error_code == "RESOURCE_DOES_NOT_EXIST":
                return None
            raise
