"""Find and mend a log's wrong signs, swapped meters and clocks that are an hour off.

Each is a repair that makes the readings much more probable on the model, with all of the doubt that the model has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from voltvar.estimation.logged import instants_of, spread_rows
from voltvar.estimation.sparse_calibration import prior_of, slopes_of
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.logs.log import Log
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_ROWS, _MODELS, _SUSPECTS, _MOST_REPAIRS, _COMMON = 1500, 30, 16, 12, 4
_TELLING_SHARE, _TAILS = 0.1, 6.0  # of the rows, those that a repair changes most; and Student's degrees of freedom
# Twice the gain in log probability that a repair needs in such a row: of readings, and with a set point. A control that
# answers its meter's noise can pass for a wrong column.
_LEAST_GAIN = {"sign": (6.0, 10.0), "swap": (3.0, 12.0), "clock": (1.5, 4.0)}
_HOUR, _LEAST_CLOCK_DAYS = STEPS_PER_DAY // 24, 7
_OVERRULE = "(`keep` under `log.columns` overrules that)"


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
        names = listed([log.names[column] for column in self.columns], 10)
        way = "ahead of" if self.steps > 0 else "behind"
        found = {
            "sign": f"the sign of {names} is the wrong way round, for power into the feeder. It is turned",
            "swap": f"the meters {names} are swapped. They are swapped back",
            "clock": f"the clock of {names} is an hour {way} the others'. It is set right",
        }
        return f"Warning: {found[self.kind]} {_OVERRULE}."


def mended(setting: Setting, log: Log) -> Log:
    """With a note for each repair. A log of less than a day stays as it is."""
    if log.usable.sum() < STEPS_PER_DAY or not log.is_reading.any():
        return log
    judge, made = _Judge(setting, log), list[_Repair]()
    for _ in range(_MOST_REPAIRS):
        if (repair := judge.best(log)) is None:
            break
        log, made = repair.applied(log), [*made, repair]
    turned = np.bincount([column for each in made if each.kind == "sign" for column in each.columns]) % 2
    made = [each for each in made if each.kind != "sign"] + [_Repair("sign", tuple(np.flatnonzero(turned)))] * int(
        turned.any()
    )
    return replace(log, notes=[*log.notes, *(each.note(log) for each in made), *_clock_note(setting, log)])


class _Judge:
    """The errors that all rows share are fitted anew for each repair. All others count as noise."""

    def __init__(self, setting: Setting, log: Log) -> None:
        self._rows, rng = np.sort(spread_rows(np.flatnonzero(log.usable), _ROWS)), np.random.default_rng(0)
        self._instants = instants = instants_of(setting, log).select(self._rows)
        self._grid = grid = prior_of(setting, levels=True)
        common, own = (replace(grid, root=root) for root in (grid.root[:, -_COMMON:], grid.root[:, :-_COMMON]))
        self._expected, scatter = instants.predicted(grid), []
        for _ in range(_MODELS):
            some = rng.integers(len(instants), size=_ROWS // 10)
            hidden = rng.standard_normal((len(some), instants.n_hidden))
            scatter.append(instants.select(some).predicted(own.drawn(rng), hidden) - self._expected[some])
        errors = np.nan_to_num(np.vstack(scatter))
        self._covariance = errors.T @ errors / len(errors) + np.diag(np.square(instants.noise))
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance)).T
        self._common = self._whiten.T @ slopes_of(instants, common, np.zeros((len(instants), instants.n_hidden)))

    def best(self, log: Log) -> _Repair | None:
        some = replace(log, times=log.times[self._rows], table=log.table[self._rows])
        self._instants = replace(self._instants, controls=(some.controls,))
        self._expected = self._predicted(some.controls)
        now, gains = self._residual(some), dict[_Repair, float]()
        surprise = self._surprise(now)
        for repair in self._repairs(log, now):
            tried = (
                repair.applied(some)
                if repair.kind != "clock"
                else replace(some, table=repair.applied(log).table[self._rows])
            )
            known = np.isfinite(tried.table[:, repair.columns] + some.table[:, repair.columns]).all(axis=1)
            new = self._residual(replace(tried, table=np.where(known[:, None], tried.table, some.table)))
            change, gain = np.square(new - now).sum(axis=1), surprise - self._surprise(new)
            telling = change >= np.quantile(change[change > 0], 1 - _TELLING_SHARE) if change.any() else change > 0
            least = _LEAST_GAIN[repair.kind][not log.is_reading[list(repair.columns)].all()]
            if telling.sum() >= 5 and gain[telling].mean() > least and gain.sum() > 0:
                gains[repair] = gain.sum() - least * len(repair.columns)
        return max(gains, key=gains.__getitem__, default=None)

    def _predicted(self, controls: Array) -> Array:
        known = np.isfinite(controls).all(axis=1, keepdims=True)
        held = np.where(
            known,
            controls,
            np.append(self._instants.setting.feeder.device_set.idle, self._instants.setting.feeder.steppers.start),
        )
        return np.where(known, replace(self._instants, controls=(held,)).predicted(self._grid), np.nan)

    def _residual(self, log: Log) -> Array:
        """Whitened. A missing reading is what the others say."""
        same = np.array_equal(log.controls, self._instants.controls[0], equal_nan=True)
        error = log.table[:, log.is_reading] - (self._expected if same else self._predicted(log.controls))
        missing, precision = np.isnan(error), self._whiten @ self._whiten.T
        error[missing] = 0
        partly = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
        patterns, pattern = np.unique(missing[partly], return_inverse=True, axis=0)
        for number, lost in enumerate(patterns):
            rows = partly[pattern == number]
            error[np.ix_(rows, lost)] = -np.linalg.solve(
                precision[np.ix_(lost, lost)], precision[lost] @ error[rows].T
            ).T
        return error @ self._whiten

    def _without_common(self, residual: Array) -> Array:
        slopes = self._common.reshape(-1, _COMMON)
        return residual - self._common @ np.linalg.solve(
            slopes.T @ slopes + len(residual) * np.eye(_COMMON), residual.ravel() @ slopes
        )

    def _surprise(self, residual: Array) -> Array:
        """By row, less a constant: −2 times the log probability, with the common errors' share."""
        rest, slopes = self._without_common(residual), self._common.reshape(-1, _COMMON)
        common = np.square(rest.ravel() @ slopes / len(rest)).sum()
        return (_TAILS + rest.shape[1]) * np.log(_TAILS + np.square(rest).sum(axis=1)) + common

    def _repairs(self, log: Log, residual: Array) -> Iterator[_Repair]:
        """Of a column or of all at one place, and for signs also of all of a kind."""
        feeder = log.feeder
        kind = np.array([name.partition("[")[0] for name in feeder.value_names])[log.places]
        bus = np.concatenate([feeder.metering.bus, feeder.device_bus, feeder.device_bus, feeder.steppers.bus])[
            log.places
        ]
        free = np.array([not set(name.split(" + ")) & set(log.keep) for name in log.names])
        odd = np.square(self._without_common(residual) @ self._whiten.T).mean(axis=0) / np.square(self._whiten).sum(
            axis=1
        )
        suspect = ~log.is_reading
        suspect[np.flatnonzero(log.is_reading)[np.argsort(-odd)[:_SUSPECTS]]] = True
        is_power, is_supply = ~np.isin(kind, ["vm_pu", "position"]), np.isin(bus, feeder.substations)
        singles = [np.arange(len(bus)) == column for column in np.flatnonzero(suspect)]
        at_a_place = [*(bus == each for each in np.unique(bus[suspect])), is_supply]
        of_a_kind = [
            side & np.isin(kind, each)
            for side in (is_supply, ~is_supply)
            for each in (*sorted(set(kind)), ["p_mw", "q_mvar"], ["setpoint_mvar", "device_p_mw"])
        ]

        def groups(masks: list[Array]) -> list[tuple[int, ...]]:
            return [
                each for each in dict.fromkeys(tuple(np.flatnonzero(mask & free).tolist()) for mask in masks) if each
            ]

        for columns in groups([mask & is_power for mask in (*singles, *at_a_place, *of_a_kind)]):
            yield _Repair("sign", columns)
        for pair in combinations(np.flatnonzero(suspect & free & (kind != "position")).tolist(), 2):
            if kind[pair[0]] == kind[pair[1]]:
                yield _Repair("swap", pair)
        for columns in groups([*singles, *at_a_place, ~log.is_reading]):
            if len(columns) <= len(bus) / 2:
                yield from (_Repair("clock", columns, steps) for steps in (-_HOUR, _HOUR))


def _clock_note(setting: Setting, log: Log) -> list[str]:
    """Whether the whole log's sun, or else its load, comes an hour after or before the history's."""
    feeder, instants = setting.feeder, instants_of(setting, log)
    own = instants.places >= len(feeder.metering)
    if setting.demand.device_mw is not None and np.nansum(instants.read[:, own]) > 0:
        read = instants.read[:, own].sum(axis=1)
        expected = instants.profiles @ setting.demand.device_mw[
            :, instants.places[own] - len(feeder.metering) - feeder.n_devices
        ].sum(axis=1)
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
        f"Warning: the log's clock is {'an hour' if abs(hours) == 1 else f'{abs(hours)} hours'} "
        f"{'ahead of' if lag > 0 else 'behind'} the history's, by the shape of its days. If so, give its file "
        f"`shift_minutes: {-60 * hours}` under `log.files`."
    ]
