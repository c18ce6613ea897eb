"""Each simulated step as a linear model. The fit works on these, and not on power flows.

The *anchor* is where the controls stand when the models are taken, and a *move* is a change of all controls from there.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.rivals.curves import Values
from voltvar.control.settings.episodes import Episode
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.planning import Planner
from voltvar.grid.sensors import Sensed, Sensors
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

# Scores count a step as out of limits once all buses' excursions add up to 1e-4 p.u. The worst one then has about this.
OUT_OF_LIMITS_PU = 3e-5
_NUDGE_SHARE, _LEAST_NUDGE_MVAR = 0.02, 1e-3  # of a device's half range, for the slopes by its reactive power
_SHARING_STEPS = 8  # of a day. So many in a row share their slopes, which saves most of the power flows

_MOST_WATCHED = 120  # buses whose voltages the models follow
_WATCHED_SHARE = 0.998  # of the cases in which some bus is nearest to a limit, that those buses cover
# To find them, the controls are scattered by up to so many steps, and by this share of a half range.
_SCATTERED_STEPS, _SCATTERED_SHARE = 2, 0.3
_NEAR_PU = 0.01  # a case counts for less by a factor of e, for each such distance from the limit


class Controls(NamedTuple):
    """Episodes × steps × devices, and the same for the tap changers and banks."""

    setpoint_mvar: Array
    position: Array

    def moved(self, feeder: Feeder, move: Array) -> Self:
        """By one move of all controls at each step. Positions are rounded."""
        of_devices, of_steppers = np.split(move[:, :, 0], [feeder.n_devices], axis=-1)
        return type(self)(self.setpoint_mvar + of_devices, feeder.steppers.clip(self.position + of_steppers))

    def by_episode(self) -> list[Self]:
        return list(map(type(self), self.setpoint_mvar, self.position))


class Linear(NamedTuple):
    """Some quantities, and how they answer a move of the controls. Any axes may come before these."""

    value: Values  # 1 × quantities
    slope: Values  # controls × quantities

    def after(self, moves: Values) -> Values:
        """For each of several moves, which are the rows of a matrix."""
        return self.value + moves @ self.slope

    def through(self, follows: Values) -> Self:
        return type(self)(self.value, follows @ self.slope)


class SensedModel(NamedTuple):
    vm_pu: Linear
    active_pu: Linear
    reactive_pu: Linear

    def after(self, moves: Values) -> Sensed:
        return Sensed(*(each.after(moves) for each in self))

    @property
    def values(self) -> Sensed:
        return Sensed(*(each.value for each in self))

    @property
    def slopes(self) -> Sensed:
        return Sensed(*(each.slope for each in self))


class StepModels(NamedTuple):
    """Each array begins with the axes episodes × steps. At first, the controls are the set points and the positions.

    A step without a power flow lies far below its limits, which no move changes, and has no objective.
    """

    objective_mw: Linear  # one quantity, without what the inverters curtail
    hessian: Values  # of that
    off_middle_pu: Linear  # each watched voltage, less the middle of its limits
    half_band_pu: Values  # from that middle to the limits
    device_pu: Linear  # as the devices read it
    sensed: SensedModel
    weight: Values  # with one entry

    @property
    def device_sensitivity(self) -> Values:
        """Of each device's reading to each device's Q while taps and banks stand still, with one axis for all steps."""
        *steps, _, n_devices = self.device_pu.slope.shape
        return self.device_pu.slope[..., :n_devices, :].reshape(math.prod(steps), n_devices, n_devices)

    def objective_after(self, moves: Values) -> Values:
        return self.objective_mw.after(moves)[..., 0] + 0.5 * ((moves @ self.hessian) * moves).sum(-1)

    def excursions_after(self, moves: Values) -> Values:
        """How far each watched voltage lies outside its limits. It is negative inside them."""
        return abs(self.off_middle_pu.after(moves)) - self.half_band_pu

    def through(self, follows: Values) -> Self:
        """The same models by other controls. Each row of `follows` is the move that one unit of such a one makes."""
        follows = follows.astype(np.float32)
        return self._replace(
            objective_mw=self.objective_mw.through(follows),
            hessian=follows @ self.hessian @ follows.swapaxes(-1, -2),
            off_middle_pu=self.off_middle_pu.through(follows),
            device_pu=self.device_pu.through(follows),
            sensed=SensedModel(*(each.through(follows) for each in self.sensed)),
        )


class _Solved(NamedTuple):
    """What the models follow, with a row for each power flow."""

    objective_mw: Array
    off_middle_pu: Array
    device_pu: Array
    sensed: Sensed


def linearised(episodes: list[Episode], sensors: Sensors, anchor: Controls, rng: np.random.Generator) -> StepModels:
    """The models of all steps, around the `anchor`."""
    anchors = anchor.by_episode()
    watched = _watched(episodes, anchors, rng)
    hessian = _hessian(episodes[0], anchors[0])
    models = [_of_episode(each, sensors, own, watched, hessian) for each, own in zip(episodes, anchors, strict=True)]
    return mapped(lambda *arrays: np.stack(arrays, dtype=np.float32), *models)


def placed(episode: Episode, controls: Controls, rows: Array | slice = slice(None)) -> Conditions:
    """The conditions of some of the episode's steps, at the positions that `controls` has for those."""
    return episode.now.select(rows).at(controls.position if episode.now.feeder.steppers else None)


def _of_episode(episode: Episode, sensors: Sensors, anchor: Controls, watched: Array, hessian: Array) -> StepModels:
    feeder, n_steps = episode.now.feeder, len(episode.weight)
    limits_pu = feeder.goal.limits_at(watched)

    def solved(rows: Array, controls: Array) -> _Solved:
        tried = Controls(*np.hsplit(controls, [feeder.n_devices]))
        now = placed(episode, tried, rows)
        state, sensed = sensors.solve(now, episode.flow, tried.setpoint_mvar)
        return _Solved(
            objective_mw=now.objective_mw(state)[:, None],
            off_middle_pu=state.vm_pu[:, watched] - (limits_pu.lowest + limits_pu.span / 2),
            device_pu=episode.meter_factor * state.vm_pu[:, feeder.device_bus],
            sensed=sensed,
        )

    # Slopes are differences. Some steps are solved again with each control nudged, and lend theirs to their neighbours.
    controls, (lenders, lender_of) = np.hstack(anchor), _lenders(feeder, n_steps)
    nudge = _nudges(feeder, anchor.position[lenders])
    n_controls = nudge.shape[1]
    at_anchor = solved(np.arange(n_steps), controls)
    nudged_controls = controls[lenders] + np.eye(n_controls)[:, None] * nudge  # nudged control × lenders × controls
    nudged = solved(np.tile(lenders, n_controls), np.concatenate(nudged_controls))

    def linear(value: Array, when_nudged: Array, when_failed: float = 0.0) -> Linear:
        change = when_nudged.reshape(n_controls, len(lenders), -1).swapaxes(0, 1) - value[lenders, None]
        slope = np.nan_to_num(change / nudge[..., None])[lender_of] * np.isfinite(value[:, None])
        return Linear(np.nan_to_num(value[:, None], nan=when_failed), slope)

    objective = linear(at_anchor.objective_mw, nudged.objective_mw)
    secant_excess = nudge * np.diag(hessian) / 2  # a difference has some of the curvature in it, beside the slope
    return StepModels(
        objective_mw=objective._replace(slope=objective.slope - secant_excess[lender_of, :, None]),
        hessian=np.broadcast_to(hessian, (n_steps, *hessian.shape)),
        off_middle_pu=linear(at_anchor.off_middle_pu, nudged.off_middle_pu, when_failed=-1.0),
        half_band_pu=np.broadcast_to(limits_pu.span / 2, (n_steps, 1, len(watched))),
        device_pu=linear(at_anchor.device_pu, nudged.device_pu),
        sensed=SensedModel(*map(linear, at_anchor.sensed, nudged.sensed)),
        weight=episode.weight[:, None],
    )


def _lenders(feeder: Feeder, n_steps: int) -> tuple[Array, Array]:
    """The steps whose slopes are worked out, and for each step the number of the one whose slopes it takes."""
    sharing = _SHARING_STEPS if feeder.steppers else 1  # without taps and banks, an episode's steps are unrelated
    return np.arange(sharing // 2, n_steps, sharing), np.arange(n_steps) // sharing


def _nudges(feeder: Feeder, position: Array) -> Array:
    """For each row, how far each control is moved to find its slopes. One at its highest position steps down."""
    of_devices = np.maximum(_NUDGE_SHARE * feeder.half_range_mvar, _LEAST_NUDGE_MVAR)
    of_steppers = np.where(position < feeder.steppers.highest, 1.0, -1.0)
    return np.hstack([np.tile(of_devices, (len(position), 1)), of_steppers])


def _hessian(episode: Episode, anchor: Controls) -> Array:
    """It hardly depends on the demand or the grid, so that of the step with the median load serves for all."""
    feeder = episode.now.feeder
    load_mw = episode.now.p_mw.sum(axis=1)
    row = np.argsort(load_mw)[len(load_mw) // 2]
    typical = placed(episode, anchor).select(row)
    if feeder.steppers:
        return Planner(episode.flow, typical, np.eye(feeder.n_devices)).shape.hessian
    return np.nan_to_num(typical.linearise(episode.flow, anchor.setpoint_mvar[row]).loss_hessian)


def _watched(episodes: list[Episode], anchors: list[Controls], rng: np.random.Generator) -> Array:
    """The buses that are most often nearest to a limit, under controls at the anchor and around it."""
    feeder = episodes[0].now.feeder
    limited = feeder.limited
    count = np.zeros(len(limited))
    for episode, anchor in zip(episodes, anchors, strict=True):
        rows, _ = _lenders(feeder, len(episode.weight))
        is_scattered = rng.integers(2, size=(len(rows), 1))
        steps = rng.integers(-_SCATTERED_STEPS, _SCATTERED_STEPS + 1, (len(rows), len(feeder.steppers)))
        shares = rng.uniform(-_SCATTERED_SHARE, _SCATTERED_SHARE, (len(rows), feeder.n_devices))
        tried = Controls(
            anchor.setpoint_mvar[rows] + is_scattered * shares * feeder.half_range_mvar,
            feeder.steppers.clip(anchor.position[rows] + is_scattered * steps),
        )
        vm_pu = placed(episode, tried, rows).solve(episode.flow, tried.setpoint_mvar).vm_pu
        for of_all_pu in feeder.goal.beyond_pu(vm_pu):
            beyond_pu = np.nan_to_num(of_all_pu[:, limited])
            np.add.at(count, beyond_pu.argmax(axis=1), np.exp(beyond_pu.max(axis=1).clip(max=0) / _NEAR_PU))
    ranked = np.argsort(-count)
    enough = 1 + np.searchsorted(np.cumsum(count[ranked]), _WATCHED_SHARE * count.sum())
    return np.union1d(limited[ranked[: min(enough, _MOST_WATCHED)]], _ends_of_zones(episodes[0], anchors[0]))


def _ends_of_zones(episode: Episode, anchor: Controls) -> Array:
    """The lowest and the highest bus behind each tap changer, at light and at heavy load.

    They may be far from their limits now. But if none were watched, nothing would hold that tap changer's set point.
    """
    feeder, steppers = episode.now.feeder, episode.now.feeder.steppers
    load_mw = episode.now.p_mw.sum(axis=1)
    one_tap = np.eye(len(steppers))[steppers.is_tap] * steppers.highest.max(initial=0)
    found = [np.zeros(0, int)]
    for row in (load_mw.argmin(), load_mw.argmax()) if len(one_tap) else ():
        position = steppers.clip(anchor.position[row] + np.vstack([one_tap, -one_tap]))
        now = episode.now.select(np.full(len(position), row)).at(position)
        vm_pu = np.nan_to_num(now.solve(episode.flow, anchor.setpoint_mvar[row]).vm_pu[:, feeder.limited], nan=1.0)
        found += [vm_pu.argmin(axis=1), vm_pu.argmax(axis=1)]
    return feeder.limited[np.concatenate(found)]
