"""Several studies on one MLflow store. None may go on with a checkpoint of another."""

import shutil
from dataclasses import replace

import pytest

from voltvar.errors import InputError
from voltvar.files.checkpoints import read_checkpoint, write_checkpoint
from voltvar.tracking import promotion
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import find_runs
from voltvar.tracking.store import open_store

NAME = "case33bw-alsac"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A store outside the studies."""
    (folder := tmp_path / "server").mkdir()
    with open_store(folder) as store:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
        yield store


def copied(study, folder):
    return replace(study, root=shutil.copytree(study.root, folder))


def pretrain(study, seed, **changes):
    path = study.learner("alsac").pretrained
    description, state, arrays = read_checkpoint(path)
    write_checkpoint(path, replace(description, seed=seed, **changes), state, arrays)
    return path.read_bytes()


def registry_of(study):
    with open_store(study.root) as store:
        return Registry(store, "case33bw", "alsac")


def promoted(study):
    with open_store(study.root) as store:
        promotion.promote(study, store, "alsac")
    return study.learner("alsac").promoted.read_bytes()


def chosen_over_a_newer_one(study):
    first = promoted(study)
    pretrain(study, 1)
    promotion.choose(study, registry_of(study), 1)
    assert promoted(study) == first
    return first


def as_released(server):
    """Earlier releases marked neither models nor versions."""
    server.client.delete_registered_model_tag(NAME, "voltvar.study")
    for version in server.client.search_model_versions(f"name = '{NAME}'"):
        server.client.delete_model_version_tag(NAME, version.version, "voltvar.study")


def test_two_studies_of_one_feeder_keep_their_own_choices(study, server, tmp_path):
    other = copied(study, tmp_path / "other")
    late = registry_of(other)  # the name is still free as its training starts
    ours, theirs = chosen_over_a_newer_one(study), pretrain(other, 7)
    late.register(other.learner("alsac").pretrained)
    assert promoted(other) == theirs and promoted(study) == ours
    assert registry_of(study).name == NAME != late.name == registry_of(other).name


def test_a_move_keeps_the_model_and_a_copy_starts_its_own_with_the_choice_so_far(study, server, tmp_path):
    first = chosen_over_a_newer_one(study)
    copy = copied(study, tmp_path / "copy")
    moved = replace(study, root=study.root.rename(tmp_path / "moved"))
    assert promoted(moved) == first and registry_of(moved).name == NAME
    promotion.choose(moved, registry_of(moved), 2)
    assert promoted(moved) != first == promoted(copy)
    promotion.release(registry_of(copy))
    own = pretrain(copy, 7)
    assert promoted(copy) == own and int(promotion.users_choice(registry_of(moved)).version) == 2


def test_an_alias_on_a_version_from_another_study_is_refused(study, server, tmp_path):
    other, own = copied(study, tmp_path / "other"), promoted(study)
    pretrain(other, 7)
    promoted(other)
    (theirs,) = registry_of(other).versions()
    added = server.client.create_model_version(NAME, theirs.source, theirs.run_id, theirs.tags)
    server.client.set_registered_model_alias(NAME, "promoted", added.version)
    with pytest.raises(InputError, match="version 2, which is not known to be this study's"):
        promoted(study)
    with pytest.raises(InputError, match="has no version 2"):
        promotion.choose(study, registry_of(study), 2)
    promotion.release(registry_of(study))
    assert promoted(study) == own


def test_a_released_model_stays_with_the_study_that_made_it(study, server, tmp_path):
    newcomer = copied(study, tmp_path / "newcomer")
    first = chosen_over_a_newer_one(study)
    as_released(server)
    newcomer.learner("alsac").promoted.unlink()
    theirs = pretrain(newcomer, 7)
    assert promoted(newcomer) == theirs
    assert promoted(study) == first and registry_of(study).name == NAME


def test_in_a_released_model_a_version_of_another_dataset_needs_the_users_word(study, server):
    promoted(study)
    own = study.learner("alsac").pretrained.read_bytes()
    doubtful = pretrain(study, 7, dataset_sha256="0" * 64)
    promoted(study)
    promotion.choose(study, registry_of(study), 2)
    study.learner("alsac").pretrained.write_bytes(own)
    as_released(server)
    with pytest.raises(InputError, match="not known to be this study's"):
        promoted(study)
    promotion.choose(study, registry_of(study), 2)
    assert promoted(study) == doubtful


def test_a_temporary_experiment_logs_to_the_workspace_and_leaves_its_aliases(study, tmp_path):
    first = chosen_over_a_newer_one(study)
    outside = shutil.copytree(study.root, tmp_path / "outside", ignore=shutil.ignore_patterns("mlruns"))
    experiment = copied(replace(study, root=outside), study.root / ".dvc/tmp/exps/standalone/tmp1")
    own = pretrain(experiment, 7)
    assert promoted(experiment) == own
    name = registry_of(experiment).name
    shutil.rmtree(experiment.root)
    assert promoted(study) == first and len(registry_of(study).versions()) == 2
    with open_store(study.root) as store:
        assert len(find_runs(store, {"tags.model": name})) == 1
        assert registry_of(study).download(store.client.get_model_version_by_alias(name, "promoted")) == own
