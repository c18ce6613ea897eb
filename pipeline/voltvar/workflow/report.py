"""The report, in one self-contained page."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voltvar import __version__
from voltvar.config.methods import METHODS
from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError
from voltvar.estimation.placement import meter_savings
from voltvar.evaluation.scoring import Trace
from voltvar.evaluation.steps_file import read_held_steps
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import reading, sha256, write_bytes, write_text
from voltvar.grid import Feeder
from voltvar.report import moves, page, phases, provenance, scores, style, table, tree, worst_day
from voltvar.report.answer import Comparison, excess_share, mean_share
from voltvar.report.experience import GRIDS, experience
from voltvar.report.ladder_figure import draw_ladder
from voltvar.report.ladder_text import ladder_section, ladder_text
from voltvar.report.scored_ladder import scored_ladder
from voltvar.runtime.runlog import RunLog
from voltvar.runtime.types import Array
from voltvar.simulation.held import HOURS_PER_YEAR
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

_SPLITS = {"pretrain": "stage one", "finetune": "stage two", "validation": "validation", "test": "the test"}


def report(study: Study, log: RunLog, versions: Mapping[str, str] | None = None) -> None:
    """After the ladder, the page is about the first learner. `versions` names registered checkpoints by their hash."""
    params, setting = study.params, Setting.load(study)
    ours, history, n_devices = params.learners[0], setting.history, setting.feeder.n_devices
    log.params(params.pick("feeder", "learners"))
    log.came_from(sha256(study.results))
    if setting.feeder.saves_energy != (params.objective == "energy"):
        raise InputError(
            "params.yaml: `objective` has changed, but this study's dvc.yaml does not follow it. Add it to the "
            "`params` of the stage `prepare` there, and run `dvc repro`."
        )
    grid = TrueGrid.load(study, setting)
    traces = read_held_steps(study.steps, grid)
    day = worst_day.find_worst_day(traces[ours], traces["none"])
    share_budget = params.grid.share_out_of_limits
    allowed_share = share_budget + mean_share(traces["optimum"]) if share_budget else None
    ladder = scored_ladder(traces, setting.feeder, params)
    with style.drawing():
        figures = {"ladder": draw_ladder(ladder)}
        figures |= _score_figures(study, allowed_share) | _grid_figures(grid, traces, ours, day)
        figures |= _move_figures(study, grid.feeder, traces, day, allowed_share) if setting.feeder.steppers else {}
        images = {name: style.to_png(figure) for name, figure in figures.items()}

    alternatives = {name: method.summary for name, method in METHODS.items() if method.summary and name in traces}
    alternatives |= dict.fromkeys(params.compare.own, "yours")
    tolerance_pu = params.learner(ours).tolerance_pu
    against = {
        name: Comparison.of(traces[ours], traces[name], tolerance_pu, allowed_share)
        for name in (*alternatives, "optimum")
    }
    text = page.render(
        images,
        feeder=params.feeder,
        ladder=ladder_section(ladder),
        ours=ours,
        unbalanced=setting.feeder.is_unbalanced,
        objective=params.objective,
        budget=params.grid.moves_per_day,
        moves_on=grid.moves_on,
        share_budget=share_budget,
        allowed_share=allowed_share,
        shares={name: mean_share(trace) for name, trace in traces.items()},
        over_budget=[name for name, trace in traces.items() if allowed_share and excess_share(trace, allowed_share)],
        moves={name: trace.scores(trace)["moves_per_day"] for name, trace in traces.items()},
        experience=experience(read_description(study.learner(ours).champion), params.true_grid),
        scored_on=GRIDS[params.true_grid.kind],
        trained=params.trained,
        failed_steps=int(traces[ours].failed.sum()),
        alternatives=alternatives,
        against=against,
        ahead=[name for name in alternatives if against[name].we_gain],
        rivals=[name for name in alternatives if not against[name].we_gain],
        test_days=len(history.days("test")),
        cells=table.result_cells(study),
        verdicts=table.verdicts(study),
        worst_date=history.times(traces[ours].step[day])[0].date().isoformat(),
        worst_violated=traces[ours].violation_pu[day].round(9).any(),
        devices=n_devices,
        devices_shown=min(n_devices, worst_day.MAX_DEVICES),
        meters=(meters := _meter_cells(study, setting, ours)),
        version=__version__,
        splits=", ".join(f"{(history.day_split == split).sum()} for {use}" for split, use in _SPLITS.items()),
        checkpoints=provenance.checkpoint_cells(study, params.trained, versions or {}),
        data=provenance.data_cells(study),
        parameters=provenance.parameters_text(study),
    )
    write_bytes(study.reports / "results.png", images["results"])
    write_text(study.reports / "index.html", text)
    log.artifact("index.html", text.encode())
    for name, image in images.items():
        log.artifact(f"plots/{name}.png", image)
    print(f"\n{ladder_text(ladder)}")
    print(table.results_text(study))
    if len(meters) > 1:
        print(f"One more voltage meter would save most at bus {meters[1][0]}: about {meters[1][2]} MWh a year.")


def _meter_cells(study: Study, setting: Setting, learner: str) -> list[list[str]]:
    """The headings and a row for each bus without a voltage meter, or nothing if every bus is metered.

    A meter's worth is worked out from the devices' set points, so there is nothing without devices either.
    """
    if not ((feeder := setting.feeder).meters and feeder.n_devices):
        return []
    parts = ControllerParts.load(study.learner(learner).finetuned, feeder)
    assert parts.knowledge is not None and parts.estimator is not None
    family = replace(setting.family, posterior=parts.knowledge.posterior)
    savings = meter_savings(setting, family, parts.knowledge.twin(feeder), parts.estimator, parts.safety.margin_stds)
    names = feeder.bus_names.fillna("")
    rows = [
        [feeder.bus_text(bus), str(names[bus]), f"{HOURS_PER_YEAR * row.saving_mw:.2g}", f"{row.std_pu:.4f}"]
        for bus, row in savings.iterrows()
    ]
    return [["bus", "name", "saves, MWh a year", "error now, p.u."], *rows]


def _score_figures(study: Study, allowed_share: float | None) -> dict[str, Figure]:
    params, learning, stage_one, stage_two = study.params, _table(study.learning), {}, {}
    for method in params.trained:
        files = study.learner(method)
        if method not in params.compare.paper:
            stage_one[method] = _table(files.pretrain_curves)
        multiplier = _table(files.finetune_curves).filter(["day", "lambda"])
        stage_two[method] = learning[learning.method == method].merge(multiplier, on="day")
    title = f"{params.feeder}, test days"
    results = scores.loss_against_violation(_table(study.results), title, params.compare.own, allowed_share)
    curves = scores.learning_curves(stage_one, stage_two)
    if params.grid.share_out_of_limits and "share_out_of_limits" in learning:
        days = {method: learning[learning.method == method] for method in params.trained}
        curves["share"] = scores.share_while_learning(days, params.grid.share_out_of_limits)
    return {"results": results} | {f"learning_{name}": figure for name, figure in curves.items()}


def _grid_figures(grid: TrueGrid, traces: Mapping[str, Trace], ours: str, day: slice) -> dict[str, Figure]:
    def voltages(trace: Trace) -> Array:
        return grid.solve(trace.step, trace.setpoint_mvar).vm_pu if trace.vm_pu is None else trace.vm_pu

    vm_pu = {name: voltages(traces[name]) for name in ("none", ours, "optimum")}
    figures = {"worst_day_voltage": worst_day.voltage_band(grid.feeder, {n: v[day] for n, v in vm_pu.items()})}
    panels = worst_day.setpoints(grid.feeder, {name: traces[name].setpoint_mvar[day] for name in (ours, "optimum")})
    figures |= {f"worst_day_setpoints_{number}": figure for number, figure in enumerate(panels, 1)}
    if grid.feeder.is_unbalanced:
        before = "own_controls" if "own_controls" in traces else "none"
        peak = int(np.nanargmax(np.asarray(traces["optimum"].energy_mw)))
        shown = {f"Before: {before}": traces[before], f"After: {ours}": traces[ours]}
        drawn = phases.profiles(grid.feeder, {title: voltages(trace)[peak] for title, trace in shown.items()})
    else:
        drawn = tree.trees(grid.feeder, {"No control": vm_pu["none"], ours: vm_pu[ours]})
    return figures | dict(zip(("feeder_none", "feeder_controlled"), drawn, strict=True))


def _move_figures(
    study: Study, feeder: Feeder, traces: Mapping[str, Trace], day: slice, allowed_share: float | None
) -> dict[str, Figure]:
    shown = {name: traces[name] for name in (study.params.learners[0], "own_controls", "optimum") if name in traces}
    vm_pu = {name: np.asarray(trace.vm_pu)[day] for name, trace in shown.items()}
    position = {name: np.asarray(trace.stepper_position(feeder))[day] for name, trace in shown.items()}
    return {
        "moves": moves.gap_against_moves(
            _table(study.results), feeder.moves_per_day, study.params.compare.own, allowed_share
        ),
        "day_of_positions": moves.day_of_positions(feeder, vm_pu, position),
    }


def _table(path: Path) -> pd.DataFrame:
    with reading(path, "table"):
        return pd.read_csv(path, keep_default_na=False, na_values=[""])  # a method may be named `nan`
