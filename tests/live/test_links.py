"""Each link against the emulator's servers."""

import math
import socket
import sys
import threading
from types import SimpleNamespace

import pytest

from voltvar.errors import InputError
from voltvar.live.addresses import parse_address
from voltvar.live.emulator.equipment import Fault
from voltvar.live.emulator.servers import NEEDED, serving
from voltvar.live.links.link import LinkError
from voltvar.live.meanings import Listed, Role
from voltvar.live.points import points_text, read_points

EACH_PROTOCOL = pytest.mark.parametrize("over", ["modbus", "sunspec", "opcua"])


@pytest.fixture(scope="module")
def running(make_equipment, tmp_path_factory):
    """All three servers, on a clock that moves only when a test moves it."""
    field = SimpleNamespace(now_s=0.0, points={})
    field.equipment = make_equipment(lambda: field.now_s)
    path = tmp_path_factory.mktemp("field") / "points.csv"
    with serving(field.equipment, 0) as served:
        for over in NEEDED:
            path.write_text(points_text(served.rows(over)))
            field.points[over] = read_points(path, field.equipment.feeder)
        yield field


@pytest.fixture
def field(running):
    running.now_s += 1000  # so that the last test's commands have expired
    running.equipment.set_faults({})
    return running


def point_of(field, over, role, station=0):
    place = field.equipment.feeder.places.controls[station]
    places = () if role is Role.HEARTBEAT else (place,)
    return next(point for point in field.points[over] if point.role is role and point.meaning.places == places)


def send(link_to, point, value):
    """The value is in MVAr if it is a command."""
    return link_to(point.address).write({point.address: value / point.meaning.size}, expires_s=60)[0]


def take_control(field, over, link_to, q_mvar):
    assert send(link_to, point_of(field, over, Role.COMMAND), q_mvar).fault is None
    assert send(link_to, point_of(field, over, Role.ENABLE), 1).fault is None
    assert send(link_to, point_of(field, over, Role.HEARTBEAT), field.now_s % 60_000).fault is None


@pytest.mark.parametrize("over", NEEDED)
def test_every_point_reads_what_the_grid_has(field, over, link_to):
    points, values = field.points[over], field.equipment.grid.values()
    for endpoint in {point.address.endpoint for point in points}:
        served = [point for point in points if point.address.endpoint == endpoint]
        readings = link_to(served[0].address).read([point.address for point in served])
        for point, reading in zip(served, readings, strict=True):
            is_unmeasured = point.role is Role.READING and math.isnan(values[point.meaning.places[0]])
            assert bool(reading.fault) == is_unmeasured, point.means
            assert reading.time_s == (field.equipment.grid.time_s if endpoint.protocol == "opc.tcp" else None)
            if point.role is Role.READING:
                expected = pytest.approx(values[point.meaning.places[0]], abs=1e-4, nan_ok=True)
                assert reading.value * point.meaning.size == expected
            elif point.role is Role.CLOCK:
                assert reading.value == field.equipment.grid.time_s
    assert len({point.address.endpoint.protocol for point in points}) == len(NEEDED[over])


@EACH_PROTOCOL
def test_a_command_is_followed_and_read_back_until_it_expires(field, over, link_to):
    take_control(field, over, link_to, -0.25)
    assert field.equipment.grid.controls[0] == pytest.approx(-0.25)
    points = [point_of(field, over, role) for role in (Role.COMMAND, Role.READING)]
    link = link_to(points[0].address)
    for point, reading in zip(points, link.read([point.address for point in points]), strict=True):
        assert reading.value * point.meaning.size == pytest.approx(-0.25)
    field.now_s += 59
    assert field.equipment.is_commanded(0)
    field.now_s += 2
    assert link.read([points[1].address])[0].value * points[1].meaning.size != pytest.approx(-0.25, abs=0.01)


@EACH_PROTOCOL
def test_disabling_hands_back_at_once(field, over, link_to):
    take_control(field, over, link_to, 0.25)
    assert field.equipment.is_commanded(0)
    assert send(link_to, point_of(field, over, Role.ENABLE), 0) == (0, None)
    assert not field.equipment.is_commanded(0)


@EACH_PROTOCOL
def test_a_refusal_and_a_value_that_is_no_number_are_faults(field, over, link_to):
    writes = field.equipment.writes
    assert "not a number" in send(link_to, point_of(field, over, Role.COMMAND), math.nan).fault
    field.equipment.set_faults({0: Fault.REFUSES})
    assert "refused" in send(link_to, point_of(field, over, Role.COMMAND), 0.1).fault
    assert field.equipment.writes == writes
    assert send(link_to, point_of(field, over, Role.COMMAND, station=1), 0.1).fault is None


@EACH_PROTOCOL
def test_a_bad_reading_is_a_fault_of_that_point_alone(field, over, link_to):
    field.equipment.set_faults({0: Fault.BAD})
    addresses = [point_of(field, over, role).address for role in (Role.READING, Role.IN_SERVICE)]
    bad, in_service = link_to(addresses[0]).read(addresses)
    assert bad.fault and math.isnan(bad.value)
    assert (in_service.value, in_service.fault) == (1, None)


@EACH_PROTOCOL
@pytest.mark.parametrize(("fault", "expected"), [(Fault.LOCAL, [1, 1]), (Fault.OUT, [0, 0])])
def test_what_an_operator_did_is_read(field, over, fault, expected, link_to):
    field.equipment.set_faults({0: fault})
    addresses = [point_of(field, over, role).address for role in (Role.LOCAL, Role.IN_SERVICE)]
    assert [reading.value for reading in link_to(addresses[0]).read(addresses)] == expected


@pytest.mark.parametrize("over", ["modbus", "sunspec"])
@pytest.mark.parametrize("fault", [Fault.DEAD, Fault.SLOW])
def test_a_silent_unit_times_out_and_holds_up_no_other(field, over, fault, link_to):
    field.equipment.set_faults({0: fault})
    silent, other = (point_of(field, over, Role.READING, station).address for station in (0, 1))
    with pytest.raises(LinkError, match=r"no valid answer within 0\.05 s"):
        link_to(silent, 0.05).read([silent])
    assert link_to(other, 3.0).read([other])[0].fault is None


@pytest.mark.parametrize("fault", [Fault.DEAD, Fault.SLOW])
def test_a_silent_station_has_a_bad_status_over_opc_ua(field, fault, link_to):
    field.equipment.set_faults({0: fault})
    addresses = [point_of(field, "opcua", Role.READING, station).address for station in (0, 1)]
    silent, other = link_to(addresses[0]).read(addresses)
    assert "Bad" in silent.fault and other.fault is None
    assert "Bad" in send(link_to, point_of(field, "opcua", Role.COMMAND), 0.1).fault


def test_a_unit_that_a_gateway_lacks_is_named(field, link_to):
    address = point_of(field, "modbus", Role.READING).address
    address = address._replace(endpoint=address.endpoint._replace(unit=99))
    with pytest.raises(LinkError, match="/99 does not answer its gateway"):
        link_to(address).read([address])


def test_plain_registers_are_not_taken_for_sunspec(field, link_to):
    address = parse_address(f"sunspec://127.0.0.1:{field.points['modbus'][0].address.endpoint.port}/1", "")
    with pytest.raises(LinkError, match="is no SunSpec device"):
        link_to(address).read([address])


@EACH_PROTOCOL
def test_a_link_outlives_a_restart_and_sends_no_old_command(equipment, over, link_to):
    offset = ["modbus", "sunspec", "opcua"].index(over)
    with serving(equipment, 0, NEEDED[over]) as served:
        cells = next(row for row in served.rows(over) if row[1].startswith("sunspec") or "Q command" in row[0])
        address = parse_address(cells[1], cells[2])
        address = address._replace(point="VarSet") if over == "sunspec" else address
        unaware, cut_off = link_to(address), link_to(address)
        assert unaware.read([address])[0].fault is cut_off.read([address])[0].fault is None
    with pytest.raises(LinkError, match="connection"):
        cut_off.write({address: 100.0}, 60)
    with serving(equipment, address.endpoint.port - offset, [over]):
        assert unaware.read([address])[0].fault is cut_off.read([address])[0].fault is None
        assert equipment.writes == 0
        assert cut_off.write({address: 100.0}, 60) == [(100.0, None)]
        assert all(thread.daemon for thread in threading.enumerate() if thread.name.startswith(("opc", "emulator")))


def test_an_opc_ua_server_that_says_nothing_times_out(link_to):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = parse_address(f"opc.tcp://127.0.0.1:{mute.getsockname()[1]}/#i=2258", "")
        with pytest.raises(LinkError, match=r"no answer within 0\.05 s"):
            link_to(address, 0.05).read([address])
    assert str(address.endpoint) not in [thread.name for thread in threading.enumerate()]


def test_stations_share_units_when_they_are_too_many():
    points = [Listed(f"inverter_{station} Q (kvar)", Role.READING, station) for station in range(300)]
    with serving(SimpleNamespace(points=points, station=lambda point: point.place), 0, ["modbus"]) as served:
        addresses = {parse_address(address, kind) for _, address, kind, _ in served.rows("modbus")}
    assert len(addresses) == 300
    assert {address.endpoint.unit for address in addresses} == set(range(2, 248))


def test_a_port_in_use_is_refused(equipment):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"Port {port} is in use.*another --port"), serving(equipment, port):
            pass


def test_a_missing_library_is_named(monkeypatch, link_to):
    monkeypatch.delitem(sys.modules, "voltvar.live.links.opcua", raising=False)
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(InputError, match=r'need asyncua.*pip install "voltvar\[live\]"'):
        link_to(parse_address("opc.tcp://127.0.0.1:4840/#i=2258", ""))
