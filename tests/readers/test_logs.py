"""Logs in their forms, against what a plain wide file of the same readings gives."""

import json

import numpy as np
import pandas as pd
import pytest

from voltvar.commands.main import main
from voltvar.config.inputs import LogParams
from voltvar.errors import InputError
from voltvar.readers.histories import delimited
from voltvar.readers.logs.headings import Heading
from voltvar.readers.logs.holding import quarter_means
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.places import Places, UnmatchedError
from voltvar.readers.logs.reader import is_log, read_log_table

KV, NAMES = 12.66, ["substation P (MW)", "bus 17 V (p.u.)", "inverter_17 Q (Mvar)"]


def readings(start="2023-05-01", days=2, zone=None):
    """The set point stands still for hours."""
    times, rng = pd.date_range(start, periods=96 * days, freq="15min", tz=zone, name="time"), np.random.default_rng(0)
    q_mvar = np.repeat(rng.uniform(-1, 1, len(times) // 12), 12)
    columns = rng.uniform(1, 2, len(times)), rng.uniform(0.96, 1.04, len(times)), q_mvar
    return pd.DataFrame(np.column_stack(columns).round(4), times, NAMES)


def long(wide):
    return wide.reset_index().melt("time", var_name="tag").dropna()


def on_change(wide):
    return wide.where(wide.diff() != 0)


def finer(wide, step):
    times = pd.date_range(wide.index[0], wide.index[-1] + pd.Timedelta("899s"), freq=step, name="time")
    return wide.reindex(times, method="ffill")


def volts(heading, base):
    return lambda wide: wide.assign(**{heading: wide.pop(NAMES[1]) * base}).to_csv()


@pytest.fixture
def read(setting, tmp_path):
    def read(*texts, **params):
        paths = {f"{number}.csv": tmp_path / f"{number}.csv" for number in range(len(texts))}
        for path, text in zip(paths.values(), texts, strict=True):
            path.write_text(text, encoding="utf-8", newline="")
        return matched(read_log_table(paths, LogParams(**{"files": list(paths)} | params)), setting.feeder)

    return read


FORMS = {
    "wide": lambda wide: wide.to_csv(),
    "german": lambda wide: "Export\r\n\r\n" + wide.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "newest first": lambda wide: wide[::-1].to_csv(),
    "long by tag": lambda wide: long(wide).assign(quality="Good").to_csv(index=False),
    "long by time": lambda wide: long(wide).sort_values("time").assign(quality=192).to_csv(index=False, quoting=1),
    "long with units": lambda wide: (
        (rows := long(wide))
        .assign(unit=rows.tag.str.extract(r"\((.*)\)"), tag=rows.tag.str.replace(r" \(.*", "", regex=True))
        .to_csv(index=False)
    ),
    "wide on change": lambda wide: on_change(wide).to_csv(),
    "long on change": lambda wide: long(on_change(wide)).to_csv(index=False),
    "seconds": lambda wide: finer(wide, "10s").to_csv(),
    "minutes, with the set point on change": lambda wide: long(
        (fine := finer(wide, "1min")).assign(**{NAMES[2]: on_change(fine)[NAMES[2]]})
    ).to_csv(index=False),
    "epoch": lambda wide: wide.set_axis(wide.index.astype("int64") // 10**9).to_csv(),
    "long with Excel's dates": lambda wide: (
        (rows := long(wide)).assign(time=rows.time.astype("int64") / 864e11 + 25569, quality="Good").to_csv(index=False)
    ),
    "a tag in two spellings": lambda wide: long(wide).to_csv(index=False).replace("bus 17 V", "Bus\xa017  V", 5),
    "kV": volts("bus 17 V (kV)", KV),
    "kV to neutral": volts("Bus17_Voltage_kV", KV / 3**0.5),
    "V": volts("bus 17 voltage [V]", 1e3 * KV),
    "120 V": volts("bus 17 V (V)", 120),
    "no unit": volts("node 17 U", 120),
    "phases": lambda wide: (
        wide.assign(
            **{
                f"bus 17 V{phase} (p.u.)": wide[NAMES[1]] + by
                for phase, by in zip("abc", (0.01, 0, -0.01), strict=True)
            }
        )
        .drop(columns=NAMES[1])
        .to_csv()
    ),
    "kvar": lambda wide: wide.assign(**{"PV 17 reactive power (kvar)": 1e3 * wide.pop(NAMES[2])}).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_log(read, form):
    log, _ = read(FORMS[form](readings()))
    assert [log.feeder.value_names[at] for at in log.places] == ["p_mw[0]", "vm_pu[17]", "setpoint_mvar[0]"]
    assert log.times.tz_localize(None).equals(readings().index)
    np.testing.assert_allclose(log.table, readings(), atol=2e-6)


def test_parquet_workbooks_and_several_files(read, setting, tmp_path):
    wide = readings()
    wide.to_parquet(tmp_path / "a"), wide.to_excel(tmp_path / "b.xlsx")
    logs = [
        matched(read_log_table({name: tmp_path / name}, LogParams(files=[name])), setting.feeder)
        for name in ("a", "b.xlsx")
    ]
    logs += [read(wide[:100].to_csv(), wide[100:].to_csv()), read(wide[NAMES[:1]].to_csv(), wide[NAMES[1:]].to_csv())]
    for log, _ in logs:
        np.testing.assert_allclose(log.table, wide, atol=2e-6)


def test_an_hourly_value_holds_for_its_hour(read):
    np.testing.assert_allclose(
        read(readings()[::4].to_csv())[0].table, np.repeat(readings()[::4], 4, axis=0), atol=2e-6
    )


def test_a_mean_is_weighted_by_time():
    rng = np.random.default_rng(1)
    seconds, values = np.append(0, np.sort(rng.choice(np.arange(1, 9000), 60, False))), rng.random(61)
    each_second = values[np.searchsorted(seconds, np.arange(9000), "right") - 1]
    found = quarter_means(seconds, values, np.inf, np.arange(0, 9001, 900))
    np.testing.assert_allclose(found, each_second.reshape(10, 900).mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("form", ["wide", "long by tag", "seconds"])
def test_daylight_saving_is_taken_out(read, start, form):
    wide = readings(start, 3, "Etc/GMT-1")
    local = (finer(wide, "30s") if form == "seconds" else wide).tz_convert("Europe/Berlin").tz_localize(None)
    np.testing.assert_allclose(read(FORMS["wide" if form == "seconds" else form](local))[0].table, wide, atol=2e-6)


def test_a_missing_day_in_spring_is_no_daylight_saving(read):
    wide = readings("2023-03-25", 3)
    log, _ = read(wide.drop(wide.loc["2023-03-26"].index).to_csv())
    np.testing.assert_allclose(log.table[96:], wide[192:], atol=2e-6)


@pytest.mark.parametrize("form", ["quality", "word", "empty", "code", "outage"])
def test_what_is_no_reading_is_missing(read, form):
    rows = long(wide := readings()).assign(quality="Good").astype({"value": object})
    spoiled = (rows.tag == NAMES[1]) & rows.time.isin(wide.index[20:23])
    cell = {"quality": "Questionable", "word": "I/O Timeout", "empty": "", "code": -9999, "outage": 0}[form]
    rows.loc[spoiled, "quality" if form == "quality" else "value"] = cell
    wide.iloc[20:23, 1] = np.nan
    np.testing.assert_allclose(read(rows.to_csv(index=False))[0].table, wide, atol=2e-6)


def test_a_set_point_does_not_hold_through_a_silence_of_the_whole_log(read):
    wide = readings()
    log, _ = read(long(on_change(wide).drop(wide.index[40:80])).to_csv(index=False))
    assert np.isnan(log.table[40:80]).all() and not log.usable[40:80].any() and log.usable[:40].all()


def test_a_table_names_tags_and_says_why_others_are_left_out(read):
    wide = readings().set_axis(["F1.MW", "PT3", NAMES[2]], axis=1)
    wide = wide.assign(PT3=110 * wide.PT3, **{"bus 99 V (kV)": KV, "bus 3 V (kV)": 0.4, "bus 4 P": 1, "bus 5 I (A)": 1})
    columns = [{"name": "F1.MW", "means": NAMES[0]}, {"name": "PT3", "means": NAMES[1], "factor": 1 / 110}]
    log, matches = read(wide.to_csv(), columns=columns)
    np.testing.assert_allclose(log.table, readings(), atol=2e-6)
    reasons = [match.remark for match in matches if match.place is None]
    assert all(
        part in reason for part, reason in zip(["no bus", "no base", "no unit", "no voltage"], reasons, strict=True)
    )
    with pytest.raises(InputError, match="'PT3' is to mean 'bus 77 V', but it names no bus"):
        read(wide.to_csv(), columns=[{"name": "PT3", "means": "bus 77 V"}])


def test_a_broken_cell_is_named(read):
    (wide := readings().astype(object)).iloc[50, 1] = "1.0x2"
    with pytest.raises(InputError, match=r"0\.csv, line 52, column 3: '1\.0x2' is no number"):
        read(wide.to_csv())


@pytest.mark.parametrize("form", ["wide", "german", "long by time"])
def test_large_pieces_read_as_rows_do(read, form, monkeypatch):
    lines = FORMS[form](readings(days=4)).splitlines()
    lines[200:200] = ["", "# a remark", lines[2 * (form == "german")]]
    monkeypatch.setattr(delimited, "_FIRST_LETTERS", 300), monkeypatch.setattr(delimited, "_LETTERS", 1500)
    np.testing.assert_allclose(read("\r\n".join(lines))[0].table, readings(days=4), atol=2e-6)
    lines[330] = (
        lines[330][:-3] + "x" + lines[330][-3:] if form != "long by time" else lines[330].replace("2023", "20x3")
    )
    with pytest.raises(InputError, match="line 331"):
        read("\r\n".join(lines))


def test_each_value_has_a_heading_that_leads_back_to_it(setting):
    places = Places(setting.feeder)
    assert [places.find(Heading.of(text))[0] for text in places.headings] == list(range(len(places.headings)))
    with pytest.raises(UnmatchedError):
        places.find(Heading.of("bus 17 18 V"))


def test_a_circuit_is_read_by_phase_also_where_it_has_no_load(tmp_path, capsys):
    names = ["Substation phase B P (kW)", "bus 632 Va (V)", "PV 675a Q (kvar)"]
    (readings() * [1, 120, 1]).set_axis(names, axis=1).assign(reg1_tap=3).to_csv(path := tmp_path / "log.csv")
    main(["inspect", str(path), "--grid", "ieee13", "--json"])
    places = [series["place"] for series in json.loads(capsys.readouterr().out)["series"]]
    assert places == ["substation.2 P (MW)", "bus 632.1 V (p.u.)", "inverter 675a Q (Mvar)", "reg1 position"]


def test_inspect_tells_a_log_from_a_history(tmp_path, capsys):
    readings().assign(other=1).to_csv(log := tmp_path / "log.csv")
    readings().set_axis(["Load (MW)", "Voltage (V)", "Q (kvar)"], axis=1).to_csv(history := tmp_path / "load.csv")
    assert is_log(log, None) and not is_log(history, None)
    main(["inspect", str(log), "--grid", "case33bw", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["matched"], found["unmatched"], found["steps"]) == (NAMES, ["other"], 192)
    assert found["series"][0]["energy_mwh"] == pytest.approx(readings().iloc[:, 0].sum() / 4)
