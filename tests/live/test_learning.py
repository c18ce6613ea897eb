import json
import sqlite3
import subprocess
import sys
import threading
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from helpers import changed
from live_rig import Rig
from voltvar.control.controller.parts import ControllerParts
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256
from voltvar.live.journal import Bookmark, Journal, Record
from voltvar.live.learning import champions, mlflow_log
from voltvar.live.learning.folder import Published, RunFolder
from voltvar.live.learning.quarters import quarters
from voltvar.live.learning.site import JournalSite, nearest_step
from voltvar.live.learning.trainer import Trainer
from voltvar.report.experience import experience
from voltvar.simulation.setting import Setting
from voltvar.tracking.registry import Registry
from voltvar.tracking.runs import find_runs
from voltvar.tracking.store import open_store
from voltvar.training.operation import Progress
from voltvar.training.recording import to_transitions

MIDNIGHT = datetime.fromisoformat("2031-03-10T00:00+01:00")  # in the zone of the built-in year


class Stop(Exception):
    pass


def stop():
    raise Stop


@pytest.fixture
def process(monkeypatch):
    """It stands in for the trainer's process, and runs for as long as its `status` is None."""
    process = SimpleNamespace(status=None, poll=lambda: process.status, kill=lambda: None, communicate=lambda: None)
    monkeypatch.setattr(champions, "start_trainer", lambda folder: process)
    return process


def add(journal, second, values, begins_step=True, in_control=True, after=None):
    time = MIDNIGHT + timedelta(seconds=second)
    record = Record(
        time.timestamp(), time.isoformat(), begins_step, in_control, "", "", *np.empty((2, 0)), [], [], values
    )
    number = journal.add(record, {})
    if after is not None:
        journal.note_values_after(number, after)
    return number


def test_it_learns_on_the_emulator_through_a_restart_and_an_outage_of_mlflow(study, tmp_path, process, monkeypatch):
    rig = Rig(changed(study, finetune={"days": 2}, history={"validation_days": 1}), tmp_path)
    study.true.unlink()
    outputs = {path: sha256(path) for path in study.root.rglob("*") if path.is_file()}
    folder = RunFolder.of(rig.study, rig.files, "alsac")
    monkeypatch.setattr(mlflow_log, "_RETRY_S", 0.01)

    def down_until_the_end(root):
        if not rig.files.unregistered.exists():
            raise sqlite3.OperationalError("database is locked")
        return open_store(root)

    monkeypatch.setattr(mlflow_log, "open_store", down_until_the_end)
    rig.bench.wait(16 * 3600)
    monkeypatch.setattr(champions, "_PATIENT_PERIODS", 20)  # the trainer gets its turn after every 12 decisions
    with rig.service("learn") as service:

        def decide():
            service.run(threading.Event(), 12)
            rig.bench.wait(750)

        def decide_until_day_two():
            decide() if len(rig.records()) < 60 else stop()

        with pytest.raises(Stop):
            Trainer(folder, decide_until_day_two).run()
        decide()
        trainer = Trainer(folder, decide)
        trainer.run()
        process.status = 0
        last = service.cycle()

    days = [pd.read_parquet(path) for path in (*folder.files.learning_days(), *folder.files.validation_days())]
    steps = [record for record in rig.records() if record.begins_step][: 32 + 96 + 96]
    assert [len(day) for day in days] == [32, 96, 96]
    assert [time.timestamp() for time in pd.concat(days).time] == [record.time_s for record in steps]
    np.testing.assert_allclose(np.stack(pd.concat(days).action), [record.wanted for record in steps], atol=1e-5)
    assert trainer._run._sensing.replay.size == 32 + 96
    hashes = {record.checkpoint_sha256 for record in rig.records()}
    assert 5 <= len(hashes) <= 10 and all(sha256(folder.checkpoint(each)) == each for each in hashes)
    assert last.checkpoint_sha256 == sha256(folder.files.champion) and not last.alarms and folder.is_done
    assert json.loads(folder.files.finetune_summary.read_bytes())["champion"] == "finetuned"
    assert "emulator" in experience(read_description(folder.files.champion), study.params.true_grid).statement
    assert outputs == {path: sha256(path) for path in outputs}
    with open_store(study.root) as store:
        (run,) = find_runs(store, {"tags.stage": "learn", "attributes.status": "FINISHED"})
        assert [point.step for point in store.client.get_metric_history(run.info.run_id, "loss_mw")] == [1, 2]
        assert (
            Registry(store, study.params.feeder, "alsac").aliased("champion").tags["sha256"] == last.checkpoint_sha256
        )

    rig.files.unregistered.touch()
    with rig.service("control") as service:
        later = service.cycle()
    assert later.checkpoint_sha256 == last.checkpoint_sha256 and "registry is not followed" in later.alarms[0]


def test_exploration_stops_while_the_trainer_lags_is_dead_or_publishes_a_damaged_file(
    pretrained_study, tmp_path, process
):
    rig = Rig(pretrained_study, tmp_path)
    folder = RunFolder.of(rig.study, rig.files, "alsac")
    with rig.service("learn") as service:

        def state(cycles=1):
            record = rig.cycles(service, cycles)[-1]
            assert record.in_control and record.checkpoint_sha256 == promoted
            return service._champion.rng is not None, " ".join(record.alarms)

        promoted = sha256(pretrained_study.learner("alsac").promoted)
        folder.publish(Published(promoted, explores=True))
        assert state() == (False, "")  # the trainer has not caught up yet
        folder.heartbeat.touch()
        assert state() == (True, "")
        explores, alarms = state(5)
        assert not explores and "lags" in alarms
        folder.heartbeat.touch()
        assert state() == (True, "")
        folder.checkpoint("0" * 64).write_bytes(b"damaged")
        folder.publish(Published("0" * 64, explores=True))
        explores, alarms = state()
        assert not explores and "not taken over" in alarms
        folder.publish(Published(promoted, explores=True))
        process.status = -9
        explores, alarms = state()
        assert not explores and "has stopped" in alarms


def test_only_the_controllers_own_quarter_hours_make_a_day(pretrained_study, tmp_path):
    rig = Rig(pretrained_study, tmp_path)
    folder, good = RunFolder.of(rig.study, rig.files, "alsac"), rig.equipment.grid.values()
    unreported = good.copy()
    unreported[rig.feeder.places.controls[0]] = np.nan
    journal = Journal(rig.files.journal, "learn", "alsac", 900, [])
    add(journal, -86_400, good, after=good)  # before this run
    folder.begin()
    for quarter in [*range(-5, 30), 28, 29, 30, 40]:  # a short evening, and a clock that is set back and then on
        after = {4: None, 5: unreported}.get(quarter, good)
        add(journal, 900 * quarter + 7, good, in_control=quarter != 3, after=after)
    add(journal, 86_400, good)
    progress = Progress("")
    site = JournalSite(Setting.load(rig.study), folder, lambda parts, explores: None, stop)
    site.start(progress)
    day = list(site.learning_day(1, lambda: None, None))

    assert [taken.step.step % 96 for taken in day] == [0, 1, 2, *range(6, 31), 40]
    assert site.figures == {"steps": 29, "fallback_steps": 1}
    assert len(progress.events) == 1 and "only 5 of its quarter-hours" in progress.events[0]

    features = ControllerParts.load(folder.files.promoted, rig.feeder).features
    day[2].step.after.vm_pu[5] += 0.01
    measured = to_transitions([taken.step for taken in day], None, rig.feeder, features)
    np.testing.assert_array_equal(measured.next_observation[2], measured.outcome[2])  # a gap follows it


@pytest.mark.parametrize(("period_s", "lost_s", "expected_s"), [(10, 900, 150), (10, 60, 50), (300, 900, 50)])
def test_the_outcome_is_read_near_a_sixth_of_the_quarter_hour(tmp_path, period_s, lost_s, expected_s):
    journal = Journal(tmp_path / "journal.sqlite", "learn", "alsac", period_s, [])
    for second in range(0, 901, period_s):
        after = None if second else np.array([period_s / 6])
        add(journal, second, np.array([second]), second % 900 == 0, second != lost_s, after)
    assert next(quarters(tmp_path / "journal.sqlite", Bookmark(), stop)).values_after == [expected_s]


def test_a_late_outcome_is_seen_and_a_new_journal_is_read_from_its_start(tmp_path):
    journal = Journal(tmp_path / "journal.sqlite", "learn", "alsac", 900, [])
    number = add(journal, 0, np.zeros(1))

    def go_on():
        journal.note_values_after(number, np.ones(1))
        add(journal, 900, np.zeros(1))

    of_another_journal = Bookmark(1, 5.0)
    assert next(quarters(tmp_path / "journal.sqlite", of_another_journal, go_on)).values_after == [1]


def test_a_real_time_maps_to_the_same_season_and_hour(setting):
    mapped = setting.history.times(np.array([nearest_step(setting.history, datetime(2031, 2, 10, 13, 50))]))[0]
    assert (mapped.month, mapped.day, mapped.hour, mapped.minute) == (2, 10, 13, 45)


def test_a_helper_process_can_end_by_itself_while_the_service_lives():
    code = "import time, voltvar.live.registry_watch as watch; watch.end_with_the_service(); time.sleep(0.1)"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as process:
        assert process.wait() == 0
