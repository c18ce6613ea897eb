"""`voltvar snapshot`: a reported step, as one file to solve in another tool."""

import argparse

from voltvar.errors import InputError
from voltvar.evaluation.steps_file import read_steps
from voltvar.files.stored import write_text
from voltvar.grid.variants import step_file
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study


def snapshot(study: Study, options: argparse.Namespace) -> None:
    method, row, output = options.method, options.row, options.output
    study.require_plant("a snapshot")
    if study.params.true_grid.plant:
        raise InputError("params.yaml: the grid of `true_grid.plant` is unknown, so no file can solve to its figures.")
    if method not in (traces := read_steps(study.steps)):
        raise InputError(f"{study.steps} has no method {method!r}. Choose one of {', '.join(traces)}.")
    if not 0 <= row < len((trace := traces[method]).step):
        raise InputError(f"ROW is {row}, but the test steps run from 0 to {len(trace.step) - 1}.")
    if output.exists() and not (output.is_file() and b'"voltvar_snapshot"' in output.read_bytes()):
        raise InputError(f"{output} exists, and is no snapshot. Give another --output.")
    grid, step = TrueGrid.load(study, setting := Setting.load(study)), trace.step[row : row + 1]
    loss_mw, violation_pu = float(trace.loss_mw[row]), float(trace.violation_pu[row])
    same_steppers = trace.position is not None and trace.position.shape[1] == len(grid.feeder.steppers.members)
    position = trace.stepper_position(grid.feeder) if same_steppers else None
    position = None if position is None else grid.feeder.steppers.clip(position[[row]])
    now = grid.conditions(step, position).select(0)
    if not trace.failed[row] and not abs(now.solve(grid.power_flow, trace.setpoint_mvar[row]).loss_mw - loss_mw) < 1e-7:
        raise InputError(f"{study.steps} is not of the study's true grid and history as they are now. Run `dvc repro`.")
    figures = "failed" if trace.failed[row] else f"a loss of {loss_mw:.7f} MW, a violation of {violation_pu:.3g} p.u"
    about = f"{method} on {study.params.feeder} at {setting.history.times(step)[0].isoformat()}: {figures}."
    write_text(output, step_file(now, trace.setpoint_mvar[row], about))
    print(f"{output} is {about}")
