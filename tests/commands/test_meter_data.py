"""Smart-meter data: reactive power, matches by number, and what `init` says of many series."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from voltvar.commands.main import main
from voltvar.config.inputs import HistoryFile, SeriesUse
from voltvar.errors import InputError
from voltvar.files.notes import arranged
from voltvar.readers.histories import mapping, profiles, units
from voltvar.readers.histories.quarters import Quarters
from voltvar.readers.histories.reader import read_history
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.prepare import prepare, read_case

TIMES = pd.date_range("2023-05-01", periods=15 * 24, freq="h", name="time")
RNG = np.random.default_rng(0)
P1, P2 = RNG.uniform(20, 60, (2, len(TIMES))).round(2)
Q1, Q2 = RNG.uniform(-10, 25, (2, len(TIMES))).round(2)
LAG, LEAD = Q1.clip(0), (-Q1).clip(0)
OWN_RATIO = 0.5  # of Q to P, for each load in the grid


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wide(columns):
    return pd.DataFrame(columns, TIMES).to_csv()


def long(*parts):
    return pd.concat(pd.DataFrame(part, TIMES) for part in parts).sort_index(kind="stable").to_csv()


def demand(files, names=("Mill", "Farm"), buses=("North", "South"), uses=(), **options):
    """The kW and kvar of two loads of 50 kW, by the hour, and the notes."""
    readings = {}
    for name, text in files.items():
        Path(name).write_text(text)
        readings[name] = read_history(Path(name), HistoryFile(file=name, **options))
    loads = pd.DataFrame({"name": names, "bus": [0, 1], "p_mw": 0.05, "q_mvar": 0.05 * OWN_RATIO})
    elements = mapping.elements_table(loads, pd.DataFrame(columns=["name", "type"]))
    quarters, bus_names = Quarters.of(readings, set()), pd.Series(buses)
    uses = [SeriesUse(**use) for use in uses] or mapping.default_uses(elements, bus_names, quarters, True)
    made = profiles.from_files(mapping.assign(elements, bus_names, quarters, uses, True), quarters, 120)
    totals = np.zeros((2, 2, len(TIMES)))
    for row in made.demand.itertuples():
        totals[:, row.bus] += 1e3 * np.outer([row.p_mw, row.q_mvar], made.table[row.profile][::4])
    return *totals, " ".join(made.notes)


KW = wide({"Mill (kW)": P1, "Farm (kW)": P2})
FORMS = {
    "a file of its own": {"kw.csv": KW, "kvar.csv": wide({"Farm (kvar)": Q2, "Mill (Mvar)": Q1 / 1e3})},
    "beside the kW": {"a.csv": wide({"Mill (kW)": P1, "Mill (kVAr)": Q1, "Farm (kW)": P2, "Farm (kVAr)": Q2})},
    "P and Q": {"a.csv": wide({"Mill_P_kW": P1, "Mill_Q_kvar": Q1, "Farm_kWh": P2, "FarmKvarh": Q2})},
    "a file a load": {
        "mill.csv": wide({"Active power (kW)": P1, "Reactive power (kvar)": Q1}),
        "farm.csv": wide({"Active power (kW)": P2, "Reactive power (var)": 1e3 * Q2}),
    },
    "long": {"a.csv": long({"meter": "Mill", "kWh": P1, "kVARh": Q1}, {"meter": "Farm", "kWh": P2, "kVARh": Q2})},
    "long with units": {
        "a.csv": long(
            *(
                {"name": name, "value": values, "unit": unit}
                for name, own in (("Mill", (P1, Q1)), ("Farm", (P2, Q2)))
                for values, unit in zip(own, ("kW", "kvar"), strict=True)
            )
        )
    },
    "a unit in the preamble": {"kw.csv": KW, "q.csv": "Unit: kvar\n" + wide({"Mill": Q1, "Farm": Q2})},
    "an idle register left empty": {
        "kw.csv": KW,
        "q.csv": wide({"Mill Q+ (kvar)": LAG, "Mill Q- (kvar)": np.where(Q1 < 0, LEAD, np.nan), "Farm (kvar)": Q2}),
    },
    "both directions": {"kw.csv": KW, "q.csv": wide({"Mill lead kvarh": LEAD, "Mill lag kvarh": LAG, "Farm kvar": Q2})},
}


@pytest.mark.parametrize("form", FORMS)
def test_loads_follow_their_reactive_power(form):
    p_kw, q_kvar, notes = demand(FORMS[form])
    np.testing.assert_allclose([*p_kw, *q_kvar], [P1, P2, Q1, Q2], atol=1e-4)
    assert "Warning" not in notes


def test_a_counter_of_kvarh():
    counted = 5000 + np.cumsum(LAG + 1) - (LAG + 1)
    q_kvar = demand({"kw.csv": KW, "q.csv": wide({"Mill (kvarh)": counted.round(2)})})[1]
    np.testing.assert_allclose(q_kvar[0, :-1], LAG[:-1] + 1, atol=1e-4)
    np.testing.assert_allclose(q_kvar[1], OWN_RATIO * P2, atol=1e-4)


def test_a_direction_is_told_from_a_name():
    files = {"a.csv": wide({"Lead works kW": P1, "Farm kW": P2, "Lead works kvar": LAG, "Farm leading kvar": LEAD})}
    np.testing.assert_allclose(demand(files, names=("Lead works", "Farm"))[1], [LAG, -LEAD], atol=1e-4)


def test_reactive_power_in_a_wrong_unit_gets_a_warning():
    assert "over 10 times the active power" in demand({"kw.csv": KW, "q.csv": wide({"Mill (Mvar)": Q1})})[2]


def test_nem12_nets_its_q_and_k_channels():
    text = ""
    for suffix, unit, values in (("E1", "kWh", P1), ("Q1", "kVArh", LAG.repeat(2) / 2), ("K1", "VArh", 1e3 * LEAD)):
        days = values.reshape(15, -1)
        text += f"200,NMI0000001,E1Q1K1,1,{suffix},N1,M1,{unit},{1440 // days.shape[1]},\n"
        text += "".join(f"300,{20230501 + at},{','.join(map(str, day))},A,,,,\n" for at, day in enumerate(days))
    p_kw, q_kvar, _ = demand({"nem.csv": text}, uses=[{"name": "NMI0000001 E1", "loads": ["Farm"]}])
    np.testing.assert_allclose([p_kw[1], q_kvar[1]], [P1, Q1], atol=1e-4)


def test_a_long_gap_in_reactive_power_follows_the_active_power_and_costs_no_day():
    gappy = np.where((TIMES.day == 3) | (TIMES.day > 12), np.nan, 0.3 * P1)
    _, q_kvar, notes = demand({"kw.csv": KW, "q.csv": wide({"Mill (kvar)": gappy})})
    np.testing.assert_allclose(q_kvar[0], 0.3 * P1, atol=1e-4)
    assert "Longer gaps in 'Mill (Q)'" in notes


def test_the_parameters_give_reactive_power_to_loads():
    files = {"kw.csv": KW, "q.csv": wide({"X (kvar)": Q1, "Y (kvar)": Q2})}
    _, q_kvar, notes = demand(files, uses=[{"name": "Y (Q)", "loads": "rest"}])
    np.testing.assert_allclose(q_kvar, [Q2 / 2, Q2 / 2], atol=1e-4)
    assert "No load takes its reactive power from 'X (Q)'" in notes
    with pytest.raises(InputError, match="Only loads"):
        demand(files, uses=[{"name": "Y (Q)", "sgens": "rest"}])
    with pytest.raises(InputError, match="only reactive power"):
        demand({"q.csv": files["q.csv"]})


def test_a_shape_keeps_its_measured_power_factor_and_gets_a_warning_with_both_totals():
    p_kw, q_kvar, notes = demand({"head.csv": wide({"Head (kW)": 10 * P1, "Head (kvar)": 10 * Q1})})
    np.testing.assert_allclose([p_kw[0], q_kvar[0]], np.array([P1, Q1]) * 50 / P1.max(), atol=1e-4)
    assert f"peak at {P1.max() / 100:.4g} MW in all, but the loads that follow them at 0.1 MW" in notes
    assert "Warning" not in demand({"head.csv": wide({"Head": P1 / 60})}, unit="pu")[2]


@pytest.mark.parametrize(
    ("series", "loads", "buses", "is_matched"),
    [
        (("Bus 7", "Bus 1003"), ("Load_1003", "Load_7"), ("n", "s"), True),
        (("AMI-0204", "AMI-0103"), ("Mill", "Farm"), ("t_bus103_l", "t_bus204_l"), True),
        (("Meter 2", "Meter 1"), ("Load 1", "Load 2"), ("n", "s"), False),
        (("Feeder 102", "Feeder 101"), ("Load 101", "Load 102"), ("n", "s"), False),
        (("Bus 7", "Node 7"), ("Load_1003", "Load_7"), ("n", "s"), False),
        (("Bus 7", "Bus 8"), ("Shop 7", "Flat 7"), ("n", "s"), False),
        (("Bus 7", "Bus 8"), ("Load 8", "Load 7"), ("7 kV", "8 kV"), False),
    ],
)
def test_a_number_matches_only_one_to_one(series, loads, buses, is_matched):
    p_kw, _, notes = demand({"a.csv": wide(dict(zip(series, (P1, P2), strict=True)))}, loads, buses, unit="kW")
    np.testing.assert_allclose(p_kw, [P2, P1] if is_matched else [50 * P1 / P1.max(), 50 * P2 / P2.max()], atol=1e-4)
    assert ("with their number" in notes, "only the shape" in notes) == (is_matched, not is_matched)


def test_units_of_reactive_power():
    expected = {"q_mvar": "Mvar", "kvarhImport": "kvarh", "Q [VAr]": "var", "Pump 90 kW (kVAr)": "kvar", "P (kW)": "kW"}
    expected |= dict.fromkeys(["var 1", "S (kVA)", "EUR/kvarh", "Bank 300 kvar (kW)"], units.OTHER)
    assert {heading: units.find_any_unit(heading) for heading in expected} == expected


def test_many_notes_alike_are_summed_up_and_warnings_come_last():
    counters = [f"'M{number}' is a counter, so its differences are taken." for number in range(40)]
    first, summed, other, warning = arranged(["Warning: look.", *counters, "Another note."])
    assert (first, other, warning) == (counters[0], "Another note.", "Warning: look.")
    assert "38 more like this, for 'M2', 'M3'" in summed


NUMBERS = range(1001, 1025)


def light_hour_grid(name):
    """24 loads along a line. Every third has 5 kW, which its meter exceeds by far, and the others have 30 kW."""
    sizes_kw = {number: 5 if number % 3 == 0 else 30 for number in NUMBERS}
    if name.endswith(".dss"):
        lines = ["new circuit.c basekv=20 bus1=b1000"]
        for number, kw in sizes_kw.items():
            lines.append(f"new line.l{number} bus1=b{number - 1} bus2=b{number} length=0.1")
            lines.append(f"new load.Load_{number} bus1=b{number} kv=20 kw={kw} kvar={OWN_RATIO * kw}")
        Path(name).write_text("\n".join([*lines, "set voltagebases=[20]", "calcv"]))
        return
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    for number, kw in sizes_kw.items():
        bus = pp.create_bus(net, 20)
        pp.create_line_from_parameters(net, bus - 1, bus, 0.1, 0.3, 0.3, 0, 1)
        pp.create_load(net, bus, kw / 1e3, OWN_RATIO * kw / 1e3, name=f"Load_{number}")
    pp.to_json(net, name)


def prepared_kva(folder):
    prepare(study := Study.open(folder), Recording())
    setting = Setting.load(study)
    p_mw, q_mvar = setting.demand.at(np.arange(0, len(setting.history.profiles), 4))
    has_load = p_mw.any(axis=0)
    return 1e3 * p_mw[:, has_load], 1e3 * q_mvar[:, has_load]


@pytest.mark.parametrize(("grid", "bus"), [("net.json", "24"), ("circuit.dss", "b1024")])
def test_a_study_on_smart_meters(tmp_path, capsys, grid, bus):
    kw, kvar = np.random.default_rng(1).uniform([[[20]], [[-5]]], [[[60]], [[20]]], (2, len(TIMES), 24)).round(2)
    kw[:, 0] /= 1000  # one meter in the wrong unit
    kvar[:, 0] /= 1000
    light_hour_grid(grid)
    for unit, values in (("kW", kw), ("kvar", kvar)):
        pd.DataFrame(values, TIMES, [f"Bus {number} ({unit})" for number in NUMBERS]).to_csv(f"{unit}.csv")
    main(["init", "study", "--grid", grid, "--history=kW.csv", "--history=kvar.csv", f"--device={bus},-0.2,0.2"])
    lines = capsys.readouterr().out.splitlines()
    warnings = [line for line in lines if "Warning" in line]
    assert lines[-len(warnings) :] == warnings and sum("peaks at" in line for line in warnings) == 1
    assert f"The peak load is {kw.sum(axis=1).max() / 1e3:.3g} MW" in str(lines) and "8 series peak" in str(lines)
    np.testing.assert_allclose(prepared_kva(tmp_path / "study"), [kw, kvar], atol=1e-4)


def test_a_study_from_before_these_settings_keeps_its_demand(tmp_path):
    (tmp_path / "inputs").mkdir()
    light_hour_grid("inputs/net.json")
    Path("inputs/a.csv").write_text(wide({"Load_1001 (kW)": P1, "Load_1001 (kvar)": Q1, "Bus 1004 (kW)": P2}))
    Path("params.yaml").write_text("feeder: net\nhistory: {files: [a.csv]}")
    _, made = read_case(Study.open(tmp_path), None)
    assert list(made.table) == ["Load_1001 (kW)", "Loads, summed"]
    np.testing.assert_allclose(made.demand.q_mvar, OWN_RATIO * made.demand.p_mw)


@pytest.mark.parametrize(
    ("heading", "values"), [("Mill leading kvar", np.where(Q1.max() == Q1, 0.1, -LEAD)), ("Leading kvar Mill", LEAD)]
)
def test_a_leading_register_is_negative_whatever_its_stray_readings_and_word_order(heading, values):
    q_kvar = demand({"kw.csv": KW, "q.csv": wide({heading: values, "Farm kvar": Q2})})[1]
    np.testing.assert_allclose(q_kvar[0], -LEAD, atol=0.11)


def test_an_outage_of_the_busy_register_is_a_gap():
    lagging = np.where(np.arange(len(TIMES)) // 24 == 3, np.nan, 0.3 * P1)
    files = {"kw.csv": KW, "q.csv": wide({"Mill lag kvar": lagging, "Mill lead kvar": 0 * P1, "Farm kvar": Q2})}
    np.testing.assert_allclose(demand(files)[1][0], 0.3 * P1, atol=1e-3)


def test_a_load_takes_one_series_of_reactive_power():
    uses = [{"name": name, "loads": ["Mill"]} for name in ("A (Q)", "B (Q)")]
    with pytest.raises(InputError, match="second series"):
        demand({"kw.csv": KW, "q.csv": wide({"A (kvar)": Q1, "B (kvar)": Q2})}, uses=uses)
