"""One evaluator for every controller."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.loop import Controller, ControlLoop, Step
from voltvar.control.rivals.baselines import Optimum, RepeatedOPF
from voltvar.estimation.fitting import fit_estimator
from voltvar.evaluation.reduced_optimum import ReducedOptimum
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array
from voltvar.simulation import Plant, held
from voltvar.simulation.held import VIOLATING_PU
from voltvar.simulation.plant import collapse_violation_pu
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

_MOST_VALUES = 1_000_000  # steps × buses that are solved at once


class Outcome(NamedTuple):
    """What some controls did at one moment. Each field has a row for each step, or moments × steps once stacked."""

    setpoint_mvar: Array  # what the devices gave
    position: Array
    vm_pu: Array
    loss_mw: Array  # it includes what was curtailed, as the energy does
    energy_mw: Array
    curtailed_mw: Array

    @classmethod
    def solved(cls, now: Conditions, flow: PowerFlow, setpoint_mvar: Array) -> Self:
        given_mvar = now.executed(setpoint_mvar)
        return cls.of(now, now.solve(flow, given_mvar), given_mvar, now.curtailed_mw(given_mvar))

    @classmethod
    def of(cls, now: Conditions, solution: Solution, setpoint_mvar: Array, curtailed_mw: Array) -> Self:
        return cls(
            setpoint_mvar=setpoint_mvar,
            position=now.positions,
            vm_pu=solution.vm_pu,
            loss_mw=solution.loss_mw + curtailed_mw,
            energy_mw=now.energy_mw(solution) + curtailed_mw,
            curtailed_mw=curtailed_mw,
        )

    @classmethod
    def stacked(cls, moments: list[Self]) -> Self:
        return cls(*map(np.stack, zip(*moments, strict=True)))


class Moment(NamedTuple):
    """One scored moment of one step, to be solved again."""

    conditions: Conditions
    setpoint_mvar: Array
    loss_mw: float
    violation_pu: float


@dataclass(frozen=True, eq=False)
class Trace:
    """What really happened at each step, whatever the meters said.

    A failed step has no loss, and the violation of a grid without voltage.

    Where the plant moves on, a step's figures are the means of its three moments. Its set points and positions are then
    those of the first moment, and its voltages those of the worst. The fields that begin with `moment_` have all three
    in each row, one after the other.
    """

    step: Array
    setpoint_mvar: Array
    loss_mw: Array
    violation_pu: Array
    worst_excursion_pu: Array
    failed: Array
    correction_mvar: Array  # how far the safety layer moved the set points
    decision_us: float
    vm_pu: Array | None = None
    energy_mw: Array | None = None
    position: Array | None = None  # of each element, so transformers in parallel have one each
    moves: Array | None = None
    saves_energy: bool = False
    share_out_of_limits: Array | None = None  # of the time for which the step's set points are held
    held_violation_pu: Array | None = None  # the mean over that time
    curtailed_mw: Array | None = None  # it is part of the loss and the energy
    moment_setpoint_mvar: Array | None = None
    moment_position: Array | None = None
    moment_loss_mw: Array | None = None
    moment_violation_pu: Array | None = None

    @property
    def objective_mw(self) -> Array:
        return self.energy_mw if self.saves_energy and self.energy_mw is not None else self.loss_mw

    def stepper_position(self, feeder: Feeder) -> Array | None:
        return feeder.steppers.from_elements(self.position) if feeder.steppers and self.position is not None else None

    def moments(self, grid: TrueGrid, row: int) -> list[Moment]:
        """The moments that one row was scored at: three where the plant moves on, and otherwise one."""
        steppers, conditions = grid.feeder.steppers, grid.moments(self.step[[row]])

        def by_moment(of_all: Array | None, of_one: Array | None) -> Array:
            return np.reshape(np.asarray(of_one if of_all is None else of_all)[row], (len(conditions), -1))

        setpoint_mvar = by_moment(self.moment_setpoint_mvar, self.setpoint_mvar)
        loss_mw = by_moment(self.moment_loss_mw, self.loss_mw)
        violation_pu = by_moment(self.moment_violation_pu, self.violation_pu)
        conditions = [now.select(0) for now in conditions]
        if steppers and self.position is not None:
            position = steppers.clip(steppers.from_elements(by_moment(self.moment_position, self.position)))
            conditions = [now.at(at) for now, at in zip(conditions, position, strict=True)]
        return [
            Moment(now, setpoint_mvar[number], loss_mw[number].item(), violation_pu[number].item())
            for number, now in enumerate(conditions)
        ]

    @classmethod
    def of(
        cls,
        grid: TrueGrid,
        steps: Array,
        setpoint_mvar: Array,
        failed: Array | bool = False,
        correction_mvar: Array | None = None,
        decision_us: float = 0.0,
        measured: Array | None = None,
        position: Array | None = None,
    ) -> Self:
        """Set points and positions have a row for each step, and are held. With one more axis in front, they change
        from moment to moment.

        A user's own plant is scored by the values that it `measured`, and fails a step by losing a reading. With few
        meters, it is scored by their estimate.
        """
        feeder, outcome = grid.feeder, _outcome(grid, steps, setpoint_mvar, position, measured)
        failed = failed | ~np.isfinite(outcome.loss_mw + outcome.vm_pu.sum(axis=-1)).all(axis=0)
        excursion_pu = feeder.excursion_pu(outcome.vm_pu)
        violation_pu = np.where(failed, collapse_violation_pu(feeder), excursion_pu.sum(axis=-1))
        loss_mw = np.where(failed, np.nan, outcome.loss_mw)
        element_position = feeder.steppers.of_elements(outcome.position).astype(np.int64)
        in_order_of_time = np.concatenate(outcome.position.swapaxes(0, 1))
        worst_pu = outcome.vm_pu[violation_pu.argmax(axis=0), np.arange(len(steps))]
        trace = cls(
            step=steps,
            setpoint_mvar=outcome.setpoint_mvar[0],
            loss_mw=loss_mw.mean(axis=0),
            violation_pu=violation_pu.mean(axis=0),
            worst_excursion_pu=np.where(failed, feeder.min_vm_pu.max(), excursion_pu.max(axis=(0, -1))),
            failed=np.asarray(failed),
            correction_mvar=np.zeros(len(steps)) if correction_mvar is None else correction_mvar,
            decision_us=decision_us,
            vm_pu=worst_pu.astype(np.float32) if grid.reduced else worst_pu,
            energy_mw=np.where(failed, np.nan, outcome.energy_mw.mean(axis=0)),
            position=element_position[0],
            moves=feeder.steppers.moves(in_order_of_time).reshape(len(steps), -1).sum(axis=1).astype(np.int64),
            saves_energy=feeder.saves_energy,
            curtailed_mw=np.where(failed, np.nan, outcome.curtailed_mw.mean(axis=0)),
        )
        if not grid.moves_on:
            return trace
        return replace(
            trace,
            share_out_of_limits=held.share_out_of_limits(violation_pu),
            held_violation_pu=trace.violation_pu,
            moment_setpoint_mvar=np.concatenate(outcome.setpoint_mvar, axis=1),
            moment_position=np.concatenate(element_position, axis=1),
            moment_loss_mw=loss_mw.T.copy(),
            moment_violation_pu=violation_pu.T.copy(),
        )

    def held(self, grid: TrueGrid, measured_before: Array | None = None) -> Self:
        """With its `share_out_of_limits` and `held_violation_pu`, if it has none yet.

        A user's own plant cannot be solved. Its voltages go in a straight line to those that it measured before the
        next decision, and without `measured_before` the two stay unknown.
        """
        if self.share_out_of_limits is not None:
            return self
        if not grid.own_plant:
            now = grid.conditions(self.step, self.stepper_position(grid.feeder))
            then = grid.conditions(grid.next_steps(self.step))
            vm_pu = held.held_voltages(grid.power_flow, now, then, self.setpoint_mvar)
        elif measured_before is not None and self.vm_pu is not None:
            before_pu = _measured_state(grid, measured_before).vm_pu
            last_pu = np.where(held.is_followed(self.step)[:, None], np.roll(before_pu, -1, axis=0), np.nan)
            vm_pu = held.interpolated_voltages(self.vm_pu, last_pu)
        else:
            return self
        violation_pu = grid.feeder.violation_pu(vm_pu)
        violation_pu[self.failed | np.isnan(violation_pu)] = collapse_violation_pu(grid.feeder)
        share = held.share_out_of_limits(violation_pu)
        return replace(self, share_out_of_limits=share, held_violation_pu=violation_pu.mean(axis=0))

    def scores(self, optimum: Self) -> dict[str, float]:
        """The columns of `results.csv`. The gap is over the steps that neither this nor the optimum failed."""
        both, corrected = ~(self.failed | optimum.failed), self.correction_mvar > 0
        return {
            "loss_mw": _mean(self.loss_mw[~self.failed]),
            "gap_percent": 100 * (_mean(self.objective_mw[both]) / _mean(optimum.objective_mw[both]) - 1),
            "violation_pu": _mean(self.violation_pu),
            "violating_share": _mean(self.violation_pu > VIOLATING_PU),
            "worst_excursion_pu": float(self.worst_excursion_pu.max()),
            "failed_steps": int(self.failed.sum()),
            "decision_us": self.decision_us,
            "intervention_share": _mean(corrected),
            "intervention_mvar": _mean(self.correction_mvar[corrected]) if corrected.any() else 0.0,
            "energy_mw": np.nan if self.energy_mw is None else _mean(self.energy_mw[~self.failed]),
            "moves_per_day": 0.0 if self.moves is None else STEPS_PER_DAY * _mean(self.moves),
            "share_out_of_limits": _mean(self.share_out_of_limits),
            "held_violation_pu": _mean(self.held_violation_pu),
            "curtailed_mw": 0.0 if self.curtailed_mw is None else _mean(self.curtailed_mw[~self.failed]),
        }


def scored_grid(study: Study, setting: Setting) -> TrueGrid:
    grid = TrueGrid.load(study, setting)
    return (
        replace(grid, estimator=fit_estimator(setting, setting.family))
        if grid.own_plant and grid.feeder.meters
        else grid
    )


def trace_controller(
    grid: TrueGrid, controller: Controller, days: Array, plant: Plant | None = None, *, each_third: bool = False
) -> Trace:
    """Run the days in closed loop, one after the other.

    With `each_third`, a central controller on a plant that moves on decides every five minutes, not once a step.
    """
    if each_third and not grid.moves_on:
        raise ValueError("Deciding at each third of a step needs a simulated plant with `true_grid.moves_on`.")
    loop, steps = ControlLoop(grid.model, plant or grid.plant()), days.ravel()
    setpoints, positions, failed, corrections, times = [], [], [], [], []
    before, after = [], []  # of a user's own plant, which is scored by them
    for number in progress(steps, f"running {type(controller).__name__}", if_slow=True):
        for instant in acting_instants(grid, controller, number, each_third):
            step = loop.step(controller, instant)
            setpoints.append(_standing_mvar(grid, step))
            positions.append(step.after.position)
            failed.append(step.error is not None)
            corrections.append(np.linalg.norm(getattr(controller, "correction_mvar", 0.0)))
            times.append(step.decision_us)
        if grid.own_plant:
            before.append(step.before.values)
            after.append(step.after.values)

    def by_decision(records: list) -> Array:
        """As the decisions of a step × steps."""
        return np.array(records).reshape(len(steps), len(records) // len(steps), *np.shape(records[0])).swapaxes(0, 1)

    trace = Trace.of(
        grid,
        steps,
        grid.groups.shared(by_decision(setpoints)),
        failed=np.asarray(by_decision(failed).any(axis=0)),
        correction_mvar=by_decision(corrections).mean(axis=0),
        decision_us=float(np.median(times)),
        measured=np.array(after),
        position=by_decision(positions) if grid.feeder.steppers else None,
    )
    return trace.held(grid, np.array(before))


def acting_instants(grid: TrueGrid, controller: Controller, step: int, each_third: bool = False) -> list[int]:
    """When a controller acts within a step: local controls and the optimum at every moment, others at the start."""
    if not grid.moves_on:
        return [step]
    is_fast = getattr(controller, "settles", False) and not isinstance(controller, RepeatedOPF)
    if isinstance(controller, Optimum) or getattr(controller, "acts_locally", is_fast):
        return [held.Instant(step, way) for way in held.MOMENTS]
    return [held.Instant(step, way) for way in (held.THIRDS if each_third else held.THIRDS[:1])]


def trace_optimum(grid: TrueGrid, days: Array) -> Trace:
    if grid.own_plant:
        return trace_controller(grid, RepeatedOPF(grid.feeder, grid.feeder.power_flow(), grid.estimator), days)
    if grid.correspondence:
        setpoint_mvar, position = ReducedOptimum(grid, grid.correspondence).controls(days)
        return Trace.of(grid, days.ravel(), grid.groups.shared(setpoint_mvar), position=position).held(grid)
    plant = grid.exact_plant()
    return trace_controller(grid, Optimum(grid.feeder.power_flow(), plant), days, plant)


def _standing_mvar(grid: TrueGrid, step: Step) -> Array:
    """The set points that stand after a decision. An inverter that is short of its command may give more later."""
    is_short_at_times = grid.moves_on and grid.feeder.device_set.has_varying_range
    return step.command_mvar if is_short_at_times and step.command_mvar is not None else step.after.setpoint_mvar


def _outcome(
    grid: TrueGrid, steps: Array, setpoint_mvar: Array, position: Array | None, measured: Array | None
) -> Outcome:
    """Stacked over the moments at which the steps are scored."""
    if len(steps) > 1 and len(steps) * grid.feeder.n_buses > _MOST_VALUES and not grid.own_plant:
        return _outcome_in_halves(grid, steps, setpoint_mvar, position)
    moments = grid.moments(steps)
    shape = (len(moments), len(steps))
    setpoint_mvar = np.broadcast_to(setpoint_mvar, (*shape, grid.feeder.n_devices))
    if position is not None:
        position = np.broadcast_to(position, (*shape, len(grid.feeder.steppers)))
        moments = [now.at(at.copy()) for now, at in zip(moments, position, strict=True)]
    if grid.own_plant and measured is not None:
        solution = _measured_state(grid, measured)
        now = Conditions(grid.feeder, -solution.p_mw, -solution.q_mvar, position=moments[0].position)
        curtailed_mw = moments[0].curtailed_mw(setpoint_mvar[0])  # no meter shows it, so the history's sun stands in
        return Outcome.stacked([Outcome.of(now, solution, setpoint_mvar[0], curtailed_mw)])
    told = zip(moments, setpoint_mvar, strict=True)
    return Outcome.stacked([Outcome.solved(now, grid.power_flow, told_mvar) for now, told_mvar in told])


def _outcome_in_halves(grid: TrueGrid, steps: Array, setpoint_mvar: Array, position: Array | None) -> Outcome:
    """The `_outcome` of each half of the steps in turn, joined. On a large circuit that takes less memory."""
    halves = []
    for rows in np.array_split(np.arange(len(steps)), 2):
        own_position = None if position is None else position[..., rows, :]
        halves.append(_outcome(grid, steps[rows], setpoint_mvar[..., rows, :], own_position, None))
    return mapped(lambda *parts: np.concatenate(parts, axis=1), *halves)


def _measured_state(grid: TrueGrid, values: Array) -> Solution:
    feeder = grid.feeder
    state = grid.estimator.states(feeder, values)[0] if grid.estimator else feeder.split_values(values).observation
    return feeder.metering.split(state)


def _mean(values: Array | None) -> float:
    return float(values.mean()) if values is not None and len(values) else np.nan
