"""Series of reactive power: which belong to one meter, which loads follow them, and their rows of demand."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.config.inputs import SeriesUse
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.histories import names
from voltvar.readers.histories.quarters import Quarters, fill_gaps
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Array

# The words by which the names of one meter's series differ. The figures are OBIS codes, and E1, Q1 and K1 NEM12's.
_QUANTITY = (
    r"[kmg]?(?:w|var)h?|p|q|(?:re)?active|real|power|energy|(?:wirk|blind)(?:leistung|energie|arbeit)?|leistung"
    r"|total|net|counter|value|reading|usage|consumption|demand"
)
_DRAWN = r"import(?:ed)?|delivered|lag(?:ging)?|inductive|induktiv|ind|bezug|[13]\.(?:8|29)\.0|[aqr]\+|\+[aqr]"
_FED = r"export(?:ed)?|received|lead(?:ing)?|capacitive|kapazitiv|cap|kap|4\.(?:8|29)\.0|[qr]-|-[qr]"
_ALSO_NAMES = r"export|lead|cap|kap"  # directions with which a customer's name may begin
_NEM12_CHANNEL = r"^(\w{10,11}) ([EQK])(\w)(?: \(Q\))?$"
_WILD_RATIO = 10  # more than this times a load's active power is rarely reactive power, and often a wrong unit


@dataclass(frozen=True, eq=False)
class ReactiveMeter:
    """One meter's net reactive power, which is positive when it is drawn, as by a motor."""

    name: str
    file: str
    stem: str  # its name without the words for the quantity
    parts: list[str]  # its series: one, or a register for each direction
    q_mvar: Array
    leading: str | None = None  # the part that counts as negative


@dataclass(frozen=True, eq=False)
class ReactiveDemand:
    """A load's reactive power is the `q_mvar` of its row, times the profile that its `q_series` names."""

    rows: pd.DataFrame
    profiles: dict[str, Array]
    notes: list[str]


def meters_of(quarters: Quarters) -> dict[str, ReactiveMeter]:
    """Where a meter has a register for each direction, the leading one is taken from the lagging one."""
    registers: dict[tuple[str, str], list[str]] = {}
    for name, file in quarters.reactive_files.items():
        registers.setdefault((file if name.startswith(f"{file}:") else "", _stem(name, file)), []).append(name)
    meters = []
    for (_, stem), own in registers.items():
        if len(own) == 2 and sum(map(_is_leading, own)) == 1:
            lagging, leading = sorted(own, key=_is_leading)
            signed = pd.DataFrame(
                {lagging: quarters.reactive[lagging], leading: _as_leading(quarters.reactive[leading])}
            )
            net_mvar = signed.sum(axis=1)  # the idle register may be empty,
            is_gap = (net_mvar == 0) & signed.isna().any(axis=1)  # but not while the other is idle too
            net_mvar = net_mvar.mask(is_gap).to_numpy()
            file = quarters.reactive_files[lagging]
            meters.append(ReactiveMeter(f"{lagging} - {leading}", file, stem, [lagging, leading], net_mvar, leading))
        else:
            meters += [_of_one_register(name, quarters) for name in own]
    return {meter.name: meter for meter in meters}


def _of_one_register(name: str, quarters: Quarters) -> ReactiveMeter:
    """The first word of a name such as `Export terminal` or `Lead works` is no direction."""
    file, q_mvar = quarters.reactive_files[name], quarters.reactive[name]
    stem, whole_stem = _stem(name, file), _stem(name, file, _DRAWN)
    if not _is_leading(name) or (stem and re.match(_words(_ALSO_NAMES), whole_stem)):
        return ReactiveMeter(name, file, whole_stem, [name], q_mvar)
    return ReactiveMeter(name, file, stem, [name], _as_leading(q_mvar), name)


def _as_leading(q_mvar: Array) -> Array:
    """Some files have put the minus sign already."""
    return -q_mvar if np.nansum(q_mvar) > 0 else q_mvar


def _words(pattern: str) -> str:
    return rf"(?i)(?<![^\W_])(?:{pattern})(?![^\W_])"


def _spaced(name: str) -> str:
    """With the words of `MillKvarImport` parted."""
    name = re.sub(r"[kKM](?:Wh?|VA[Rr]h?|[Vv]arh?)(?![a-z])|Kwh?(?![a-z])", lambda unit: f" {unit[0].lower()} ", name)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def _is_leading(name: str) -> bool:
    channel = re.match(_NEM12_CHANNEL, name)
    return channel[2] == "K" if channel else bool(re.search(_words(_FED), _spaced(name)))


def _stem(name: str, file: str, directions: str = f"{_DRAWN}|{_FED}") -> str:
    name = _spaced(re.sub(_NEM12_CHANNEL, r"\1 \3", name.removeprefix(f"{file}:")))
    return names.plain(re.sub(r"[()\[\]:,|/]", " ", re.sub(_words(f"{directions}|{_QUANTITY}"), " ", name)))


def assigned(
    elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters, uses: Sequence[SeriesUse], by_number: bool
) -> pd.DataFrame:
    """The elements, with a meter in `q_series` for each load that has one.

    A load follows the meter that `uses` gives it, else the one that belongs to its series of active power, and else
    the one that has its name. A plant follows none, since its reactive power is the controller's to set.
    """
    elements, meters = elements.copy(), meters_of(quarters)
    is_load = elements["sort"] == "load"

    def give(rows: Sequence[names.Row] | pd.Index, meter: str, mode: str) -> None:
        wanted = elements.index.isin(rows) & is_load & elements.q_series.isna()
        elements.loc[wanted, ["q_series", "q_mode"]] = meter, mode

    meter_of = {part: meter.name for meter in meters.values() for part in meter.parts}
    own_uses = {at: use for at, use in enumerate(uses) if use.name in meter_of and use.name not in quarters.series}
    for position, use in own_uses.items():
        setting = f"history.series.{position}"
        if use.sgens:
            raise InputError(f"params.yaml: `{setting}` gives reactive power to `sgens`. Only loads can follow it.")
        if not isinstance(use.loads, str):
            rows = find_rows(elements[is_load].droplevel("table"), use.loads, "load in service", f"{setting}.loads")
            others = set(elements.q_series[[("load", row) for row in rows]].dropna()) - {meter_of[use.name]}
            if others:
                first = listed(sorted(others))
                raise InputError(f"params.yaml: `{setting}` gives a load a second series, beside {first}. Keep one.")
            give([("load", row) for row in rows], meter_of[use.name], use.mode)

    listed_meters = {meter_of[use.name] for use in own_uses.values()}
    free = {name: meter for name, meter in meters.items() if name not in listed_meters}
    for name, match in _matches(free, elements, bus_names, quarters, by_number).items():
        give(match.rows, name, match.mode)
    for use in own_uses.values():
        if isinstance(use.loads, str):
            give(elements.index, meter_of[use.name], use.mode)
    return elements


class _Match(NamedTuple):
    rows: list[names.Row]
    mode: str  # `paired` for the followers of the meter's own active power, and otherwise `power`


def _matches(
    meters: dict[str, ReactiveMeter], elements: pd.DataFrame, bus_names: pd.Series, quarters: Quarters, by_number: bool
) -> dict[str, _Match]:
    """The elements of each meter, with the surest matches first."""
    actives = {name: file for file, own in quarters.files.items() for name in own if name not in quarters.shapes}
    by_stem: dict[str, list[str]] = {}
    for name, file in actives.items():
        by_stem.setdefault(_stem(name, file, _DRAWN), []).append(name)
    by_name, n_in_file = names.rows_by_name(elements, bus_names), Counter(meter.file for meter in meters.values())

    def paired_with(series: str) -> _Match:
        return _Match(elements.index[elements.series == series].tolist(), "paired")

    paired, named, strays = dict[str, _Match](), dict[str, _Match](), dict[str, str]()
    for name, meter in meters.items():
        alike = by_stem.get(meter.stem, [])
        partners = [active for active in alike if active in quarters.files[meter.file]] or alike
        spellings = [*names.spellings(meter.parts[0].removeprefix(f"{meter.file}:")), meter.stem]
        spellings += [_stem(PurePath(meter.file).stem, "")] * (n_in_file[meter.file] == 1)
        if len(partners) == 1:
            paired[name] = paired_with(partners[0])
        elif rows := next((by_name[key] for key in map(names.plain, spellings) if key in by_name), []):
            named[name] = _Match(rows, "power")
        else:
            strays[name] = meter.stem
    if by_number:
        found = names.matched_by_number(strays, elements[elements["sort"] == "load"], bus_names)
        named |= {name: _Match([row], "power") for name, row in found.items()}
    for name in strays.keys() - named.keys():  # the only series of each kind, in a file or in all, are of one meter
        beside = [active for active in quarters.files[meters[name].file] if active in actives]
        n_meters = n_in_file[meters[name].file] if beside else len(meters)
        if len(partners := beside or list(actives)) == 1 and n_meters == 1:
            named[name] = paired_with(partners[0])
    return paired | named


def demand_rows(
    elements: pd.DataFrame,
    nominal: pd.DataFrame,
    columns: dict[str, Array],
    quarters: Quarters,
    kept: Array,
    max_gap_minutes: int,
) -> ReactiveDemand:
    """The reactive demand of the loads that follow a meter.

    `elements` has each one's factor on its profile in `columns`, and `nominal` its powers in the grid. `kept` marks the
    days in use. A gap that is too long for a straight line costs no day: it follows the loads' active power.
    """
    meters, rows = meters_of(quarters), elements.dropna(subset="q_series").assign(p_mw=0.0)
    profiles, gappy, empty, wild = dict[str, Array](), list[str](), list[str](), list[str]()
    for name, own in rows.groupby("q_series", sort=False):
        q_mvar = fill_gaps(meters[name].q_mvar, max_gap_minutes, False)[np.repeat(kept, STEPS_PER_DAY)]
        if not (known := ~np.isnan(q_mvar)).any():
            empty.append(name)
            continue
        factors = _factors(own.q_mode, elements.p_mw[own.index], nominal.loc[own.index], np.abs(q_mvar[known]).max())
        p_mw = np.zeros(len(q_mvar))
        for load in elements.loc[own.index].dropna(subset="series").itertuples():
            p_mw += load.p_mw * columns[load.series]
        if not known.all():
            gappy.append(name)
            q_mvar = np.where(known, q_mvar, _from_active(p_mw, q_mvar, known)).astype(np.float32)
        if 0 < _WILD_RATIO * np.abs(p_mw).mean() < abs(factors.sum()) * np.abs(q_mvar).mean():
            wild.append(name)
        profiles[name], rows.loc[own.index, "q_mvar"] = q_mvar, factors
    rows = rows[rows.q_series.isin(list(profiles))]
    notes = _notes(rows, meters, int((elements["sort"] == "load").sum()))
    if gappy:
        notes.append(f"Longer gaps in {listed(gappy)} follow the active power, at the series' mean power factor.")
    if empty:
        notes.append(f"Warning: no day of the active power has a reading of {listed(empty)}. Export the same days.")
    if wild:
        notes.append(
            f"Warning: reactive power is over {_WILD_RATIO} times the active power in {listed(wild)}. Check the unit "
            "(--unit NAME=UNIT)."
        )
    return ReactiveDemand(rows, profiles, notes)


def _factors(modes: pd.Series, p_factors: pd.Series, nominal: pd.DataFrame, peak_mvar: float) -> Array:
    """A meter that is paired with a series of active power is scaled as that is, which keeps their power factor."""
    size_mw = nominal.p_mw.abs()
    shares = size_mw / size_mw.sum() if size_mw.any() else 1 / len(size_mw)
    as_shape = nominal.q_mvar.abs() / (peak_mvar or 1.0)  # the series has the sign
    return np.select([modes == "paired", modes == "shape"], [p_factors, as_shape], shares)


def _from_active(p_mw: Array, q_mvar: Array, known: Array) -> Array:
    """Reactive power in the ratio to active power that fits the known steps best, or else its mean."""
    if not p_mw[known].any():
        return np.full(len(p_mw), q_mvar[known].mean())
    return p_mw * (p_mw[known] @ q_mvar[known]) / (p_mw[known] @ p_mw[known])


def _notes(rows: pd.DataFrame, meters: dict[str, ReactiveMeter], n_loads: int) -> list[str]:
    used, notes = rows.q_series.unique().tolist(), []
    if used:
        others = f" The other {n_loads - len(rows)} keep their power factor from the grid." * (n_loads > len(rows))
        notes.append(f"Loads ({len(rows)}) take their reactive power from {listed(used, 3)}.{others}")
    if leading := [meters[name].leading for name in used if meters[name].leading]:
        notes.append(f"Taken as leading, and so as negative: {listed(leading, 3)}.")
    if unused := [name for name in meters if name not in used]:
        notes.append(f"No load takes its reactive power from {listed(unused)} (history.series).")
    return notes
