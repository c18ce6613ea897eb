"""What stage two works out from a calibrated model, its *twin* of the plant: parts, rehearsals and replays."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.voltage_model import FIT_POINTS, VoltageModel
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.fitting import fit_estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.estimation.move_calibration import LEAST_DOUBT, conditions_seen
from voltvar.grid.conditions import Conditions
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.closed_loop import Handover
from voltvar.training.measured import MeasuredScore, Outcomes
from voltvar.training.positions import learn_positions
from voltvar.training.rehearsal import Rehearsal
from voltvar.training.replaying import RecordedDays, Replayer, days_at_once, in_groups

_LEAST_CHECKED_PU = 3e-4  # the check of the meters allows each voltage at least this noise,
_CHECKED_ERRORS = 1.5  # and otherwise so many times the error that calibration has left
_RELEARNED_SHARE = Fraction(2, 3)  # of the position critic's rounds in stage one
_FULL_TRUST = 0.99


class Judged(NamedTuple):
    """With a row for each measurement."""

    state: Array  # P, Q and V at every bus
    loss_mw: Array


@dataclass(frozen=True, eq=False)
class Twin:
    """`judge` is `as_metered` or `as_estimated`, whichever suits the feeder's meters."""

    setting: Setting
    calibrated: CalibratedModel
    judge: Callable[["Twin", Array], Judged]

    @cached_property
    def rehearsal(self) -> Rehearsal:
        return Rehearsal(self.setting, self.calibrated)

    @cached_property
    def estimator(self) -> Estimator | None:
        error_pu = self.calibrated.meters.voltage_error_pu
        noise_pu = None if error_pu is None else max(_LEAST_CHECKED_PU, _CHECKED_ERRORS * error_pu)
        return fit_estimator(self.setting, self.calibrated.family, noise_pu)

    def equipped(self, parts: ControllerParts, gamma: float, learns: bool, rng: np.random.Generator) -> dict[str, Any]:
        """The parts that follow from calibration. The safety layer's is for the states that this actor brings about.

        Unless it `learns`, the position critic only gets the twin's slopes. So does one that is linear.
        """
        setting, calibrated, critic = self.setting, self.calibrated, parts.position_critic
        doubt = calibrated.sensitivity_doubt
        if critic:
            rounds = math.ceil(_RELEARNED_SHARE * int(critic.rounds)) if learns and not critic.is_linear else 0
            critic, _ = learn_positions(setting, calibrated.family, self.estimator, doubt, gamma, rounds, rng, critic)
        return {
            "voltage_model": self._voltage_model(replace(parts, position_critic=critic), rng),
            "position_critic": critic,
            "estimator": self.estimator,
            "knowledge": Knowledge.of(setting, calibrated),
        }

    def _voltage_model(self, parts: ControllerParts, rng: np.random.Generator) -> VoltageModel:
        feeder = self.setting.feeder
        margin = self.calibrated.sensitivity_doubt + LEAST_DOUBT  # the regression of the sensitivities errs a little
        if not feeder.n_devices:
            return VoltageModel.blank(feeder, margin)
        stride = max(1, self.rehearsal.size // FIT_POINTS)
        samples = [piece.select(np.flatnonzero(piece.valid)[::stride]) for piece, _ in self.rehearsal.moves(parts, rng)]
        values = np.vstack([sample.values(after=True) for sample in samples])
        return VoltageModel.fit(feeder, self.calibrated.model, values, margin)

    def judged(self, values: Array) -> Judged:
        """The state and the loss at some measurements' values."""
        return self.judge(self, values)

    def conditions(self, values: Array, state: Array) -> Conditions:
        """Those of some measurements, with this state in place of their observations."""
        completed = np.array(values, float)
        self.setting.feeder.split_values(completed).observation[:] = state
        return conditions_seen(self.setting, completed)

    def recorded(self, days: Sequence[Transitions]) -> RecordedDays:
        """Measured days, ready to be replayed side by side."""
        values = Transitions.join(days).values(after=True)
        state = self.judged(values).state
        return RecordedDays.of(days, self.calibrated, self.conditions(values, state), state)

    def replay_score(self, parts: ControllerParts, days: Iterable[Transitions]) -> MeasuredScore:
        """How a controller would have done on measured days.

        A day starts from the set points that it really had. With taps or banks it goes on from the day before.
        """
        feeder = self.setting.feeder
        replayer = Replayer(feeder, parts)

        def outcomes() -> Iterator[Outcomes]:
            last: Handover | None = None
            for group in in_groups(days, 1 if feeder.steppers else days_at_once(feeder)):
                found, ends = replayer.replay(self.recorded(group), [last] * len(group))
                last = ends[-1] if feeder.steppers else None
                yield from found

        return replayer.score(outcomes())


def as_metered(twin: Twin, values: Array) -> Judged:
    """With meters at every bus. As far as their loss is not trusted, the twin's stands in for it."""
    state = twin.setting.feeder.split_values(values).observation
    return _with_loss(twin, values, state, twin.calibrated.meters.loss_trust)


def as_estimated(twin: Twin, values: Array) -> Judged:
    """With few meters. The state is the estimate, unless no voltage was read, and the loss is the twin's."""
    feeder = twin.setting.feeder
    assert twin.estimator is not None
    read_pu = feeder.metering.split(feeder.split_values(values).observation).vm_pu
    estimate, _ = twin.estimator.states(feeder, values)
    state = np.where(np.isnan(read_pu).all(axis=1, keepdims=True), np.nan, estimate)
    return _with_loss(twin, values, state, trust=0.0)


@np.errstate(over="ignore", invalid="ignore")  # a broken meter may read anything
def _with_loss(twin: Twin, values: Array, state: Array, trust: float) -> Judged:
    feeder = twin.setting.feeder
    summed_mw = feeder.metering.split(state).loss_mw
    if trust > _FULL_TRUST:
        return Judged(state, summed_mw)
    modelled = twin.conditions(values, state).solve(twin.calibrated.model, feeder.split_values(values).setpoint_mvar)
    return Judged(state, summed_mw + (1 - trust) * np.nan_to_num(modelled.loss_mw - summed_mw))
