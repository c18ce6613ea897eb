"""Online steps as transitions."""

from collections.abc import Callable, Sequence

import numpy as np

from voltvar.control.controller.features import Features
from voltvar.control.loop import Step
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions
from voltvar.training.measured import positions_of


def to_transitions(
    steps: Sequence[Step],
    following: Step | None,
    feeder: Feeder,
    features: Features,
    judged: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Transitions:
    """Every step as it was measured, with the action that was executed.

    A row is `valid` if both of its measurements can be believed. Where the next measurement cannot, or belongs to
    another day, or follows a gap, the outcome stands in for it. Arrays are float32, as they are stored, so that a
    resumed run learns from the same numbers. With few meters, reward and cost are of the `judged` state.
    """
    before = np.array([step.before.observation for step in steps])
    after = np.array([step.after.observation for step in steps])
    numbers = np.array([step.step for step in steps])
    upcoming = np.vstack([before[1:], following.before.observation if following else after[-1]])
    midnight = (numbers + 1) % STEPS_PER_DAY == 0
    goes_on = ~midnight & (np.diff(numbers, append=following.step if following else numbers[-1] + 1) == 1)
    usable = features.plausible(upcoming).all(axis=1) & goes_on
    with np.errstate(over="ignore", invalid="ignore"):  # a broken meter may read anything
        first, last = before, after
        values_before = np.array([step.before.values for step in steps])
        own = feeder.split_values(values_before).device_p_mw if feeder.reads_device_power else None
        loss_mw = feeder.metering.split(after).loss_mw
        if feeder.meters and judged:
            first, _ = judged(values_before)
            last, loss_mw = judged(np.array([step.after.values for step in steps]))
            usable = goes_on
        return Transitions(
            episode=numbers // STEPS_PER_DAY,
            step=numbers,
            observation=before.astype(np.float32),
            previous_action=np.array([step.before.setpoint_mvar for step in steps], np.float32),
            action=np.array([step.after.setpoint_mvar for step in steps], np.float32),
            reward=-loss_mw - feeder.drawn_mw(feeder.metering.split(last).p_mw),
            cost=feeder.violation_pu(feeder.metering.split(last).vm_pu),
            optimal_action=np.full((len(steps), feeder.n_devices), np.nan, np.float32),
            least_cost=np.full(len(steps), np.nan),
            outcome=after.astype(np.float32),
            next_observation=np.where(usable[:, None], upcoming, after).astype(np.float32),
            terminal=np.zeros(len(steps), bool),
            timeout=midnight,
            valid=np.asarray((features.plausible(first) & features.plausible(last)).all(axis=1)),
            device_p_mw=None if own is None else own.astype(np.float32),
            previous_position=positions_of(steps, "before"),
            position=positions_of(steps),
        )
