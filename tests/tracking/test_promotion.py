import json
import shutil
import socket
import urllib.request
from dataclasses import replace

import pytest

from helpers import mlflow_ui, small_params, write_params
from voltvar.commands.main import main
from voltvar.errors import GateError, InputError
from voltvar.files.checkpoints import read_checkpoint, write_checkpoint
from voltvar.tracking.promotion import promote
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import find_runs, stage_run, start_run
from voltvar.tracking.store import open_store
from voltvar.tracking.ui import _first_page


@pytest.fixture
def store(study, monkeypatch):
    write_params(study.root)
    monkeypatch.chdir(study.root)
    with open_store(study.root) as opened:
        yield opened


@pytest.fixture
def registry(store):
    return Registry(store, "case33bw", "alsac")


def pretrain_again(study, **changes):
    path = study.learner("alsac").pretrained
    description, state, arrays = read_checkpoint(path)
    write_checkpoint(path, replace(description, seed=description.seed + 1, **changes), state, arrays)
    return path.read_bytes()


def promoted(study, store):
    promote(study, store, "alsac")
    return int(Registry(store, "case33bw", "alsac").aliased("promoted").version)


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_the_gate_follows_the_newest_checkpoint(study, store, registry):
    assert promoted(study, store) == promoted(study, store) == 1
    newest = pretrain_again(study)
    assert promoted(study, store) == 2 and study.learner("alsac").promoted.read_bytes() == newest
    assert {"validation_gap_percent", "validation_violation_pu", "dataset_sha256"} < set(registry.versions()[1].tags)
    assert len(find_runs(store, {"tags.stage": "promote"})) == 2


def test_a_failed_gate_says_why_and_can_be_overruled(study, store, registry):
    strict = replace(study, params=small_params(gate={"max_gap_percent": -50.0}))
    with pytest.raises(GateError, match=r"gap_percent is .*gate\.max_gap_percent is -50.*voltvar promote 1"):
        promote(strict, store, "alsac")
    assert registry.aliased("promoted") is None
    main(["promote", "1"])
    assert promoted(strict, store) == 1


@pytest.mark.parametrize("way", ["command", "alias"])
def test_a_users_choice_holds_until_handed_back(study, store, registry, capsys, way):
    first = study.learner("alsac").pretrained.read_bytes()
    promoted(study, store)
    pretrain_again(study)
    assert promoted(study, store) == 2
    if way == "command":
        main(["promote", "1"])
    else:
        store.client.set_registered_model_alias(registry.name, "promoted", "1")
    pretrain_again(study)
    assert promoted(study, store) == 1 and study.learner("alsac").promoted.read_bytes() == first
    capsys.readouterr()
    main(["promote"])
    assert [("promoted by you" in line) for line in capsys.readouterr().out.splitlines()[2:]] == [True, False, False]
    main(["promote", "--auto"])
    assert promoted(study, store) == 3


def test_versions_that_cannot_be_promoted_are_refused(study, store, registry, capsys):
    path = study.learner("alsac").pretrained
    own, feeder = path.read_bytes(), read_checkpoint(path)[0].feeder
    promoted(study, store)
    for changes in ({"stage": "finetune"}, {"feeder": feeder | {"device_bus": [1, 2, 3, 4]}}, {"dataset_sha256": "0"}):
        pretrain_again(study, **changes)
        version = registry.register(path)
        path.write_bytes(own)
    next((study.root / "mlruns").glob(f"artifacts/{version.run_id}/**/*.safetensors")).write_bytes(b"")
    assert "no pretrained checkpoint" in refusal(capsys, "promote", "2")
    assert "another feeder" in refusal(capsys, "promote", "3")
    assert "missing or damaged" in refusal(capsys, "promote", "4")
    assert "has no version 9" in refusal(capsys, "promote", "9")
    assert "--learner is 'x'" in refusal(capsys, "promote", "--learner", "x")
    assert promoted(study, store) == 1


def test_a_copied_store_neither_reads_nor_writes_the_original(study, store, tmp_path):
    first = study.learner("alsac").pretrained.read_bytes()
    promoted(study, store)
    copy = replace(study, root=shutil.copytree(study.root, tmp_path / "Müller's 100% copy"))
    shutil.rmtree(study.root / "mlruns" / "artifacts")
    pretrain_again(copy)
    with open_store(copy.root) as copied:
        registry = Registry(copied, "case33bw", "alsac")
        assert promoted(copy, copied) == 2 and registry.download(registry.versions()[0]) == first
    assert not (study.root / "mlruns" / "artifacts").exists()


def test_a_damaged_store_is_refused(tmp_path):
    (tmp_path / "mlruns").mkdir()
    (tmp_path / "mlruns" / "mlflow.db").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match=r"mlflow\.db cannot be read"), open_store(tmp_path):
        pass


def test_a_failed_stage_is_a_failed_run(study, store):
    with pytest.raises(InputError), stage_run(study.root, "pretrain alsac") as log:
        log.metrics({"lambda": 2.0}, 5)
        raise InputError("no")
    run = store.client.get_run(log.run_id)
    assert run.info.status == "FAILED" and run.data.metrics == {"lambda": 2.0}


def test_the_ui_serves_this_studys_registry(study, store, capsys):
    promoted(study, store)
    with mlflow_ui(study.root) as port:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/2.0/mlflow/registered-models/search") as answer:
            assert b"case33bw-alsac" in answer.read()
        assert "in use" in refusal(capsys, "ui", "--port", str(port))
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", port)) != 0


def test_outside_a_study_the_command_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert "no params.yaml" in refusal(capsys, "results")


def test_long_parameters_are_logged_whole(store):
    devices = [{"bus": bus, "min_q_mvar": -1.5, "max_q_mvar": 1.5, "name": f"Inverter {bus}"} for bus in range(200)]
    buses = list(range(3000))
    with start_run(store, "long") as log:
        log.params({"grid": {"devices": devices, "limits": [{"buses": buses}]}, "learners": ["alsac"]})
    logged = store.client.get_run(log.run_id).data.params
    assert [logged[f"grid.devices.{bus}"] for bus in range(200)] == list(map(str, devices))
    assert "".join(logged[f"grid.limits.0.buses{part}"] for part in ("", ".part2", ".part3")) == str(buses)
    assert logged["learners"] == "['alsac']"


def test_the_ui_opens_on_the_scored_methods(store):
    assert "viewStateShareKey" not in _first_page(store)
    with start_run(store, "evaluate") as log:
        log.method("droop", {"seed": 0}, {"gap_percent": -3e-9, "moves_per_day": 0.25, "violation_pu": 3e-9})
    key = _first_page(store).partition("viewStateShareKey=")[2]
    view = json.loads(store.client.get_experiment(store.experiment_id).tags[f"mlflow.sharedViewState.{key}"])
    (run,) = store.client.search_runs([store.experiment_id], view["searchFilter"])
    assert run.info.run_name == "droop"
    shown = [column.split("`")[1] for column in view["selectedColumns"] if column.startswith("metrics.")]
    assert shown == ["gap_percent", "out_of_limits_percent", "hours_out_of_limits_per_year", "moves_per_day"]
    assert run.data.metrics == {"gap_percent": 0.0, "moves_per_day": 0.25, "violation_pu": 3e-9}


def test_a_process_that_goes_on_sees_the_store_that_replaced_a_deleted_one(tmp_path):
    with open_store(tmp_path) as store:
        store.client.create_run(store.experiment_id)
        store.client.create_registered_model("old")
    shutil.rmtree(tmp_path / "mlruns")
    with open_store(tmp_path) as store:
        assert not store.client.search_runs([store.experiment_id]) and not store.client.search_registered_models()
