"""The ladder on a log's days."""

import math

import numpy as np

from voltvar.config.params import PriceParams
from voltvar.evaluation.advice import COVERAGE, STEP_HOURS, Advice
from voltvar.report.ladder import Ladder, Rule, Rung, Saving
from voltvar.simulation.held import HOURS_PER_YEAR


def advice_ladder(advice: Advice, learner: str, prices: PriceParams) -> Ladder:
    """For advice that was worked out with settings. The log's days are scaled to a year."""
    assert advice.alternatives is not None
    found, goal = advice.alternatives, advice.feeder.goal
    to_year = HOURS_PER_YEAR / (STEP_HOURS * len(advice.times))
    energy_mwh = {level: to_year * mwh for level, mwh in found.energy_mwh.items()}
    hours = {level: to_year * hours for level, hours in found.hours_out_of_limits.items()}
    optimum_hours = HOURS_PER_YEAR * found.optimum.share_out_of_limits
    held = ""
    if goal.share_out_of_limits is not None:  # so that the ladder and `broken_budgets` agree
        hours["central"] = to_year * advice.left("hours_out_of_limits")[0]
        optimum_hours = to_year * advice.unavoidable_hours
        held = ", and for the learned controller over the time for which its set points are held"

    logged_moves, advised_moves = advice.moves_per_day
    optimum_mwh = energy_mwh["central"] - HOURS_PER_YEAR * found.optimum.below_advice_mw
    rungs = [
        Rung("today", "log", energy_mwh["today"], hours["today"], logged_moves),
        Rung(
            "retuned",
            "tuned_settings",
            energy_mwh["retuned"],
            hours["retuned"],
            found.retuned_moves_per_day,
            found.retuned_failed_steps,
        ),
        Rung("central", learner, energy_mwh["central"], hours["central"], advised_moves, advice.failed_steps),
        Rung("optimum", "optimum", optimum_mwh, optimum_hours, found.optimum.moves_per_day),
    ]

    def saving(one: Rung, other: Rung) -> Saving:
        has_draws = "optimum" not in (one.level, other.level)
        interval_mwh = to_year * np.array(
            found.saving_interval_mwh(one.level, other.level) if has_draws else [np.nan] * 2
        )
        return Saving(other.energy_mwh - one.energy_mwh, *interval_mwh.tolist())

    rule = Rule(
        saving,
        todays_loss_mwh=to_year * found.logged_loss_mwh,
        optimum_hours=optimum_hours,
        share_budget=goal.share_out_of_limits,
        moves_budget=goal.moves_per_day if advice.feeder.steppers else math.inf,
        prices=prices,
    )
    notes = [
        "Today's controls are those of the log. Its days are scaled to a year, so a log of one season gives only a "
        f"rough figure. An interval is the {COVERAGE:.0%} one of what the log leaves open.",
        "The retuned settings need no communication. `voltvar settings` writes them out.",
        f"Hours out of limits are counted at the log's instants{held}.",
        "The optimum's energy is estimated on the most probable grid, from a sample of the steps.",
    ]
    return Ladder(rungs, rule, "energy" if advice.feeder.saves_energy else "loss", notes)
