import json
import sqlite3
import tracemalloc
import zlib
from collections import Counter
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from scipy import signal, stats

from live_rig import Rig
from voltvar.commands.main import _parser
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.live.files import EMULATED_MARK, LiveFiles
from voltvar.live.journal import Journal
from voltvar.live.service import OFF_DAY
from voltvar.live.verification import regression
from voltvar.live.verification.days import read_days
from voltvar.live.verification.findings import findings_of
from voltvar.live.verification.regression import Regression
from voltvar.live.verification.schedule import FollowedSchedule, balanced_schedule, read_schedule
from voltvar.study import Study

START = date(2016, 5, 2)
FOUR_DAYS = {START + timedelta(days=number): number in (0, 3) for number in range(4)}


def day(number):
    return START + timedelta(days=number)


def run(study, *arguments):
    options = _parser().parse_args(["verify", *map(str, arguments)])
    options.run(study, options)


@pytest.fixture
def planned(pretrained_study, tmp_path):
    """A study with only what `verify` may read, so without a true grid."""
    study = Study(tmp_path, pretrained_study.params)
    study.datasets.mkdir(parents=True)
    for name in ("approximate", "history"):
        getattr(study, name).write_bytes(getattr(pretrained_study, name).read_bytes())
    return study


@pytest.fixture(scope="module")
def feeder(setting):
    """A new one, whose objective is the energy."""
    feeder = replace(setting.feeder)
    vars(feeder)["goal"] = replace(feeder.goal, saves_energy=True)
    return feeder


def write_journal(path, feeder, states, period_s=900, scatter=0.001, alter=None):
    """A letter for each day: in Control, Off, Tripped or Shadow. Control lowers the voltage by 2% and the load by 1.6%.

    The load has a daily shape, a trend and lighter weekends, and rises with the sun. Only the substation's P, the
    plants' P and two voltages are metered. `alter` may change the values, by the days since the start.
    """
    rng, places = np.random.default_rng(0), feeder.places
    for mode in ("control", "shadow"):
        Journal(path, mode, "alsac", period_s, []).close()
    sun, luck = rng.uniform(0, 1, len(states)), scatter * np.resize([1, 1, -1, -1], len(states))
    voltages, rows = feeder.metering.positions("vm_pu")[[17, 32]], []
    for second in range(0, 86_400 * len(states) + 1, period_s):
        now = datetime(*START.timetuple()[:3], tzinfo=UTC) + timedelta(seconds=second)
        past = max(second - 1, 0) // 86_400  # the readings show what the decision before them did
        state, is_lowered = states[min(second // 86_400, len(states) - 1)], states[past] == "C"
        shape = np.sin(np.pi * (second % 86_400) / 86_400) ** 2
        load_mw = 1 + 2 * shape + 0.01 * past - 0.3 * (day(past).weekday() > 4) + 0.2 * sun[past] + luck[past]
        values = np.full(places.size, np.nan)
        values[places.device_p_mw] = sun[past] * shape / feeder.n_devices
        values[0] = load_mw - 0.034 * is_lowered - sun[past] * shape
        values[voltages] = np.array([1.02, 0.98]) - 0.02 * is_lowered
        if alter:
            alter(second / 86_400, values)
        reason, packed = OFF_DAY if state == "O" else "", zlib.compress(values.tobytes(), 1)
        rows.append(
            (1 + (state == "S"), now.timestamp(), now.isoformat(), second % 900 == 0, state == "C", reason, packed)
        )
    with closing(sqlite3.connect(path)) as database, database:
        columns = "run, time_s, time, begins_step, in_control, reason, measured"
        database.executemany(f"INSERT INTO decisions ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
    return path


def found(tmp_path, feeder, states, **options):
    return findings_of(read_days(write_journal(tmp_path / "journal", feeder, states, **options), feeder), feeder)


@pytest.mark.parametrize("n_days", [1, 10, 14, 25, 56])
def test_a_schedule_is_balanced_over_the_weekdays(n_days):
    schedule = balanced_schedule(START, n_days, np.random.default_rng(n_days))
    assert list(schedule) == [day(number) for number in range(n_days)]
    surplus = Counter()
    for when, is_on in schedule.items():
        surplus[when.weekday()] += 1 if is_on else -1
    assert abs(surplus.total()) == n_days % 2
    assert max(map(abs, surplus.values())) == (n_days % 14 > 0)


@pytest.mark.parametrize(
    "content",
    [
        b"date,control\n2016-05-02,on\n2016-05-03,off\n2016-05-04,off\n2016-05-05,on",
        b"Trial;\r\nDate;Control\r\n02.05.2016;ON\r\n03.05.16; Off\r\n;\r\n04.05.2016;off\r\n05.05.2016;on\r\n",
        b"control,note,date\nTRUE,,5/2/2016\nFALSE,fair,5/3/2016\n0,,5/4/2016 0:00\nyes,,5/5/2016\n",
        b"date,control\n2/5/2016,on\n3/5/2016,off\n# a storm, or two, came\n4/5/2016,off\n5/5/2016,on\n5/5/2016,on\n",
        'date\tcontrol\n"Monday, May 2, 2016"\ton\n3-May-16\toff\n42494\toff\n20160505\ton\n'.encode("utf-16"),
    ],
)
def test_a_schedule_is_read_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "schedule.csv").write_bytes(content)
    assert read_schedule(tmp_path / "schedule.csv") == FOUR_DAYS


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2016-02-30,on", "line 2: '2016-02-30' is no date"),
        ("3 May,on", "line 2: '3 May' is no date"),
        ("2016-05-02 - 2016-05-09,off", "is no date"),
        ("2016-05-02,of", "line 2: its control is 'of'"),
        ("2016-05-02,on\n2016-05-02,off", "line 3: 2016-05-02 is listed as both"),
        ("01/02/2016,off", "can be read day-first or month-first"),
    ],
)
def test_a_faulty_schedule_is_refused_at_the_start(tmp_path, rows, message):
    (tmp_path / "schedule.csv").write_text(f"date,control\n{rows}\n")
    with pytest.raises(InputError, match=message):
        FollowedSchedule(tmp_path / "schedule.csv")


def test_the_command_writes_a_schedule_and_overwrites_nothing(planned, setting):
    run(planned, "--schedule", 14, "--start", START)
    written = read_schedule(planned.root / "live" / "schedule.csv")
    assert (min(written), len(written), sum(written.values())) == (START, 14, 7)
    with pytest.raises(InputError, match="overwrites nothing"):
        run(planned, "--schedule", 28)
    assert read_schedule(planned.root / "live" / "schedule.csv") == written
    with pytest.raises(InputError, match="no days to compare"):
        run(planned)

    (planned.root / "points.csv").write_text(EMULATED_MARK)
    run(planned, "--schedule", 14)
    assert min(read_schedule(LiveFiles.of(planned).schedule)) == setting.history.profiles.index[0].date()


def test_the_service_follows_edits_and_outlasts_a_broken_one(pretrained_study, tmp_path):
    rig = Rig(pretrained_study, tmp_path)
    today = rig.setting.history.times(rig.setting.history.days("finetune")[0])[0].date()
    with rig.service() as service:
        assert rig.cycles(service, 2)[-1].in_control
        rig.files.schedule.write_text(f"date,control\n{today},off\n")
        assert rig.cycles(service, 1)[0].reason == OFF_DAY
        assert not any(rig.commanded())

        rig.files.schedule.write_text(f"date,control\n{today},perhaps\n")
        broken = rig.cycles(service, 2)[-1]
        assert broken.reason == OFF_DAY
        assert any("schedule.csv, line 2" in alarm for alarm in broken.alarms)

        rig.files.schedule.write_text(f"date,control\n{today + timedelta(days=1)},off\n")
        mended = rig.cycles(service, 2)[-1]
        assert mended.in_control
        assert not any("schedule" in alarm for alarm in mended.alarms)

    days = read_days(rig.files.journal, rig.feeder)
    assert dict(days.by_date[today].seconds) == {"in control": 3 * 900, "off": 3 * 900}
    assert days.is_of_loss
    losses_mw = [record.values[rig.feeder.metering.positions("p_mw")].sum() for record in rig.records()]
    assert days.by_date[today].quarters.power_mw[:6] == pytest.approx(losses_mw[1:])


def test_a_known_saving_is_found_among_larger_effects(tmp_path, feeder):
    findings = found(tmp_path, feeder, "COOCCOCOCCOOCO")
    assert (findings.verdict, findings.quantity) == ("saving", "energy")
    assert findings.saving_mw.low < 0.034 < findings.saving_mw.high < findings.saving_mw.low + 0.005
    assert findings.saving_mwh_per_year.value == pytest.approx(0.034 * 8760, rel=0.03)
    assert findings.saving_percent.value == pytest.approx(1.6, abs=0.06)
    assert findings.voltage_change_percent.value == pytest.approx(-2.0)
    assert findings.cvr_factor.value == pytest.approx(0.8, abs=0.03)
    assert (findings.on.vm_pu, findings.off.vm_pu) == pytest.approx((0.98, 1.0))


def test_faults_of_the_meters_are_no_saving(tmp_path, feeder):
    voltages = feeder.metering.positions("vm_pu")[[17, 32]]

    def alter(days, values):
        if 3.4 < days < 3.55:  # an outage at the peak of an on day
            values[[0, *voltages]] = 0.0
        if days == 4.5:
            values[0] = 65_535
        if 6 < days <= 7:
            values[voltages[0]] = np.nan
        if 8 < days <= 8.25:
            values[voltages[1]] = 0.94

    findings = found(tmp_path, feeder, "COOCCOCOCCOOCO", alter=alter)
    assert findings.on.days == 7
    assert findings.saving_mw.value == pytest.approx(0.034, abs=0.003)
    assert findings.voltage_change_percent.value == pytest.approx(-2.0, abs=0.25)
    assert (findings.on.share_out_of_limits, findings.off.share_out_of_limits) == (pytest.approx(1 / 28, rel=0.05), 0)


def test_days_that_are_left_out_or_not_in_control_are_counted(tmp_path, feeder):
    def alter(days, values):
        if 2.2 < days < 2.6:
            values[0] = np.nan

    findings = found(tmp_path, feeder, "SCOTO" + "C" * 9, alter=alter)
    assert findings.left_out == {
        "shadow": [day(0)],
        "too_little_data": [day(2)],
        "partly_off": [],
        "unmatched": [day(12), day(13)],
    }
    assert findings.mostly_not_in_control == [day(3)]
    assert (findings.on.days, findings.off.days, findings.on.share_in_control) == (9, 1, pytest.approx(8 / 9))
    assert (findings.verdict, findings.saving_mw) == ("too_few_days", None)


def test_off_days_that_are_just_the_weekends_give_no_interval(tmp_path, feeder):
    assert found(tmp_path, feeder, "CCCCCOO" * 3).verdict == "confounded"


def test_moves_are_counted_across_a_missing_position(tmp_path, setting):
    feeder = replace(setting.feeder)
    vars(feeder)["places"] = replace(feeder.places, n_steppers=1)
    vars(feeder)["steppers"] = replace(feeder.steppers)
    vars(feeder.steppers)["wear"] = np.ones(1)

    def alter(days, values):
        values[-1] = np.nan if 0.4 < days < 0.6 else 3 * (0.5 < days <= 1.5) + (days > 1.5)

    findings = found(tmp_path, feeder, "CO", alter=alter)
    assert (findings.on.moves_per_day, findings.off.moves_per_day) == (3, 2)


def test_memory_does_not_grow_with_the_number_of_decisions(tmp_path, feeder):
    peaks = []
    for period_s in (120, 30):
        path = write_journal(tmp_path / str(period_s), feeder, "C", period_s)
        tracemalloc.start()
        read_days(path, feeder)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_the_command_says_how_long_it_would_take(planned, capsys):
    write_journal(LiveFiles.of(planned).journal, Feeder.load(planned.approximate), "CO" * 7, scatter=0.5)
    stated = {}
    for expected_kw in (10, 20):
        planned.reports.mkdir(exist_ok=True)
        planned.results.write_text(f"method,energy_mw\nnone,3\ndroop,2\nalsac,{2 - expected_kw / 1000}\n")
        run(planned, "--json")
        stated[expected_kw] = json.loads(capsys.readouterr().out)
    expected = {kw: each.pop("expected_by_study") for kw, each in stated.items()}
    assert stated[10] == stated[20]
    assert (stated[10]["verdict"], stated[10]["cvr_factor"]) == ("includes_zero", None)
    # For a two-sided test at 10% with a power of 80%, tables give 6.18 times the variance over the squared effect.
    variance = 14 * stated[10]["standard_error_mw"] ** 2
    assert expected[20] == pytest.approx({"saving_mw": 0.02, "days_needed": 6.18 * variance / 0.02**2}, rel=0.01)
    run(planned)
    text = capsys.readouterr().out
    assert "7 on days and 7 off days" in text
    assert "The interval includes zero" in text
    assert "The study expects 20.0 kW, which is no measurement" in text


def test_without_correlation_the_interval_is_that_of_least_squares(monkeypatch):
    monkeypatch.setattr(regression, "_CORRELATIONS", [0.0])
    rng, ordinals = np.random.default_rng(0), np.array([1, 2, 3, 4, 5, 8, 9, 10, 11, 12])
    is_on, daily = np.array([1, 0, 0, 1, 1, 0, 1, 0, 0, 1]), rng.standard_normal(10)
    predictors = np.column_stack([np.ones(10), ordinals, is_on])
    coefficients, (squares,), *_ = np.linalg.lstsq(predictors, daily, rcond=None)
    error = np.sqrt(squares / 7 * np.linalg.inv(predictors.T @ predictors)[2, 2])
    change = Regression(ordinals, is_on, np.zeros(10)).effect(daily).change
    assert change == pytest.approx((coefficients[2], *stats.t.interval(0.9, 7, coefficients[2], error)))


@pytest.mark.parametrize(("in_weeks", "correlation"), [(False, 0.0), (False, 0.8), (True, 0.8)])
def test_nine_intervals_in_ten_hold_the_truth(in_weeks, correlation):
    rng, numbers, n_holding = np.random.default_rng(1), np.arange(28), 0
    for _ in range(150):
        is_on = numbers // 7 % 2 if in_weeks else np.array(list(balanced_schedule(START, 28, rng).values()))
        weather, sun = signal.lfilter([1], [1, -correlation], rng.standard_normal(60))[-28:], rng.uniform(size=28)
        change = Regression(numbers, is_on, sun).effect(weather + 3 * sun + 0.2 * numbers - 0.5 * is_on).change
        n_holding += change.low < -0.5 < change.high
    assert 0.84 < n_holding / 150 < 0.97
