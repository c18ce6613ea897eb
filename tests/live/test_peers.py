"""Modbus and SunSpec against pyModbusTCP, which shares no code with pymodbus. Registers are written out by hand."""

import math
import socket
import struct
import time

import pytest
from pyModbusTCP.client import ModbusClient
from pyModbusTCP.server import DataHandler, ModbusServer
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from voltvar.live.addresses import parse_address
from voltvar.live.emulator.servers import serving

ILLEGAL_ADDRESS = 2
# Where the models of the inverter begin, and the offsets of the points of model 704 in the standard.
MEASUREMENTS, RATINGS, CONTROLS, OPERATION = 40_070, 40_225, 40_277, 40_344
ENABLE, MODE, VAR_SET, PERCENT, ENABLE_AFTER, TIMER = (CONTROLS + offset for offset in (35, 36, 38, 42, 44, 45))


class Device(DataHandler):
    """It has only the holding registers that a test gives it, and notes each request for them."""

    def __init__(self):
        super().__init__()
        self.holding, self.reads, self.writes = {}, [], []

    def put(self, start, *words):
        self.holding |= {register: word % 2**16 for register, word in enumerate(words, start)}

    def read_h_regs(self, address, count, srv_info):
        self.reads.append((address, count))
        words = [self.holding.get(register) for register in range(address, address + count)]
        return self.Return(ILLEGAL_ADDRESS) if None in words else self.Return(0, words)

    def write_h_regs(self, address, words_l, srv_info):
        if address not in self.holding:
            return self.Return(ILLEGAL_ADDRESS)
        self.writes.append((address, list(words_l)))
        self.put(address, *words_l)
        return self.Return(0)

    def at(self, place, type_name=""):
        return parse_address(f"modbus://127.0.0.1:{self.port}/1/{place}", type_name)

    def point(self, name):
        return parse_address(f"sunspec://127.0.0.1:{self.port}/1", "")._replace(point=name)


@pytest.fixture(scope="module")
def server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = ModbusServer("127.0.0.1", port, no_block=True)
    server.start()
    while not server.is_run:
        time.sleep(0.01)
    yield server
    server.stop()


@pytest.fixture
def device(server):
    server.data_hdl = device = Device()
    device.port = server.port
    return device


@pytest.fixture
def inverter(device):
    """It is rated for 44 kvar injected and 22 kvar absorbed, and has a vendor's model before the others."""
    device.put(40_000, *struct.unpack(">2H", b"SunS"))
    for start, number, length in [
        (40_002, 64_999, 66),
        (MEASUREMENTS, 701, 153),
        (RATINGS, 702, 50),
        (CONTROLS, 704, 65),
        (OPERATION, 715, 7),
    ]:
        device.put(start, number, length, *[0xFFFF] * length)
    device.put(OPERATION + 9, 0xFFFF, 0)
    for offset, word in {5: 1, 10: 5000, 12: -1234, 15: 4896, 16: 2827, 114: -1, 116: 1, 119: 0}.items():
        device.put(MEASUREMENTS + offset, word)
    for offset, word in {8: 4400, 9: 2200, 14: 480, 48: 1, 49: 0}.items():
        device.put(RATINGS + offset, word)
    for offset, word in {35: 0, 36: 0, 38: 0, 39: 0, 42: 0, 44: 1, 45: 0, 46: 0, 57: 1, 58: -1}.items():
        device.put(CONTROLS + offset, word)
    device.put(OPERATION + 2, 1)
    return device


@pytest.mark.parametrize(
    ("type_name", "value", "words"),
    [
        ("uint16", 65_535, [0xFFFF]),
        ("int16", -2, [0xFFFE]),
        ("uint32", 0x8001_0002, [0x8001, 0x0002]),
        ("int32_swapped", -2, [0xFFFE, 0xFFFF]),
        ("float32", -1.5, [0xBFC0, 0]),
        ("float32_swapped", -1.5, [0, 0xBFC0]),
        ("float64", 1 + 2**-52, [0x3FF0, 0, 0, 1]),
        ("float64_swapped", 1 + 2**-52, [1, 0, 0, 0x3FF0]),
    ],
)
def test_types_and_word_orders(device, link_to, type_name, value, words):
    device.put(7, *[9] * len(words))
    address = device.at("holding/7", type_name)
    link = link_to(address)
    assert link.write({address: value}, 60) == [(value, None)]
    assert device.writes == [(7, words)]
    assert link.read([address]) == [(value, None, None)]


def test_the_four_tables_are_kept_apart(device, link_to):
    device.put(3, 30)
    device.data_bank.set_input_registers(3, [40])
    device.data_bank.set_discrete_inputs(3, [True, False])
    addresses = [device.at("holding/3", "uint16"), device.at("input/3", "uint16")]
    addresses += [device.at(place) for place in ("discrete/4", "discrete/3", "coil/3", "coil/4")]
    link = link_to(addresses[0])
    assert link.write({addresses[-1]: 1}, 60) == [(1, None)]
    assert [reading.value for reading in link.read(addresses)] == [30, 40, 0, 1, 0, 1]


def test_whole_numbers_round_towards_zero_and_what_does_not_fit_is_not_sent(device, link_to):
    device.put(0, *[0] * 8)
    values = [("int16", -2.9), ("int16", 0.3 / 0.1), ("int16", 32_768), ("uint16", -1), ("float32", 1e39)]
    commands = {device.at(f"holding/{register}", kind): value for register, (kind, value) in enumerate(values)}
    written = link_to(next(iter(commands))).write(commands, 60)
    assert written[:2] == [(-2, None), (3, None)]
    assert all("does not fit" in fault for _, fault in written[2:])
    assert device.writes == [(0, [0xFFFE]), (1, [3])]


def test_neighbours_are_read_in_blocks_that_span_no_gap(device, link_to):
    device.put(0, *[0x3F80, 0] * 500)
    device.put(1001, 0x7F80, 0)
    addresses = [device.at(f"holding/{register}", "float32") for register in [1001, *range(0, 1000, 2)]]
    infinite, *ones = link_to(addresses[0]).read(addresses)
    assert math.isnan(infinite.value) and infinite.fault == "it reads inf"
    assert set(ones) == {(1, None, None)}
    assert device.reads == [*((start, 124) for start in range(0, 992, 124)), (992, 8), (1001, 2)]


def test_a_refused_register_spoils_no_neighbour(device, link_to):
    device.put(0, *range(9))
    del device.holding[5]
    addresses = [device.at(f"holding/{register}", "uint16") for register in range(9)]
    link = link_to(addresses[0])
    readings = link.read(addresses)
    assert "illegal address" in readings.pop(5).fault
    assert [reading.value for reading in readings] == [0, 1, 2, 3, 4, 6, 7, 8]
    refused, taken = link.write({addresses[5]: 1, addresses[6]: 1}, 60)
    assert "illegal address" in refused.fault and taken.fault is None


def read(inverter, link_to, *names):
    return [reading.value for reading in link_to(inverter.point("W")).read([inverter.point(name) for name in names])]


def write(inverter, link_to, name, value, expires_s=59.2):
    return link_to(inverter.point(name)).write({inverter.point(name): value}, expires_s)[0]


def test_sunspec_readings_are_scaled(inverter, link_to):
    assert read(inverter, link_to, "W", "Var", "V", "ConnSt", "Local") == pytest.approx([50_000, -1234, 1.02, 1, 1])
    inverter.put(RATINGS + 38, 277)  # a nominal voltage that is line to neutral
    inverter.put(MEASUREMENTS + 116, 0x8000)  # no scale factor for W
    inverter.put(OPERATION, 0xFFFF, 0)  # no model 715
    assert read(inverter, link_to, "V", "W", "Local") == pytest.approx([282.7 / 277, math.nan, 0], nan_ok=True)


def test_sunspec_sets_the_timer_first_and_enables_last(inverter, link_to):
    assert write(inverter, link_to, "VarSet", -12_345) == (-12_340, None)
    value = (VAR_SET, [0xFFFF, 2**16 - 1234])
    assert inverter.writes == [(ENABLE_AFTER, [0]), (TIMER, [0, 60]), (MODE, [4]), value, (ENABLE, [1])]
    assert read(inverter, link_to, "VarSet", "VarSetEna") == [-12_340, 1]


def test_sunspec_never_puts_an_old_value_in_force(inverter, link_to):
    assert write(inverter, link_to, "VarSetEna", 1).fault is None
    assert inverter.writes == []
    inverter.put(ENABLE, 1)
    write(inverter, link_to, "VarSet", 0, expires_s=0)
    assert inverter.writes[1:4] == [(TIMER, [0, 1]), (ENABLE, [0]), (MODE, [4])]


@pytest.mark.parametrize(("register", "words"), [(TIMER, [0xFFFF, 0xFFFF]), (ENABLE_AFTER, [0xFFFF])])
def test_an_inverter_without_a_reversion_timer_is_not_commanded(inverter, link_to, register, words):
    inverter.put(register, *words)
    assert "no reversion timer" in write(inverter, link_to, "VarSet", 1000).fault
    assert inverter.writes == []


@pytest.mark.parametrize("absorbed_rating", [2200, -2200])
@pytest.mark.parametrize(
    ("q_var", "sent_var", "tenths"), [(11e3, 11e3, 250), (-11e3, -11e3, -500), (-1e6, -22e3, -1000)]
)
def test_sunspec_falls_back_on_a_percentage_within_the_rating(
    inverter, link_to, absorbed_rating, q_var, sent_var, tenths
):
    inverter.put(VAR_SET, 0x8000, 0)
    inverter.put(RATINGS + 9, absorbed_rating)
    assert write(inverter, link_to, "VarSet", q_var) == (pytest.approx(sent_var), None)
    assert inverter.writes[-3:] == [(MODE, [1]), (PERCENT, [tenths % 2**16]), (ENABLE, [1])]
    assert read(inverter, link_to, "VarSet") == [pytest.approx(sent_var)]


def test_other_clients_understand_the_emulator(make_equipment):
    equipment = make_equipment(lambda: 0.0)
    with serving(equipment, 0, ["modbus", "sunspec"]) as served:
        command = next(parse_address(*row[1:3]) for row in served.rows("modbus") if "Q command" in row[0])
        client = ModbusClient("127.0.0.1", command.endpoint.port, command.endpoint.unit, auto_close=True)
        assert client.write_multiple_registers(command.register, [0x42C8, 0])  # 100 kvar
        assert not client.write_single_register(command.register, 0)  # half of a number
        heartbeat = next(parse_address(*row[1:3]) for row in served.rows("modbus") if row[0] == "heartbeat")
        client.unit_id = heartbeat.endpoint.unit
        assert client.write_single_register(heartbeat.register, 1)

        endpoint = next(parse_address(row[1], "") for row in served.rows("sunspec") if "sunspec" in row[1]).endpoint
        inverter = SunSpecModbusClientDeviceTCP(endpoint.unit, "127.0.0.1", endpoint.port, timeout=20)
        inverter.scan()
    lengths = [(model.model_id, model.model_len) for model in inverter.model_list]
    assert lengths == [(1, 66), (701, 153), (702, 50), (704, 65), (715, 7)]
    assert inverter.models[701][0].Var.cvalue == 100_000
