"""Exports of meters, historians and statistics programs, each in the ways that such files vary."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from voltvar import cli
from voltvar.commands import inspect, options
from voltvar.config.inputs import HistoryFile, SeriesUse
from voltvar.errors import InputError
from voltvar.readers.histories import units
from voltvar.readers.histories.reader import read_history

INPUTS = Path(__file__).parents[1] / "inputs"
TIMES = pd.date_range("2023-05-15", periods=48, freq="h")
A, B = np.random.default_rng(0).integers(40, 90, (2, 48)) / 4
HOUR = pd.Timedelta(hours=1)


def table(head, line, part=slice(None)):
    return head + "\n" + "".join(line(t, a, b) + "\n" for t, a, b in zip(TIMES[part], A[part], B[part], strict=True))


def read(tmp_path, text, timezone=None, **settings):
    (path := tmp_path / "meter.csv").write_text(text, encoding="utf-8")
    return read_history(path, HistoryFile(file=path.name, **settings), timezone)


def check(reading, expected_kw):
    assert list(reading.power_mw) == list(expected_kw)
    np.testing.assert_allclose(1e3 * np.array(list(reading.power_mw.values())), list(expected_kw.values()))
    assert reading.shown[0][:19] == "2023-05-15T00:00:00"


@pytest.mark.parametrize(
    ("name", "energies_mwh"),
    {
        "dotted_clock": [0.071875],
        "phase_letter_A": [0.0432],
        "hour_ending_dst_0200": [215.75],
        "stacked_blocks": [0.0715, 0.0143],
        "nem12": [0.216],
        "historian_status_text": [7.075],
        "r_row_names": [0.071875],
        "camel_case_unit": [0.072],
    }.items(),
)
def test_the_energy_of_each_sample(name, energies_mwh):
    series = read_history(INPUTS / f"{name}.csv", HistoryFile(file="a.csv")).summary()["series"]
    assert [each["energy_mwh"] for each in series] == pytest.approx(energies_mwh)


@pytest.mark.parametrize(
    "stamp",
    [
        "%d-%b-%y %I.%M.%S.000000000 %p",
        "%Y-%m-%d-%H.%M.%S.000000",
        "%d.%m.%Y klo %H.%M",
        "%a %b %d, %Y %I.%M%p",
        "%Y-%m-%dT%H.%M.%S+02:00",
        "%d.%m.%Y %H.%M - %d.%m.%Y %H.59",
        "%m/%d/%Y;%I.%M %p",
        "%m/%d/%Y;%I.%M.%S %p",
        "%m/%d/%Y;%I.%M;%p",
        "%d.%m.%Y;%H.%M.%S",
        "%d.%m.%Y;%H.%M",
        "%d.%m.%Y;%H.%M-%H.59",
    ],
)
def test_a_clock_with_dots(tmp_path, stamp):
    head = ";".join([*["Datum", "Uhrzeit", "AM/PM"][: stamp.count(";") + 1], "a [kW]"])
    check(read(tmp_path, table(head, lambda t, a, b: f"{t:{stamp}};{a}")), {"a": A})


UNITS = {
    "W": "Power W (A), powerW, activePowerW, Power W L1, L1 W, loadWatts, Phase A [W]",
    "Wh": "Energy Wh (C), energyWh, OffPeakWh, whDelivered, SystemWh",
    "kW": "Power (A) [kW], kW [a], Phase A kW, L1 kW (A), activePowerKw, PVkW, DEMANDKW, PeakKw, loadKilowatts",
    "kWh": "kWhDelivered, KwhImport, usagekwh, Meter2Kwh, EnergyKWh, UpperKwh, Meter 1 kWh (B), totalKwhUsed",
    "MW": "loadMw, NetLoadMW, MWTotal",
    "MWh": "energyMwh, demandmwh",
    units.OTHER: "Current (A), Phase A (A), Load (A), Pump 90 kW (A), 5 kW motor current (A), Temp (C), reactiveKvar, "
    "ApparentKVA, kvarhImport, pricePerKwh, PriceEurMwh, cost_per_kwh, Power supply current (A)",
    None: "Active power (A), BMW, BHKW, ZoneW, Inverter5kW, Kwanza, NorthWharf, systemwh, powermW",
}


@pytest.mark.parametrize("unit", UNITS)
def test_the_unit_of_a_heading(unit):
    headings = UNITS[unit].split(", ")
    assert {heading: units.find_unit(heading) for heading in headings} == dict.fromkeys(headings, unit)


@pytest.mark.parametrize(("unit", "given"), [(" [kW]", None), ("", "kW")])
def test_phases_keep_their_letters_and_amperes_stay_out(tmp_path, unit, given):
    head = f"t,P (A){unit},P (B){unit},P (C){unit},Current (A),Current L2"
    reading = read(tmp_path, table(head, lambda t, a, b: f"{t},{a},{b},{a + b},{a},{b}"), unit=given)
    check(reading, {"P (A)": A, "P (B)": B, "P (C)": A + B})


@pytest.mark.parametrize(
    ("zone", "minutes", "form"),
    [
        ("America/Chicago", 60, "stamp"),
        ("America/Chicago", 60, "hour"),
        ("America/Chicago", 60, "marked hour"),
        ("Europe/Berlin", 15, "stamp"),
        ("Australia/Sydney", 30, "stamp"),
    ],
)
def test_end_stamps_that_jump_early_in_spring_and_late_in_autumn(tmp_path, zone, minutes, form):
    year = pd.date_range("2023-01-01", "2024-01-01", freq=f"{minutes}min", tz=zone)
    wall = year.tz_localize(None)
    jumps = wall[1:][wall[1:] - wall[:-1] != pd.Timedelta(minutes=minutes)].normalize()
    kept = np.flatnonzero(wall.normalize().isin(jumps.union(jumps + 24 * HOUR)))
    ends, kw = np.maximum(wall[kept] + year.freq, wall[kept + 1]), np.resize(A, len(kept))
    starts = pd.DatetimeIndex(ends) - HOUR
    marks = np.where(starts.duplicated() & (form == "marked hour"), "X", "")
    stamps = [f"{t:%m/%d/%Y},{t.hour + 1:02d}{mark}" for t, mark in zip(starts, marks, strict=True)]
    head, stamps = ("Interval ending", pd.DatetimeIndex(ends)) if form == "stamp" else ("Date,Hour Ending", stamps)
    reading = read(tmp_path, f"{head},a [kW]\n" + "".join(f"{t},{a}\n" for t, a in zip(stamps, kw, strict=True)))
    np.testing.assert_allclose(1e3 * reading.power_mw["a"][kept - kept[0]], kw)


DAYS = [(TIMES[0], slice(24)), (TIMES[24], slice(24, 48))]


def first(t, a, b):
    return f"{t},{a}"


def second(t, a, b):
    return f"{t},{b}"


METERS = {"Meter 1 a": A, "Meter 2 a": B}
STACKS = {
    "days": ("".join(table(f"{d:%A %d %B %Y}\nt,a [kW]", first, p) + "Total,12.5\n\n" for d, p in DAYS), {"a": A}),
    "a short first block": (table("t,a [kW]", first, slice(2)) + table("t,a [kW]", first, slice(2, 48)), {"a": A}),
    "a logger's remark": (table("t,a [kW]", first, slice(9)) + table("Error,no link", first, slice(9, 48)), {"a": A}),
    "dates in titles": (
        "".join(table(f"Date:,{d:%d.%m.%Y}\nTime,a [kW]", lambda t, a, b: f"{t:%H:%M},{a}", p) for d, p in DAYS),
        {"a": A},
    ),
    "numbered hours": (
        "".join(table(f"Day {d.date()}\nHour,a [kW]", lambda t, a, b: f"{t.hour + 1},{a}", p) for d, p in DAYS),
        {"a": A},
    ),
    "exports with their own facts": (
        "".join(table(f"Export {d.day}\nValues in kW\n\nt,a", first, p) for d, p in DAYS),
        {"a": A},
    ),
    "meters": (table("Report\n\nMeter:,1\nt,a [kW]", first) + table("\nMeter:,2\nt,a [kW]", second), METERS),
    "titles only": (table("t,a [kW]\nMeter 1", first) + table("Meter 2", second), METERS),
    "days of meters": (
        "".join(
            f"Meter {n}\n" + "".join(table(f"Day {d.date()}\nt,a [kW]", line, p) for d, p in DAYS)
            for n, line in ((1, first), (2, second))
        ),
        METERS,
    ),
    "units in titles": (
        table("Mill (kW)\nt,a", first)
        + table("Farm (W)\nt,a", lambda t, a, b: f"{t},{1e3 * b}")
        + table("Bus (V)\nt,a", first),
        {"Mill a": A, "Farm a": B},
    ),
    "rows of units": (table("t,a\n,kW", first) + table("t,b\n,W", lambda t, a, b: f"{t},{1e3 * b}"), {"a": A, "b": B}),
    "a change of unit": (
        table("t,a [kWh]", first, slice(24)) + table("t,a [Wh]", lambda t, a, b: f"{t},{1e3 * a}", slice(24, 48)),
        {"a": A},
    ),
    "other columns": (
        table("t,a [kW]", first) + table("Flag,b [kW],t", lambda t, a, b: f"ok,{b},{t}") + table("t,q [kvar]", first),
        {"a": A, "b": B},
    ),
    "a row a day": (
        "".join(
            f"Meter {n} (kW)\nDate,{','.join(f'{h}:00' for h in range(24))}\n"
            + "".join(f"{d.date()},{','.join(map(str, kw[p]))}\n" for d, p in DAYS)
            for n, kw in ((1, A), (2, B))
        ),
        {"Meter 1": A, "Meter 2": B},
    ),
}


@pytest.mark.parametrize("form", STACKS)
def test_blocks_one_below_the_other(tmp_path, form):
    check(read(tmp_path, STACKS[form][0]), STACKS[form][1])


def test_a_mistyped_time_is_no_title(tmp_path):
    text = STACKS["days"][0].replace("2023-05-16 00:00:00", "soon")
    with pytest.raises(InputError, match="line 31: 'soon' is no time"):
        read(tmp_path, text)


def channel(nmi, suffix, unit="kWh", minutes=30, meter="M1"):
    return f"200,{nmi},E1B1Q1,1,{suffix},N1,{meter},{unit},{minutes},\n"


def day(date, values, quality="A", updated=20230520000000):
    return f"300,{date},{','.join(map(str, values))},{quality},,,{updated},\n"


def test_nem12_with_many_channels(tmp_path):
    text = "".join(
        [
            channel("NMI0000001", "E1") + day(20230515, A, "V") + "400,1,2,N,,\n400,3,48,S14,1,\n500,O,S01,2023,\n",
            channel("NMI0000001", "Q1", "kVArh", 5) + day(20230515, A.repeat(6)),
            channel("NMI0000001", "B1", "WH") + day(20230515, 1e3 * B) + day(20230516, 0 * B, "N"),
            channel("NMI0000002", "E1", "MWH") + day(20230515, B / 1e3, updated=20230601000000) + day(20230515, A),
            channel("NMI0000001", "E1", "Wh", 15) + day(20230516, 500 * B.repeat(2)),
        ]
    )
    reading, gap = read(tmp_path, text, "Australia/Sydney"), np.full(96, np.nan)
    a, b = 2 * A.repeat(2), 2 * B.repeat(2)
    expected = {"NMI0000001 E1": [*gap[:4], *a[4:], *b], "NMI0000001 B1": [*b, *gap], "NMI0000002 E1": [*b, *gap]}
    check(reading, expected)
    np.testing.assert_allclose(1e3 * reading.reactive_mvar["NMI0000001 Q1"], [*(6 * a), *gap])
    assert "come again" in str(reading.notes)


def test_nem12_has_no_daylight_saving_and_joins_a_changed_meter(tmp_path):
    old, new = np.where(np.arange(48) < 20, [A, 0 * A], [0 * A, A])
    text = channel("N1", "E1") + day(20230402, old) + channel("N1", "E1", meter="M2") + day(20230402, new)
    reading = read(tmp_path, f"100,NEM12,202305200000,A,B\n{text}900\n", "Australia/Sydney")
    np.testing.assert_allclose(reading.power_mw["N1 E1"], A / 500)


@pytest.mark.parametrize(
    ("records", "message"),
    [
        (channel("N1", "E1") + day(20230515, A[1:]), "line 3: it has 47 values"),
        (channel("N1", "E1", minutes=60) + day(20230515, A), "line 3: it has 48 values"),
        (channel("N1", "E1") + day(20230515, ["1x", *A[1:]]), "line 3: '1x' is no number"),
        (channel("N1", "E1") + day(20230515, A) + day(20230231, A), "line 4.*no date"),
        (channel("N1", "E1") + day(20230515, A) + "400,1,49,N\n", "line 4: a 400 record"),
        (channel("N1", "E1", minutes=7), "line 2: a 200 record"),
        (day(20230515, A), "line 2: no 200 record"),
        (channel("N1", "Q1", "kvarh") + day(20230515, A), "no NEM12 channel of active energy"),
        ("250,N1,11,1,11,,M1,E,412,20230101000000,A\n", "NEM13"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_in_nem12_is_named(tmp_path, records, message):
    with pytest.raises(InputError, match=f"meter.csv.*{message}"):
        read(tmp_path, f"100,NEM12,202305200000,A,B\n{records}900\n")


def with_cells(cells, head="t;a [kW]"):
    return table(head, lambda t, a, b: f"{t};{cells.get(TIMES.get_loc(t), a)}")


def test_words_in_place_of_values_are_missing_and_reported(tmp_path):
    words = ["Comm Fail", "[-11059] No Good Data", "Bad_0x8000", "Ersatzwert", "???", "Нет данных", "Err:502"]
    reading = read(tmp_path, with_cells(dict(enumerate(words, 3))))
    check(reading, {"a": [*A[:3], *[np.nan] * 7, *A[10:]]})
    assert "'Comm Fail'" in (notes := " ".join(reading.notes)) and "lines 5, 6, 7" in notes
    mostly = read(tmp_path, with_cells(dict.fromkeys(range(1, 40), "Pt Created"), "t;a"), unit="kW")
    check(mostly, {"a": [A[0], *[np.nan] * 39, *A[40:]]})


@pytest.mark.parametrize("cell", ["1O0", "lOO", "12..5", "about 12", "12 Bad", "e5"])
def test_a_mistyped_number_is_no_status(tmp_path, cell):
    with pytest.raises(InputError, match=f"line 7, column 2: '{cell}'"):
        read(tmp_path, with_cells({3: "Bad", 5: cell}))


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ('"when","a [kW]"', lambda t, a, b: f'"{t.day * 100 + t.hour}","{t}",{a}'),
        ('"","time","a [kW]"', lambda t, a, b: f'"{t.day * 100 + t.hour}","{t}",{a}'),
        ('"time" "a [kW]"', lambda t, a, b: f'"{t.day * 24 + t.hour}" {t} {a}'),
        ('"time"\t"a [kW]"', lambda t, a, b: f'"r{t:%d%H}"\t{t}\t{a}'),
        ('"a [kW]";"time"', lambda t, a, b: f'"{t:%d%H}";{a};{t}'),
        ('"a [kW]"', lambda t, a, b: f'"{t}",{a}'),
        ('"a [kW]" "q [kvar]"', lambda t, a, b: f'"{t}" {a} {b}'),
        ('"year","month","day","hour","a [kW]"', lambda t, a, b: f'"{t:%d%H}",2023,5,{t.day},{t.hour},{a}'),
    ],
)
def test_row_names_without_a_heading(tmp_path, head, line):
    check(read(tmp_path, table(head, line), unit="kW"), {"a": A})


@pytest.mark.parametrize(
    ("heading", "size"),
    [
        ("rating_kW", lambda t: 50),
        ("Sn (kW)", lambda t: 50),
        ("Pmax [kW]", lambda t: t.day),
        ("Limit kW", lambda t: t.hour),
    ],
)
def test_a_rating_is_not_the_load(tmp_path, heading, size):
    text = table(f"t,power,{heading}", lambda t, a, b: f"{t},{a},{size(t)}")
    with pytest.raises(InputError, match="unit of 'power'"):
        read(tmp_path, text)
    check(read(tmp_path, text, unit="kW"), {"power": A})


def test_a_constant_load_beside_others_is_kept(tmp_path):
    check(read(tmp_path, table("t,a [kW],b [kW]", lambda t, a, b: f"{t},{a},5")), {"a": A, "b": np.full(48, 5)})


COUNTER = table("t,a [kWh],b [kW]", lambda t, a, b: f"{t},{5000 + A[t > TIMES].sum()},{b}")


@pytest.mark.parametrize(
    ("text", "unit", "expected", "note"),
    [
        (table("t,a [W],u [V]", lambda t, a, b: f"{t},{a},{b}"), "MW", {"a": "MW"}, "although the file says W"),
        (table("t,a [W]", first), "meter.csv=kW", {"a": "kW"}, "although the file says W"),
        (table("t,a [W],b", lambda t, a, b: f"{t},{a},{b}"), "kW", {"a": "W", "b": "kW"}, "stay in W"),
        (COUNTER, "kWh-counter", {"a": "kWh-counter", "b": "kW"}, "although the file says kWh"),
        (COUNTER, "Wh-counter", {"a": "Wh-counter", "b": "kW"}, "although the file says kWh"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_the_users_unit_wins_and_the_study_reads_it_alike(tmp_path, monkeypatch, capsys, text, unit, expected, note):
    (path := tmp_path / "meter.csv").write_text(text)
    results = []
    monkeypatch.setattr(inspect, "read_histories", lambda *a: results.append(options.read_histories(*a)) or results[0])
    cli.main(["inspect", str(path), "--json", "--unit", unit])
    found = json.loads(capsys.readouterr().out)
    assert {each["name"]: each["unit"] for each in found["series"]} == expected
    assert note in " ".join(found["notes"])
    assert read_history(path, results[0][0][0]).summary()["series"] == found["series"]


def test_the_unit_of_an_entry_never_rescales_a_heading(tmp_path):
    check(read(tmp_path, table("t,a [W]", lambda t, a, b: f"{t},{1e3 * a}"), unit="kW"), {"a": A})
    assert read(tmp_path, COUNTER, unit="MWh-counter").units == {"a": "kWh-counter", "b": "kW"}


def test_the_help_says_that_a_unit_overrules_headings(capsys):
    with pytest.raises(SystemExit):
        cli.main(["inspect", "--help"])
    assert "overrules headings" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["Offtake Day", "meter.csv:Offtake Day"])
def test_a_register_that_is_in_use_stays_apart(tmp_path, name):
    head = "time,Offtake Day [kW],Offtake Night [kW]"
    check(read(tmp_path, table(head, lambda t, a, b: f"{t},{a}," if t.hour > 6 else f"{t},,{a}")), {"Offtake": A})
    reading = read_history(tmp_path / "meter.csv", HistoryFile(file="meter.csv"), None, [SeriesUse(name=name)])
    assert list(reading.units) == ["Offtake Day", "Offtake Night"]


def test_a_sheet_is_chosen_with_all_its_blocks(tmp_path):
    def rows(heading, values):
        return [["time", heading], *zip(map(str, TIMES), values, strict=True)]

    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for name, cells in {"a": rows("z [kW]", A), "b": rows("x [kW]", A) + rows("y [kW]", B)}.items():
            pd.DataFrame(cells).to_excel(book, sheet_name=name, header=False, index=False)

    def chosen(*arguments):
        return options.read_histories({"a": path}, cli._parser().parse_args(["inspect", "a", *arguments]))[1]["a"]

    check(chosen("--sheet", "b", "--unit", "W"), {"x": A / 1e3, "y": B / 1e3})
    check(chosen("--sheet", "b block 2"), {"y": B})
    with pytest.raises(InputError, match="no sheet 'c', only 'a'"):
        chosen("--sheet", "c")


@pytest.mark.parametrize("garbled", ["soon", "51 µm", "<b>2023-05-15 00:00</b>"])
@pytest.mark.parametrize("line", [3, 30, 57, 84])
def test_a_garbled_time_under_a_heading_is_named(tmp_path, line, garbled):
    lines = (INPUTS / "stacked_blocks.csv").read_text().splitlines()
    lines[line - 1] = f"{garbled},1.000,"
    with pytest.raises(InputError, match=f"line {line}: .* is no time"):
        read(tmp_path, "\n".join(lines))


@pytest.mark.parametrize("heading", ["DELIVERED (KWH)", "Delivered (K Wh)", "Delivered （kWh）", "delivered[kWh]"])
def test_a_respelled_heading_is_the_same_series(tmp_path, heading):
    text = (INPUTS / "stacked_blocks.csv").read_text().replace("Delivered (kWh)", heading, 1)
    assert [each["energy_mwh"] for each in read(tmp_path, text).summary()["series"]] == pytest.approx([0.0715, 0.0143])


def test_a_prefix_apart_from_its_unit_counts_only_in_brackets():
    assert [units.find_unit(heading) for heading in ("Import (K Wh)", "Import K Wh")] == ["kWh", None]


def test_nem12_with_a_cell_that_is_missing(tmp_path):
    reading = read(tmp_path, channel("NMI0000001", "E1") + day(20230515, [A[0], "n/a", *A[2:]]))
    np.testing.assert_allclose(reading.power_mw["NMI0000001 E1"], np.array([A[0], np.nan, *A[2:]]) / 500)
