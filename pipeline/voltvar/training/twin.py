"""Stage two's picture of the plant: the approximate model, corrected by what was measured."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.voltage_model import FIT_POINTS, VoltageModel
from voltvar.estimation.calibration import calibrate_lines, line_priors
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.fitting import fit_estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.estimation.sparse_calibration import calibrate_sparse
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement
from voltvar.simulation.family import ModelFamily, Posterior
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.measured import MeasuredScore
from voltvar.training.positions import learn_positions
from voltvar.training.rehearsal import Rehearsal
from voltvar.training.replaying import Recorded, Replayer, groups

_CALIBRATION_ROWS, _SPARSE_ROWS = 128, 640
_LEAST_CHECKED_PU = 3e-4
_LEAST_NOISE_SHARE = 0.3  # an actor that never meets noise leans on readings that a drift of the grid upsets
LEAST_ROWS = 24  # fewer measured steps say too little to calibrate or to judge by
_LEAST_MOVE_MARGIN = 0.001
_USEFUL_LOSS_NOISE = 0.02
_FULL_TRUST = 0.99


@dataclass(frozen=True, eq=False)
class Twin:
    """Until it is calibrated, `line_scale` is `None` and the twin is stage one's family.

    `doubt` is the share by which its sensitivities were measured to be wrong. `trust`, from 0 to 1, is
    how much a measured loss is worth beside the twin's: it is a small difference of large readings.
    `noise_share` is the meters' measured noise, as a share of that in `uncertainty`.
    """

    setting: Setting
    line_scale: Array | None = None
    doubt: float = 0.0
    trust: float = 1.0
    noise_share: float = 1.0
    error_pu: float | None = None  # of its voltages, with the meters' noise
    posterior: Posterior | None = None  # with few meters, in place of the last three

    @cached_property
    def model(self) -> PowerFlow:
        return self.setting.twin if self.line_scale is None else self.setting.model.with_line_scale(self.line_scale)

    def trust_under(self, zoom: float) -> float:
        """`trust`, for a reward that magnifies the meters' noise so many times."""
        return self.trust / (1 + (zoom**2 - 1) * (1 - self.trust))

    def calibrated(self, days: Sequence[Transitions]) -> Self:
        """Fit the lines to measured days. A model that needs pandapower's solver stays as it is."""
        setting, uncertainty = self.setting, self.setting.params.uncertainty
        if not isinstance(setting.model, BatchedFlow) or sum(map(len, days)) < LEAST_ROWS:
            return self
        if setting.feeder.meters:
            posterior = calibrate_sparse(setting, _spread_over(days, _SPARSE_ROWS))
            return self if posterior is None else self._with(posterior)
        rows = _spread_over(days, _CALIBRATION_ROWS)
        feeder, values = setting.feeder, np.vstack([rows.values()[::2], rows.values(after=True)[1::2]])
        seen, measured = self._seen(values), Measurement.of(values, feeder)
        line_scale = calibrate_lines(
            setting.model, seen, measured.setpoint_mvar, measured.vm_pu, *line_priors(uncertainty)
        )
        model = setting.model.with_line_scale(line_scale)
        error_pu = float(
            np.sqrt(np.nanmean(np.square(seen.solve(model, measured.setpoint_mvar).vm_pu - measured.vm_pu)))
        )
        doubt, trust, noise_pu = _compare([_predict(model, self._seen(day.values()), day) for day in days if len(day)])
        doubt = min(max(doubt, _LEAST_MOVE_MARGIN), setting.family.sensitivity_doubt)
        noise_share = min(max(noise_pu / (uncertainty.voltage_noise + 1e-12), 1 - trust, _LEAST_NOISE_SHARE), 1.0)
        return type(self)(setting, line_scale, doubt, trust, noise_share, error_pu)

    def _seen(self, values: Array) -> Conditions:
        return Conditions.seen(self.setting.feeder, values, self.setting.params.uncertainty.strays.source_noise > 0)

    def _with(self, posterior: Posterior) -> Self:
        known = replace(self.setting, posterior=posterior)
        return type(self)(self.setting, known.line_scale, known.doubt, 0.0, posterior=posterior)

    @cached_property
    def family(self) -> ModelFamily:
        """The grids that the plant might still be."""
        family = self.setting.family
        if self.line_scale is None or self.posterior:
            return replace(family, posterior=self.posterior or family.posterior)
        narrow = {"min_bias": 1 - self.doubt / 2, "max_bias": 1 + self.doubt / 2, "spread": self.doubt}
        return ModelFamily(self.model, family.n_lines, family.uncertainty.changed(narrow))

    @cached_property
    def rehearsal(self) -> Rehearsal:
        return Rehearsal(self.setting, self.family, self.model)

    @cached_property
    def estimator(self) -> Estimator | None:
        noise = None if self.error_pu is None else max(_LEAST_CHECKED_PU, 1.5 * self.error_pu)
        return fit_estimator(self.setting, self.family, noise)

    def equipped(self, parts: ControllerParts, gamma: float, learns: bool, rng: np.random.Generator) -> dict[str, Any]:
        """The parts that follow from calibration. The safety layer's is for the states that this actor brings about.

        Unless it `learns`, the position critic only gets the twin's slopes.
        """
        if critic := parts.position_critic:
            plan = gamma, math.ceil(2 * int(critic.rounds) / 3) if learns else 0, rng, critic
            critic = learn_positions(self.setting, self.family, self.estimator, self.doubt, *plan)[0]
            parts = replace(parts, position_critic=critic)
        stride, pieces = max(1, self.rehearsal.size // FIT_POINTS), self.rehearsal.moves(parts, rng)
        values = np.vstack([piece.select(np.flatnonzero(piece.valid)[::stride]).values(True) for piece, _ in pieces])
        margin = self.doubt + _LEAST_MOVE_MARGIN  # the regression of the sensitivities errs a little, too
        return {
            "voltage_model": VoltageModel.fit(self.setting.feeder, self.model, values, margin),
            "position_critic": critic,
            "estimator": self.estimator,
            "knowledge": Knowledge.of(self.setting, self.line_scale, self.posterior),
        }

    def judged(self, values: Array) -> tuple[Array, Array]:
        """The state and the loss at some measurements' values.

        With few meters the state is an estimate. As far as a metered loss is not trusted, the twin's stands in for it.
        """
        feeder, state = self.setting.feeder, values[:, : len(self.setting.feeder.metering)]
        if feeder.meters and self.estimator:
            unread = np.isnan(feeder.metering.split(state).vm_pu).all(axis=1)
            state = np.where(np.reshape(unread, (-1, 1)), np.nan, self.estimator.states(feeder, values)[0])
        with np.errstate(over="ignore", invalid="ignore"):  # a broken meter may read anything
            metered_mw, trust = feeder.metering.split(state).loss_mw, 0.0 if feeder.meters else self.trust
            if trust > _FULL_TRUST:
                return state, metered_mw
            values = np.hstack([state, values[:, state.shape[1] :]])
            modelled = self._seen(values).solve(self.model, feeder.split_values(values).setpoint_mvar)
            return state, metered_mw + (1 - trust) * np.nan_to_num(modelled.loss_mw - metered_mw)

    def replay_score(self, parts: ControllerParts, days: Iterable[Transitions]) -> MeasuredScore:
        """How a controller would have done on measured days."""
        feeder = self.setting.feeder
        replayer = Replayer(LearnedController(feeder, parts.for_simulation(feeder)), self.model)
        recorded = map(self._recorded, groups(days, feeder))
        return MeasuredScore.over(map(replayer.outcomes, recorded), feeder, parts.features)

    def _recorded(self, days: Sequence[Transitions]) -> Recorded:
        measured = Transitions.join(days)
        state = self.judged(values := measured.values(after=True))[0]
        seen = self._seen(np.hstack([state, values[:, state.shape[1] :]]))
        error = state - self.setting.feeder.metering.read(seen.solve(self.model, measured.action))
        return Recorded(measured, np.cumsum([0, *map(len, days[:-1])]), seen, error)


def _predict(model: PowerFlow, seen: Conditions, day: Transitions) -> Array:
    """For each move: the largest change of voltage that is predicted, its error, the loss, and its error."""
    before, outcome = (seen.feeder.metering.split(each.astype(float)) for each in (day.observation, day.outcome))
    after = seen.at(day.position).solve(model, day.action)
    predicted_pu = after.vm_pu - seen.solve(model, day.previous_action).vm_pu
    error_pu = np.abs(outcome.vm_pu - before.vm_pu - predicted_pu).max(axis=1)
    error_mw = seen.feeder.objective_mw(after) + day.reward
    return np.stack([np.abs(predicted_pu).max(axis=1), error_pu, after.loss_mw, error_mw])


def _compare(days: Sequence[Array]) -> tuple[float, float, float]:
    """The twin's `doubt` and `trust`, and about a voltage meter's noise, from how well it predicts each move."""
    predictions = np.hstack(days)
    size_pu, error_pu, loss_mw, loss_error_mw = predictions[:, np.isfinite(predictions).all(axis=0)]
    if len(size_pu) < 4:
        return np.inf, 1.0, np.inf
    # A model's error in the loss drifts with the load, but the meters' jumps from step to step.
    jump_mw = np.median(np.abs(np.diff(loss_error_mw)))
    trust = float(1 / (1 + (jump_mw / (_USEFUL_LOSS_NOISE * np.median(loss_mw))) ** 2))
    moved = np.flatnonzero(size_pu > 0)
    if len(moved) < 4:
        return np.inf, trust, np.inf
    # The error in the smallest moves is the meters'. What the largest have beyond it is the model's.
    small, *_, large = np.array_split(moved[size_pu[moved].argsort()], 4)
    noise_pu = error_pu[small].max()
    beyond = np.quantile((error_pu[large] - noise_pu).clip(0) / size_pu[large], 0.9)
    return float(beyond + noise_pu / np.linalg.norm(size_pu[large])), trust, float(np.median(error_pu[small])) / 3


def _spread_over(days: Sequence[Transitions], count: int) -> Transitions:
    starts = np.cumsum([0, *map(len, days)])
    rows = np.unique(np.linspace(0, starts[-1] - 1, count).astype(int))
    own = (rows[(start <= rows) & (rows < end)] - start for start, end in pairwise(starts))
    return Transitions.join([day.select(picked) for day, picked in zip(days, own, strict=True)])
