"""Logs as historians and SCADA systems export them: qualities, compression, own times and units in cells."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from voltvar.config.inputs import LogParams
from voltvar.errors import InputError
from voltvar.readers.logs.holding import quarter_means
from voltvar.readers.logs.reader import is_log, read_log_table

INPUTS = Path(__file__).parents[1] / "inputs" / "log_forms"
P, Q, V = NAMES = ["substation P (kW)", "substation Q (kvar)", "bus 7 V (kV)"]
FAILED = slice(40, 48)


def table_of(path, **params):
    return read_log_table({path.name: path}, LogParams(files=[path.name], **params))


def means(table):
    return pd.DataFrame({column.name: column.means for column in table.columns}, table.times.tz_localize(None))


@pytest.fixture
def read(tmp_path):
    def read(text, **params):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return table_of(tmp_path / "log.csv", **params)

    return read


def readings():
    times = pd.date_range("2024-05-06", periods=96, freq="15min", name="time")
    values = np.random.default_rng(0).uniform([500, 200, 19.8], [1500, 600, 20.4], (len(times), 3))
    return pd.DataFrame(values.round(2), times, NAMES)


def long(wide):
    return wide.reset_index().melt("time", var_name="tag").dropna()


def assert_reads_as(table, expected):
    pd.testing.assert_frame_equal(means(table), expected, check_names=False, check_freq=False, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "energy_mwh", "missing"),
    [
        ("own_times_ragged", 73.55851, 0),
        ("cell_units", 73.55851, 0),
        ("nanoseconds", 73.55851, 0),
        ("state_column", 73.55851, 0),
        ("quality_1024", 73.55851, 0),
        ("iec104_quality", 70.2805, 8),
        ("flag_columns", 70.2805, 8),
        ("status_code", 1.004472 * 68, 16),
    ],
)
def test_an_export_gives_the_substations_energy(name, energy_mwh, missing):
    table = table_of(INPUTS / f"{name}.csv")
    summary = table.summary()
    assert [series["unit"] for series in summary["series"]] == ["kW", "kvar", "kV"]
    assert summary["start"].startswith("2024-05-06T00:00")
    assert summary["series"][0]["energy_mwh"] == pytest.approx(energy_mwh, rel=1e-6)
    assert summary["series"][0]["missing"] == missing
    assert np.nanmean(table.columns[2].means) / 20 == pytest.approx(1.00792, abs=2e-5)


def test_a_tag_keeps_its_own_times():
    voltage = means(table_of(INPUTS / "own_times_equal.csv"))["Farm V (kV)"].dropna()
    assert [str(time) for time in voltage.index[[0, -1]]] == ["2024-05-07 00:00:00", "2024-05-09 23:45:00"]
    assert voltage.iloc[0] == pytest.approx(20.24)


def beside(wide, part, **options):
    """Each tag's own table, side by side. The first is the shortest."""
    parts = [part(wide[name].dropna().rename("value").reset_index(), name) for name in wide]
    return pd.concat(parts, axis=1).to_csv(index=False, **options)


def named(rows, name):
    return rows.rename(columns={"value": name})


SIDE_BY_SIDE = {
    "time first": lambda wide: beside(wide, named),
    "value first": lambda wide: beside(wide, lambda rows, name: named(rows, name)[[name, "time"]]),
    "German": lambda wide: "Export\n\n" + beside(wide, named, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "empty columns between": lambda wide: beside(wide, lambda rows, name: named(rows, name).assign(**{"": ""})),
    "with a quality": lambda wide: beside(wide, lambda rows, name: named(rows, name).assign(Quality=192)),
    "with the tag in a column": lambda wide: beside(wide, lambda rows, name: rows.assign(tag=name).iloc[:, [2, 0, 1]]),
    "names above": lambda wide: ",,".join(NAMES) + ",\n" + beside(wide, lambda rows, name: rows),
    "names over the times": lambda wide: beside(wide, lambda rows, name: rows.set_axis([name, ""], axis=1)),
    "named times": lambda wide: beside(wide, lambda rows, name: rows.set_axis([f"{name} Time", name], axis=1)),
    "date and time apart": lambda wide: beside(
        wide, lambda rows, name: pd.DataFrame({"date": rows.time.dt.date, "time": rows.time.dt.time, name: rows.value})
    ),
    "Unix times": lambda wide: beside(
        wide, lambda rows, name: named(rows, name).assign(time=rows.time.astype("int64") // 10**6)
    ),
    "a tag without readings": lambda wide: beside(wide.assign(spare=np.nan), named),
}


@pytest.mark.parametrize("form", SIDE_BY_SIDE)
def test_tables_side_by_side_read_as_one(read, form, tmp_path):
    wide = readings()
    wide.iloc[:60, 0] = wide.iloc[90:, 2] = np.nan
    assert_reads_as(read(SIDE_BY_SIDE[form](wide)), wide)
    assert is_log(tmp_path / "log.csv", None)


def test_a_slow_tag_goes_on_after_a_fast_one_has_ended(read):
    fast = pd.Series(np.arange(600.0), pd.date_range("2024-05-06", periods=600, freq="min", name="time"), name="other")
    found = means(read(beside(readings().join(fast, how="outer"), named)))
    np.testing.assert_allclose(found[NAMES], readings(), rtol=1e-6)
    assert found.other.count() == 40


def test_a_broken_cell_beside_its_own_time_is_named_by_its_place_in_the_file(read):
    wide = readings().astype(object)
    wide.iloc[50, 2] = "20.x1"
    assert "line 52, column 6: '20.x1'" in read(beside(wide, named)).columns[2].fault


def test_a_second_time_of_the_same_row_parts_nothing(read):
    rows = long(readings())
    assert_reads_as(
        read(rows.assign(received=rows.time + pd.Timedelta("3s"), quality=0).to_csv(index=False)), readings()
    )


def marked(heading, good, bad, value=None):
    """The voltage fails for two hours, in which it has `value`, or else goes on as if it were sound."""
    rows = long(readings())
    failed = (rows.tag == V) & rows.time.isin(readings().index[FAILED])
    if value is not None:
        rows.loc[failed, "value"] = value
    return rows.assign(**{heading: np.where(failed, bad, good)}).to_csv(index=False)


def without_failed():
    wide = readings()
    wide.iloc[FAILED, 2] = np.nan
    return wide


@pytest.mark.parametrize(
    "marks",
    [
        ("quality", 192, 0),
        ("quality", 216, 64),
        ("quality", 0x400C0, 0x40018),
        ("quality", 0, 192, 20.1),
        ("quality", 192, 0, 20.1),
        ("quality", 0, 128),
        ("quality", 1, 2),
        ("quality", 3, 0, 20.1),
        ("quality", True, False),
        ("quality", "", "E"),
        ("quality", "GoodLocal", "Good, substituted"),
        ("StatusCode", 1024, -2144272384),
        ("StatusCode", "1,024", "2,150,694,912"),
        ("quality", "Ｇｏｏｄ", "Bad"),
        ("status_code", "0x00000000", "0x408F0000"),
        ("Status", "Good", "BadNoCommunication"),
        ("IsGood", "TRUE", "FALSE"),
        ("valid", 1, 0),
        ("Substituted", False, True),
        ("invalid", 0, 1),
        ("IV", "no", "yes"),
        ("sq", 0, 8),
    ],
    ids=str,
)
def test_a_quality_leaves_out_what_it_marks(read, marks):
    assert_reads_as(read(marked(*marks)), without_failed())


@pytest.mark.parametrize("marks", [("Annotated", False, True), ("Remarks", "", "checked")], ids=str)
def test_a_column_that_changes_nothing_leaves_out_nothing(read, marks):
    assert_reads_as(read(marked(*marks)), readings())


def test_a_unit_may_be_parted_from_its_prefix(read):
    table = read(readings().set_axis(["Substation P (K W)", "Substation Q (M Var)", "Bus 7 V (K V)"], axis=1).to_csv())
    assert [column.heading.unit for column in table.columns] == ["kW", "Mvar", "kV"]


@pytest.mark.parametrize("code", [16, 24, 64, 128, 7, 0x80310000, "Bad", "Comm Failure", "Z", False])
def test_a_quality_that_is_bad_throughout_is_refused(read, code):
    with pytest.raises(InputError, match='--column "quality=good: CODE'):
        read(marked("quality", code, code))


def test_zero_is_not_taken_as_good_beside_values_that_never_move(read):
    with pytest.raises(InputError, match='--column "quality=good: CODE'):
        read(long(readings()).assign(value=0.0, quality=0).to_csv(index=False))


@pytest.mark.parametrize(("good", "bad"), [(0, 192), (7, 9), ("R", "S")])
def test_a_convention_that_the_readings_do_not_show_is_asked_for(read, good, bad):
    text = marked("quality", good, bad)
    with pytest.raises(InputError, match=rf'{good} \(280 times\).*--column "quality=good: CODE'):
        read(text)
    table = read(text, columns=[{"name": "quality", "means": f"good: {good}"}])
    assert_reads_as(table, without_failed())
    assert not any("Warning" in note for note in table.notes)
    assert_reads_as(read(text, columns=[{"name": "quality", "means": None}]), readings())


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [("{} quality", 192, 16), ("{}.StatusCode", 0, 2**31), ("{} status", 192, 24), ("{} Good", True, False)],
)
def test_a_wide_log_has_a_quality_for_each_value(read, heading, good, bad):
    wide, expected = readings(), without_failed()
    wide[heading.format("bus 7 V")] = np.where(expected[V].isna(), bad, good)
    wide[heading.format("substation Q")] = bad
    table = read(wide.to_csv())
    assert_reads_as(table, expected.assign(**{Q: np.nan}))
    assert any(note.startswith(f"Warning: every reading of {Q!r}") for note in table.notes)


def test_a_switch_or_an_alarm_is_no_quality(read):
    states = np.arange(96) // 24 % 2
    wide = readings().assign(**{"bank 1 status": states, "breaker fault": states == 1})
    assert_reads_as(read(wide.to_csv()), wide.astype(float))


def test_a_place_may_be_called_good(read):
    wide = readings().rename(columns={V: "Good Hope V (kV)"})
    assert_reads_as(read(long(wide).rename(columns={"tag": "signal"}).to_csv(index=False)), wide)


@pytest.mark.parametrize("form", ["wide", "long", "German"])
def test_a_unit_in_each_cell_may_change_its_prefix(read, form):
    wide = readings()
    cells = pd.DataFrame(
        {
            "substation P": [f"{kw} kW" if kw < 1200 else f"{kw / 1e3:.5f} MW" for kw in wide[P]],
            "substation Q": [f"{kvar}kvar" for kvar in wide[Q]],
            "bus 7 V": [f"{kv}\xa0kV" for kv in wide[V]],
        },
        wide.index,
    )
    text = long(cells).to_csv(index=False) if form == "long" else cells.to_csv()
    assert_reads_as(read(text.replace(",", ";").replace(".", ",") if form == "German" else text), wide)


def test_two_quantities_in_one_column_are_refused(read):
    cells = readings().assign(**{V: ["20.1 kV"] * 95 + ["35 A"]})
    with pytest.raises(InputError, match="has values in both kV and A"):
        read(cells.to_csv())


@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_unix_time_in_any_unit(read, per_second):
    rows = long(readings())
    rows["time"] = rows.time.astype("int64") // (10**9 // per_second)
    assert_reads_as(read(rows[["tag", "time", "value"]].to_csv(index=False)), readings())


@pytest.mark.parametrize("heading", ["state", "Status", "_value", "y"])
def test_the_values_may_have_any_heading(read, heading):
    rows = long(without_failed().round().astype("Int64").astype(object).fillna("unavailable"))
    assert_reads_as(read(rows.rename(columns={"value": heading}).to_csv(index=False)), without_failed().round())


def test_states_may_start_with_those_of_a_switch(read):
    times = pd.date_range("2024-05-06", periods=480, freq="3min")
    switch = pd.DataFrame({"time": times, "tag": "bank 1 state", "value": "on"})
    rows = pd.concat([switch, long(readings())]).rename(columns={"value": "state"}).assign(status="Good")
    assert_reads_as(read(rows.to_csv(index=False)), readings().assign(**{"bank 1 state": 1.0}).iloc[:, [3, 0, 1, 2]])


def test_a_compressed_archive_is_linear_between_its_values():
    """The plant's curve is a sine from 06:00 to 20:00. Its chords lie a little below it."""
    table = table_of(INPUTS / "compressed.csv")
    found = means(table)
    assert found.loc["2024-05-06 09:00", "roof P (kW)"] == pytest.approx(321.8, rel=1e-3)
    assert table.summary()["series"][0]["energy_mwh"] == pytest.approx(13.369, rel=5e-3)
    assert len(found) == 288 and found.notna().all(axis=None)


def test_a_mean_of_lines_is_exact():
    rng = np.random.default_rng(1)
    seconds, values = np.r_[0, np.sort(rng.choice(np.arange(1, 9000), 12, False)), 9000], rng.random(14)
    each_second = np.interp(np.arange(9000) + 0.5, seconds, values)
    found = quarter_means(seconds, values, 60.0, np.arange(0, 9001, 900), line=9000)
    np.testing.assert_allclose(found, each_second.reshape(10, 900).mean(axis=1), rtol=1e-6)


def minutes(seed, noise):
    """Three days of a load, a voltage and a plant. Each wanders by `noise` of its swing in a minute."""
    rng, hours = np.random.default_rng(seed), np.arange(3 * 1440) / 60
    wander = noise * rng.normal(size=(3, len(hours))).cumsum(axis=1)
    day = np.sin(2 * np.pi * (hours - 6) / 24)
    columns = {
        P: 2000 + 400 * (day + wander[0]),
        V: 20 - 0.2 * (day + wander[1]),
        "PV 7 P (kW)": 500 * day.clip(0) * (1 + wander[2] / 2),
    }
    return pd.DataFrame(columns, pd.date_range("2024-05-06", periods=len(hours), freq="min", name="time"))


def swinging_door(series, deviation):
    values, kept, low, high = series.to_numpy(), [0], -np.inf, np.inf
    for at in range(1, len(values)):
        if not low <= (values[at] - values[kept[-1]]) / (at - kept[-1]) <= high or at - kept[-1] > 480:
            kept, low, high = [*kept, at - 1], -np.inf, np.inf
        rise, run = values[at] - values[kept[-1]], at - kept[-1]
        low, high = max(low, (rise - deviation) / run), min(high, (rise + deviation) / run)
    return series.iloc[[*kept, -1]]


def deadband(series, deviation):
    values, kept = series.to_numpy(), [0]
    for at, value in enumerate(values):
        if abs(value - values[kept[-1]]) > deviation:
            kept.append(at)
    return series.iloc[kept]


def archived(wide, store, share=0.01):
    return wide.apply(lambda series: store(series, share * np.ptp(series))).rename_axis("time")


@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
def test_a_swinging_door_archive_is_within_its_deviation(read, noise):
    wide = minutes(0, noise)
    found = means(read(long(archived(wide, swinging_door)).to_csv(index=False)))
    error = (found - wide.resample("15min").mean()).abs() / wide.apply(np.ptp)
    assert (error < 0.012).all(axis=None)


@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
def test_values_stored_beyond_a_deadband_hold(read, noise):
    stored = archived(wide := minutes(0, noise), deadband)
    found = means(read(long(stored).to_csv(index=False)))
    expected = stored.reindex(wide.index).ffill().resample("15min").mean()
    assert np.isclose(found, expected, rtol=1e-5, atol=1e-3).mean() > 0.95  # the longest silences count as gaps


def test_an_archive_draws_no_line_through_an_outage_or_between_set_points(read):
    stored = archived(minutes(0, 0.01), swinging_door)
    stored.loc["2024-05-07 08:00":"2024-05-07 16:00", V] = np.nan
    rng = np.random.default_rng(0)
    changes = stored.index[np.r_[0, np.sort(rng.choice(len(stored), 20, False))]]
    steps = pd.DataFrame({"PV 7 Q (kvar)": rng.uniform(-99, 99, 21), "trafo 0 tap": np.arange(21) % 5}, changes)
    found = means(read(pd.concat([long(stored), long(steps)]).to_csv(index=False)))
    assert found.loc["2024-05-07 12:00":"2024-05-07 15:00", V].isna().all()
    held = steps.reindex(minutes(0, 0).index).ffill().resample("15min").mean()
    np.testing.assert_allclose(found[list(steps)], held, atol=1e-4)
