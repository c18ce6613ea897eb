"""`voltvar snapshot`: a reported step, as one file to solve in another tool."""

import argparse
from dataclasses import replace

import numpy as np

from voltvar.errors import InputError
from voltvar.evaluation.scoring import Moment, Trace
from voltvar.evaluation.steps_file import read_steps
from voltvar.files.stored import write_text
from voltvar.grid.variants import step_file
from voltvar.simulation.held import MOMENTS
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

_SAME_MW = 1e-7
_STEP_MINUTES = 15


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
    setting = Setting.load(study)
    grid = TrueGrid.load(study, setting)
    if options.moment and not grid.moves_on:
        raise InputError("This study scores each step once, as `true_grid.moves_on` is false. Leave out --moment.")
    if not (moments := _present_moments(grid, trace, row)):
        raise InputError(f"{study.steps} is not of the study's true grid and history as they are now. Run `dvc repro`.")

    number = options.moment - 1 if options.moment else int(np.argmax([each.violation_pu for each in moments]))
    moment = moments[number]
    when = setting.history.times(trace.step[[row]])[0].isoformat()
    if grid.moves_on:
        when += f", moment {number + 1} of 3 ({_STEP_MINUTES * MOMENTS[number]:g} minutes into the step)"
    about = f"{method} on {study.params.feeder} at {when}: {'failed' if trace.failed[row] else _figures(moment)}."
    write_text(output, step_file(moment.conditions, moment.setpoint_mvar, about))
    print(f"{output} is {about}")
    if grid.moves_on and not trace.failed[row]:
        print(f"The step scores its moments' means: {trace.loss_mw[row]:.7f} MW and {trace.violation_pu[row]:.3g} p.u.")


def _present_moments(grid: TrueGrid, trace: Trace, row: int) -> list[Moment]:
    """The row's moments, or none if the grid as it is now does not solve to their losses."""
    if grid.moves_on != (trace.moment_loss_mw is not None):
        return []
    if trace.position is not None and trace.position.shape[1] != len(grid.feeder.steppers.members):
        trace = replace(trace, position=None)
    moments = trace.moments(grid, row)
    is_same = (abs(_loss_mw(grid, each) - each.loss_mw) < _SAME_MW for each in moments)
    return moments if trace.failed[row] or all(is_same) else []


def _loss_mw(grid: TrueGrid, moment: Moment) -> float:
    now, setpoint_mvar = moment.conditions, moment.setpoint_mvar
    return float(now.solve(grid.power_flow, setpoint_mvar).loss_mw + now.curtailed_mw(setpoint_mvar))


def _figures(moment: Moment) -> str:
    """What the file solves to. Curtailed power is scored as loss, but no power flow shows it."""
    curtailed_mw = float(moment.conditions.curtailed_mw(moment.setpoint_mvar))
    beside = f" beside {curtailed_mw:.7f} MW curtailed" if curtailed_mw else ""
    return f"a loss of {moment.loss_mw - curtailed_mw:.7f} MW{beside}, a violation of {moment.violation_pu:.3g} p.u"
