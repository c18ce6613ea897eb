"""Simulated days under several candidate settings of the tap changers and banks, side by side on linear models."""

from typing import NamedTuple

import numpy as np

from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands, next_steps
from voltvar.control.settings.episodes import Episode
from voltvar.control.settings.linear import OUT_OF_LIMITS_PU, Controls, SensedModel, StepModels
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

_MOST_ROUNDS = 40  # of moves within one step
# A step counts as partly out of limits within this distance of them. Few days decide the share, and a search would
# otherwise fit those very days.
_BLUR_PU = 0.002


class Scores(NamedTuple):
    """An entry for each candidate."""

    objective_mw: Array
    share_out_of_limits: Array
    excursion_pu: Array  # the mean of the worst bus's
    moves_per_day: Array  # candidates × steppers


class _Played(NamedTuple):
    """Episodes × steps × candidates × steppers."""

    position: Array
    moves: Array  # all that it took to get there. So controls that chase each other overdraw their budget


class BandDays:
    """The `models` are taken around the `anchor`, at which the inverters are on their `curves`."""

    def __init__(
        self, episodes: list[Episode], models: StepModels, anchor: Controls, curves: Curves, raising: Array
    ) -> None:
        self._feeder = episodes[0].now.feeder
        self._anchor, self._raising = anchor, raising
        self._anchor_position = anchor.position[:, :, None].astype(np.float32)  # with an axis for the candidates
        self._follows = _with_inverters_following(episodes, models, anchor, curves)
        self._models = models.through(self._follows)
        self._sensed_by_step = [_at_step(self._models.sensed, step) for step in range(anchor.position.shape[1])]

    def scores(self, candidates: Bands) -> Scores:
        """Each row of the `candidates` is one."""
        models, played = self._models, self._played(candidates)
        from_anchor = played.position - self._anchor_position
        worst_pu = models.excursions_after(from_anchor).max(axis=-1)
        is_out = ((worst_pu - OUT_OF_LIMITS_PU) / (2 * _BLUR_PU) + 0.5).clip(0, 1)
        weight = models.weight[..., 0].astype(float)
        return Scores(
            objective_mw=np.tensordot(weight, models.objective_after(from_anchor)),
            share_out_of_limits=np.tensordot(weight, is_out),
            excursion_pu=np.tensordot(weight, worst_pu.clip(0)),
            moves_per_day=STEPS_PER_DAY * np.tensordot(weight, played.moves),
        )

    def controls(self, bands: Bands) -> Controls:
        """Where one candidate takes the controls."""
        from_anchor = self._played(mapped(np.atleast_2d, bands)).position - self._anchor_position
        return self._anchor.moved(self._feeder, from_anchor @ self._follows)

    def _played(self, candidates: Bands) -> _Played:
        """Every episode starts where the feeder's file has the tap changers and banks."""
        steppers, candidates = self._feeder.steppers, mapped(np.float32, candidates)
        n_episodes, n_candidates = len(self._anchor_position), len(candidates.setpoint_pu)
        position = np.tile(steppers.start.astype(np.float32), (n_episodes, n_candidates, 1))
        by_step = []
        for step, model in enumerate(self._sensed_by_step):
            moves = np.zeros_like(position)
            moving = np.arange(n_episodes)  # in most episodes nothing moves, or only once
            for _ in range(_MOST_ROUNDS):
                sensed = model.after(position[moving] - self._anchor_position[moving, step])
                change = next_steps(candidates, steppers, self._raising, sensed, position[moving])
                has_moved = np.asarray(change.any(axis=(1, 2)))
                if not has_moved.any():
                    break
                position[moving] += change
                moves[moving] += abs(change)
                moving, model = moving[has_moved], _of_episodes(model, has_moved)
            by_step.append(_Played(position.copy(), moves))
        return mapped(lambda *arrays: np.stack(arrays, axis=1), *by_step)


def _at_step(sensed: SensedModel, step: int) -> SensedModel:
    return mapped(lambda values: values[:, step].copy(), sensed)


def _of_episodes(sensed: SensedModel, is_chosen: Array) -> SensedModel:
    return mapped(lambda values: values[is_chosen], sensed)


def _with_inverters_following(episodes: list[Episode], models: StepModels, anchor: Controls, curves: Curves) -> Array:
    """How the controls follow one step of each tap changer and bank, once the inverters are on their curves again.

    With A the inverters' first answer to each other's Q and B that to a step, they settle at B (I − A)⁻¹. The result
    has the axes episodes × steps × steppers × controls.
    """
    feeder = episodes[0].now.feeder
    read_pu = models.device_pu.value[:, :, 0]
    reaches_mvar = [feeder.device_set.reach_at(episode.now.device_p_mw) for episode in episodes]
    can_follow = np.array([reach.hold(wanted) for reach, wanted in zip(reaches_mvar, curves.at(read_pu), strict=True)])
    first_answer = models.device_pu.slope * (can_follow * curves.slope_at(read_pu))[:, :, None]  # controls × devices
    to_devices, to_steppers = np.split(first_answer, [feeder.n_devices], axis=2)
    settled_mvar = to_steppers @ np.linalg.inv(np.eye(feeder.n_devices) - to_devices)
    own_step = np.broadcast_to(np.eye(len(feeder.steppers)), (*anchor.position.shape, len(feeder.steppers)))
    return np.concatenate([settled_mvar, own_step], axis=-1)
