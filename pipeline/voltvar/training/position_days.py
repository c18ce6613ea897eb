"""Stage one's days on members of a family, as local models: what the position critic learns on, and what it sees."""

from dataclasses import fields, replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from voltvar.control.controller.position_critic import CLOCK_KNOTS, PositionCritic
from voltvar.errors import TrainingError
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.noise import tolerance_pu
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.joint_steps import joint_steps
from voltvar.grid.optimise.local_model import LocalModel, stacked
from voltvar.grid.optimise.planning import Planner
from voltvar.grid.zones import is_in_reach, only_in_reach
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.process import progress
from voltvar.runtime.rows import selected
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.held import VIOLATING_PU, is_followed
from voltvar.simulation.lasting_errors import drawn_meter_errors
from voltvar.simulation.setting import Setting
from voltvar.training.position_play import Days

_DAYS_A_MEMBER, _PASSES, _STRAY_DAYS = 8, 1.5, 32
_COMPONENTS, _ZONES = 8, 6
_DOUBT_STDS, _LEAST_DOUBT, _MOST_DOUBT = 3.0, 0.03, 0.6
_DOUBT_STDS_WITH_ROOM = 1.0  # the room then covers the rest, and a wider margin would only keep the taps from moving
_FIRST_ROOM_STDS = 1.0
_FEW_MOVES = 3  # a day, for each tap changer and bank
_USUAL_DRIFT_PU = 0.002  # of a voltage in one step. It stands in where no estimator has measured it
_WIDEST_ROOM = 0.25  # of a bus's band
_NO_CLOCK_SHARE = 0.03  # of the steps, so that it can do without the time of day


class SimulatedDays:
    """Each step is taken at about the best controls of the one before. A member's slopes are its steps' mean.

    With few meters, the critic sees each step as it is estimated, so that its price allows for the moves that noise
    brings about.
    """

    def __init__(
        self, setting: Setting, family: ModelFamily, estimator: Estimator | None, rng: np.random.Generator, share: float
    ) -> None:
        self._feeder = feeder = setting.feeder
        days = setting.history.days("pretrain")
        n_members = int(np.ceil(_PASSES * share * setting.effort * len(days) / _DAYS_A_MEMBER))
        draw_order = _runs_of_days if has_dear_moves(feeder) else _shuffled_days
        order = draw_order(len(days), n_members, rng)
        members, planners, values, steps, effects = list[LocalModel](), list[Planner](), [], [], []
        can_hold, ranges_mvar = [], []
        self._groups = Planner(setting.model, Conditions.of(feeder, setting.demand, days[0, 0])).groups
        size = self._groups.shape[1]
        for some in progress(days[order].reshape(-1, _DAYS_A_MEMBER * STEPS_PER_DAY), "days for the position critic"):
            flow, demand = family.draw_with(setting.demand, rng, _STRAY_DAYS * STEPS_PER_DAY)
            conditions = Conditions.of(feeder, demand, some)
            planner, models, solved, tried = Planner(flow, conditions.select(0), self._groups), [], [], []
            setpoint_mvar, position = feeder.device_set.idle, feeder.steppers.start
            for row in range(len(some)):
                now, way = conditions.select(row).at(position), 1 - 2 * (row % 2)
                if np.isfinite((model := planner.model(now, setpoint_mvar, way)).gradient.sum()):
                    models.append(model)
                    solved.append(row)
                    tried.append(setpoint_mvar)
                    if row % 29 == 0:
                        nudged, ways = planner.nudged(now, setpoint_mvar, way)
                        readings = feeder.metering.read(nudged)
                        effects.append(ways[:, None] * (readings[1:] - readings[0]))
                    controls = planner.relaxed(model, range_mvar=now.range_mvar)
                    ranges_mvar.append(planner.group_range(now.range_mvar))
                    can_hold.append(planner.least_violation_pu(model, controls) <= VIOLATING_PU)
                    setpoint_mvar, position = (
                        planner.spread(controls, setpoint_mvar, now.range_mvar),
                        feeder.steppers.clip(controls[size:]),
                    )
            if models:
                whole = stacked(models)
                device_slope, stepper_slope = whole.device_slope.mean(axis=0), whole.stepper_slope.mean(axis=0)
                members.append(whole._replace(device_slope=device_slope, stepper_slope=stepper_slope))
                held = conditions.select(np.array(solved)).at(whole.anchor[:, size:])
                seen = _as_seen(feeder, family, estimator, held.values(flow, np.array(tried)), rng)
                values.append(seen.astype(np.float32))
                planners.append(planner)
                steps.append(some[solved])
        if not effects:
            raise TrainingError("The power flow diverges wherever the taps and banks are tried.")
        anchor = np.vstack([member.anchor for member in members])
        gradient = np.vstack([member.gradient for member in members])
        vm_pu = np.vstack([member.vm_pu for member in members])
        (observation, setpoints, *_), self.position = feeder.split_values(np.vstack(values)), anchor[:, size:]
        self._observation, self._setpoint_mvar = observation, setpoints
        is_estimated = estimator is not None and feeder.meters is not None
        self._known = np.hstack([observation, setpoints, self.position])
        self._vm_pu = feeder.metering.split(observation).vm_pu[:, feeder.limited] if is_estimated else vm_pu
        self._hour = np.where(rng.random(len(anchor)) < _NO_CLOCK_SHARE, np.nan, hour_of(np.concatenate(steps)))
        self._effects = np.array(effects)
        self.step_mw = float(np.abs(gradient[:, size:]).mean() + planners[0].step_mw) / 2
        device_slopes = np.array([member.device_slope for member in members])
        self._device_slope = device_slopes.mean(axis=0)
        std_pu = np.zeros(feeder.n_buses)
        if estimator and feeder.meters:
            std_pu = np.sqrt(estimator.variances[1:] if len(estimator.edges) else estimator.variances).mean(axis=0)
        margin_pu = setting.params.safety.margin_stds * std_pu
        self._spread_pu = np.hypot(std_pu, estimator.drift_pu if estimator else _USUAL_DRIFT_PU)
        mean_effect_pu = feeder.metering.split(np.nanmean(self._effects, axis=0)).vm_pu
        self._is_in_reach = 1.0 * is_in_reach(mean_effect_pu[:, feeder.limited], feeder.steppers.is_tap)
        self._spread_pu[feeder.limited] *= self._is_in_reach
        self._tolerance_pu = tolerance_pu(feeder, estimator)
        self.stated_limits_pu = only_in_reach(planners[0].vm_limits, self._is_in_reach)
        self.most_room_stds = most_room_stds(feeder, self._spread_pu)
        # The steps whose time out of limits counts: the next is of the same day, and some controls hold the limits.
        history_steps = np.concatenate(steps)
        self.counts = is_followed(history_steps) & ((history_steps + 1) % STEPS_PER_DAY > 0) & np.array(can_hold)
        self.play = Days(
            anchor=anchor,
            setpoint_mvar=anchor[:, :size].copy(),
            position=self.position.copy(),
            gradient=gradient,
            vm_pu=vm_pu,
            error_pu=np.ascontiguousarray(self._vm_pu - vm_pu),
            member=np.repeat(np.arange(len(steps)), [len(own) for own in steps]),
            device_slope=device_slopes,
            stepper_slope=np.array([member.stepper_slope for member in members]),
            hessian=np.array([planner.shape.hessian for planner in planners]),
            root=np.array([planner.shape.device_root for planner in planners]),
            vm_limits_pu=self.stated_limits_pu.narrowed(margin_pu[feeder.limited]),
            range_mvar=Limits(*map(np.array, zip(*ranges_mvar, strict=True))),
            ends=planners[0].ranges,
        )

    def with_room(self, room_pu: Array) -> Days:
        """The days to play, with their limits narrowed by this much more at each bus."""
        return self.play._replace(vm_limits_pu=self.play.vm_limits_pu.narrowed(room_pu[self._feeder.limited]))

    def critic(self, doubt: float, before: PositionCritic | None) -> PositionCritic:
        """With these days' slopes. One `before` keeps its inputs and weights."""
        feeder, effect = self._feeder, np.nanmean(self._effects, axis=0)
        doubt_stds = _DOUBT_STDS_WITH_ROOM if feeder.goal.share_out_of_limits else _DOUBT_STDS
        doubt_pu = doubt_stds * feeder.metering.split(np.nanstd(self._effects, axis=0)).vm_pu
        slopes = {"members": 1.0 * (self._groups > 0), "effect": effect, "doubt_pu": np.ascontiguousarray(doubt_pu)}
        slopes["device_slope"] = self._device_slope * (1 - min(doubt + _LEAST_DOUBT, _MOST_DOUBT))
        slopes |= {"tolerance_pu": self._tolerance_pu, "spread_pu": self._spread_pu, "heeds_surplus": np.ones(())}
        stepper_slope = feeder.metering.split(effect).vm_pu[:, feeder.limited]
        slopes["joint_steps"] = joint_steps(stepper_slope, feeder.steppers.is_tap)
        slopes["is_in_reach"] = self._is_in_reach
        if before:
            return replace(before, **slopes)
        by_setpoint, zones = np.zeros((len(feeder.limited), self._known.shape[1])), self._zones(stepper_slope)
        by_setpoint[:, len(feeder.metering) : -len(effect)] = self._device_slope @ (self._groups > 0).T
        projection = self._projection()
        by_step = np.hstack(
            [
                effect @ projection[: len(feeder.metering)] + projection[-len(effect) :],
                np.hstack([stepper_slope, -stepper_slope]) @ zones.T,
                np.zeros((len(effect), len(CLOCK_KNOTS))),
            ]
        )
        known = {
            "projection": projection,
            "by_setpoint": by_setpoint,
            "zones": zones,
            "step_mw": np.array(self.step_mw),
            "room_stds": np.array(
                min(_FIRST_ROOM_STDS, self.most_room_stds) if feeder.goal.share_out_of_limits else 0.0
            ),
            "keeps_room": np.zeros(()),
            "is_linear": np.zeros(()),
            "surcharge": np.ones(()),
        }
        known |= {"mean": np.zeros(by_step.shape[1]), "scale": np.ones(by_step.shape[1])}
        raw = PositionCritic(**{field.name: np.zeros(0) for field in fields(PositionCritic)} | known | slopes)
        inputs = self.inputs(raw)
        # The anchors follow the optimum, and so show less spread than a controller meets.
        spread = np.sqrt(inputs.var(axis=0) + np.square(by_step).sum(axis=0))
        spread[-len(CLOCK_KNOTS) :], spread[:_COMPONENTS] = 0.5, spread[:_COMPONENTS] + 0.05 * spread[0]
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-5)
        return replace(raw, mean=inputs.mean(axis=0), scale=scale, by_step=by_step * scale)

    def inputs(self, critic: PositionCritic) -> Array:
        known = self._observation, self._setpoint_mvar, self.position, self._vm_pu, self._hour[:, None]
        days = np.array_split(np.arange(len(self._hour)), len(self._hour) // STEPS_PER_DAY + 1)  # to save memory
        return np.vstack([critic.inputs(self._feeder, *selected(known, rows)) for rows in days])

    def _projection(self) -> Array:
        """To the components of the buses' active power, the substations' voltage, and the position."""
        feeder, steppers = self._feeder, len(self._feeder.steppers)
        projection = np.zeros((self._known.shape[1], _COMPONENTS + 1 + steppers))
        power_at = np.delete(feeder.metering.positions("p_mw"), feeder.substations)
        sample = self._known[:: max(len(self._known) // 1000, 1), power_at].astype(float)
        directions = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_COMPONENTS]
        projection[power_at, : len(directions)] = directions.T
        projection[feeder.metering.positions("vm_pu")[feeder.substations], _COMPONENTS] = 1.0
        projection[-steppers:, -steppers:] = np.eye(steppers)
        return projection

    def _zones(self, stepper_slope: Array) -> Array:
        """Buses that the controls move alike."""
        reach = np.hstack(
            [2 * stepper_slope.T, self._device_slope * (self._feeder.half_range_mvar @ (self._groups > 0))]
        )
        count = _ZONES + int(self._feeder.steppers.is_tap.sum())
        zone = fcluster(ward(reach), count, "maxclust") if len(reach) > 1 else np.ones(1)
        members = zone == np.unique(zone)[:, None]
        return np.kron(np.eye(2), members / members.sum(axis=1, keepdims=True))


def most_room_stds(feeder: Feeder, spread_pu: Array) -> float:
    """The widest room, in units of each bus's `spread_pu`, that leaves enough of every band."""
    return _WIDEST_ROOM / float((spread_pu[feeder.limited] / feeder.goal.limits_at(feeder.limited).span).max())


def position_inputs(feeder: Feeder) -> slice:
    """Where the critic's inputs have the position."""
    return slice(_COMPONENTS + 1, _COMPONENTS + 1 + len(feeder.steppers))


def has_dear_moves(feeder: Feeder) -> bool:
    """Whether it is to save energy with so few moves that a tap follows the weeks more than the hours."""
    return feeder.goal.saves_energy and feeder.moves_per_day < _FEW_MOVES * len(feeder.steppers)


def _shuffled_days(n_days: int, n_members: int, rng: np.random.Generator) -> Array:
    """Members × days."""
    return np.resize(rng.permutation(n_days), (n_members, _DAYS_A_MEMBER))


def _runs_of_days(n_days: int, n_members: int, rng: np.random.Generator) -> Array:
    """Members × days. Each member has neighbouring days, and the members go through the year in order.

    Shuffled days jump between the seasons, which would use up a small budget of moves.
    """
    stride = max(n_days / n_members, _DAYS_A_MEMBER)
    firsts = rng.integers(n_days) + (stride * np.arange(n_members)).astype(int)
    return np.asarray((firsts[:, None] + np.arange(_DAYS_A_MEMBER)) % n_days)


def _as_seen(
    feeder: Feeder, family: ModelFamily, estimator: Estimator | None, values: Array, rng: np.random.Generator
) -> Array:
    """Rows of one member's true values, as the controller comes to see them."""
    if estimator is None or not feeder.meters:
        return values
    noise = rng.standard_normal((len(values), feeder.meters.n_noisy))
    return estimator.completed(feeder, feeder.meters.metered(values, noise, drawn_meter_errors(family, feeder, rng)))
