"""The ladder of a study, from what each method did on the test days."""

import math
from collections.abc import Mapping

import numpy as np

from voltvar.config.params import Params
from voltvar.evaluation.scoring import Trace
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.report.answer import Comparison
from voltvar.report.ladder import Ladder, Level, Rule, Rung, Saving
from voltvar.report.ladder_text import local_learner_text
from voltvar.runtime.types import Array
from voltvar.simulation.held import HOURS_PER_YEAR, VIOLATING_PU

_TODAY = {
    "own_controls": "the taps and banks follow dead bands, and the inverters the default curve of IEEE 1547",
    "droop": "the inverters follow the default curve of IEEE 1547",
}
_TODAY_ON_A_CIRCUIT = _TODAY | {
    "own_controls": "the regulators and banks follow the script's controls, and the inverters run at unity power factor"
}
_CENTRAL = (
    *("opf_approximate", "opf_feedback", "opf_repeated", "opf_calibrated", "opf_estimated"),
    *("opf_hysteresis", "mpc", "alsac"),
)


def scored_ladder(traces: Mapping[str, Trace], feeder: Feeder, params: Params) -> Ladder:
    def saving(one: Rung, other: Rung) -> Saving:
        against = Comparison.of(traces[one.method], traces[other.method], tolerance_pu=0.0)
        return Saving(against.saved_mwh, against.saved_mwh - against.doubt_mwh, against.saved_mwh + against.doubt_mwh)

    def rungs_of(level: Level, *methods: str) -> list[Rung]:
        return [_rung(level, method, traces[method]) for method in methods if method in traces]

    today, *_ = rungs_of("today", *_TODAY)
    (optimum,) = rungs_of("optimum", "optimum")
    retuned, central = rungs_of("retuned", "tuned_settings"), rungs_of("central", *_CENTRAL)
    rule = Rule(
        saving,
        todays_loss_mwh=_yearly_mwh(traces[today.method].loss_mw),
        optimum_hours=optimum.hours_out_of_limits,
        share_budget=feeder.goal.share_out_of_limits,
        moves_budget=feeder.goal.moves_per_day if feeder.steppers else math.inf,
        prices=params.prices,
    )
    assumed = (_TODAY_ON_A_CIRCUIT if feeder.is_unbalanced else _TODAY)[today.method]
    notes = [
        f"Today's controls are assumed to be `{today.method}`: {assumed}. If your inverters run "
        "at unity power factor and nothing else regulates the voltage, your feeder is on the row for no control.",
        _retuned_note(bool(retuned), params),
    ]
    if central:
        notes.append(f"Central control is the best of the study's {len(central)} central controllers on the test days.")
        central = [rule.best(central)]
    if retuned and "alsac_local" in traces:
        notes.append(local_learner_text(rule, *rungs_of("central", "alsac_local"), *retuned))
    if params.true_grid.plant:
        notes.append("Your plant's grid is unknown, so an OPF with feedback stands in for the optimum. It is no bound.")
    notes.append("The test days are scaled to a year. An interval is the 95% one that the spread between them gives.")
    return Ladder([*rungs_of("none", "none"), today, *retuned, *central, optimum], rule, params.objective, notes)


def _retuned_note(is_scored: bool, params: Params) -> str:
    if is_scored:
        return "The retuned settings need no communication. `voltvar settings` writes them out."
    if params.true_grid.plant:
        cause = "your plant's meters do not show what the regulators measure, or the results are of an older release"
    else:
        cause = "these results are of an older release. Run `voltvar pipeline` and `dvc repro` to add them"
    return f"Retuned settings are not scored, and so cannot be recommended: {cause}."


def _rung(level: Level, method: str, trace: Trace) -> Rung:
    """Where the time for which set points are held is not known, the decisions stand for it."""
    is_out = trace.violation_pu > VIOLATING_PU if trace.share_out_of_limits is None else trace.share_out_of_limits
    return Rung(
        level,
        method,
        energy_mwh=_yearly_mwh(trace.objective_mw),
        hours_out_of_limits=HOURS_PER_YEAR * float(is_out.mean()),
        moves_per_day=0.0 if trace.moves is None else STEPS_PER_DAY * float(trace.moves.mean()),
        failed_steps=int(trace.failed.sum()),
    )


def _yearly_mwh(power_mw: Array) -> float:
    """From the steps that did not fail."""
    return HOURS_PER_YEAR * float(np.nanmean(power_mw)) if np.isfinite(power_mw).any() else math.nan
