from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from voltvar.errors import InputError
from voltvar.live.conversion import Conversion
from voltvar.live.meanings import Role, listed_points
from voltvar.live.pace import Pace
from voltvar.live.points import fingerprint, points_text, read_points

EXAMPLE = """means,address,type,factor
substation P (kW),modbus://127.0.0.1:5020/1/holding/0,float32,1
bus 17 V (kV),modbus://127.0.0.1:5020/1/input/10,uint16,0.001
inverter_17 Q (kvar),modbus://127.0.0.1:5020/1/holding/20,float32,1
inverter_17 Q command (kvar),modbus://127.0.0.1:5020/1/holding/120,float32,1
heartbeat,modbus://127.0.0.1:5020/1/holding/200,uint16,1
bus 29 V (kV),opc.tcp://127.0.0.1:4840/#ns=2;s=Feeder.V29,,
inverter_21,sunspec://127.0.0.1:5021/1,,
"""


@pytest.fixture
def read(setting, tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "points.csv").write_text(text, encoding, newline="")
        return read_points(tmp_path / "points.csv", setting.feeder)

    return read


def test_readings_come_to_their_places_in_our_units(read, setting):
    points, feeder = read(EXAMPLE), setting.feeder
    given = {
        "substation P (kW)": 3000.0,
        "bus 17 V (kV)": 12.66 * 0.97,
        "bus 29 V (kV)": 12.66 / 3**0.5 * 1.02,
        "inverter_17 Q (kvar)": -250.0,
        "inverter_21 Q (var)": 1e5,
    }
    conversion = Conversion(points, feeder)
    values = conversion.values(np.array([given.get(point.means, np.nan) for point in points]))
    known = {name: value for name, value in zip(feeder.value_names, values, strict=True) if np.isfinite(value)}
    assert list(known.values()) == pytest.approx([3.0, 0.97, 1.02, -0.25, 0.1])
    assert list(known)[:3] == ["p_mw[0]", "vm_pu[17]", "vm_pu[29]"]

    sag = conversion.values(np.array([12.66 / 3**0.5 if point.means == "bus 17 V (kV)" else 0.0 for point in points]))
    assert sag[feeder.value_names.index("vm_pu[17]")] == pytest.approx(3**-0.5)  # and no sound voltage to neutral


def test_phases_are_averaged_or_added(read, setting):
    means = [
        f"{name} {phase} ({unit})" for name, unit in (("bus 5 V", "p.u."), ("substation P", "MW")) for phase in "ABC"
    ]
    points = read(points_text([text, f"modbus://127.0.0.1/1/input/{at}", "int16", ""] for at, text in enumerate(means)))
    values = Conversion(points, setting.feeder).values(np.array([0.99, 1.0, 1.04, 1.0, 2.0, 3.0]))
    assert values[np.isfinite(values)] == pytest.approx([6.0, 1.01])


def test_the_template_leads_back_to_each_point(read, setting):
    rows = listed_points(setting.feeder)
    cells = ([row.means, f"modbus://127.0.0.1/1/holding/{at}", "int16", ""] for at, row in enumerate(rows))
    found = [(point.role, *point.meaning.places) for point in read(points_text(cells))]
    assert found == [(row.role, *([] if row.place is None else [row.place])) for row in rows]
    assert sum(role is Role.COMMAND for role, *_ in found) == setting.feeder.n_devices


def test_a_spreadsheets_file_reads_like_a_clean_one(read, setting):
    european = EXAMPLE.replace("opc.tcp", '"opc.tcp').replace("V29", 'V29"').replace(",", ";").replace("0.001", "0,001")
    clean = fingerprint(read(EXAMPLE), setting.feeder)
    for text, encoding in (
        ("sep=;\n" + european.replace("\n", "\r\n") + ";;;\r\n", "utf-8-sig"),
        (EXAMPLE.replace(",", "\t").replace("means", "Means "), "utf-16"),
        (EXAMPLE + "bus 3 V (kV),,,\n", "cp1252"),
    ):
        assert fingerprint(read(text, encoding), setting.feeder) == clean
    assert fingerprint(read(EXAMPLE.replace("0.001", "0.01")), setting.feeder) != clean


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bus 17", "bus 170", "line 3.*names no bus"),
        ("uint16,0.001", "word,0.001", "line 3.*type is one of"),
        ("0.001", "0,001", "line 3 has too many cells"),
        ("0.001", "zero", "line 3.*factor"),
        ("Q command (kvar)", "Q command", "line 5.*no unit"),
        ("inverter_17 Q command (kvar)", "bus 3 V command (kV)", "line 5.*take a command"),
        ("holding/120", "input/120", "line 5.*cannot be written"),
        ("holding/200", "holding/121", "line 6.*same place as line 5"),
        ("bus 29", "bus 17", "line 7.*means the same as line 3"),
        ("tcp://", "tcp://me:secret@", "line 7.*VOLTVAR_OPCUA_USER"),
        ("means,", "name,", "no row of headings"),
    ],
)
def test_a_mistake_is_named_with_its_line(read, old, new, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(EXAMPLE.replace(old, new))
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("period_s", [1, 7, 60, 600, 900])
def test_steps_and_days_go_by_the_clock(period_s):
    pace, start = Pace(), datetime(2016, 5, 1, 21, tzinfo=UTC)
    occasions = [pace.occasion(start + timedelta(seconds=gone), None, None) for gone in range(0, 4 * 3600, period_s)]
    assert sum(each.begins_step for each in occasions) == 16 and sum(each.begins_day for each in occasions) == 2
    assert not pace.occasion(start, None, None).begins_day  # the clock is set back over midnight,
    assert not pace.occasion(start + timedelta(hours=4), None, None).begins_day  # and comes to it again
