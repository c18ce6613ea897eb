"""Running totals: how to know one, and the energy of each interval from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.errors import InputError
from voltvar.readers.histories import units
from voltvar.readers.histories.findings import Findings
from voltvar.readers.histories.series import Series
from voltvar.runtime.types import Array

_WORDS = (
    r"(?i)counter|cumul|kumul|total|gesamt|stand\b|register|reading|index|lifetime"
    r"|daily|today|e.?day|tages|monthly|monats|to.date"
)
_LEAST_RISES, _SURE_RISES = 12, 100
_LONGEST_GLITCH_DAYS, _LONGEST_SPREAD_MINUTES = 31, 5 * 60


@dataclass(frozen=True, eq=False)
class Counter:
    """The readings that fit a running total. Between two of them, it either rises or starts again."""

    steps: Array
    totals: Array
    glitches: Array  # for each interval, whether its reading is left out
    usual_rise: float  # in one busy interval
    step_minutes: int

    @classmethod
    def of(cls, readings: Array, step_minutes: int) -> Self | None:
        """`None` if the readings fall too often to be one."""
        steps = np.flatnonzero(~np.isnan(readings))
        totals = readings[steps]
        moves = np.diff(totals)
        falls = moves[moves != 0] < 0
        if falls.sum() > 0.3 * len(falls) + 1 or (falls[1:] & falls[:-1]).sum() > 0.02 * len(falls) + 1:
            return None
        rates = (moves / np.diff(steps))[(moves > 0) & (totals[:-1] != 0)]
        usual = float(np.quantile(rates, 0.9, method="lower")) if len(rates) else 0.0
        wrong = _glitches(steps, totals, usual, step_minutes)
        glitches = np.zeros(len(readings), bool)
        glitches[steps[wrong]] = True
        return cls(steps[~wrong], totals[~wrong], glitches, usual, step_minutes)

    def is_meant(self, series: Series, findings: Findings) -> bool:
        """For a series that is not declared as one. A doubt is asked about or noted."""
        moves = np.diff(self.totals)
        rising, restarts = moves > 0, self.totals[1:][moves < 0]
        is_high = rising.any() and np.median(np.abs(self.totals)) > 200 * self.usual_rise
        if rising.sum() < (3 if is_high and not len(restarts) else max(_LEAST_RISES, 5 * len(restarts))):
            return False
        moved = np.flatnonzero(moves)
        rates = (moves[moved[1:]] / np.diff(self.steps[moved + 1]))[rising[moved[1:]] & rising[moved[:-1]]]
        unevenness = rates.std() / rates.mean()
        is_named, is_energy = bool(re.search(_WORDS, series.heading)), units.is_energy(series.unit)
        raised = restarts[restarts > 3 * self.usual_rise]  # a counter starts again from zero, or on another meter
        is_sawtooth = len(raised) > 1 + rising.sum() / 500 or self.totals[0] in raised
        is_sure = is_high or (rising.sum() >= _SURE_RISES and unevenness > 0.2)
        is_sure |= is_named and (unevenness > 0.1 or len(restarts) < 2)
        if is_energy and not series.by_user:
            if is_sure and not is_sawtooth:
                return True
            must_ask = unevenness > 0.1 or is_named
        else:
            must_ask = is_sure and unevenness > 0.1 and len(restarts) < 2 and not series.by_user and series.unit != "pu"
        looks = f"{series.name!r} only ever rises{' until it starts again' * bool(len(restarts))}, like a counter"
        remedy = f"--unit 'NAME={series.unit.removesuffix('h').replace('pu', 'kW')}h-counter'"
        if must_ask:
            raise InputError(
                f"{findings.source}: {looks}. Say what it is, with {remedy}, or --unit 'NAME={series.unit}' for a "
                "value per interval."
            )
        findings.notes.append(f"{looks}, but is read as a value per interval. If it is one, give {remedy}.")
        return False

    def rises(self, name: str, ending: bool, findings: Findings) -> Array:
        """The energy of each interval."""
        count, usual = len(self.glitches), self.usual_rise
        findings.notes.append(f"{name!r} is a counter, so its differences are taken.")
        findings.add(name, self.glitches, "leaves its running total", "Those readings are left out.")
        stale = _stale(self.steps, self.totals, usual, self.step_minutes)
        findings.add(name, _marked(self.steps[stale], count), "stands still and then catches up", "That is a gap.")
        steps, totals = self.steps[~stale], self.totals[~stale]
        if len(steps) < 2:
            return np.full(count, np.nan)
        spans, before, after, rises = np.diff(steps), totals[:-1], totals[1:], np.diff(totals)
        fell, most = rises < 0, max(3 * usual, 1.5 * np.quantile(rises / spans, 0.98, method="lower")) * spans
        busy = (np.append(0, rises[:-1]) > 0) & (np.append(rises[1:], 0) > 0)
        rises = np.where(fell, np.where((after >= 0) & (after <= most) & ~(busy & (after == 0)), after, np.nan), rises)
        for at in np.flatnonzero(fell & (before > 30 * most) & (before > 0)):
            ends = np.outer([10 ** np.ceil(np.log10(before[at])), 2**16, 2**32], [1, 0.1, 0.01, 0.001]).ravel()
            over = ends[ends >= before[at]].min() - before[at] + after[at]
            rises[at] = over if 0 <= over <= most[at] else rises[at]  # it rolled over
        findings.add(name, _marked(steps[1:][fell], count), "starts again", "It is counted on from there.")

        is_long = spans * self.step_minutes > _LONGEST_SPREAD_MINUTES
        is_idle = is_long & (rises <= 2 * usual)  # as an inverter by night, or a tariff's register outside its hours
        each = np.repeat(np.where(is_idle, 0, np.where(is_long, np.nan, rises / spans)), spans)
        each[steps[1:][is_idle] - steps[0] - 1] = rises[is_idle]
        for marked, outcome in (
            ((spans * self.step_minutes > 60) & ~is_long, "What it counted meanwhile is spread evenly."),
            (is_long & ~is_idle, "What it counted meanwhile is left out."),
        ):
            findings.add(name, _marked(steps[:-1][marked & (rises > 0)], count), "has a gap after the reading", outcome)
        lead = steps[0] + ending
        return np.pad(each.round(9), (lead, count - lead - len(each)), constant_values=np.nan)


def idle_counters(parts: Mapping[Series, Array], step_minutes: int, findings: Findings) -> list[Series]:
    """Constant energies beside a counter, such as the export register of a meter that never exports."""
    energies = {each: readings for each, readings in parts.items() if each.unit.endswith("h") and not each.by_user}
    still = [each for each, readings in energies.items() if np.fmin.reduce(readings) == np.fmax.reduce(readings)]
    counters = ((each, Counter.of(readings, step_minutes)) for each, readings in energies.items())
    return still if still and any(counter and counter.is_meant(each, findings) for each, counter in counters) else []


def _marked(steps: Array, count: int) -> Array:
    return np.bincount(steps, minlength=count) > 0


def _glitches(steps: Array, totals: Array, usual: float, step_minutes: int) -> Array:
    """Readings that jump off the total, after which it goes on as before. Any other fall is a new start."""
    wrong, moves, counting = np.zeros(len(totals), bool), np.diff(totals), np.flatnonzero(totals)
    if not len(counting):
        return wrong
    wrong[: counting[0]] = totals[counting[0]] > 20 * usual
    falls, rates, day = np.flatnonzero(moves < 0), moves / np.diff(steps), 1440 // step_minutes
    time_of_day = steps[falls + 1] % day
    is_habit = np.bincount(time_of_day)[time_of_day] > max(2, len(falls) / 5)
    is_reset = is_habit & (totals[falls] < day * usual)  # unless it is plainly a glitch
    for at, daily in zip(falls, is_reset, strict=True):
        if wrong[at + 1]:
            continue
        (high, low), spans = totals[at : at + 2], []
        jump, reach = (20 * usual, day) if daily else (2 * usual, _LONGEST_GLITCH_DAYS * day)
        short = 1 if daily else _LONGEST_SPREAD_MINUTES // step_minutes  # a longer glitch holds one value
        back = at + 1 + int((totals[at + 1 : at + reach] >= high).argmax())
        leaps = rates[back - 1] > jump and moves[back - 1] >= (high - low) / 2
        is_jitter = high - low <= 3 * usual < low / 10
        if totals[back] >= high and (leaps or is_jitter) and (back - at <= short or totals[back - 1] == low):
            spans.append((at + 1, back))
        off = at - int((totals[max(at - reach, 0) : at + 1][::-1] <= low).argmax())
        leaps = rates[off] > (jump if low > 3 * usual else 20 * usual) and moves[off] >= (high - low) / 2
        if totals[off] <= low and leaps and not wrong[off] and (at - off <= short or totals[off + 1] == high):
            spans.append((off + 1, at + 1))
        if spans:
            wrong[slice(*min(spans, key=lambda span: span[1] - span[0]))] = True
    if (wrong | (totals != 0))[counting[0] : counting[-1]].all():  # it never rests on zero
        wrong[counting[-1] + 1 :] = True
    return wrong


def _stale(steps: Array, totals: Array, usual: float, step_minutes: int) -> Array:
    """Repeats of a reading before a rise that no single interval could hold, but all of them together could."""
    stale, moves = np.zeros(len(totals), bool), np.diff(totals)
    moved = np.flatnonzero(moves)
    if len(moved) < _LEAST_RISES:
        return stale
    since, rises = np.append(0, moved[:-1] + 1), moves[moved]
    spans = steps[moved + 1] - steps[since]
    fresh = rises[spans * step_minutes <= 60].clip(0)
    largest = np.quantile(fresh, 0.99, method="lower") if len(fresh) else np.inf
    late = (rises > 2 * largest * (steps[moved + 1] - steps[moved])) & (rises <= 2 * usual * spans)
    for first, last in zip(since[late], moved[late], strict=True):
        stale[first + 1 : last + 1] = True
    return stale
