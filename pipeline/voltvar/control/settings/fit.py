"""The fit of all of a feeder's local controls together.

It takes turns between the tap changers and banks and the inverters' curves. Each turn sees how the other kind answers,
and works on linear models that are taken anew around where the last turn left the controls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltvar.control.rivals.curves import Curves
from voltvar.control.rivals.own_controls import raising_directions
from voltvar.control.settings.band_days import BandDays
from voltvar.control.settings.band_shape import BandRules
from voltvar.control.settings.bands import Bands
from voltvar.control.settings.controls import come_to_rest
from voltvar.control.settings.episodes import Episode, drawn_episodes
from voltvar.control.settings.fit_bands import BandSearch
from voltvar.control.settings.fit_curves import DAMPING, CurveFit, fit_curves, stable_default
from voltvar.control.settings.linear import Controls, linearised, placed
from voltvar.control.settings.settings import LocalSettings
from voltvar.control.settings.stability import loop_gain
from voltvar.grid import Feeder
from voltvar.grid.sensors import sensors_of
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.held import VIOLATING_PU, is_unavoidable
from voltvar.simulation.setting import Setting

DEFAULT_SHARE = 0.004  # of the time out of limits. A study that states no budget gets half of the usual aim
_PACES = (1.0, 0.5, 0.2)  # a turn for each, whose steps are so large
_SHARE_SLACK = 1.25  # from the aim to the budget itself
_LEAST_RANGE_MVAR = 1e-3  # a smaller device, such as the stand-in of an older study, gets no curve
_OPTIMA = 100  # that are solved to find the share that no control avoids


def fit_settings(setting: Setting, known: CalibratedModel, basis: str = "") -> LocalSettings:
    """The settings with the least objective on the grids that `known` leaves open, within the goal's budgets."""
    feeder = setting.feeder
    fit = _Fit(setting, known)
    if feeder.steppers:
        fit.guess_bands()
    paces_of_curves = iter(_PACES)  # they may skip the first turn, and still begin at the first pace
    found = []
    for turn, pace in enumerate(progress(_PACES, "tuned_settings")):
        # With tap changers or banks, their search has the last word in a turn, since only it counts the moves.
        if has_curves(feeder).any() and (turn > 0 or not feeder.steppers):
            fit.improve_curves(next(paces_of_curves))
        if feeder.steppers:
            fit.improve_bands(pace)
        if turn == 0:
            fit.excuse_the_unavoidable()
        found.append(replace(fit.settings, expected=fit.expected(), basis=basis))
    return min(found, key=fit.rank) if feeder.steppers else found[-1]


def has_curves(feeder: Feeder) -> Array:
    """For each device, whether it is worth a curve."""
    return feeder.device_set.rated.span >= _LEAST_RANGE_MVAR


class _Outcome(NamedTuple):
    """What power flows say of the episodes under some controls. The two means count what is curtailed."""

    loss_mw: float
    objective_mw: float
    is_out: Array  # for each episode and step, by the voltages of all buses. A failed power flow is out of limits


class _Fit:
    """The settings so far, and the linear models around where they take the controls."""

    def __init__(self, setting: Setting, known: CalibratedModel) -> None:
        self._feeder = feeder = setting.feeder
        self._rng = np.random.default_rng(setting.params.seed)
        self._episodes = drawn_episodes(setting, known.family, known.model, self._rng)
        self._sensors = sensors_of(feeder)
        self._raising = raising_directions(feeder, known.model)
        self._aimed_share = feeder.goal.aimed_share_out_of_limits or DEFAULT_SHARE
        self._unavoidable_share = 0.0
        self._price = 1.0
        self._outcome: _Outcome | None = None

        shape = (len(self._episodes), len(self._episodes[0].weight), 1)
        self._anchor = Controls(np.tile(feeder.device_set.idle, shape), np.tile(feeder.steppers.start, shape))
        self._models = linearised(self._episodes, self._sensors, self._anchor, self._rng)
        self._take(stable_default(feeder, self._models), Bands.none(), self._anchor)

    def guess_bands(self) -> None:
        """The positions in the feeder's file may be far from the right ones, so the models are then taken anew."""
        search = self._band_search()
        bands = search.first_guess()
        self._take(self.settings.curves, bands, search.days.controls(bands))

    def improve_bands(self, pace: float) -> None:
        search = self._band_search()
        bands = search.improved(self.settings.bands, pace, self._rng)
        self._take(self.settings.curves, bands, search.days.controls(bands))

    def improve_curves(self, pace: float) -> None:
        start = CurveFit(self.settings.curves, self.settings.bands, self._anchor, self._price)
        loss_mw = self._at_anchor.loss_mw
        found = fit_curves(self._episodes, self._models, start, self._allowed_share, loss_mw, pace, self._rng)
        self._price = found.price
        self._take(found.curves, found.bands, found.controls)

    def excuse_the_unavoidable(self) -> None:
        """The budget counts beyond the optimum's share. That is found on a sample of the steps now out of limits."""
        weight = np.array([episode.weight for episode in self._episodes]) * self._at_anchor.is_out
        if not weight.any():
            return
        counts = self._rng.multinomial(_OPTIMA, weight.ravel() / weight.sum()).reshape(weight.shape)
        unavoidable = 0
        for episode, own in zip(self._episodes, counts, strict=True):
            rows = np.flatnonzero(own)
            now = episode.now.select(rows)
            unavoidable += own[rows] @ is_unavoidable(now, episode.flow, tolerance=0.01)
        self._unavoidable_share = weight.sum() * unavoidable / _OPTIMA

    def expected(self) -> dict[str, float]:
        """The figures on the simulated steps, from power flows."""
        position, weight = self._anchor.position, self._models.weight[..., 0]
        moves = abs(np.diff(position, axis=1, prepend=position[:, :1])) @ self._feeder.steppers.wear
        return {
            "loss_mw": self._at_anchor.loss_mw,
            "objective_mw": self._at_anchor.objective_mw,
            "share_out_of_limits": float((weight * self._at_anchor.is_out).sum()),
            "unavoidable_share": float(self._unavoidable_share),
            "moves_per_day": STEPS_PER_DAY * float((weight * moves).sum()),
            "loop_gain": loop_gain(self.settings.curves, self._models.device_sensitivity),
        }

    def rank(self, settings: LocalSettings) -> tuple[float, float]:
        """A turn on linear models may make things worse. The budgets come first, and then the objective."""
        expected = settings.expected
        time_use = expected["share_out_of_limits"] / (_SHARE_SLACK * self._allowed_share)
        return max(time_use, expected["moves_per_day"] / self._feeder.moves_per_day, 1.0), expected["objective_mw"]

    @property
    def _allowed_share(self) -> float:
        return self._aimed_share + self._unavoidable_share

    def _band_search(self) -> BandSearch:
        days = BandDays(self._episodes, self._models, self._anchor, self.settings.curves, self._raising)
        return BandSearch(self._feeder, days, BandRules(self._feeder, self._models), self._allowed_share)

    def _take(self, curves: Curves, bands: Bands, near: Controls) -> None:
        """Adopt these settings. At the positions `near`, the inverters come to rest, and the models are taken there."""
        curves = curves._replace(q_mvar=curves.q_mvar * has_curves(self._feeder)[:, None])
        self.settings = LocalSettings(curves, bands)
        if has_curves(self._feeder).any():
            near = near._replace(setpoint_mvar=self._at_rest_mvar(near))
        self._anchor = near
        self._outcome = None
        self._models = linearised(self._episodes, self._sensors, near, self._rng)

    def _at_rest_mvar(self, near: Controls) -> Array:
        setpoints = []
        for episode, own in zip(self._episodes, near.by_episode(), strict=True):
            now, factor = placed(episode, own), episode.meter_factor
            rest = come_to_rest(
                self.settings, now, episode.flow, own.setpoint_mvar, meter_factor=factor, damping=DAMPING
            )
            setpoints.append(rest.setpoint_mvar)
        return np.array(setpoints)

    @property
    def _at_anchor(self) -> _Outcome:
        """It is solved once for each anchor, and only if it is asked for."""
        if self._outcome is None:
            self._outcome = _outcome_of(self._episodes, self._anchor)
        return self._outcome


def _outcome_of(episodes: list[Episode], controls: Controls) -> _Outcome:
    loss_mw = objective_mw = 0.0
    is_out = []
    for episode, own in zip(episodes, controls.by_episode(), strict=True):
        now = placed(episode, own)
        state = now.solve(episode.flow, own.setpoint_mvar)
        curtailed_mw = now.curtailed_mw(own.setpoint_mvar)
        loss_mw += np.nansum(episode.weight * (state.loss_mw + curtailed_mw))
        objective_mw += np.nansum(episode.weight * (now.objective_mw(state) + curtailed_mw))
        is_out.append(~(now.feeder.violation_pu(state.vm_pu) <= VIOLATING_PU))
    return _Outcome(float(loss_mw), float(objective_mw), np.array(is_out))
