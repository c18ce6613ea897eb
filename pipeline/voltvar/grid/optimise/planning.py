"""The best positions of the steppers on a power flow, without a list of them all."""

from contextlib import suppress
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from voltvar.errors import PowerFlowError
from voltvar.grid.conditions import Conditions
from voltvar.grid.feeder import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.joint_steps import joint_steps
from voltvar.grid.optimise.local_model import (
    TOLERATED_PU,
    Held,
    LocalModel,
    ModelShape,
    PathProblem,
    best_path,
    held_at,
    stacked,
)
from voltvar.grid.optimise.opf import best_schedule, best_setpoints, objective_gradient
from voltvar.grid.optimise.quadratic import Program, inverse_root, nearest_in_limits
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.zones import is_in_reach
from voltvar.runtime.types import Array

_WHOLE_CUBE, _COUPLED = 3, 0.3  # of few steppers, every mix of single steps is tried; of more, the coupled pairs
_MOST_GROUPS, _ROUNDS, _EXACT = 6, 4, 5e-5
_STRAY_STEPS, _NEW_STRAY = 1.1, 0.4
# A move is worth at least these shares: of its mean effect over its range, and of the nominal load. On the benchmarks
# it is worth more than either.
_LEAST_OF_RANGE, _LEAST_OF_LOAD = 0.3, 5e-6


def device_groups(feeder: Feeder, slope: Array) -> Array:
    """Devices × groups: each one's share of its group's set point. Few devices are each a group.

    Planning moves those that act alike together. That makes it many times quicker, and the last OPF frees them again.
    """
    if feeder.n_devices <= _MOST_GROUPS:
        return np.eye(feeder.n_devices)
    ways = np.nan_to_num(slope / (np.linalg.norm(slope, axis=0) + 1e-12)).T
    group = fcluster(ward(ways), _MOST_GROUPS, "maxclust")
    shares = (group[:, None] == np.unique(group)) * (feeder.half_range_mvar[:, None] + 1e-12)
    return shares / shares.sum(axis=0)


class Planner:
    """The objective's curvature hardly depends on the demand, so it is taken once, at `typical` conditions.

    Where a method takes `range_mvar`, that is the devices' range at the step, and by default their rated one.
    """

    def __init__(self, flow: PowerFlow, typical: Conditions, groups: Array | None = None) -> None:
        feeder = typical.feeder
        self.flow, self.feeder, self._steppers = flow, feeder, feeder.steppers
        devices, idle = feeder.device_set, feeder.device_set.idle
        self.vm_limits = Limits(feeder.min_vm_pu[feeder.limited], feeder.max_vm_pu[feeder.limited])
        self.ranges = Limits(np.array(self._steppers.lowest), np.array(self._steppers.highest))
        self._bend = np.zeros(len(self._steppers))  # the objective's curvature by each position, once that is known
        middle = typical.at(np.floor((self.ranges.lowest + self.ranges.highest) / 2))
        if not np.isfinite(middle.solve(flow, idle).loss_mw):
            middle = Conditions(feeder, 0 * typical.p_mw, 0 * typical.q_mvar, position=middle.position)
        _, slope, _, own = middle.linearise(flow, idle)
        self.groups = device_groups(feeder, slope[feeder.limited]) if groups is None else groups
        self.size = size = self.groups.shape[1]
        here = self.model(middle, idle, 1)
        of_groups = self.groups.T @ own @ self.groups
        hessian = self._hessian(middle, here, of_groups)
        self._bend = np.diag(hessian)[size:]
        self.shape = ModelShape(hessian, inverse_root(of_groups), self.group_range(devices.rated))
        local_step_mw = float(np.abs(here.gradient[size:]).mean() + self._bend.mean() + 1e-9)
        self.step_mw = max(local_step_mw, _least_step_mw(flow, middle))  # what a move is worth
        self._root = inverse_root(hessian + np.diag(0.01 * self.step_mw * (np.arange(len(hessian)) >= size)))
        # What it may cost each voltage to round the taps.
        self.rounding_pu = 0.4 * np.abs(here.stepper_slope[self._steppers.is_tap]).max(axis=0, initial=0)
        self.in_reach = is_in_reach(here.stepper_slope, self._steppers.is_tap)  # for each bus with limits
        self.single_ways, coupled_ways = _ways(here.stepper_slope)
        joint = joint_steps(here.stepper_slope, self._steppers.is_tap)
        self.few_ways, self.ways = _joined(self.single_ways, joint), _joined(coupled_ways, joint)

    def group_range(self, range_mvar: Limits | None) -> Limits:
        """The range of each group, from that of each device. It may have a row for each of several steps."""
        lowest, highest = range_mvar or self.feeder.device_set.rated
        return Limits(lowest @ (self.groups > 0), highest @ (self.groups > 0))

    def shape_at(self, range_mvar: Limits | None) -> ModelShape:
        return self.shape._replace(range_mvar=self.group_range(range_mvar))

    def _hessian(self, middle: Conditions, here: LocalModel, of_groups: Array) -> Array:
        """By all controls. The steppers' rows are differences of gradients, made positive semidefinite."""
        position, idle = here.anchor[self.size :], self.feeder.device_set.idle
        nudged = (self.model(middle.at(position + way), idle, 1) for way in np.eye(len(position)))
        mixed, among = np.hsplit(np.nan_to_num([each.gradient - here.gradient for each in nudged]), [self.size])
        explained = mixed @ np.linalg.pinv(of_groups, 1e-8, hermitian=True) @ mixed.T
        rest = (among + among.T) / 2 - explained
        two_way = np.flatnonzero(self.ranges.span < 2)
        rest[two_way, two_way] = 0.0
        rest[two_way, two_way] = np.abs(rest[two_way]).sum(axis=1)  # any curvature fits two points
        values, vectors = np.linalg.eigh(rest)
        return np.block([[of_groups, mixed.T], [mixed, explained + (vectors * values.clip(0)) @ vectors.T]])

    def nudged(self, now: Conditions, setpoint_mvar: Array, way: Array | int) -> tuple[Solution, Array]:
        """At the position, and with each stepper one step that `way`, or the other at its end. Then the ways."""
        assert now.position is not None
        way = np.where(self._steppers.clip(now.position + way) == now.position, -way, way)
        positions = now.position + np.vstack([0 * way, np.diag(way)])
        p_mw = np.tile(now.p_mw, (len(positions), 1))
        each = Conditions(self.feeder, p_mw, now.q_mvar + 0 * p_mw, now.source, now.device_p_mw, positions)
        return each.solve(self.flow, setpoint_mvar), way

    def model(self, now: Conditions, setpoint_mvar: Array, way: Array | int = -1) -> LocalModel:
        """The steppers' columns are secants. It is NaN where the power flow diverges."""
        setpoint_mvar = now.range_mvar.clip(setpoint_mvar)
        feeder, (vm_pu, slope, gradient, _) = self.feeder, now.linearise(self.flow, setpoint_mvar)
        solved, way = self.nudged(now, setpoint_mvar, way)
        objective_mw, limited = now.objective_mw(solved), feeder.limited
        gradient = objective_gradient(feeder, gradient, vm_pu, slope, now.p_mw, now.load_mw)
        return LocalModel(
            np.append(setpoint_mvar @ (self.groups > 0), now.position),  # type: ignore[arg-type]
            np.append(gradient @ self.groups, way * (objective_mw[1:] - objective_mw[0] - self._bend / 2)),
            vm_pu[limited],
            slope[limited] @ self.groups,
            np.ascontiguousarray(way[:, None] * (solved.vm_pu[1:] - vm_pu)[:, limited]),
        )

    def relaxed(
        self,
        model: LocalModel,
        wanted: Array | None = None,
        margin_pu: Array | float = 0.0,
        range_mvar: Limits | None = None,
    ) -> Array:
        """The best controls, if the steppers could stand between their positions. Or those nearest to `wanted`."""
        slope = np.ascontiguousarray(np.hstack([model.device_slope, model.stepper_slope.T]))
        if wanted is None:
            root = self._root
            wanted = model.anchor - root @ (model.gradient @ root)
        else:
            root = np.diag(np.append(self.shape.range_mvar.span + 1e-9, 0.3 * self._steppers.wear))
        vm_limits_pu = self.vm_limits.narrowed(margin_pu)
        control_limits = Limits(*map(np.append, self.group_range(range_mvar), self.ranges))
        program = Program(wanted, root, model.anchor, model.vm_pu, slope, slope, vm_limits_pu, control_limits)
        return nearest_in_limits(program, 0.0).setpoint

    def least_violation_pu(self, model: LocalModel, controls: Array) -> float:
        """What the model leaves at the `relaxed` controls. No position has less."""
        by_setpoint, by_position = np.split(controls - model.anchor, [self.size])
        vm_pu = model.vm_pu + model.device_slope @ by_setpoint + by_position @ model.stepper_slope
        return float(abs(vm_pu - self.vm_limits.clip(vm_pu)).sum())

    def spread(self, controls: Array, setpoint_mvar: Array, range_mvar: Limits | None = None) -> Array:
        """These set points, moved to give their groups' `controls`."""
        devices = self.feeder.device_set
        moved_mvar = setpoint_mvar + self.groups @ (controls[: self.size] - setpoint_mvar @ (self.groups > 0))
        return (range_mvar or devices.rated).clip(devices.clip(moved_mvar))

    def setpoints(
        self, model: LocalModel, position: Array, near_mvar: Array, range_mvar: Limits | None = None
    ) -> Array:
        return self.spread(self._held(model, position, range_mvar).setpoint_mvar, near_mvar, range_mvar)

    def _held(self, model: LocalModel, position: Array, range_mvar: Limits | None) -> Held:
        return held_at(position, model, self.shape_at(range_mvar), self.vm_limits, 0.0)

    def path(
        self,
        models: LocalModel,
        start: Array,
        price_mw: float,
        *,
        path: Array | None = None,
        ranges: Limits | None = None,
        ways: Array | None = None,
        weights: Array | None = None,
        margin_pu: Array | float = 0.0,
        range_mvar: Limits | None = None,
    ) -> Array:
        """The best position for each of the stacked `models`, at this price for a move, searched from a `path`.

        The voltages keep `margin_pu` clear of their limits, which may be steps × buses. `range_mvar` too may have a
        row for each step.
        """
        steps = len(models.anchor)
        problem = PathProblem(
            models=models,
            shape=self.shape,
            weights=np.ones(steps) if weights is None else weights,
            vm_limits_pu=self.vm_limits.narrowed(np.atleast_2d(margin_pu)),
            range_mvar=Limits(*map(np.atleast_2d, self.group_range(range_mvar))),
            violation_price=self.violation_price(price_mw),
            start=start,
            ranges=self.ranges if ranges is None else ranges,
            move_prices=price_mw * self._steppers.wear,
        )
        guess = np.tile(start, (steps, 1)) if path is None else path
        guess = np.ascontiguousarray(guess)  # another layout would be compiled again
        return best_path(problem, guess, self.ways if ways is None else ways)

    def _cost(self, model: LocalModel, position: Array, range_mvar: Limits) -> float:
        held = self._held(model, position, range_mvar)
        return held.objective_mw + self.violation_price(0) * held.violation_pu

    def violation_price(self, price_mw: float) -> float:
        return float((price_mw + self.step_mw) * self._steppers.wear.max() / TOLERATED_PU)

    def best(self, now: Conditions, setpoint_mvar: Array, tolerance: float) -> tuple[Array, Array]:
        """The set points and position of a step with free switching: relax, round, and search the neighbours.

        With a tight `tolerance`, or if that violates the limits, it searches again from the answer.
        """
        assert now.position is not None
        position, tried, range_mvar = now.position, {}, now.range_mvar
        for attempt in range(_ROUNDS):
            if not np.isfinite((model := self.model(now.at(position), setpoint_mvar)).gradient.sum()):
                break
            rounded = self._steppers.clip(
                self.relaxed(model, margin_pu=self.rounding_pu, range_mvar=range_mvar)[self.size :]
            )
            guess = (
                position if attempt else min(position, rounded, key=partial(self._cost, model, range_mvar=range_mvar))
            )
            ways = self.single_ways if tolerance > _EXACT and len(position) > _WHOLE_CUBE else self.ways
            price_mw = 1e-4 * self.step_mw
            (position,) = self.path(
                stacked([model]), position, price_mw, path=guess[None], ways=ways, range_mvar=range_mvar
            )
            if (key := position.tobytes()) in tried:
                break
            here = now.at(position)
            with suppress(PowerFlowError):
                start_mvar = self.setpoints(model, position, setpoint_mvar, range_mvar)
                setpoint_mvar = best_setpoints(here, self.flow, start_mvar=start_mvar, tolerance=tolerance)
                solved = here.solve(self.flow, setpoint_mvar)
                cost = here.objective_mw(solved) + self.violation_price(0) * self.feeder.violation_pu(solved.vm_pu)
                tried[key] = float(np.nan_to_num(cost, nan=np.inf)), setpoint_mvar, position
                if tolerance > _EXACT and self.feeder.violation_pu(solved.vm_pu) < TOLERATED_PU:
                    break
        if not tried:
            return best_setpoints(now, self.flow, tolerance=tolerance), now.position
        _, setpoint_mvar, position = min(tried.values(), key=lambda found: found[0])
        return setpoint_mvar, position


def _least_step_mw(flow: PowerFlow, middle: Conditions) -> float:
    """The least that a move counts as being worth. The price of a violation is in proportion to that worth.

    A tap in front of loads of constant power changes no loss in the middle of its range. Further out the loads turn
    into impedances and draw less, and the search would give up the voltage limits for that saving.
    """
    assert middle.position is not None
    feeder, steppers = middle.feeder, middle.feeder.steppers

    def objective_mw(position: Array) -> float:
        there = middle.at(position)
        return float(there.objective_mw(there.solve(flow, feeder.device_set.idle)))

    middle_mw, effects_mw = objective_mw(middle.position), []
    for moved in np.eye(len(steppers), dtype=bool):
        ends = (np.where(moved, end, middle.position) for end in (steppers.lowest, steppers.highest))
        effects_mw.append(sum(abs(objective_mw(end) - middle_mw) for end in ends))
    per_step_mw = np.nan_to_num(effects_mw) / (steppers.highest - steppers.lowest)
    return max(_LEAST_OF_RANGE * float(per_step_mw.mean()), _LEAST_OF_LOAD * feeder.nominal_load_mw)


def free_optimum(conditions: Conditions, flow: PowerFlow, tolerance: float) -> tuple[Conditions, Array]:
    """At the best position for each row, and the set points there."""
    feeder = conditions.feeder
    if not feeder.steppers:
        return conditions, best_schedule(conditions, flow, tolerance)
    planner = Planner(flow, conditions.select(0))
    setpoint_mvar, position = feeder.device_set.idle, feeder.steppers.start
    setpoints, positions = [], []
    for row in range(len(conditions.p_mw)):
        try:
            setpoint_mvar, position = planner.best(conditions.select(row).at(position), setpoint_mvar, tolerance)
        except PowerFlowError:
            setpoint_mvar, position = conditions.select(row).range_mvar.highest, feeder.steppers.start
        setpoints.append(setpoint_mvar)
        positions.append(position)
    return conditions.at(np.array(positions)), np.array(setpoints)


def explored(conditions: Conditions, flow: PowerFlow, rng: np.random.Generator, held: int = 1) -> Conditions:
    """At positions that a thrifty controller might have: off the best ones, but mostly within the limits.

    Each is `held` for so many rows.
    """
    feeder, rows = conditions.feeder, len(conditions.p_mw)
    if not (steppers := feeder.steppers):
        return conditions
    planner, positions = Planner(flow, conditions.select(0)), []
    setpoint_mvar, position, stray = feeder.device_set.idle, steppers.start, None
    for first in range(0, rows, held):
        now = conditions.select(min(first + held // 2, rows - 1)).at(position)
        model, range_mvar = planner.model(now, setpoint_mvar), now.range_mvar
        if stray is None or held == 1 or rng.random() < _NEW_STRAY:
            reach = _STRAY_STEPS * np.maximum(planner.ranges.span / 16, np.where(steppers.is_tap, 1, 0.7))
            stray = reach * rng.standard_normal(len(steppers))
        if np.isfinite(model.gradient.sum()):
            wanted = planner.relaxed(model, range_mvar=range_mvar) + np.append(np.zeros(planner.size), stray)
            controls = planner.relaxed(model, wanted, planner.rounding_pu, range_mvar)
            setpoint_mvar = planner.spread(controls, setpoint_mvar, range_mvar)
            position = steppers.clip(controls[planner.size :])
        positions += [position] * held
    return conditions.at(np.array(positions[:rows]))


def _joined(ways: Array, more: Array) -> Array:
    """Each way once, in the order given."""
    both = np.vstack([ways, more]) + 0.0  # which turns −0 into 0
    return both[np.sort(np.unique(both, axis=0, return_index=True)[1])]


def _ways(stepper_slope: Array) -> tuple[Array, Array]:
    """The single steps, and those with the steps that are worth trying together. Both begin with none."""
    size, unit = len(stepper_slope), np.eye(len(stepper_slope))
    single = np.vstack([np.zeros(size), unit, -unit])
    if size <= _WHOLE_CUBE:
        return single, np.array(list(product([0.0, 1.0, -1.0], repeat=size)))
    slope = stepper_slope / (np.linalg.norm(stepper_slope, axis=1, keepdims=True) + 1e-12)
    overlap = slope @ slope.T
    pairs = sorted(combinations(range(size), 2), key=lambda pair: -abs(overlap[pair]))[: 2 * size]
    against = [unit[a] - np.sign(overlap[a, b]) * unit[b] for a, b in pairs if abs(overlap[a, b]) > _COUPLED]
    return single, np.vstack([single, *against, *(-way for way in against)])
