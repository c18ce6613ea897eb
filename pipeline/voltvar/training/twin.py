"""Stage two's picture of the plant: the approximate model, corrected by what was measured."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from voltvar.config.params import UncertaintyParams
from voltvar.control.features import Features
from voltvar.control.learned import ControllerParts, LearnedController
from voltvar.control.loop import ControlLoop, Step
from voltvar.control.voltage_model import VoltageModel
from voltvar.estimation.calibration import calibrate_lines
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.batched import BatchedFlow
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions
from voltvar.training.measured import MeasuredScore
from voltvar.training.rehearsal import Rehearsal

_CALIBRATION_ROWS = 128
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

    @cached_property
    def model(self) -> PowerFlow:
        return self.setting.model if self.line_scale is None else self.setting.model.with_line_scale(self.line_scale)

    def trust_under(self, zoom: float) -> float:
        """`trust`, for a reward that magnifies the meters' noise so many times."""
        return self.trust / (1 + (zoom**2 - 1) * (1 - self.trust))

    def calibrated(self, days: Sequence[Transitions]) -> Self:
        """Fit the lines to measured days. A model that needs pandapower's solver stays as it is."""
        setting, uncertainty = self.setting, self.setting.params.uncertainty
        if not isinstance(setting.model, BatchedFlow) or sum(map(len, days)) < LEAST_ROWS:
            return self
        rows = _spread_over(days, _CALIBRATION_ROWS)
        # The floors let the data overrule an uncertainty that was stated too narrowly.
        bias_std = max(float(np.abs(np.log([uncertainty.min_bias, uncertainty.max_bias])).max()), 0.1)
        line_std = max(uncertainty.spread / np.sqrt(3), 0.05)
        line_scale = calibrate_lines(
            setting.model, np.vstack([rows.observation[::2], rows.outcome[1::2]]), bias_std, line_std
        )
        doubt, trust, noise_pu = _compare(setting.model.with_line_scale(line_scale), setting.feeder, days)
        doubt = min(max(doubt, _LEAST_MOVE_MARGIN), setting.family.sensitivity_doubt)
        noise_share = min(max(noise_pu / (uncertainty.voltage_noise + 1e-12), 1 - trust), 1.0)
        return type(self)(setting, line_scale, doubt, trust, noise_share)

    @cached_property
    def rehearsal(self) -> Rehearsal:
        """On the grids that the plant might still be."""
        if self.line_scale is None:
            return Rehearsal(self.setting, self.setting.family)
        narrow = UncertaintyParams(min_bias=1 - self.doubt / 2, max_bias=1 + self.doubt / 2, spread=self.doubt)
        return Rehearsal(self.setting, ModelFamily(self.model, self.setting.feeder.n_lines, narrow))

    def voltage_model(self, parts: ControllerParts, rng: np.random.Generator) -> VoltageModel:
        """The safety layer's, for the states that this controller brings about."""
        moves = Transitions.join([piece.select(piece.valid) for piece, _ in self.rehearsal.moves(parts, rng)])
        margin = self.doubt + _LEAST_MOVE_MARGIN  # the regression of the sensitivities errs a little, too
        return VoltageModel.fit(self.setting.feeder, self.model, moves.outcome, moves.action, margin)

    def measured_score(self, days: Iterable[list[Step]], features: Features) -> MeasuredScore:
        """The score of real steps. As far as the metered loss is not trusted, the twin's loss stands in for it."""

        def loss_mw(p_mw: Array, q_mvar: Array) -> Array:
            metered_mw = p_mw.sum(axis=1)
            if self.trust > _FULL_TRUST or not len(p_mw):
                return metered_mw
            modelled_mw = self.model.solve(-p_mw, -q_mvar).loss_mw
            return metered_mw + (1 - self.trust) * np.nan_to_num(modelled_mw - metered_mw)

        return MeasuredScore.of(days, self.setting.feeder, features, loss_mw)

    def replay_score(self, parts: ControllerParts, days: Iterable[Transitions]) -> MeasuredScore:
        """How a controller would have done on measured days: the twin answers, plus its measured error."""
        feeder = self.setting.feeder

        def replayed() -> Iterator[list[Step]]:
            controller, steps = LearnedController(feeder, parts), list[Step]()
            for day in filter(len, days):
                p_mw, q_mvar, _ = feeder.metering.split(day.outcome.astype(float))
                error = day.outcome - feeder.metering.read(self.model.solve(-p_mw, -q_mvar))
                demand = RecordedDemand(-p_mw, feeder.at_buses(day.action) - q_mvar)
                loop = ControlLoop(feeder, _Corrected(SimulatedPlant(feeder, self.model, demand), error))
                if steps:
                    loop.restore(steps[-1].after.setpoint_mvar)
                yield (steps := loop.run(controller, np.arange(len(day))))

        return MeasuredScore.of(replayed(), feeder, parts.features)


def _predict(model: PowerFlow, feeder: Feeder, day: Transitions) -> Array:
    """For each move: the largest change of voltage that is predicted, its error, the loss, and its error."""
    p_mw, q_mvar, before_pu = feeder.metering.split(day.observation.astype(float))
    after = model.solve(-p_mw, -q_mvar - feeder.at_buses(day.action - day.previous_action))
    predicted_pu = after.vm_pu - model.solve(-p_mw, -q_mvar).vm_pu
    error_pu = np.abs(feeder.metering.split(day.outcome).vm_pu - before_pu - predicted_pu).max(axis=1)
    return np.stack([np.abs(predicted_pu).max(axis=1), error_pu, after.loss_mw, after.loss_mw + day.reward])


def _compare(model: PowerFlow, feeder: Feeder, days: Sequence[Transitions]) -> tuple[float, float, float]:
    """The twin's `doubt` and `trust`, and about the noise of a voltage meter, from how well it predicts each move's outcome."""
    predictions = np.hstack([_predict(model, feeder, day) for day in days if len(day)])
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


class _Corrected:
    """A plant whose readings are shifted by an error for each step."""

    def __init__(self, plant: SimulatedPlant, error: Array) -> None:
        self._plant, self._error, self._step = plant, error, 0

    def measure(self, step: int) -> Measurement:
        self._step = step
        return self._shifted(self._plant.measure(step))

    def apply(self, setpoint_mvar: Array) -> Measurement:
        return self._shifted(self._plant.apply(setpoint_mvar))

    def _shifted(self, exact: Measurement) -> Measurement:
        return Measurement(exact.observation + self._error[self._step], exact.setpoint_mvar)


def _spread_over(days: Sequence[Transitions], count: int) -> Transitions:
    starts = np.cumsum([0, *map(len, days)])
    rows = np.unique(np.linspace(0, starts[-1] - 1, count).astype(int))
    own = (rows[(start <= rows) & (rows < end)] - start for start, end in pairwise(starts))
    return Transitions.join([day.select(picked) for day, picked in zip(days, own, strict=True)])
