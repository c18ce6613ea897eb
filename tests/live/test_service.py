import shutil
import sqlite3
import threading
import time
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from live_rig import Rig
from voltvar.config.inputs import LogParams
from voltvar.control.controller.learned import load_controller
from voltvar.errors import InputError, VoltvarError
from voltvar.evaluation.scoring import trace_controller
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256
from voltvar.live import recorder
from voltvar.live.emulator.equipment import Fault
from voltvar.live.journal import Journal
from voltvar.live.meanings import Role
from voltvar.live.pace import Pace
from voltvar.live.readings_log import ReadingsLog
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.reader import read_log_table
from voltvar.training.agent import Agent


@pytest.fixture
def rig(pretrained_study, tmp_path):
    return Rig(pretrained_study, tmp_path)


def point(rig, role, control=None):
    return next(each for each in rig.equipment.points if each.role is role and rig.equipment.station(each) == control)


def heartbeat(rig):
    return rig.equipment.read(point(rig, Role.HEARTBEAT))[0]


def edit_points(rig, edit):
    rig.files.points.write_text("".join(map(edit, rig.files.points.read_text().splitlines(keepends=True))))
    rig.commission()


def test_in_control_it_does_what_the_study_scores(pretrained_study, tmp_path):
    rig = Rig(pretrained_study, tmp_path)
    with rig.service() as service:
        records = rig.cycles(service, 24)
    live = rig.equipment.grid.trace()
    controller = load_controller(pretrained_study.learner("alsac").promoted, rig.feeder)
    scored = trace_controller(rig.grid, controller, live.step[None])
    np.testing.assert_allclose(live.loss_mw[4:], scored.loss_mw[4:], rtol=1e-3)  # the first starts from the droop curve
    assert all(record.in_control and not record.alarms for record in records) and heartbeat(rig) == 24


def test_every_command_is_kept_with_its_time_readings_reason_and_checkpoint(rig):
    rig.run(3)
    *decisions, last = rig.records()
    commands = [command for record in rig.records() for command in record.commands]
    assert len(commands) == rig.equipment.writes and not any(command.fault for command in commands)
    assert np.diff([record.time_s for record in decisions]).tolist() == [900, 900]
    for record in decisions:
        assert record.checkpoint_sha256 == sha256(rig.study.learner("alsac").promoted)
        assert np.isfinite(record.readings).all() and record.reason.startswith("Chosen by alsac")
    assert not last.in_control and "3 decisions" in last.reason and not any(rig.commanded())


def test_shadow_writes_nothing_and_its_log_is_read_whole(rig, capsys):
    with rig.service() as service:
        service.cycle()  # and then it is killed, with commands in force
    writes = rig.equipment.writes
    rig.bench.wait(900)
    rig.run(8, "shadow")
    assert rig.equipment.writes == writes and "It would set inverter_17 to" in capsys.readouterr().out
    log, matches = matched(
        read_log_table({"log.csv": rig.files.log}, LogParams(files=[{"file": "log.csv"}])), rig.feeder
    )
    assert all(match.place for match in matches)
    np.testing.assert_allclose(log.table[3], rig.records()[3].values[log.places], atol=1e-6)


def test_control_needs_these_very_points_commissioned_and_a_heartbeat(rig):
    rig.files.points.write_text(rig.files.points.read_text().replace("float64,1\n", "float64,-1\n", 1))
    with pytest.raises(InputError, match="changed since it was commissioned"):
        rig.run(1)
    edit_points(rig, lambda line: "" if line.startswith("heartbeat") else line)
    with pytest.raises(InputError, match="has no heartbeat"):
        rig.run(1)
    assert rig.equipment.writes == 0


def test_the_commands_of_a_killed_service_expire_and_are_not_sent_again(rig):
    with rig.service(period_s=60) as service:
        old = rig.cycles(service, 2, 60)[-1]
    assert all(rig.commanded())
    rig.bench.wait(62)
    assert not any(rig.commanded())
    rig.bench.wait(12 * 3600)
    with rig.service(period_s=60) as service:
        new = service.cycle()
    assert new.in_control and np.abs(new.wanted - old.wanted).max() > 0.01
    np.testing.assert_allclose(rig.equipment.grid.controls, new.wanted)


def test_a_lost_link_ends_control_until_it_is_back(rig):
    with rig.service() as service:
        rig.cycles(service, 2)
        rig.equipment.set_faults(dict.fromkeys([None, *range(rig.feeder.n_devices)], Fault.DEAD))
        lost = rig.cycles(service, 3)
        assert not any(record.in_control for record in lost) and not any(rig.commanded()) and heartbeat(rig) == 2
        assert "link" in lost[0].reason and "does not answer" in " ".join(lost[0].alarms)
        rig.equipment.set_faults({})
        assert rig.cycles(service, 2)[-1].in_control and all(rig.commanded())


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Fault.DEAD, "does not report its state"),
        (Fault.BAD, "does not report its state"),
        (Fault.REFUSES, "did not take its command"),
        (Fault.LOCAL, "is set to local"),
        (Fault.OUT, "is out of service"),
    ],
)
def test_one_device_in_trouble_leaves_the_others_served(rig, fault, words):
    with rig.service() as service:
        rig.cycles(service, 2)
        rig.equipment.set_faults({1: fault})
        last = rig.cycles(service, 3)[-1]
        assert last.in_control and rig.commanded() == [True, False, *[True] * (rig.feeder.n_devices - 2)]
        assert any(f"inverter_21 {words}" in alarm for alarm in last.alarms)
        assert any("inverter_21 Q" in command.means for command in last.commands) == (fault is Fault.REFUSES)
        rig.equipment.set_faults({})
        assert not rig.cycles(service, 4)[-1].alarms and all(rig.commanded())


@pytest.mark.parametrize(("fault", "enable"), [(Fault.BAD, 0), (Fault.LOCAL, 1)])
def test_a_device_that_goes_silent_is_disabled_but_an_operators_gets_no_write(rig, fault, enable):
    with rig.service() as service:
        rig.cycles(service, 2)
        rig.equipment.set_faults({1: fault})
        assert service.cycle().in_control
        assert rig.equipment.read(point(rig, Role.ENABLE, 1))[0] == enable


def test_a_heartbeat_that_is_refused_raises_an_alarm_at_once(rig):
    with rig.service() as service:
        service.cycle()
        rig.equipment.set_faults({None: Fault.REFUSES})
        assert any("Not written" in alarm and "heartbeat" in alarm for alarm in service.cycle().alarms)


def test_time_goes_on_if_the_fields_clock_stands_still(rig, monkeypatch):
    read, stopped_s = rig.equipment.read, rig.bench.time_s()
    monkeypatch.setattr(rig.equipment, "read", lambda at: (stopped_s,) * 2 if at.role is Role.CLOCK else read(at))
    with rig.service() as service:
        assert np.diff([record.time_s for record in rig.cycles(service, 3)]).tolist() == [900, 900]


def test_a_clock_that_jumps_back_and_returns_begins_no_day():
    pace, none = Pace(), np.zeros(0, bool)
    dates = ["2027-03-01", "2027-03-02", "2027-03-01", "2027-03-02", "2000-01-01", "2027-03-02", "2027-03-03"]
    begun = [pace.occasion(datetime.fromisoformat(date), none, none).begins_day for date in dates]
    assert begun == [True, True, False, False, False, False, True]


def test_a_trip_is_not_lost_with_a_memory_that_does_not_fit(rig):
    with rig.service() as service:
        record = service.cycle()
        service._recorder.add(record, {"memory": [1.0], "is_tripped": True})
    with pytest.raises(InputError, match="start with --reset"):
        rig.run(1)
    rig.run(1, resets_trip=True)
    assert rig.records()[-2].in_control


def test_a_device_that_hangs_is_waited_for_only_once(rig):
    release, asked, open_link = threading.Event(), [], rig.bench.open_link

    def with_one_hanging(endpoint, timeout_s):
        link = open_link(endpoint, timeout_s)
        if endpoint.unit == 2:
            link.read = lambda addresses: (asked.append(1), release.wait())
        return link

    rig.bench.open_link = with_one_hanging
    with rig.service(period_s=0.6) as service:
        records = rig.cycles(service, 3, 0.6)
        release.set()
    assert all(record.in_control for record in records) and len(asked) == 1  # no request queues up to be sent late
    assert rig.commanded()[:3] == [True, False, True]


def test_a_stale_voltage_is_missing(rig):
    with rig.service(period_s=20) as service:
        rig.equipment.set_faults({None: Fault.FROZEN})
        fresh, *_, stale = rig.cycles(service, 5, 20)
    assert fresh.in_control and not stale.in_control
    assert np.isnan(stale.values[rig.feeder.metering.positions("vm_pu")]).all() and "time stamp is too old" in " ".join(
        stale.alarms
    )


def test_a_trip_hands_back_at_once_and_is_remembered_until_it_is_reset(rig):
    def with_sign(sign):
        return lambda line: f"{line.rpartition(',')[0]},{sign}\n" if "Q command" in line else line

    edit_points(rig, with_sign(-1))
    with rig.service() as service:
        records = rig.cycles(service, 2)
        while records[-1].in_control and len(records) < 6:
            records.append(service.cycle())
    assert "interlock has tripped" in records[-1].reason and not any(rig.commanded())
    edit_points(rig, with_sign(1))
    writes = rig.equipment.writes
    rig.run(2)
    assert "interlock has tripped" in rig.records()[-1].reason
    assert all(command.value == 0 for record in rig.records()[len(records) :] for command in record.commands)
    rig.run(2, resets_trip=True)
    assert rig.records()[-2].in_control and rig.equipment.writes > writes


def test_without_an_enable_point_a_device_is_told_to_idle_when_the_service_stops(rig):
    edit_points(rig, lambda line: "" if "enable" in line else line)
    rig.run(2)
    assert heartbeat(rig) == 2 and np.abs(rig.records()[-2].wanted).max() > 0.01
    np.testing.assert_array_equal(rig.equipment.grid.controls, 0.0)


def test_a_second_service_is_refused(rig, tmp_path):
    other = Rig(rig.study, tmp_path / "other")
    with rig.service():
        for second, mode in ((rig, "shadow"), (other, "control")):
            with pytest.raises(InputError, match="already running"):
                second.run(1, mode)
        other.run(1, "shadow")


def test_a_writer_on_another_machine_shows_by_its_heartbeat(rig):
    with rig.service() as service, pytest.raises(VoltvarError, match="Another program writes the heartbeat"):
        for _ in range(4):
            service.cycle()
            rig.equipment.write(point(rig, Role.HEARTBEAT), heartbeat(rig) + 1)


@pytest.mark.parametrize("trouble", ["full", "hangs"])
def test_without_a_disk_it_hands_back_and_resumes_later(rig, monkeypatch, trouble):
    release = threading.Event()

    def failing(*arguments):
        if trouble == "hangs":
            release.wait()
        raise sqlite3.OperationalError("database or disk is full")

    with rig.service() as service:
        rig.cycles(service, 2)
        with monkeypatch.context() as patch:
            patch.setattr(Journal, "add", failing)
            patch.setattr(recorder, "_WAIT_S", 0.05)
            record = service.cycle()
        assert "journal cannot be written" in record.reason and not any(rig.commanded()) and heartbeat(rig) == 2
        release.set()
        while service._recorder._worker.is_busy:
            time.sleep(0.01)
        assert service.cycle().in_control


def test_a_row_that_a_crash_cut_off_is_finished_and_none_is_doubled(rig, monkeypatch):
    whole = ReadingsLog.write
    with rig.service("shadow") as service:
        rig.cycles(service, 2)
        with monkeypatch.context() as patch:
            patch.setattr(ReadingsLog, "write", lambda log, row: whole(log, row._replace(text=row.text[:40])))
            rig.cycles(service, 1)
    rig.run(2, "shadow")
    log = pd.read_csv(rig.files.log)
    assert (
        log.time.tolist() == [record.time for record in rig.records()] and len(log) == 5 and log.notna().all(axis=None)
    )


def test_a_controller_that_fails_hands_back(rig):
    with rig.service() as service:
        service.cycle()
        service.controller.decide = None
        assert "controller has failed" in service.cycle().reason and not any(rig.commanded())


def test_a_new_champion_takes_over_without_a_jump(rig):
    own = rig.study.learner("alsac").promoted
    agent = Agent.load(own, rig.feeder, "cpu")
    last_bias = [weight for name, weight in agent.algorithm.modules.actor.body.named_parameters() if "bias" in name][-1]
    last_bias.data += 0.1
    with rig.service(period_s=1) as service:
        before = rig.cycles(service, 8, 1)[-1]
        rig.files.champion.write_bytes(b"half a file")
        refused = rig.cycles(service, 1, 1)[0]
        assert refused.in_control and "not taken over" in " ".join(refused.alarms)
        agent.save(rig.files.champion, read_description(own))
        after = rig.cycles(service, 8, 1)
    assert {record.checkpoint_sha256 for record in after} == {sha256(rig.files.champion)} != {before.checkpoint_sha256}
    path = np.array([record.wanted for record in (before, *after)])
    whole_change = np.abs(path[-1] - path[0]).max()
    assert whole_change > 0.05 and np.abs(np.diff(path, axis=0)).max() < 0.5 * whole_change


def test_it_runs_an_opf_in_place_of_the_actor_and_never_reads_the_true_grid(rig, tmp_path):
    root = shutil.copytree(rig.study.root, tmp_path / "study", ignore=shutil.ignore_patterns("true.json"))
    rig.study = replace(rig.study, root=root)
    with rig.service(method="opf_feedback") as service:
        records = rig.cycles(service, 4)
    live = rig.equipment.grid.trace()
    idle = rig.grid.solve(live.step, np.zeros_like(live.setpoint_mvar))
    assert records[-1].reason.startswith("Chosen by opf_feedback") and (live.loss_mw < idle.loss_mw).all()
    for method, words in (("droop", "Choose from"), ("mpc", "does not fit")):
        with pytest.raises(InputError, match=words):
            rig.run(1, method=method)
