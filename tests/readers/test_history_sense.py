"""A fault in a series is found and placed, and a true series is left as it is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from voltvar import cli
from voltvar.commands.options import read_histories
from voltvar.config.inputs import HistoryFile, SeriesUse
from voltvar.errors import InputError
from voltvar.history.simbench import built_in_profiles
from voltvar.readers.histories import mapping, profiles, sense
from voltvar.readers.histories.clock import Clock
from voltvar.readers.histories.codes import find_codes
from voltvar.readers.histories.findings import Findings
from voltvar.readers.histories.quarters import Quarters
from voltvar.readers.histories.reader import Reading, _as_power, read_history
from voltvar.readers.histories.series import Series

INPUTS = Path(__file__).parents[1] / "inputs"
STEPS = np.arange(14 * 96)
HOURS = STEPS % 96 / 4
SUN = np.sin((HOURS - 6) / 12 * np.pi).clip(0).round(4)
BY_DAY = (HOURS >= 7) & (HOURS < 22)


def feeder_kw(seed=0):
    return (800 + 300 * np.sin(HOURS / 12 * np.pi) + np.random.default_rng(seed).normal(0, 30, len(STEPS))).round(1)


def house_kw(seed=0):
    return np.random.default_rng(seed).uniform(0.1, 0.5, len(STEPS)).round(3)


def put(values, where, new):
    (values := np.array(values, float))[where] = new
    return values


def shared(name, **options):
    return read_history(INPUTS / name, HistoryFile(file=name, **options))


def read(columns, stamps="start", **options):
    """As from a file with these columns, but without the time that its text takes to parse."""
    parts = {}
    for heading, values in columns.items():
        name, unit = heading.removesuffix("]").split(" [")
        parts[Series(name, unit, 0, heading, False)] = np.array(values, float)
    steps, start = np.arange(len(values)), pd.Timestamp("2023-05-01")
    clock = Clock(steps, start, 15, stamps == "end", ("", ""), [])
    findings = Findings("a.csv", start.timestamp() + 900 * steps, steps + 2, False, [])
    power_mw, units = _as_power(parts, clock, entry := HistoryFile(file="a.csv", **options), findings)
    return Reading(start, 15, power_mw, units, clock.shown, False, findings.notes, entry.keep)


def only_kw(reading):
    (power_mw,) = reading.power_mw.values()
    return 1e3 * power_mw


def check(kw):
    findings = Findings("a.csv", 900.0 * np.arange(len(kw)), np.arange(len(kw)) + 2, False, [])
    kw = np.where(find_codes(kw), np.nan, kw)
    return 1e3 * sense.checked(kw / 1e3, "a", False, 15, findings), " ".join(findings.notes)


def demand_mw(readings, uses=None):
    """That of a load of 1.2 MW and a PV plant of 0.5 MW, and the notes."""
    row = {"bus": [0], "q_mvar": 0.0}
    elements = mapping.elements_table(
        pd.DataFrame(row | {"name": "Mill", "p_mw": 1.2}), pd.DataFrame(row | {"name": "R", "p_mw": 0.5, "type": "PV"})
    )
    quarters, buses = Quarters.of(readings, set()), pd.Series(["bus"])
    uses = uses or mapping.default_uses(elements, buses, quarters)
    made = profiles.from_files(mapping.assign(elements, buses, quarters, uses), quarters, 120)
    return *(made.table[row.profile].to_numpy() * row.p_mw for row in made.demand.itertuples()), " ".join(made.notes)


@pytest.mark.parametrize("unit", [None, "kWh-counter"])
@pytest.mark.parametrize(
    ("name", "energy_mwh", "peak_mw", "note"),
    [
        ("counter_one_zero", 0.2865, 0.008, "leaves its running total at 2023-05-16 01:00 (line 102)"),
        ("counter_meter_swap", 0.2865, 0.008, "starts again at 2023-05-16 01:00 (line 102)"),
        ("counter_daily_reset", 0.09165, 0.004, "starts again at 2023-05-16 00:00 (line 98)"),
        ("counter_unit_in_heading", 0.2865, 0.008, "is a counter"),
    ],
)
def test_the_known_counters(name, energy_mwh, peak_mw, note, unit):
    summary = shared(f"{name}.csv", unit=unit).summary()
    assert [(each["energy_mwh"], each["peak_mw"]) for each in summary["series"]] == [(energy_mwh, peak_mw)]
    assert note in " ".join(summary["notes"])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sentinel_999999", [(7.075, 0.2, 3)]),
        ("hourly_and_quarter_columns", [(0.192, 0.006, 0)]),
        ("tariff_registers", [(0.46896, 0.00212, 0), (0.170128, 0.0016, 0)]),
    ],
)
def test_the_known_files(name, expected):
    series = shared(f"{name}.csv").summary()["series"]
    assert [(each["energy_mwh"], each["peak_mw"], each["missing"]) for each in series] == expected


COUNTER_FAULTS = {
    "none": lambda total: total,
    "from zero": lambda total: total - total[0],
    "zeros": lambda total: put(total, [40, 41, 42, 140, 142, 700], 0),
    "a zero each noon": lambda total: put(total, HOURS == 12, 0),
    "zero first and last": lambda total: put(total, [0, 1, -1], 0),
    "low": lambda total: put(total, [50, 51], [12, 7]),
    "jitter": lambda total: put(total, 50, total[49] - 0.01),
    "high": lambda total: put(total, [50, 330, 331], total[[50, 330, 331]] + 900),
    "high first and last": lambda total: put(total, [0, -1], 812345),
    "codes": lambda total: put(total, [50, 51, 140], [999999, 999999, -1]),
    "gaps": lambda total: put(total, [50, 51, 52, 140], np.nan),
    "stale": lambda total: put(total, slice(41, 53), total[40]),
    "new meter": lambda total: np.where(STEPS < 530, total, total - total[529]),
    "used meter": lambda total: np.where(STEPS < 530, total, total - 3000),
    "higher meter": lambda total: np.where(STEPS < 530, total, total + 70000),
    "roll-over": lambda total: (total + 94800) % 100000,
    "weekly": lambda total: total - total[STEPS // 672 * 672],
    "daily": lambda total: total - total[STEPS // 96 * 96],
    "daily at six": lambda total: total - total[((STEPS - 25) // 96 * 96 + 24).clip(0)],
    "daily with zeros": lambda total: put(total - total[STEPS // 96 * 96], [60, 250], 0),
    "daily with a high": lambda total: put(total - total[STEPS // 96 * 96], [60, 250], 400),
    "coarse": lambda total: total // 2 * 2,
}


@pytest.mark.parametrize("fault", COUNTER_FAULTS)
@pytest.mark.parametrize("kwh", [house_kw() * 4, SUN * (1 + house_kw())], ids=["load", "pv"])
def test_a_counter_gives_its_energy(fault, kwh):
    found = only_kw(read({"Import [kWh]": COUNTER_FAULTS[fault](5000 + np.cumsum(kwh) - kwh).round(4)})) / 4
    lost = np.isnan(found)
    assert np.nansum(found) == pytest.approx(kwh[~lost].sum(), abs=2)
    assert lost.sum() <= (16 if "daily" in fault else 4)
    assert np.nanmin(found) >= 0 and np.nanmax(found) <= max(2 * (fault == "coarse"), kwh.max() + 1e-3)


def test_a_total_that_is_zero_or_absent_by_night():
    for night in (0, np.nan):
        found = only_kw(read({"E [kWh]": np.where(SUN > 0, 900 + np.cumsum(SUN), night).round(4)}))
        np.testing.assert_allclose(found[30:-30] / 4, SUN[31:-29], atol=1e-4)


def test_a_constant_beside_a_counter_is_an_idle_one():
    found = read({"In [kWh]": 900 + np.cumsum(house_kw()), "Out [kWh]": 55 + 0 * STEPS}).power_mw
    assert np.nansum(found["In"]) > 0 == np.nansum(found["Out"])


def test_a_long_gap_in_a_counter_is_not_filled():
    reading = read({"E [kWh]": put(900 + np.cumsum(house_kw()), slice(100, 200), np.nan)})
    assert np.isnan(only_kw(reading)[99:200]).all() and "02 00:45 (line 101). What it" in reading.notes[-1]


@pytest.mark.parametrize("kwh", [STEPS % 96, 1 + STEPS % 24 / 10, 500 + STEPS % 96, HOURS // 1])
def test_a_sawtooth_is_no_counter(kwh):
    reading = read({"E [kWh]": kwh})
    np.testing.assert_allclose(only_kw(reading), 4 * kwh)
    assert "like a counter" in reading.notes[-1]


@pytest.mark.parametrize(
    ("heading", "values", "message"),
    [
        ("P [kW]", 900 + np.cumsum(house_kw()), "like a counter.*kWh-counter"),
        ("E [kWh]", 50 + np.cumsum(house_kw().reshape(14, 96), axis=1).ravel(), "until it starts again"),
        ("E [kWh-counter]", house_kw(), r"falls at 2023-05-01 00:15 \(line 3\)"),
    ],
)
def test_a_doubt_is_asked(heading, values, message):
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        read({heading: values})


def test_keep_names_a_series_of_the_file():
    assert shared("sentinel_999999.csv", keep=["Feeder"]).summary()["series"][0]["peak_mw"] == 999.999
    with pytest.raises(InputError, match=r"no series 'Q'.*'Feeder'"):
        shared("sentinel_999999.csv", keep=["Q"])


@pytest.mark.parametrize("code", [999999, -9999, -999, 65535, 32767, -32768, 2147483647, 3.4e38, 9999.9, 6553.5])
def test_a_code_is_missing(code):
    for kw in (feeder_kw(), 4 * (feeder_kw() - 800), house_kw(), 5 * SUN):
        for where in ([0], [7, 500, 1343], slice(100, 900)):
            if code != -999 or kw.min() >= 0 or isinstance(where, slice):
                np.testing.assert_allclose(check(put(kw, where, code))[0], put(kw, where, np.nan))


@pytest.mark.parametrize("seed", range(20))
def test_wild_values_are_found(seed):
    rng = np.random.default_rng(seed)
    kw = [feeder_kw(seed), feeder_kw(seed) - 800, feeder_kw(seed) * SUN, 100 * house_kw(seed)][seed % 4]
    where = np.sort(rng.choice(STEPS[::3], 1 + seed % 7, replace=False))
    wild = kw.max() * rng.choice([-1, 1], len(where)) * 10 ** rng.uniform(0.6, 5, len(where))
    found, notes = check(put(kw, where, wild))
    np.testing.assert_allclose(found, put(kw, where, np.nan))
    assert "wild value" in notes and f"(line {where[0] + 2})" in notes


@pytest.mark.parametrize("seed", range(5))
def test_true_peaks_and_true_rests_stay(seed):
    rng = np.random.default_rng(seed)
    often, seldom = rng.random(len(STEPS)) < 0.03, (seed == STEPS // 96 % 6) & (HOURS >= 18) & (HOURS < 21)
    clouds = np.where(often, 1.35, rng.uniform(0.2, 1, len(STEPS)))
    for kw in (
        *(house_kw(seed) + extra for extra in (2 * often, 11 * seldom, 6.0 * (STEPS % 16 < 2))),
        *(150.0 * often, 0.005 + 22 * seldom, 2 + 300 * seldom, 40.0 * ~BY_DAY, feeder_kw(seed).round(-2)),
        *(900 * SUN * clouds, np.minimum(20000 * SUN, 9999).round(), np.where(SUN > 0, 50 * SUN, -1)),
        rng.integers(-1200, 12000, len(STEPS)).astype(float),
    ):
        found, notes = check(kw)
        np.testing.assert_allclose(found, kw)
        assert not notes and not sense.lone_peaks(kw, 15).any()


@pytest.mark.parametrize("sort", ["load", "pv", "wind"])
def test_the_built_in_profiles_stay(sort):
    for _, shape in built_in_profiles(sort).items():
        found, notes = check(kw := 1e3 * shape.to_numpy(float))
        np.testing.assert_allclose(found, kw)
        assert not notes


@pytest.mark.parametrize(
    ("kw", "note", "n_dropped"),
    [
        (put(feeder_kw(), slice(96, 192), 812), "stuck on 0.812 MW at 2023-05-02 00:00 (line 98) for 96 steps", 96),
        (put(feeder_kw(), slice(96, 126), 812), "stays on 0.812 MW at 2023-05-02 00:00", 0),
        (put(feeder_kw(), slice(96, 192), 0), "stays on 0 MW", 0),
        (put(feeder_kw(), slice(96, 192), 1234567), "wild value", 96),
        (put(feeder_kw(), 96, 999999), "999999 at 2023-05-02 00:00 (line 98)", 1),
        (put(house_kw(), 96, 9), "rare peak, 0.009 MW", 0),
        (np.full(200, 50.0), "constant 0.05 MW", 0),
    ],
)
def test_a_finding_is_placed_and_can_be_overruled(kw, note, n_dropped):
    reading = read({"P [kW]": kw})
    assert note in reading.notes[-1] and np.isnan(only_kw(reading)).sum() == n_dropped
    np.testing.assert_allclose(only_kw(read({"P [kW]": kw}, keep=["P"])), kw)


def test_no_single_value_sets_the_scale():
    assert np.median(demand_mw({"a": shared("spike_flattens_shape.csv")})[0]) == pytest.approx(0.83, abs=0.02)
    clean = 1.2 * feeder_kw() / feeder_kw().max()
    np.testing.assert_allclose(demand_mw({"a": read({"P [kW]": feeder_kw()})})[0], clean, rtol=1e-5)
    spiked = {"P [kW]": put(feeder_kw(), [96, 500], 2500)}
    load_mw, _, notes = demand_mw({"a": read(spiked)})
    np.testing.assert_allclose(load_mw, put(clean, [96, 500], 1.2), rtol=1e-5)
    assert "rare peak on 2023-05-02 00:00" in notes
    np.testing.assert_allclose(demand_mw({"a": read(spiked, keep=["P"])})[0], spiked["P [kW]"] * 1.2 / 2500, rtol=1e-5)


def test_a_load_far_from_the_grids():
    def notes(factor, **options):
        return demand_mw({"a": read({"P [kW]": factor * feeder_kw()}, **options)}, [SeriesUse(name="P", loads=[0])])[2]

    assert "Warning" not in notes(1) and all("Warning: 'P' peaks" in notes(factor) for factor in (10, 1e-3))
    assert "Warning" in notes(1e3, keep=["P"])
    with pytest.raises(InputError, match=r"'P' peaks at 11\d\d MW on 2023-05.*1.2 MW.*--unit"):
        notes(1e3)


@pytest.mark.parametrize("idle", [np.nan, 0, "counter", "absent counter"])
@pytest.mark.parametrize(
    ("names", "merged"),
    [
        (("Bezug HT", "Bezug NT"), "Bezug"),
        (("import_peak", "import_off_peak"), "import"),
        (("Use (T1)", "Use (T2)"), "Use"),
        (("1.8.1", "1.8.2"), "1.8.0"),
        (("Day", "Night"), "Day + Night"),
    ],
)
def test_tariff_registers_are_one_series(names, merged, idle):
    kwh, columns = house_kw()[:400], {}
    for name, active in zip(names, (BY_DAY[:400], ~BY_DAY[:400]), strict=True):
        total = np.where(active | (idle == "counter"), 700 + np.cumsum(kwh * active), np.nan)
        columns[f"{name} [kWh]"] = total if isinstance(idle, str) else np.where(active, kwh, idle)
    reading = read(columns, stamps="end")
    assert list(reading.units) == [merged]
    np.testing.assert_allclose(only_kw(reading)[30:], 4 * kwh[30:], atol=1e-6)


@pytest.mark.parametrize(
    "columns",
    [
        {"T1": feeder_kw(), "T2": feeder_kw(1)},
        {"T1": feeder_kw() * (STEPS < 600), "T2": feeder_kw() * (STEPS >= 600)},
        {"Shop": np.where(BY_DAY, house_kw(), np.nan), "Lamps": np.where(BY_DAY, np.nan, house_kw())},
        {"Shop day": house_kw() * BY_DAY, "Mill night": house_kw() * ~BY_DAY},
        {"Hourly": put(feeder_kw(), STEPS % 4 > 0, np.nan), "Other": feeder_kw(1) + 100},
    ],
)
def test_unrelated_meters_stay_apart(columns):
    assert list(read({f"{name} [kW]": kw for name, kw in columns.items()}).units) == list(columns)


def test_the_known_inverter_drives_the_plant():
    load_mw, pv_mw, _ = demand_mw({name: shared(name) for name in ("feeder_head.csv", "night_draw.csv")})
    assert (load_mw.max(), pv_mw[50], pv_mw[0]) == pytest.approx((1.2, -0.5, 0.012))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("draw", [0, 0.001, 0.05, 0.2])
def test_an_inverter_may_draw_by_night(draw, sign):
    kw = sign * np.where(SUN > 0.6, SUN, -draw * (0.7 + house_kw()))
    assert demand_mw({"a": read({"P [kW]": kw})})[1][48] == pytest.approx(-0.5)


def test_a_feeder_that_exports_at_noon_is_a_load():
    for peak_kw in (1000, 4000):
        assert "Loads (1) follow 'P'" in demand_mw({"a": read({"P [kW]": feeder_kw() - peak_kw * SUN})})[2]


def test_the_option_keep_goes_to_the_files_that_have_the_series():
    def histories(*arguments):
        paths = {name: INPUTS / name for name in ("sentinel_999999.csv", "counter_one_zero.csv")}
        entries, readings = read_histories(paths, cli._parser().parse_args(["init", "study", *arguments]))
        return [entry.keep for entry in entries], readings["sentinel_999999.csv"]

    assert "--keep SERIES" in str(histories()[1].notes)
    kept, reading = histories("--keep", "Feeder")
    assert kept == [["Feeder"], []] and only_kw(reading).max() == pytest.approx(999999)
    with pytest.raises(InputError, match="--keep: no history file has the series 'Mill'"):
        histories("--keep", "Feeder", "--keep", "Mill")
