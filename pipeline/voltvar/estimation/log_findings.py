"""What a calibration on a log is worth: its error on other days, the lines that it doubts, and what it cannot know."""

from typing import Any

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

LEAST_DAYS, _CHECKED_ROWS, _LINES_NAMED = 3, 2000, 5
_STDS_OF_90, _STILL, _UNLEARNED = 1.645, 0.01, 0.95  # the second is of a half range, and the third of the doubt before
MOST_MISFIT = 2.5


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
    lines, loads = posterior.factors(setting.feeder.n_lines)
    findings = {
        "first_day": f"{log.times[0]:%Y-%m-%d}",
        "last_day": f"{log.times[-1]:%Y-%m-%d}",
        "fitted_days": len(days) - count,
        "held_out_days": [f"{day:%Y-%m-%d}" for day in others.times[::STEPS_PER_DAY]],
        "columns": list(dict.fromkeys(log.names)),
        "voltage_error_before_pu": before["voltage_error_pu"],
        "voltage_error_after_pu": after["voltage_error_pu"],
        "meter_noise_pu": float(
            np.sqrt(np.square(log.accuracy(setting.params.uncertainty)[is_downstream(log.feeder, log.places)]).mean())
        ),
        "misfit": after["misfit"],
        "factors": {
            "r": _typical(lines[0]),
            "x": _typical(lines[1]),
            "load": _typical(loads),
            "reactive_load": reactive,
            "source": source,
        },
        "lines": _wrong_lines(setting, posterior),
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
    left = (instants.read - (predicted := instants.predicted(grid, hidden))) / instants.noise
    squares = (np.nansum(np.square(left), axis=1) + np.square(hidden).sum(axis=1)) / np.isfinite(instants.read).sum(
        axis=1
    )
    return {
        "voltage_error_pu": float(
            np.sqrt(np.nanmean(np.square(error_pu[:, is_downstream(instants.setting.feeder, instants.places)])))
        ),
        "misfit": float(np.sqrt(np.median(np.where(np.isnan(predicted[:, 0]), 1e6, squares)))),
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
    ends = np.array([history_mw.min(), history_mw.max()]), np.array([np.nanmin(logged_mw), np.nanmax(logged_mw)])
    if np.ptp(ends[1]) < 0.75 * np.ptp(ends[0]):
        spans = [f"{low:.3g} to {high:.3g} MW" for low, high in ends]
        found.append(f"The log saw a net load of {spans[1]}, where the history has {spans[0]}.")
    return found


def _typical(factors: Array) -> float:
    return float(np.exp(np.log(factors).mean()))


def _wrong_lines(setting: Setting, posterior: Posterior) -> list[dict[str, Any]]:
    """Those whose r or x lies furthest from the model's, in standard deviations, and beyond its 90% interval."""
    groups = posterior.groups[: 2 * setting.feeder.n_lines]
    mean, std = (each[groups].reshape(2, -1) for each in (posterior.mean, np.linalg.norm(posterior.root, axis=1)))
    score, names = (np.abs(mean) / std).max(axis=0), setting.feeder.line_names
    return [
        {"line": names[line]}
        | {
            part: [float(np.exp(mean[at, line] + way * _STDS_OF_90 * std[at, line])) for way in (0, -1, 1)]
            for at, part in enumerate("rx")
        }
        for line in np.argsort(-score)[:_LINES_NAMED]
        if score[line] > _STDS_OF_90
    ]


def _unlearned_lines(setting: Setting, prior: Posterior, posterior: Posterior) -> list[str]:
    groups = posterior.groups[: 2 * setting.feeder.n_lines]
    before, after = (
        np.linalg.norm(each.root[groups] - each.root[groups].mean(axis=0), axis=1) for each in (prior, posterior)
    )
    count = int((after > _UNLEARNED * before).reshape(2, -1).all(axis=0).sum())
    told = f"Of {count} of the {setting.feeder.n_lines} lines, the log shows little but the error that all share."
    return [told] * bool(count)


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
    return told + findings["unknown"]
