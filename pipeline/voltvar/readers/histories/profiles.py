"""From elements and the series that they follow to a history's profiles, and the table of demand that scales them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.history.simbench import built_in_profiles
from voltvar.readers.histories import reactive, sense, sizes
from voltvar.readers.histories.findings import OVERRULE, runs
from voltvar.readers.histories.quarters import STEP_MINUTES, Quarters, by_day_of_year, fill_gaps
from voltvar.runtime.types import Array

LEAST_DAYS = 14
_SORTS = {"load": "Loads", "pv": "PV plants", "wind": "Wind turbines", "steady": "Other generators"}


@dataclass(frozen=True, eq=False)
class Profiles:
    """A bus's net demand is the sum, over its rows of `demand`, of `p_mw` or `q_mvar` times their `profile`."""

    table: pd.DataFrame
    demand: pd.DataFrame
    notes: list[str]

    @property
    def n_days(self) -> int:
        return len(self.table) // STEPS_PER_DAY


def from_files(elements: pd.DataFrame, quarters: Quarters, max_gap_minutes: int) -> Profiles:
    elements, notes, columns = elements.copy(), list[str](), dict[str, Array]()
    used = elements.dropna(subset="series")
    if not len(used):
        raise InputError(
            f"No load or generator follows any of the series {listed(list(quarters.series))}. Name them as the "
            "grid's elements are named, or see `history.series` and `history.match_numbers` in params.yaml."
        )
    if unused := [name for name in quarters.series if name not in set(used.series)]:
        notes.append(f"No element follows {listed(unused)} (history.series).")
    filled, broken = dict[str, int](), dict[str, Array]()
    for name, rows in used.groupby("series", sort=False):
        generation = bool((rows["sort"] != "load").all())
        values = fill_gaps(quarters.series[name], max_gap_minutes, generation)
        if generation and np.nansum(values.astype(float) ** 3) < 0:  # by its peaks, whatever it draws by night
            notes.append(f"{name!r} is negative, and is taken as generation all the same.")
            values = -values
        columns[name], broken[name] = values, np.isnan(values.reshape(-1, STEPS_PER_DAY).sum(axis=1))
        filled[name] = int(np.isnan(quarters.series[name]).sum() - np.isnan(values).sum())
    kept = _whole_days(quarters.days, broken, max_gap_minutes, notes)
    if any(filled.values()):
        most = sorted(filter(filled.get, filled), key=filled.__getitem__, reverse=True)
        notes.append(f"{sum(filled.values()):,} missing quarter-hours are filled, in {listed(most)}.")
    columns = {name: values[np.repeat(kept, STEPS_PER_DAY)] for name, values in columns.items()}

    nominal, as_power, in_mw = elements[["p_mw", "q_mvar"]].copy(), list[sizes.Size](), dict(columns)
    for (name, mode), rows in used.groupby(["series", "mode"], sort=False):
        size, key = np.abs(columns[name]), name
        when = _time_of(int(size.argmax()), quarters.days[kept])
        if mode == "shape":
            lone = (sense.lone_peaks(columns[name], STEP_MINUTES) > 0) & (name not in quarters.keep)
            peak = size[~lone].max()
            if peak < size.max():
                notes.append(
                    f"{name!r} has a rare peak on {when}, {size.max() / peak:.3g} times any usual one. Such peaks do "
                    f"not set the shape's scale, and are cut to the power in the grid ({OVERRULE})."
                )
                key = _free(name, columns) if (used["mode"][used.series == name] == "power").any() else name
                columns[key], elements.loc[rows.index, "series"] = columns[name].clip(-peak, peak), key
            elements.loc[rows.index, ["p_mw", "q_mvar"]] *= 1 / (float(peak) or 1.0)
        else:  # shared by their nominal powers, each at its own power factor
            own_mw = rows.p_mw.abs().sum()
            as_power.append(sizes.Size(name, columns[name], when, own_mw, name in quarters.keep))
            share = rows.p_mw.abs() / own_mw if own_mw else pd.Series(1 / len(rows), rows.index)
            elements.loc[rows.index, "q_mvar"] = share * (rows.q_mvar / rows.p_mw).where(rows.p_mw != 0, 0.0)
            elements.loc[rows.index, "p_mw"] = share
    notes += sizes.size_notes(as_power, float(nominal.p_mw.abs().sum()))
    if len(numbered := used[used.by_number]):
        pairs = ", ".join(f"{row.series!r} to {_names(numbered.loc[[row.Index]])}" for row in numbered[:2].itertuples())
        notes.append(
            f"Series ({len(numbered)}) go to the only element with their number, as {pairs} (history.match_numbers)."
        )
    for (sort, mode), rows in used.groupby(["sort", "mode"], sort=False):
        how = "as power" if mode == "power" else "as shapes, scaled so that each peaks at its power in the grid"
        notes.append(f"{_SORTS[sort]} ({len(rows)}) follow {listed(rows.series.unique().tolist(), 3)} {how}.")
        if mode == "shape" and len(with_unit := rows[~rows.series.isin(quarters.shapes)]):
            scaled_mw = _total(elements.loc[with_unit.index], "p_mw", columns)
            series_mw = {name: in_mw[name] for name in with_unit.series}
            notes.append(sizes.shape_warning("loads" if sort == "load" else "plants", series_mw, scaled_mw))
    has_series = elements.series.notna() | elements.q_series.notna()
    elements = elements[has_series | (elements.p_mw != 0) | (elements.q_mvar != 0)].copy()
    for sort, rows in elements[elements.series.isna()].groupby("sort", sort=False):
        peers = elements.loc[used.index[used["sort"] == sort]]
        if len(peers):
            total = _total(peers, "p_mw", columns)
            columns[key := _free(f"{_SORTS[sort]}, summed", columns)] = np.divide(total, np.abs(total).max() or 1.0)
            elements.loc[rows.index, "series"] = key
            notes.append(f"{_SORTS[sort]} with no series ({len(rows)}) follow the others' sum: {_names(rows)}.")
    if quarters.reactive:
        found = reactive.demand_rows(elements, nominal, columns, quarters, kept, max_gap_minutes)
        elements = _with_reactive(elements, columns, found)
        notes += found.notes
    if len(loads := elements[elements["sort"] == "load"]) and loads.series.notna().all():
        notes.append(_peak_note(loads, columns, quarters.days[kept]))
    return _completed(elements, columns, quarters.days[kept], notes)


def _with_reactive(elements: pd.DataFrame, columns: dict[str, Array], found: reactive.ReactiveDemand) -> pd.DataFrame:
    """A load that follows reactive power gets a second row for it, and `columns` gets its profile."""
    keys = {}
    for name, profile in found.profiles.items():
        keys[name] = _free(name, columns)
        columns[keys[name]] = profile
    active = elements.assign(q_mvar=elements.q_mvar.mask(elements.index.isin(found.rows.index), 0.0))
    return pd.concat([active, found.rows.assign(series=found.rows.q_series.map(keys))]) if keys else elements


def _total(elements: pd.DataFrame, power: str, columns: dict[str, Array]) -> Array:
    """The elements' `p_mw` or `q_mvar` in all, at each step."""
    factors = elements.groupby("series")[power].sum()
    return np.asarray(sum(columns[name] * np.float32(factor) for name, factor in factors.items()))


def _peak_note(loads: pd.DataFrame, columns: dict[str, Array], days: pd.DatetimeIndex) -> str:
    p_mw, q_mvar = _total(loads, "p_mw", columns), _total(loads, "q_mvar", columns)
    step = int(p_mw.argmax())
    return f"The peak load is {p_mw[step]:.3g} MW, with {q_mvar[step]:.3g} Mvar, on {_time_of(step, days)}."


def _time_of(step: int, days: pd.DatetimeIndex) -> str:
    day, quarter = divmod(step, STEPS_PER_DAY)
    return f"{days[day] + pd.Timedelta(minutes=STEP_MINUTES * quarter):%Y-%m-%d %H:%M}"


def built_in(elements: pd.DataFrame, own: pd.DataFrame | None) -> Profiles:
    """On the built-in year. `own` has the profiles that came with a SimBench grid."""
    days = pd.DatetimeIndex(built_in_profiles("load").index[::STEPS_PER_DAY])
    if own is None:
        return _completed(elements, {}, days, [])
    loads, sgens = elements[elements["sort"] == "load"], elements[elements["sort"] != "load"]
    parts = [
        loads.assign(series=loads.profile + "_pload", q_mvar=0.0),
        loads.assign(series=loads.profile + "_qload", p_mw=0.0),
        sgens.assign(series=sgens.profile),
    ]
    elements = pd.concat(parts).assign(series=lambda rows: rows.series.where(rows.series.isin(own.columns), None))
    columns = {name: own[name].to_numpy(np.float32) for name in elements.series.dropna().unique()}
    return _completed(elements, columns, days, ["Its loads and generators follow their own SimBench profiles."])


def _completed(elements: pd.DataFrame, columns: dict[str, Array], days: pd.DatetimeIndex, notes: list[str]) -> Profiles:
    """Elements without a series take turns at the built-in profiles of their sort."""
    series = elements.series.to_numpy(object, copy=True)
    for sort, plural in _SORTS.items():
        if len(rows := np.flatnonzero(pd.isna(series) & (elements["sort"] == sort))):
            profiles = built_in_profiles(sort).iloc[:, : len(rows)]
            keys = [_free(name, columns) for name in profiles]
            for key, name in zip(keys, profiles, strict=True):
                columns[key] = by_day_of_year(profiles[name].to_numpy(), profiles.index[::STEPS_PER_DAY], days)
            series[rows] = np.resize(keys, len(rows))
            source = "run at constant power" if sort == "steady" else "follow the built-in profiles, of Germany in 2016"
            notes.append(f"{plural} with no series ({len(rows)}) {source}.")
    if not columns:
        raise InputError("The grid has no load or generator in service. Add them to its file.")
    stored = {name: _free(name, {"time": 0, "split": 0}) for name in columns}  # the file's own columns
    sign = np.where(elements["sort"] == "load", 1.0, -1.0)
    demand = elements.reset_index()[["table", "index", "name", "bus"]].rename(columns={"index": "element"})
    demand = demand.assign(
        profile=[stored[name] for name in series],
        p_mw=sign * elements.p_mw.to_numpy(),
        q_mvar=sign * elements.q_mvar.to_numpy(),
    )
    offsets = pd.to_timedelta(np.tile(STEP_MINUTES * np.arange(STEPS_PER_DAY), len(days)), "min")
    table = pd.DataFrame(columns, days.repeat(STEPS_PER_DAY) + offsets).rename(columns=stored)
    return Profiles(table, demand.astype({"bus": "int64"}), notes)


def _whole_days(days: pd.DatetimeIndex, broken: dict[str, Array], max_gap_minutes: int, notes: list[str]) -> Array:
    kept = ~np.any(list(broken.values()), axis=0)
    worst = sorted((name for name in broken if broken[name].any()), key=lambda name: -broken[name].sum())
    spans = [f"{days[a]:%Y-%m-%d}" + (f" to {days[b - 1]:%Y-%m-%d}" if b > a + 1 else "") for a, b in runs(~kept)]
    why = f"gaps of over {max_gap_minutes} minutes in {listed(worst)}: {listed(spans, 12)}"
    if kept.sum() < LEAST_DAYS:
        remedy = (
            f"{(~kept).sum()} have {why}. If the files are of different years, use --any-year FILE. Otherwise "
            "leave those series out, or raise --max-gap-minutes. Values that were taken as missing count as gaps."
        )
        raise InputError(
            f"The history has {kept.sum()} whole days, and training needs at least {LEAST_DAYS}. "
            + (remedy if len(days) >= LEAST_DAYS else "Export a longer time.")
        )
    if worst:
        notes.append(f"{(~kept).sum()} of {len(days)} days are left out, for {why}.")
    return kept


def _names(rows: pd.DataFrame) -> str:
    return listed([index if pd.isna(name) else name for (_, index), name in rows.name.items()])


def _free(name: str, taken: dict) -> str:
    return _free(f"{name}'", taken) if name in taken else name
