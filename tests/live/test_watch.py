import json
import re
import socket
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from browser import CHROMIUM, chromium_tab
from helpers import documented_code
from live_rig import Rig
from voltvar.errors import InputError
from voltvar.estimation.meter_faults import MeterMemory, screened
from voltvar.grid.variants import perturbed
from voltvar.live.champions import Champion
from voltvar.live.emulator.equipment import Fault
from voltvar.live.journal import Journal, Record, last_steps
from voltvar.live.service import Status
from voltvar.live.watch.drift import DriftWatcher
from voltvar.live.watch.facts import Control, Decision, Drift, Facts, Moves, Voltage
from voltvar.live.watch.metrics import metrics_text
from voltvar.live.watch.site import open_site

DAY = 96
MARKUP = '<img src=x onerror="document.title=1">'


def fetch(url, path, method="GET", host=None):
    """The status and the text of the answer."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.request(method, path, headers={} if host is None else {"Host": host})
        response = connection.getresponse()
        return response.status, response.read().decode()


def status_at(url):
    return json.loads(fetch(url, "/status.json")[1])


def samples(text):
    families = text_string_to_metric_families(text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


@pytest.fixture
def rig(pretrained_study, tmp_path):
    return Rig(pretrained_study, tmp_path)


@pytest.fixture
def served(rig, capsys):
    """Starts the service with a page, and gives both the service and the page's address."""

    @contextmanager
    def served(mode="control", port=0, **options):
        with rig.service(mode, port=port, **options) as service:
            yield service, re.search(r"http://127\.0\.0\.1:\d+/", capsys.readouterr().out)[0]

    return served


def facts_with(n_meters):
    """The last meter but one is too low, and the last has no reading."""
    voltages = [Voltage(f"bus {number}", 1.04 - 0.08 * number / n_meters, 0.95, 1.05) for number in range(n_meters - 2)]
    voltages += [Voltage(MARKUP, 0.93, 0.95, 1.05), Voltage("bus " + "long" * 20, None, None, None)]
    controls = [
        Control(MARKUP, "kvar", -1234.5, 1500.0, "failed", MARKUP),
        Control("tap", "position", 2, 3, "taken", None),
    ]
    budget, caps = Moves("all", 2, 6, 4), [Moves("tap", 2, 8, 6)]
    decision = Decision("2027-01-05T10:15:00.000+01:00", 0.0, 0.01, "ab" * 32, voltages, controls, budget, caps)
    return Facts(MARKUP, "control", "alsac", 900, True, "Chosen.", False, 3.0, 1, [MARKUP], Drift(0.3, 72), decision)


def test_the_facts_are_those_of_the_field(rig, served):
    with served() as (service, url):
        assert status_at(url)["decision"] is None and "has made no decision yet" in fetch(url, "/")[1]
        rig.cycles(service, 2)
        rig.equipment.set_faults({0: Fault.REFUSES, 1: Fault.LOCAL})
        before = rig.equipment.grid.values()
        record = service.cycle()
        rig.bench.wait(60)
        status, metrics = status_at(url), samples(fetch(url, "/metrics")[1])

    assert status["in_control"] and status["age_s"] == 60 and status["alarms"] == record.alarms != []
    voltages, controls = status["decision"]["voltages"], status["decision"]["controls"]
    assert [each["vm_pu"] for each in voltages] == pytest.approx(before[rig.feeder.metering.positions("vm_pu")])
    assert (voltages[17]["meter"], voltages[17]["min_vm_pu"], voltages[17]["max_vm_pu"]) == ("bus 17", 0.95, 1.05)
    assert [each["outcome"] for each in controls[:3]] == ["failed", "left alone", "taken"]
    assert controls[0]["fault"] == "it is refused" and controls[1]["command"] is None
    assert controls[2]["reading"] == pytest.approx(1e3 * before[rig.feeder.places.controls[2]])
    assert controls[2]["command"] == pytest.approx(1e3 * rig.equipment.grid.controls[2])
    assert metrics["voltvar_decisions_total",] == 3 and metrics["voltvar_in_control",] == 1
    assert metrics["voltvar_voltage_pu", "bus 17"] == voltages[17]["vm_pu"]
    assert [metrics["voltvar_command_failed", each["name"]] for each in controls[:3]] == [1, 0, 0]


def test_shadow_mode_shows_what_it_would_set(rig, served):
    with served("shadow") as (service, url):
        record = service.cycle()
        status, (_, page) = status_at(url), fetch(url, "/")
    controls = status["decision"]["controls"]
    assert [each["command"] for each in controls] == pytest.approx(1e3 * record.wanted)
    assert {each["outcome"] for each in controls} == {"not sent"}
    assert "voltvar is not in control" in page and "Would set" in page


def test_a_service_that_hangs_is_not_shown_as_in_control(rig, served):
    with served() as (service, url):
        service.cycle()
        rig.bench.wait(1800)
        assert status_at(url)["in_control"] and any(rig.commanded())
        rig.bench.wait(300)
        status = status_at(url)
    assert status["is_overdue"] and not status["in_control"] and not any(rig.commanded())


def test_it_answers_only_a_get_for_a_loopback_name():
    with closing(open_site(lambda: facts_with(5), 0, False)) as site:
        assert site.server_address[0] == "127.0.0.1"
        for host in ("localhost", "LocalHost:9000", "127.0.0.1:1", "[::1]:8050"):
            assert fetch(site.url, "/?x=1", host=host)[0] == 200
        for host in ("", "other.invalid", "localhost.invalid", "127.0.0.1.invalid:8050"):
            status, text = fetch(site.url, "/status.json", host=host)
            assert status == 403 and "alsac" not in text
        assert {fetch(site.url, "/", method)[0] for method in ("POST", "PUT", "DELETE", "HEAD")} == {501}
        assert fetch(site.url, "/status.html")[0] == 404


def test_stalled_clients_hold_up_neither_a_decision_nor_the_end(rig, served):
    with ExitStack() as clients, served() as (service, url):
        for _ in range(5):
            client = clients.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
            client.sendall(b"GET / HT")
        assert all(record.in_control for record in rig.cycles(service, 2))
        assert status_at(url)["decisions"] == 2


def test_a_port_in_use_is_refused_unless_it_is_the_default(served):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port} .* --port"), served(port=port):
            pass
        with served(port=port, may_take_another_port=True) as (_, url):
            assert urlsplit(url).port != port and fetch(url, "/")[0] == 200


def test_the_documented_alerts_use_metrics_that_exist():
    named = set(re.findall(r"voltvar_\w+", documented_code("watching.md", "yaml")[0]))
    assert named and named <= {name for name, *_ in samples(metrics_text(facts_with(5)))}


@pytest.mark.skipif(not CHROMIUM, reason="It needs Chromium on the PATH.")
def test_the_page_in_a_browser(tmp_path):
    shown = [facts_with(5)]
    text = "document.body.innerText"
    fits = "document.documentElement.scrollWidth <= document.documentElement.clientWidth"
    with chromium_tab(tmp_path) as tab:
        with closing(open_site(lambda: shown[-1], 0, False)) as site:
            tab.open(site.url, width=360)
            assert "voltvar is in control" in tab.value(text) and "no longer answers" not in tab.value(text)
            assert tab.value(text).count(MARKUP) == 5 and tab.value("document.images.length") == 0
            assert tab.value("document.querySelector('#moves').innerText").split()[-3:] == ["2", "6", "4"]
            assert tab.value(fits)
            row = "document.querySelector('circle.outside').parentNode"
            dot, band = (tab.value(f"{row}.querySelector('{tag}').getBBox().x") for tag in ("circle", "rect"))
            assert dot < band

            shown.append(replace(facts_with(500), in_control=False, reason="The interlock has tripped."))
            tab.wait_until(f"{text}.includes('The interlock has tripped.')")
            assert tab.value("document.querySelectorAll('.profile circle').length") == 499
            assert tab.value("document.querySelector('.meters td').innerText") == MARKUP
            assert tab.value(fits)
            loaded = tab.value("performance.getEntriesByType('resource').map(each => each.name)")
            assert set(loaded) == {site.url, f"{site.url}refresh.js"}
        tab.wait_until(f"{text}.includes('The service no longer answers')")
        assert "in control" not in tab.value(text)


@pytest.fixture(scope="module")
def champion(pretrained_study, setting):
    return Champion.load(pretrained_study.learner("alsac").promoted, setting.feeder)


@pytest.fixture(scope="module")
def measured(true_grid):
    """Three days of values on the true grid, and on two whose lines have changed."""
    plants = {"true": true_grid.plant()}
    for name, bias in (("less changed", 1.5), ("changed", 2.0)):
        plants[name] = replace(true_grid, feeder=perturbed(true_grid.feeder, seed=1, bias=bias, spread=0.6)).plant()
    return {name: np.array([plant.measure(step).values for step in range(3 * DAY)]) for name, plant in plants.items()}


def record_of(values, champion, begins_step=True):
    return Record(0.0, "", begins_step, True, "", champion.sha256, np.zeros(0), np.zeros(0), [], [], values)


def alarms_of(watcher, champion, rows, begins_step=True):
    return [watcher(Status(record_of(values, champion, begins_step), champion, np.zeros(0), 0.0)) for values in rows]


@pytest.fixture
def watcher(setting, champion, tmp_path):
    return DriftWatcher(setting.feeder, champion, tmp_path / "journal.sqlite")


def test_drift_is_announced_once_and_clears_when_the_grid_is_restored(watcher, champion, measured):
    assert not any(alarms_of(watcher, champion, measured["true"])) and watcher.drift.score < 1
    alarms = alarms_of(watcher, champion, measured["changed"])
    assert not any(alarms[: DAY // 4])
    (alarm,) = {alarm for each in alarms for alarm in each}
    assert alarms[-1] == [alarm] and "has drifted" in alarm and "retrain" in alarm
    assert not alarms_of(watcher, champion, measured["true"])[-1]
    assert watcher.drift.hours == 72


def test_a_calibrated_model_warns_of_what_the_controller_does_not_notice(setting, champion, measured, tmp_path):
    rows, parts = measured["less changed"], champion.parts
    knowledge = replace(parts.knowledge, line_scale=np.ones((2, setting.feeder.n_lines)))
    calibrated = champion._replace(parts=replace(parts, knowledge=knowledge))
    for each, has_alarm in ((champion, False), (calibrated, True)):
        watcher = DriftWatcher(setting.feeder, each, tmp_path / "journal.sqlite")
        assert any(alarms_of(watcher, each, rows)) == has_alarm

    memory = MeterMemory.blank(parts.estimator.n_readings)
    for values in rows:
        _, memory = screened(parts.estimator, values[None], memory)
        assert not memory.steps_changed.any()


def test_faulty_meters_and_lost_readings_are_no_drift(watcher, champion, measured, setting):
    rows, voltages = measured["true"].copy(), setting.feeder.metering.positions("vm_pu")
    rows[:, voltages[17]] *= 1.03
    rows[:, voltages[30]] = np.nan
    rows[:10], rows[10:20] = np.nan, 1e300
    assert not any(alarms_of(watcher, champion, rows))
    assert watcher.drift.score < 1 and watcher.drift.hours == 67


def test_only_a_new_calibration_starts_afresh(watcher, champion, measured):
    rows, estimator = measured["changed"], champion.parts.estimator
    alarms_of(watcher, champion, rows[:5], begins_step=False)
    assert watcher.drift.hours == 0
    assert alarms_of(watcher, champion, rows[: 2 * DAY + 20])[-1]

    def with_estimator(other):
        return Champion(replace(champion.parts, estimator=other), "another")

    assert alarms_of(watcher, with_estimator(replace(estimator)), rows[:1])[-1]
    assert not alarms_of(watcher, with_estimator(replace(estimator, slopes=1.001 * estimator.slopes)), rows[:1])[-1]
    assert watcher.drift == Drift(None, 0.25)
    assert not any(alarms_of(watcher, with_estimator(None), rows)) and watcher.drift is None


def test_drift_outlasts_a_restart(rig, served, champion, measured):
    rows = measured["changed"]
    with closing(Journal(rig.files.journal, "control", "alsac", 900, [])) as journal:
        journal.add(record_of(rows[0], champion), {})
        journal.add(record_of(rows[1], champion._replace(sha256="another")), {})
        for values in rows[2:]:
            journal.add(record_of(values, champion), {})
        journal.add(record_of(rows[0], champion, begins_step=False), {})
    np.testing.assert_array_equal(last_steps(rig.files.journal, champion.sha256, 1000), rows[2:])
    np.testing.assert_array_equal(last_steps(rig.files.journal, champion.sha256, 3), rows[-3:])

    with served() as (service, url):
        rig.cycles(service, 1)
        assert "has drifted" in fetch(url, "/")[1]
        assert any("has drifted" in alarm for alarm in service.cycle().alarms)
