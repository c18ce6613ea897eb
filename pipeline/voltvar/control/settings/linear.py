"""Each simulated step as a linear model around where its controls stand. The fit works on these, not on power flows."""

from typing import NamedTuple, Self

import numpy as np

from voltvar.control.settings.episodes import Episode
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.planning import Planner
from voltvar.grid.sensors import Sensed, Sensors
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

OUT_OF_LIMITS_PU = 3e-5  # the worst bus's excursion, at which those of all buses add up to about 1e-4
_NUDGE_MVAR = 1e-3  # for the slopes by a device's reactive power
_MOST_WATCHED = 120  # buses whose voltages the models follow
# To find those buses, the controls are scattered by up to so many steps, and by this share of a half range.
_SCATTERED_STEPS, _SCATTERED_SHARE = 2, 0.3
_NEAR_PU = 0.01  # a bus counts for less by a factor of e, for each such distance from its limit


class Controls(NamedTuple):
    """Episodes × steps × devices, and the same for the tap changers and banks."""

    setpoint_mvar: Array
    position: Array

    def moved(self, feeder: Feeder, move: Array) -> Self:
        """By one move of all controls at each step. Positions are rounded."""
        of_devices, of_steppers = np.split(move[:, :, 0], [feeder.n_devices], axis=-1)
        return type(self)(self.setpoint_mvar + of_devices, feeder.steppers.clip(self.position + of_steppers))


class Linear(NamedTuple):
    """Some quantities, and how they answer a move of the controls. Any axes may come before these."""

    value: Array  # 1 × quantities
    slope: Array  # controls × quantities

    def after(self, moves: Array) -> Array:
        """For each of several moves, which are the rows of a matrix."""
        return self.value + moves @ self.slope

    def through(self, follows: Array) -> Self:
        return type(self)(self.value, follows @ self.slope)


class SensedModel(NamedTuple):
    vm_pu: Linear
    active_pu: Linear
    reactive_pu: Linear

    def after(self, moves: Array) -> Sensed:
        return Sensed(*(each.after(moves) for each in self))

    @property
    def slopes(self) -> Sensed:
        return Sensed(*(each.slope for each in self))


class StepModels(NamedTuple):
    """Each array begins with the axes episodes × steps. The controls are the set points and then the positions."""

    objective_mw: Linear  # one quantity, without what the inverters curtail
    hessian: Array  # of that
    off_middle_pu: Linear  # each watched voltage, less the middle of its limits
    half_band_pu: Array
    device_pu: Linear  # as the devices read it
    sensed: SensedModel
    weight: Array

    @property
    def device_sensitivity(self) -> Array:
        """Of each device's reading to each device's Q while taps and banks stand still, with one axis for all steps."""
        n_devices = self.device_pu.slope.shape[-1]
        return self.device_pu.slope[..., :n_devices, :].reshape(-1, n_devices, n_devices)

    def objective_after(self, moves: Array) -> Array:
        return self.objective_mw.after(moves)[..., 0] + 0.5 * ((moves @ self.hessian) * moves).sum(-1)

    def excursions_after(self, moves: Array) -> Array:
        """How far each watched voltage lies outside its limits. It is negative inside them."""
        return abs(self.off_middle_pu.after(moves)) - self.half_band_pu

    def through(self, follows: Array) -> Self:
        """The same models by other controls. Each row of `follows` has the move that one unit of such a control makes."""
        follows = follows.astype(np.float32)
        return self._replace(
            objective_mw=self.objective_mw.through(follows),
            hessian=follows @ self.hessian @ follows.swapaxes(-1, -2),
            off_middle_pu=self.off_middle_pu.through(follows),
            device_pu=self.device_pu.through(follows),
            sensed=SensedModel(*(each.through(follows) for each in self.sensed)),
        )


def linearised(episodes: list[Episode], sensors: Sensors, anchor: Controls, rng: np.random.Generator) -> StepModels:
    """Around the `anchor`. A step without a power flow has no voltage, which no move changes, and no objective."""
    feeder = episodes[0].now.feeder
    own_controls = [Controls(*each) for each in zip(*anchor, strict=True)]
    watched = _watched(feeder, episodes, own_controls, rng)
    hessian = _hessian(episodes[0], own_controls[0])
    models = [
        _of_episode(each, sensors, own, watched, hessian) for each, own in zip(episodes, own_controls, strict=True)
    ]
    return mapped(lambda *arrays: np.stack(arrays), *models)


def placed(episode: Episode, controls: Controls) -> Conditions:
    """The episode's conditions at these positions."""
    return episode.now.at(controls.position if episode.now.feeder.steppers else None)


def _of_episode(episode: Episode, sensors: Sensors, anchor: Controls, watched: Array, hessian: Array) -> StepModels:
    """Slopes are differences. All steps are solved at the anchor and then with each control nudged, in one batch."""
    feeder, (n_steps, n_devices) = episode.now.feeder, anchor.setpoint_mvar.shape
    step = np.where(anchor.position < feeder.steppers.highest, 1.0, -1.0)
    nudge = np.hstack([np.full((n_steps, n_devices), _NUDGE_MVAR), step])
    n_controls = nudge.shape[1]
    moves = np.eye(1 + n_controls, n_controls, -1)[:, None] * nudge  # the anchor and each control × steps × controls
    tried = Controls(*np.hsplit(np.concatenate(np.hstack(anchor) + moves), [n_devices]))
    repeated = episode._replace(now=episode.now.select(np.tile(np.arange(n_steps), 1 + n_controls)))
    now = placed(repeated, tried)
    state, sensed = sensors.solve(now, episode.flow, tried.setpoint_mvar)

    def linear(solved: Array) -> Linear:
        by_step = solved.reshape(1 + n_controls, n_steps, -1).swapaxes(0, 1)
        value, nudged = np.split(by_step, [1], axis=1)
        slope = (nudged - value) / nudge[..., None]
        return Linear(np.nan_to_num(value).astype(np.float32), np.nan_to_num(slope).astype(np.float32))

    objective = linear(now.objective_mw(state))
    secant_excess = (nudge * np.diag(hessian) / 2)[..., None].astype(np.float32)
    limits_pu = Limits(feeder.min_vm_pu[watched], feeder.max_vm_pu[watched])
    off_middle_pu = linear(state.vm_pu[:, watched] - (limits_pu.lowest + limits_pu.span / 2))
    off_middle_pu.value[np.isnan(state.vm_pu[:n_steps, 0])] = -1.0
    return StepModels(
        objective_mw=objective._replace(slope=objective.slope - secant_excess),
        hessian=np.broadcast_to(hessian.astype(np.float32), (n_steps, *hessian.shape)),
        off_middle_pu=off_middle_pu,
        half_band_pu=np.broadcast_to((limits_pu.span / 2).astype(np.float32), off_middle_pu.value.shape),
        device_pu=linear(episode.meter_factor * state.vm_pu[:, feeder.device_bus]),
        sensed=SensedModel(*map(linear, sensed)),
        weight=episode.weight[:, None].astype(np.float32),
    )


def _hessian(episode: Episode, anchor: Controls) -> Array:
    """It hardly depends on the demand or the grid, so that of the step with the median load serves for all."""
    feeder = episode.now.feeder
    load_mw = episode.now.p_mw.sum(axis=1)
    row = np.argsort(load_mw)[len(load_mw) // 2]
    typical = placed(episode, anchor).select(row)
    if feeder.steppers:
        return Planner(episode.flow, typical, np.eye(feeder.n_devices)).shape.hessian
    return np.nan_to_num(typical.linearise(episode.flow, anchor.setpoint_mvar[row]).loss_hessian)


def _watched(feeder: Feeder, episodes: list[Episode], anchors: list[Controls], rng: np.random.Generator) -> Array:
    """The buses that are most often nearest to a limit, under controls at the anchor and around it."""
    limited, limits_pu = feeder.limited, feeder.goal.limits_at(feeder.limited)
    count = np.zeros(len(limited))
    for episode, anchor in zip(episodes, anchors, strict=True):
        is_scattered = rng.integers(2, size=(len(anchor.position), 1))
        steps = rng.integers(-_SCATTERED_STEPS, _SCATTERED_STEPS + 1, len(feeder.steppers))
        shares = rng.uniform(-_SCATTERED_SHARE, _SCATTERED_SHARE, anchor.setpoint_mvar.shape)
        tried = Controls(
            anchor.setpoint_mvar + is_scattered * shares * feeder.half_range_mvar,
            feeder.steppers.clip(anchor.position + is_scattered * steps),
        )
        vm_pu = placed(episode, tried).solve(episode.flow, tried.setpoint_mvar).vm_pu[:, limited]
        for beyond_pu in map(np.nan_to_num, (limits_pu.lowest - vm_pu, vm_pu - limits_pu.highest)):
            np.add.at(count, beyond_pu.argmax(axis=1), np.exp(beyond_pu.max(axis=1).clip(max=0) / _NEAR_PU))
    return limited[np.argsort(-count)[: min(_MOST_WATCHED, np.count_nonzero(count))]]
