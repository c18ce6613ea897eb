"""Each form holds the same readings, so each must give the same power at the same times."""

import datetime as dt
import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from voltvar.commands.main import main
from voltvar.config.inputs import HistoryFile
from voltvar.errors import InputError
from voltvar.readers.histories import cells
from voltvar.readers.histories.reader import read_history

TIMES = pd.date_range("2023-01-01", periods=72, freq="h")
KW = np.random.default_rng(0).integers(4000, 9000, (2, 72)) / 4
HOUR = pd.Timedelta(hours=1)


def rows(line, head="", foot="", times=TIMES, kw=KW):
    return head + "".join(line(t, a, b) + "\n" for t, a, b in zip(times, *kw, strict=False)) + foot


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def read(tmp_path, content, timezone=None, **options):
    (path := tmp_path / "meter.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_history(path, HistoryFile(file=path.name, **options), timezone)


def days(line, head):
    return head + "".join(line(TIMES[24 * d], KW[0, 24 * d :][:24], KW[1, 24 * d :][:24]) + "\n" for d in range(3))


def joined(values, separator=","):
    return separator.join(map(str, values))


PLAIN = rows(lambda t, a, b: f"{t},{a},{b}", "time,a [kW],b [kW]\n")
PREAMBLE = "".join(f"Field {n};{'x;' * (n % 4)}{n}\n" for n in range(36)) + "From;01.01.2023;to;03.01.2023\n\n"
FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 and tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "old mac": PLAIN.replace("\n", "\r"),
    "newest first": "\n".join([PLAIN.splitlines()[0], *PLAIN.splitlines()[:0:-1]]),
    "pasted twice": PLAIN + PLAIN,
    "commented heading": "# made by hand\n# " + PLAIN,
    "spaces": rows(lambda t, a, b: f"{t}   {a}  {b}", "time  a[kW]  b[kW]\n"),
    "german": rows(
        lambda t, a, b: f"{t:%d.%m.%Y;%H:%M};{t + HOUR:%H:%M};{german(a)};{german(b)};",
        f"sep=;\nZähler;4711\n{PREAMBLE}Datum;Von;bis;a (kW);b (kW)\n",
        "\nSumme;;;1.234,5;2.345,6\n",
    ).encode("cp1252"),
    "row of units": rows(lambda t, a, b: f"{t:%Y/%m/%d %H:%M},{a * 1e3},{b / 1e3}", "Time,a,b\n,[Wh],[MW]\n"),
    "unit above": rows(lambda t, a, b: f"{t};{a};{b}", "Plant;500 kW\nValues in kWh\n\nTime;a;b\n"),
    "table of facts": rows(
        lambda t, a, b: f"{t};{a};{b}", "Meter;From;Kind;Unit;Step\n7;01/01/2023;raw;kW;60\nT;a;b\n"
    ),
    "unit below": rows(
        lambda t, a, b: f"{t:%Y%m%d:%H%M},{a * 1e3},7.5,{b * 1e3},0.0",
        "Nominal power (kWp):\t1.0\n\ntime,a,T2m,b,Int\n",
        "\na: power (W)\nT2m: air temperature (degree Celsius)\nb: other power (W)\nInt: 1 if reconstructed\n",
    ),
    "comments and two clocks": rows(
        lambda t, a, b: f"{t - HOUR:%Y-%m-%d %H:%M},{t:%Y-%m-%d %H:%M},{a},{b}",
        '# Units: time in UTC, a in kW, b in kW\n# {"size": "1"}\nutc_time,local_time,a,b\n',
    ),
    "twelve hours": rows(lambda t, a, b: f'"{t:%b %d, %Y %I:%M %p}","{a:,}","{b:,}"', "Start,a (kW),b (kW)\n"),
    "month first": rows(lambda t, a, b: f"{t.month}/{t.day}/{t.year} {t:%I:%M:%S %p},{a},{b}", "Datum,a_kw,b_kw\n"),
    "day first": rows(lambda t, a, b: f"{t:%d/%m/%y %H:%M},{a},{b}", "Date,a_kW,b_kW\n"),
    "period": rows(lambda t, a, b: f"{t:%d-%b-%y},{t.hour + 1},{a},{b}", "DAY,SETTLEMENT_PERIOD,a kW,b kW\n"),
    "serial": rows(lambda t, a, b: f"{44927 + (t - TIMES[0]) / HOUR / 24:.5f},{a},{b}", "t,a kW,b kW\n"),
    "epoch": rows(lambda t, a, b: f"{t.value // 10**9},{a},{b}", "timestamp,a kW,b kW\n"),
    "calendar": rows(lambda t, a, b: f"2023,1,{t.day},{t.hour},0,{a},{b}", "Year,Month,Day,Hour,Minute,a kW,b kW\n"),
    "interval": rows(lambda t, a, b: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M},{a},{b}", "T,a kW,b kW\n"),
    "interval of the day": rows(lambda t, a, b: f"{t:%Y-%m-%d,%H:%M}-{t + HOUR:%H:%M},{a},{b}", "D,T,a kW,b kW\n"),
    "end before start": rows(lambda t, a, b: f"{a},{b}, {t + HOUR}, {t}", "a (kWh), b (kWh), End, Start\n"),
    "hour ending": rows(lambda t, a, b: f"{t:%m/%d/%Y} {t.hour + 1:02d}:00,{a},{b}", "Time,a kW,b kW\n"),
    "from 01:00 to 00:00": rows(lambda t, a, b: f"{t + HOUR},{a},{b}", "Time,a kW,b kW\n"),
    "midnight under the old date": rows(lambda t, a, b: f"{t:%d.%m.%Y};{t + HOUR:%H:%M};{a};{b}", "D;T;a kW;b kW\n"),
    "date once a day": rows(lambda t, a, b: f"{'' if t.hour else t.date()};{t:%H:%M};{a};{b}", "D;T;a kW;b kW\n"),
    "offsets": rows(lambda t, a, b: f"{t:%Y-%m-%dT%H:%M:%S}.000-05:00,{a},{b}", "t,a kW,b kW\n"),
    "units in cells": rows(lambda t, a, b: f"{t},{a} kW,{b * 1e3} W", "t,a,b\n"),
    "long": rows(
        lambda t, a, b: f"{t},EST,a,11,{a},kW,{'AE'[t.hour % 2]}\n{t},EST,b,12,{b * 1e3},W,A\n{t},EST,b,12,3,kvar,A",
        "Time Stamp,Time Zone,Name,PTID,Value,Unit,Flag\n",
    ),
    "long by name": rows(lambda t, a, b: f"7001,{t},{a}", "meter,t,kwh\n") + rows(lambda t, a, b: f"7002,{t},{b}"),
    "wide": days(
        lambda t, a, b: f"1,3.5,a,{t:%d/%m/%Y},{joined(a)},\n1,3.5,b,{t:%d/%m/%Y},{joined(b)},",
        f"All in kWh\nCustomer,Size,Kind,date,{joined(f'{h % 24}:00' for h in range(1, 25))},Quality\n",
    ),
    "wide and numbered": days(
        lambda t, a, b: f"{t.date()};a;kW;{joined(a, ';')};;{sum(a)}\n{t.date()};b;kW;{joined(b, ';')};;{sum(b)}",
        f"Date;Name;Unit;{joined((f'H{h}' for h in range(1, 26)), ';')};Total\n",
    ),
}


def check(reading, start="2023-01-01T00:00:00"):
    np.testing.assert_allclose(list(reading.power_mw.values()), KW / 1e3)
    assert (reading.shown[0][:19], reading.step_minutes) == (start, 60)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_power(tmp_path, form):
    check(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("form", ["plain", "german", "row of units", "unit below", "long", "wide"])
def test_series_keep_their_names(tmp_path, form):
    assert list(read(tmp_path, FORMS[form]).power_mw) == ["a", "b"]


@pytest.mark.parametrize(
    ("line", "head"),
    [
        (
            lambda t, a, b: f'"1","{t.day}","{t.hour}","80","{a * 1e3}","{b * 1e3}"',
            "Month,Day,Hour,Sun (W/m^2),a (W),b (W)",
        ),
        (lambda t, a, b: f" {t:%m/%d}  {t.hour + 1:02d}:00:00,{a},{b}", "Date/Time,a [kW](Hourly),b [kW](Hourly)"),
        (lambda t, a, b: f'"Jan {t.day}, {t:%I:%M %p}",{a},{b}', "Time stamp,a | (kW),b | (kW)"),
    ],
)
def test_a_file_without_a_year(tmp_path, line, head):
    check(reading := read(tmp_path, rows(line, f"Size (kW):,4\n{head}\n", "Totals, , ,1,2,3\n")), "2001-01-01T00:00:00")
    assert reading.yearless


def test_a_column_does_not_take_its_neighbours_unit(tmp_path):
    reading = read(tmp_path, PLAIN.replace("a [kW],b [kW]", "a,b kW"))
    assert list(reading.power_mw) == ["b kW"] and "--unit NAME=UNIT): 'a'" in " ".join(reading.notes)


def test_parquet_and_excel(tmp_path):
    frame = pd.DataFrame({"a [kW]": KW[0], "b [kW]": KW[1].astype("float32")}, TIMES.tz_localize("Europe/Berlin"))
    frame.to_parquet(tmp_path / "x")
    check(reading := read(tmp_path, (tmp_path / "x").read_bytes()))
    assert reading.start == frame.index[0]
    book = openpyxl.Workbook()
    book.active.append(["An export of two meters"])
    for name, kw in zip("ab", KW, strict=True):
        (sheet := book.create_sheet(name)).append(["Day", "Until", f"{name} [kW]"])
        for time, value in zip(TIMES, kw, strict=True):
            sheet.append([time.normalize(), dt.time(time.hour + 1) if time.hour < 23 else dt.timedelta(1), value])
    book.save(tmp_path / "x")
    check(read(tmp_path, (tmp_path / "x").read_bytes()))
    assert list(read(tmp_path, (tmp_path / "x").read_bytes(), sheet="b").power_mw) == ["b"]


@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Berlin", "2023-03-25"),
        ("Europe/Berlin", "2023-10-28"),
        ("Europe/London", "2023-10-28"),
        ("America/Chicago", "2023-03-11"),
        ("America/Chicago", "2023-11-04"),
    ],
)
@pytest.mark.parametrize("form", ["start", "end", "newest first", "period", "empty row", "long", "zone given"])
def test_daylight_saving_leaves_no_gap_and_no_repeat(tmp_path, zone, first, form):
    times = pd.date_range(first, periods=72, freq="h", tz=zone)
    line = {
        "end": lambda t, a, b: f"{t:%Y-%m-%d} {t.hour + 1}:00,{a},{b}",
        "period": lambda t, a, b: f"{t.date()},{(t - t.normalize()) // HOUR + 1},{a},{b}",
        "long": lambda t, a, b: f"{t:%Y-%m-%d %H:%M},a,{a}\n{t:%Y-%m-%d %H:%M},b,{b}",
    }.get(form, lambda t, a, b: f"{t:%Y-%m-%d %H:%M},{a},{b}")
    lines = rows(line, times=times).splitlines()
    if form == "empty row" and "-03-" in first:
        lines.insert(26, f"{times[26].date()} 02:00,-,")
    head = {"period": "day,hour,a kW,b kW", "long": "t,name,kW"}.get(form, "t,a kW,b kW")
    text = "\n".join([head, *lines[:: -1 if form == "newest first" else 1]])
    check(reading := read(tmp_path, text, zone if form == "zone given" else None), f"{first}T00:00:00")
    assert form != "zone given" or reading.start == times[0]


@pytest.mark.parametrize("minutes", [1, 5, 10, 15, 30])
def test_energy_and_gaps(tmp_path, capsys, minutes):
    times = pd.date_range("2023-05-01", periods=50, freq=f"{minutes}min")
    cells = ["-", "", *[2.5] * 47]
    (tmp_path / "a.csv").write_text(rows(lambda t, a, b: f"{t};{a}", "t;a_kwh\n", "", times.delete(9), [cells, cells]))
    main(["inspect", str(tmp_path / "a.csv"), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["steps"], found["step_minutes"], found["end"]) == (50, minutes, times.shift(1)[-1].isoformat())
    expected = {"name": "a_kwh", "unit": "kWh", "peak_mw": 0.15 / minutes, "energy_mwh": 0.1175, "missing": 3}
    assert found["series"] == [pytest.approx(expected)]


def test_a_counter_and_a_change_of_interval(tmp_path):
    total = 1e7 + np.cumsum(KW, axis=1) - KW
    found = read(tmp_path, rows(lambda t, a, b: f"{t},{a}", "t,Total yield [kWh]\n", kw=total)).power_mw
    np.testing.assert_allclose(found["Total yield"][:-1], KW[0, :-1] / 1e3)
    times = TIMES[:24].append(pd.date_range(TIMES[24], periods=48, freq="15min"))
    mixed = read(tmp_path, rows(lambda t, a, b: f"{t},{a}", "t,a [kWh]\n", times=times))
    np.testing.assert_allclose(mixed.power_mw["a"], np.append(KW[0, :24].repeat(4), 4 * KW[0, 24:]) / 1e3)


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (rows(lambda t, a, b: f"{t},{a},{b}", "Size: 5 kW\nt,a,b\n"), "unit of 'a', 'b'.*--unit", {"unit": "kW"}),
        (rows(lambda t, a, b: f"{t},{a},{b}"), "unit of 'column 2'", {"unit": "kw"}),
        (rows(lambda t, a, b: f"{t};{a / 1e3:.3f}", "t;a MW\n"), "--decimal", {"decimal": "point"}),
        (
            rows(lambda t, a, b: f"03/04/2023 {t:%H:%M},{a}", "t,kW\n", times=TIMES[:24]),
            "--dates",
            {"dates": "day-first"},
        ),
        (
            rows(lambda t, a, b: f"{t},{a}", "t,a kWh\n", kw=np.cumsum(KW, axis=1)),
            "counter",
            {"units": {"a kWh": "kWh"}},
        ),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_a_file_leaves_open_is_asked(tmp_path, content, message, remedy):
    with pytest.raises(InputError, match=f"meter.csv.*{message}"):
        read(tmp_path, content)
    assert next(iter(read(tmp_path, content, **remedy).power_mw.values()))[0] == pytest.approx(KW[0, 0] / 1e3, 1e-3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace(f",{KW[0, 50]},", ",12x,"), "line 52, column 2: '12x' is no number"),
        (PLAIN.replace(f",{KW[0, 50]},", ",inf,"), "line 52, column 2"),
        (PLAIN.replace("2023-01-03 05", "2023-01-33 05"), "line 55.*no date"),
        (PLAIN.replace("2023-01-01 05:00:00", "soon"), "line 7: 'soon' is no time"),
        (PLAIN.replace("2023-01-03 05", "2023-01-03 04"), "line 54 comes again"),
        (PLAIN.replace("2023-01-03 05", '"2023-01-03 05'), "line 55: a quote"),
        (rows(lambda t, a, b: f"{t},{a}".replace(".", ","), "t,kW\n"), "line 2: there are more numbers than headings"),
        (rows(lambda t, a, b: f"{t},{a}", "t,kW\n", times=TIMES[::2]), "120 minutes apart"),
        (rows(lambda t, a, b: f"{t},{a}", "t,U (V)\n"), "no column holds readings of active power"),
        ("time,a\n", "no rows with a time and a number"),
        ("", "is empty"),
        (pickle.dumps([1]), "pickle"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\3\4 and no more", "no workbook"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_fault_is_named_by_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=f"meter.csv.*{message}"):
        read(tmp_path, content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, PLAIN)
