"""Find and mend a log's wrong signs, swapped meters and clocks that are one or two hours off.

A column is suspect if a repair makes the readings much more probable on the model and its history. But a sound log may
differ from both. So the repair is made only if the log's own quick changes bear it out. If they leave it open, the user
is warned, and if they speak against it, nothing is said. Only a plant that does nothing but consume has its sign
turned without that proof.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.estimation.instants import resting_controls
from voltvar.estimation.log_changes import QuickChanges, droop_preference, surprise, whitened
from voltvar.estimation.logged import instants_of, spread_rows
from voltvar.estimation.sparse_calibration import prior_of, prior_roots, slopes_of
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.logs.log import Log, is_downstream
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_ROWS = 1500  # of the log, by which a repair is judged
_MODELS = 30  # that are drawn to see how far sound readings scatter
_SUSPECTS = 16  # the readings that fit worst, for which repairs are tried
_MOST_REPAIRS = 12
_TELLING_SHARE = 0.1  # of the rows, those that a repair changes most
# Twice the gain in log probability that a repair needs in such a row: one of readings alone, and one with a set point,
# which needs more since a control that answers its meter's noise can pass for a wrong column.
_LEAST_GAIN = {"sign": 6.0, "swap": 3.0, "clock": 1.5}
_LEAST_GAIN_WITH_SET_POINT = {"sign": 10.0, "swap": 12.0, "clock": 4.0}
# In standard errors, how far the quick changes must favour a repair to make it, and to warn of it. The shape of the
# days often makes a sound clock suspect, so that takes some evidence even for a warning.
_PROOF, _LEAST_TO_WARN = 3.0, {"sign": -2.0, "swap": -1.0, "clock": 1.5}
# The mean square of the whitened errors after a swap. On case33bw it is about 0.7 if the meters were swapped, and
# above 1.3 if another open point made their quick changes look so.
_MOST_MISFIT = 1.1
_HOUR, _LEAST_CLOCK_DAYS = STEPS_PER_DAY // 24, 7
_OVERRULE = "(`keep` under `log.columns` overrules that)"


class _Wording(NamedTuple):
    made: str
    suspected: str
    remedy: str  # for a suspicion


_WORDING = {
    "sign": _Wording(
        "the sign of {names} is the wrong way round, for power into the feeder. It is turned",
        "the sign of {names} may be the wrong way round, for power into the feeder",
        "If so, give it `factor: -1` under `log.columns`",
    ),
    "swap": _Wording(
        "the meters {names} are swapped. They are swapped back",
        "the meters {names} may be swapped, or the feeder's switches may stand otherwise than the model's",
        "Mend the grid, or say what each `means` under `log.columns`",
    ),
    "clock": _Wording(
        "the clock of {names} is {apart} the others'. It is set right",
        "the clock of {names} may be {apart} the others'",
        "If so, export it to a file of its own, and give that `shift_minutes` under `log.files`",
    ),
}


class _Verdict(Enum):
    PROVEN = auto()
    POSSIBLE = auto()
    UNFOUNDED = auto()


@dataclass(frozen=True)
class _Repair:
    kind: str
    columns: tuple[int, ...]
    steps: int = 0  # by which the clock is ahead

    def applied(self, log: Log) -> Log:
        table, own = log.table.copy(), list(self.columns)
        if self.kind == "clock":
            later = log.times.get_indexer(log.times + self.steps * pd.Timedelta(minutes=15))
            table[:, own] = np.where(later[:, None] < 0, np.nan, table[:, own][later])
        else:
            table[:, own] = -table[:, own] if self.kind == "sign" else table[:, own[::-1]]
        return replace(log, table=table)

    def note(self, log: Log) -> str:
        """For one that was made."""
        return f"Warning: {self._filled(_WORDING[self.kind].made, log)} {_OVERRULE}."

    def suspicion(self, log: Log) -> str:
        """For one that was not."""
        wording = _WORDING[self.kind]
        found = self._filled(wording.suspected, log)
        return f"Warning: {found}. The log does not prove it, so nothing is changed. {wording.remedy}."

    def _filled(self, text: str, log: Log) -> str:
        names = dict.fromkeys(log.names[column] for column in self.columns)
        return text.format(names=listed(list(names), 10), apart=_apart(self.steps))


def mended(setting: Setting, log: Log) -> Log:
    """With a note for each repair, and for each suspicion that is left. A log of less than a day stays as it is."""
    if log.usable.sum() < STEPS_PER_DAY or not log.is_reading.any():
        return log
    judge, made, possible = _Judge(setting, log), list[_Repair](), list[_Repair]()
    supposed = log  # with the possible repairs too, so that one fault does not cast suspicion on other columns
    for _ in range(_MOST_REPAIRS):
        if (found := judge.best(supposed)) is None:
            break
        repair, verdict = found
        if possible and verdict is _Verdict.PROVEN:  # a proof may not rest on what is only supposed
            verdict = judge.verdict(repair, log)  # if that fails, the two faults together are still possible
        supposed = repair.applied(supposed)
        if verdict is _Verdict.PROVEN:
            log = repair.applied(log)
            made.append(repair)
        else:
            settled = [name for column in repair.columns for name in log.names[column].split(" + ")]
            supposed = replace(supposed, keep=[*supposed.keep, *settled])
            possible.append(repair)
    notes = [each.note(log) for each in _with_signs_joined(made)] + [each.suspicion(log) for each in possible]
    return replace(log, notes=[*log.notes, *notes, *_clock_note(setting, log)])


def _with_signs_joined(repairs: list[_Repair]) -> list[_Repair]:
    """With one repair for all the signs that end up turned."""
    turns = np.bincount([column for each in repairs if each.kind == "sign" for column in each.columns])
    turned = tuple(np.flatnonzero(turns % 2).tolist())
    others = [each for each in repairs if each.kind != "sign"]
    return [*others, _Repair("sign", turned)] if turned else others


class _Judge:
    """The errors that all rows share are fitted anew for each repair. All others count as noise."""

    def __init__(self, setting: Setting, log: Log) -> None:
        self._rows, rng = np.sort(spread_rows(np.flatnonzero(log.usable), _ROWS)), np.random.default_rng(0)
        self._instants = instants = instants_of(setting, log).select(self._rows)
        self._grid = grid = prior_of(setting, levels=True)
        roots = prior_roots(grid)
        own, common = replace(grid, root=roots.own), replace(grid, root=roots.common)
        self._expected, scatter = instants.predicted(grid), []
        for _ in range(_MODELS):
            some = rng.integers(len(instants), size=_ROWS // 10)
            hidden = rng.standard_normal((len(some), instants.n_hidden))
            scatter.append(instants.select(some).predicted(own.drawn(rng), hidden) - self._expected[some])
        errors = np.nan_to_num(np.vstack(scatter))
        self._covariance = errors.T @ errors / len(errors) + np.diag(np.square(instants.noise))
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance)).T
        self._changes = QuickChanges(instants, grid)
        self._common = self._whiten.T @ slopes_of(instants, common, np.zeros((len(instants), instants.n_hidden)))
        self._common_by_reading = np.concatenate(self._common)

    def best(self, log: Log) -> tuple[_Repair, _Verdict] | None:
        """Of the repairs that the log itself does not speak against, the one that gains most."""
        for repair in self._suspected(log):
            if (verdict := self.verdict(repair, log)) is not _Verdict.UNFOUNDED:
                return repair, verdict
        return None

    def verdict(self, repair: _Repair, log: Log) -> _Verdict:
        """What the log itself says of a repair."""
        repaired = repair.applied(log)
        if repair.kind == "clock":  # a column that fits badly gains from any shift, but a late one from only one
            other_way = replace(repair, steps=-repair.steps).applied(log)
            evidence = min(self._changes.timing(repaired, other, repair.columns) for other in (log, other_way))
        else:
            evidence = self._changes.preference(repaired, log)
        if repair.kind != "sign":  # a set point of the wrong sign looks like droop
            evidence = max(evidence, droop_preference(repaired, log))
        if repair.kind == "sign" and _only_consume(log, repair.columns):
            return _Verdict.PROVEN
        if evidence > _PROOF and not self._has_other_cause(repair, repaired):
            return _Verdict.PROVEN
        return _Verdict.POSSIBLE if evidence > _LEAST_TO_WARN[repair.kind] else _Verdict.UNFOUNDED

    def _has_other_cause(self, repair: _Repair, repaired: Log) -> bool:
        """Whether a sound log could show the same quick changes.

        Under droop a set point rises as the voltage falls, like one of the wrong sign, unless the substation's Q tells
        them apart. With another open point, two line ends may each behave as the other's model. So one meter of a swap
        must be tied to its place by the substation or a device, and the swap must leave nothing unexplained.
        """
        feeder, places = repaired.feeder, repaired.places[list(repair.columns)]
        if repair.kind == "sign":
            _, supply_q = repaired.has_supply
            return bool(np.isin(places, feeder.control_places).any() and not supply_q.all())
        if repair.kind == "clock":
            return False
        if is_downstream(feeder, places).all() and not np.isin(feeder.metering.bus[places], feeder.device_bus).any():
            return True
        left = self._without_common(self._residual(self._sample(repaired)))
        return bool(np.median(np.square(left).mean(axis=1)) > _MOST_MISFIT)

    def _sample(self, log: Log) -> Log:
        return replace(log, times=log.times[self._rows], table=log.table[self._rows])

    def _suspected(self, log: Log) -> list[_Repair]:
        """The repairs that make the readings far more probable, the best first."""
        some = self._sample(log)
        self._instants = replace(self._instants, controls=(some.controls,))
        self._expected = self._predicted(some.controls)
        now, gains = self._residual(some), dict[_Repair, float]()
        before = self._surprise(now)
        for repair in self._repairs(log, now):
            tried = repair.applied(some) if repair.kind != "clock" else self._sample(repair.applied(log))
            known = np.isfinite(tried.table[:, repair.columns] + some.table[:, repair.columns]).all(axis=1)
            new = self._residual(replace(tried, table=np.where(known[:, None], tried.table, some.table)))
            change, gain = np.square(new - now).sum(axis=1), before - self._surprise(new)
            telling = change >= np.quantile(change[change > 0], 1 - _TELLING_SHARE) if change.any() else change > 0
            only_readings = log.is_reading[list(repair.columns)].all()
            least = (_LEAST_GAIN if only_readings else _LEAST_GAIN_WITH_SET_POINT)[repair.kind]
            if telling.sum() >= 5 and gain[telling].mean() > least and gain.sum() > 0:
                gains[repair] = gain.sum() - least * len(repair.columns)
        return sorted(gains, key=gains.__getitem__, reverse=True)

    def _predicted(self, controls: Array) -> Array:
        known = np.isfinite(controls).all(axis=1, keepdims=True)
        held = np.where(known, controls, resting_controls(self._instants.setting.feeder))
        return np.where(known, replace(self._instants, controls=(held,)).predicted(self._grid), np.nan)

    def _residual(self, log: Log) -> Array:
        """Whitened. A missing reading is what the others say."""
        same = np.array_equal(log.controls, self._instants.controls[0], equal_nan=True)
        error = log.table[:, log.is_reading] - (self._expected if same else self._predicted(log.controls))
        return whitened(error, self._whiten)

    def _without_common(self, residual: Array) -> Array:
        slopes = self._common_by_reading
        precision = slopes.T @ slopes + len(residual) * np.eye(slopes.shape[1])
        return residual - self._common @ np.linalg.solve(precision, residual.ravel() @ slopes)

    def _surprise(self, residual: Array) -> Array:
        """By row, less a constant: −2 times the log probability, with the common errors' share."""
        rest, slopes = self._without_common(residual), self._common_by_reading
        common = np.square(rest.ravel() @ slopes / len(rest)).sum()
        return surprise(rest) + common

    def _repairs(self, log: Log, residual: Array) -> Iterator[_Repair]:
        """Of a column or of all at one place, and for signs also of all of a kind."""
        feeder, names = log.feeder, np.array(log.names)
        kind = np.array([name.partition("[")[0] for name in feeder.value_names])[log.places]
        bus = feeder.value_bus[log.places]
        free = np.array([not set(name.split(" + ")) & set(log.keep) for name in log.names])
        weighed = self._without_common(residual) @ self._whiten.T
        misfit_by_column = np.square(weighed).mean(axis=0) / np.square(self._whiten).sum(axis=1)
        suspect = ~log.is_reading
        suspect[np.flatnonzero(log.is_reading)[np.argsort(-misfit_by_column)[:_SUSPECTS]]] = True
        is_power, is_supply = ~np.isin(kind, ["vm_pu", "position"]), np.isin(bus, feeder.substations)
        singles = [np.arange(len(bus)) == column for column in np.flatnonzero(suspect)]
        at_a_place = [*(bus == each for each in np.unique(bus[suspect])), is_supply]
        of_a_kind = [
            side & np.isin(kind, each)
            for side in (is_supply, ~is_supply)
            for each in (*sorted(set(kind)), ["p_mw", "q_mvar"], ["setpoint_mvar", "device_p_mw"])
        ]

        def groups(masks: list[Array]) -> list[tuple[int, ...]]:
            """The three parts of a total have one name, and stay together."""
            whole = (np.isin(names, names[mask]) & free for mask in masks)
            return [each for each in dict.fromkeys(tuple(np.flatnonzero(mask).tolist()) for mask in whole) if each]

        for columns in groups([mask & is_power for mask in (*singles, *at_a_place, *of_a_kind)]):
            yield _Repair("sign", columns)
        swappable = suspect & free & (kind != "position") & ~np.isin(log.places, log.totals)
        for pair in combinations(np.flatnonzero(swappable).tolist(), 2):
            if kind[pair[0]] == kind[pair[1]]:
                yield _Repair("swap", pair)
        for columns in groups([*singles, *at_a_place, ~log.is_reading]):
            if len(set(names[list(columns)])) <= len(set(names)) / 2:
                yield from (_Repair("clock", columns, hours * _HOUR) for hours in (-2, -1, 1, 2))


def _only_consume(log: Log, columns: tuple[int, ...]) -> bool:
    """Whether these are all plants' active powers that are negative and next to never positive, as no plant's is."""
    if not np.isin(log.places[list(columns)], log.feeder.places.device_p_mw).all():
        return False
    low_mw, high_mw = np.nanquantile(log.table[:, list(columns)].sum(axis=1), [0.01, 0.99])
    return bool(high_mw < -0.05 * low_mw)


def _apart(steps: int) -> str:
    """How a clock stands to another, as in "an hour ahead of"."""
    hours = abs(round(steps / _HOUR))
    return f"{'an hour' if hours == 1 else f'{hours} hours'} {'ahead of' if steps > 0 else 'behind'}"


def _clock_note(setting: Setting, log: Log) -> list[str]:
    """Whether the whole log's sun, or else its load, comes an hour after or before the history's."""
    feeder, instants = setting.feeder, instants_of(setting, log)
    own = np.isin(instants.places, feeder.places.device_p_mw)
    if setting.demand.device_mw is not None and np.nansum(instants.read[:, own]) > 0:
        read = instants.read[:, own].sum(axis=1)
        plants = np.isin(feeder.places.device_p_mw, instants.places)
        expected = instants.profiles @ setting.demand.device_mw[:, plants].sum(axis=1)
    else:
        supply = np.isin(instants.places, feeder.metering.positions("p_mw")[feeder.substations])
        read, expected = instants.read[:, supply].sum(axis=1), instants.profiles @ setting.demand.p_mw.sum(axis=1)
    whole = np.isfinite(days := read.reshape(-1, STEPS_PER_DAY)).mean(axis=1) > 0.9
    if whole.sum() < _LEAST_CLOCK_DAYS or not np.nanstd(days[whole]) > 0:
        return []
    ours, theirs = (np.nan_to_num(np.nanmean(each.reshape(days.shape)[whole], axis=0)) for each in (read, expected))
    fit = {lag: np.corrcoef(ours, np.roll(theirs, lag))[0, 1] for lag in range(-3 * _HOUR, 3 * _HOUR + 1)}
    lag = max(fit, key=fit.__getitem__)
    if abs(lag) < _HOUR - 1 or not (fit[lag] > 0.9 and 1 - fit[lag] < 0.5 * (1 - fit[0])):
        return []
    hours = round(lag / _HOUR)
    return [
        f"Warning: the log's clock may be {_apart(lag)} the history's, by the shape of its days. If so, give its file "
        f"`shift_minutes: {-60 * hours}` under `log.files`."
    ]
