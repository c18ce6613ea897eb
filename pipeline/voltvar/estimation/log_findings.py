"""What a calibration on a log is worth: its error on other days, the lines that it doubts, and what it cannot know."""

from typing import Any, NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.estimation.log_calibration import fit_log
from voltvar.estimation.logged import from_causes, instants_of, spread_rows
from voltvar.estimation.sparse_calibration import prior_of
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.logs.log import Log, is_downstream
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import Calibration
from voltvar.simulation.family import Posterior
from voltvar.simulation.setting import Setting

LEAST_DAYS = 3
MOST_MISFIT = 2.5
_CHECKED_ROWS = 2000
_LINES_NAMED = 5
_STDS_OF_90 = 1.645  # half of a 90% interval
_STILL = 0.01  # a set point whose standard deviation is a smaller share of its half range has hardly moved
_UNLEARNED = 0.95  # a line is hardly known better if this share of its uncertainty is left


class _Span(NamedTuple):
    low_mw: float
    high_mw: float

    def __str__(self) -> str:
        return f"{self.low_mw:.3g} to {self.high_mw:.3g} MW"


def whole_days(log: Log) -> Array:
    return np.flatnonzero(log.usable.reshape(-1, STEPS_PER_DAY).mean(axis=1) >= 0.5)


def require_days(source: str, count: int) -> None:
    """Refuse a log that has too few whole days to calibrate on."""
    if count < LEAST_DAYS:
        raise InputError(
            f"{source}: {count} days have readings and set points for half of their steps, and calibration "
            f"takes {LEAST_DAYS}. Export a longer time."
        )


def calibrated_on(setting: Setting, log: Log) -> tuple[Calibration, Log]:
    """And the days that it was fitted to. Those held out are spread evenly."""
    if log.lacks:
        raise InputError(f"{log.source}: {log.lacks}")
    days = whole_days(log)
    require_days(log.source, len(days))
    count = max(round(setting.params.log.held_out_share * len(days)), 1)
    held = days[((np.arange(count) + 0.5) * len(days) / count).astype(int)]
    fitted, others = log.on_days(np.setdiff1d(np.arange(log.n_days), held)), log.on_days(held)
    if (posterior := fit_log(setting, fitted)) is None:
        raise InputError(
            f"{log.source}: no model near yours gives these readings. Check with `voltvar inspect` that each column is "
            "matched to the right place, in the right unit, and that the log is of this feeder."
        )
    prior = prior_of(setting, levels=True)
    before, after = (errors(setting, others, grid) for grid in (prior, posterior))
    reactive, source = np.exp(posterior.mean[posterior.levels]).tolist()
    factors = posterior.factors(setting.feeder.n_lines)
    on_r, on_x = factors.lines
    voltage_accuracy = log.accuracy(setting.params.uncertainty)[is_downstream(log.feeder, log.places)]
    findings = {
        "first_day": f"{log.times[0]:%Y-%m-%d}",
        "last_day": f"{log.times[-1]:%Y-%m-%d}",
        "fitted_days": len(days) - count,
        "held_out_days": [f"{day:%Y-%m-%d}" for day in others.times[::STEPS_PER_DAY]],
        "columns": list(dict.fromkeys(log.names)),
        "voltage_error_before_pu": before["voltage_error_pu"],
        "voltage_error_after_pu": after["voltage_error_pu"],
        "meter_noise_pu": float(np.sqrt(np.square(voltage_accuracy).mean())),
        "misfit": after["misfit"],
        "factors": {
            "r": _typical(on_r),
            "x": _typical(on_x),
            "load": _typical(factors.loads),
            "reactive_load": reactive,
            "source": source,
        },
        "lines": _wrong_lines(setting, posterior),
        "meters": _wrong_meters(log, posterior),
        "unknown": [*unknown_from(setting, log), *_unlearned_lines(setting, prior, posterior)],
        "notes": list(log.notes),
    }
    return Calibration(posterior, findings), fitted


def errors(setting: Setting, log: Log, grid: Posterior) -> dict[str, float]:
    """The rms error of the voltages, predicted from the powers and the substation's voltage alone; and the `misfit`.

    That is how many times further all readings lie from the model's than the meters' noise and the loads' strays allow.
    """
    instants = instants_of(setting, log).select(spread_rows(np.flatnonzero(log.usable), _CHECKED_ROWS))
    by_hidden = np.nan_to_num(instants.by_hidden(grid))
    error_pu = instants.read - instants.predicted(grid, from_causes(instants).explained(grid, by_hidden))
    hidden = instants.explained(grid, by_hidden)
    predicted = instants.predicted(grid, hidden)
    left = (instants.read - predicted) / instants.noise
    squares = np.nansum(np.square(left), axis=1) + np.square(hidden).sum(axis=1)
    mean_square = squares / np.isfinite(instants.read).sum(axis=1)
    is_unsolved = np.isnan(predicted[:, np.isin(instants.places, setting.feeder.places.observation)]).any(axis=1)
    downstream_error_pu = error_pu[:, is_downstream(setting.feeder, instants.places)]
    return {
        "voltage_error_pu": float(np.sqrt(np.nanmean(np.square(downstream_error_pu)))),
        "misfit": float(np.sqrt(np.median(np.where(is_unsolved, 1e6, mean_square)))),
    }


def unknown_from(setting: Setting, log: Log) -> list[str]:
    """What the log cannot tell, each in a sentence."""
    feeder, controls = setting.feeder, log.controls[log.usable]
    spread = np.append(_STILL * feeder.half_range_mvar, 0 * feeder.steppers.start)
    found = []
    if absent := log.absent_controls:
        found.append(
            f"The log has no column for {listed(absent)}: a device is taken to stand idle, and a tap or bank as in the "
            "grid. If that is wrong, lines take the blame."
        )
    if still := np.array(feeder.control_names)[log.has_control & (controls.std(axis=0) <= spread)].tolist():
        found.append(f"{listed(still)} never moved, or hardly: what a move does is known from the model alone.")
    if not log.has_supply.any(axis=1).all():
        return [*found, "The log lacks the substation's P or Q, so the load is known from the history alone."]
    history_mw = setting.demand.profiles[setting.history.days("pretrain").ravel()] @ setting.demand.p_mw.sum(axis=1)
    logged_mw = log.table[:, np.isin(log.places, feeder.metering.positions("p_mw")[feeder.substations])].sum(axis=1)
    history, logged = _Span(history_mw.min(), history_mw.max()), _Span(np.nanmin(logged_mw), np.nanmax(logged_mw))
    if np.ptp(logged) < 0.75 * np.ptp(history):
        found.append(f"The log saw a net load of {logged}, where the history has {history}.")
    return found


def _typical(factors: Array) -> float:
    return float(np.exp(np.log(factors).mean()))


def _wrong_lines(setting: Setting, posterior: Posterior) -> list[dict[str, Any]]:
    """Those whose r or x lies furthest from the model's, in standard deviations, and beyond its 90% interval."""
    unknowns = posterior.unknowns(setting.feeder.n_lines).lines
    mean, std = posterior.mean[unknowns], np.linalg.norm(posterior.root, axis=1)[unknowns]
    score, names = (np.abs(mean) / std).max(axis=0), setting.feeder.line_names
    half_interval = _STDS_OF_90 * std
    on_r, on_x = np.exp(np.stack([mean, mean - half_interval, mean + half_interval], axis=-1))
    return [
        {"line": names[line], "r": on_r[line].tolist(), "x": on_x[line].tolist()}
        for line in np.argsort(-score)[:_LINES_NAMED]
        if score[line] > _STDS_OF_90
    ]


def _wrong_meters(log: Log, posterior: Posterior) -> list[dict[str, Any]]:
    """Those whose 90% interval of the ratio of reading to truth does not hold 1."""
    is_fitted, unknowns = posterior.meter_unknowns(log.places)
    mean, half_interval = posterior.mean[unknowns], _STDS_OF_90 * np.linalg.norm(posterior.root[unknowns], axis=1)
    factors = np.exp(np.column_stack([mean, mean - half_interval, mean + half_interval]))
    is_wrong = np.abs(mean) > half_interval
    by_name = dict(zip(np.array(log.names)[is_fitted][is_wrong].tolist(), factors[is_wrong].tolist(), strict=True))
    return [{"meter": name, "factor": factor} for name, factor in by_name.items()]


def _unlearned_lines(setting: Setting, prior: Posterior, posterior: Posterior) -> list[str]:
    n_lines = setting.feeder.n_lines

    def own_std(grid: Posterior) -> Array:
        """Of each line's r and x, without the error that all lines share."""
        root = grid.root[grid.unknowns(n_lines).lines]
        return np.linalg.norm(root - root.mean(axis=(0, 1)), axis=-1)

    count = int((own_std(posterior) > _UNLEARNED * own_std(prior)).all(axis=0).sum())
    return [f"Of {count} of the {n_lines} lines, the log shows little but the error that all share."] if count else []


def findings_text(findings: dict[str, Any]) -> list[str]:
    held, factors = len(findings["held_out_days"]), findings["factors"]
    told = [
        f"Fitted to {findings['fitted_days']} days of the log. On {held} days held out, the voltages' rms "
        f"error is {findings['voltage_error_before_pu']:.4f} p.u. before and {findings['voltage_error_after_pu']:.4f} "
        f"after, with meter noise of {findings['meter_noise_pu']:.4f}.",
        f"Beside the model, the lines' r is about {factors['r']:.2f} times, their x {factors['x']:.2f} times, the load "
        f"{factors['load']:.2f} times, and its reactive share {factors['reactive_load']:.2f} times as large.",
    ]
    if findings["misfit"] > MOST_MISFIT:
        told.append(
            f"Warning: the readings lie {findings['misfit']:.1f} times further from the model than they should. "
            "Check the grid, and what was matched."
        )
    for line in findings["lines"]:
        parts = ("{} is {:.2f} ({:.2f} to {:.2f})".format(part, *line[part]) for part in "rx")
        told.append(f"{line['line']} looks wrong: its {' and its '.join(parts)} times the model's.")
    for meter in findings.get("meters", []):  # which earlier releases did not look for
        told.append("{!r} reads {:.3f} ({:.3f} to {:.3f}) times the truth.".format(meter["meter"], *meter["factor"]))
    return told + findings["unknown"]
