"""One evaluator for every controller."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voltvar.control.loop import Controller, ControlLoop
from voltvar.control.rivals.baselines import Optimum, RepeatedOPF
from voltvar.estimation.fitting import fit_estimator
from voltvar.grid import Feeder, Solution
from voltvar.grid.conditions import Conditions
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation import Plant, held
from voltvar.simulation.held import VIOLATING_PU
from voltvar.simulation.plant import collapse_violation_pu
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study


@dataclass(frozen=True, eq=False)
class Trace:
    """What really happened at each step, whatever the meters said.

    A failed step has no loss, and the violation of a grid without voltage.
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

    @property
    def objective_mw(self) -> Array:
        return self.energy_mw if self.saves_energy and self.energy_mw is not None else self.loss_mw

    def stepper_position(self, feeder: Feeder) -> Array | None:
        return feeder.steppers.from_elements(self.position) if feeder.steppers and self.position is not None else None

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
        """A user's own plant is scored by the values that it `measured`, and fails a step by losing a reading.

        With few meters, it is scored by their estimate.
        """
        feeder, now = grid.feeder, grid.conditions(steps, position)
        if grid.own_plant and measured is not None:
            solution = _measured_state(grid, measured)
            now = Conditions(feeder, -solution.p_mw, -solution.q_mvar)
        else:
            solution = now.solve(grid.power_flow, setpoint_mvar)
        position = now.at(position).positions
        failed = failed | ~np.isfinite(solution.loss_mw + solution.vm_pu.sum(axis=1))
        excursion_pu = feeder.excursion_pu(solution.vm_pu)
        return cls(
            step=steps,
            setpoint_mvar=setpoint_mvar,
            loss_mw=np.where(failed, np.nan, solution.loss_mw),
            violation_pu=np.where(failed, collapse_violation_pu(feeder), excursion_pu.sum(axis=1)),
            worst_excursion_pu=np.where(failed, feeder.min_vm_pu.max(), excursion_pu.max(axis=1)),
            failed=np.asarray(failed),
            correction_mvar=np.zeros(len(steps)) if correction_mvar is None else correction_mvar,
            decision_us=decision_us,
            vm_pu=solution.vm_pu,
            energy_mw=np.where(failed, np.nan, now.energy_mw(solution)),
            position=feeder.steppers.of_elements(position).astype(np.int64),
            moves=feeder.steppers.moves(position).astype(np.int64),
            saves_energy=feeder.saves_energy,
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
        }


def scored_grid(study: Study, setting: Setting) -> TrueGrid:
    grid = TrueGrid.load(study, setting)
    return (
        replace(grid, estimator=fit_estimator(setting, setting.family))
        if grid.own_plant and grid.feeder.meters
        else grid
    )


def trace_controller(grid: TrueGrid, controller: Controller, days: Array, plant: Plant | None = None) -> Trace:
    """Run the days in closed loop, one after the other."""
    loop = ControlLoop(grid.feeder, plant or grid.plant())
    setpoints, positions, failed, corrections, times = [], [], [], [], []
    before, after = [], []  # of a user's own plant, which is scored by them
    for number in days.ravel():
        step = loop.step(controller, number)
        setpoints.append(step.after.setpoint_mvar)
        positions.append(step.after.position)
        failed.append(step.error is not None)
        corrections.append(getattr(controller, "correction_mvar", [0.0]))
        times.append(step.decision_us)
        if grid.own_plant:
            before.append(step.before.values)
            after.append(step.after.values)
    trace = Trace.of(
        grid,
        days.ravel(),
        np.array(setpoints),
        failed=np.array(failed),
        correction_mvar=np.linalg.norm(corrections, axis=1),
        decision_us=float(np.median(times)),
        measured=np.array(after),
        position=np.array(positions) if grid.feeder.steppers else None,
    )
    return trace.held(grid, np.array(before))


def trace_optimum(grid: TrueGrid, days: Array) -> Trace:
    if grid.own_plant:
        return trace_controller(grid, RepeatedOPF(grid.feeder, grid.feeder.power_flow(), grid.estimator), days)
    plant = grid.exact_plant()
    return trace_controller(grid, Optimum(grid.feeder.power_flow(), plant), days, plant)


def _measured_state(grid: TrueGrid, values: Array) -> Solution:
    feeder = grid.feeder
    state = grid.estimator.states(feeder, values)[0] if grid.estimator else feeder.split_values(values).observation
    return feeder.metering.split(state)


def _mean(values: Array | None) -> float:
    return float(values.mean()) if values is not None and len(values) else np.nan
