"""What a log is worth, where the truth is known: the scenario `field`, and 60 days of droop on each true grid.

    python benchmarks/advice.py case33bw --grids 10

For each true grid it writes the log, makes a study of it without a plant, and sets that study's advice beside what its
controller saves in closed loop on the true grid on the same days. It also scores that controller on the test days.
With `--shared`, the first true grid's controller serves the others too, and only the calibration is made anew.
"""

import argparse
import io
import os
import tempfile
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()
os.environ["VOLTVAR_PROGRESS"] = "0"

import numpy as np  # noqa: E402

from voltvar.commands.main import main as voltvar  # noqa: E402
from voltvar.config.inputs import LogFile, LogParams  # noqa: E402
from voltvar.control import load_controller  # noqa: E402
from voltvar.evaluation.advice import STEP_HOURS  # noqa: E402
from voltvar.evaluation.scada import logged_days, plant_log  # noqa: E402
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum  # noqa: E402
from voltvar.files.stored import write_bytes  # noqa: E402
from voltvar.runtime.runlog import Recording  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402
from voltvar.workflow.advise import advise_on  # noqa: E402
from voltvar.workflow.stages import stages_of  # noqa: E402

_DAYS = 60


def made(folder: Path, *options: str) -> Study:
    voltvar(["init", str(folder), *options])
    return Study.open(folder)


def run(study: Study, *names: str) -> None:
    for name, stage in stages_of(study.params).items():
        if name in names or not names:
            stage.run(study, Recording(), "alsac" if stage.each else None)


def measured(plain: Study, seed: int, method: str, shared: bool) -> dict[str, float]:
    plain = replace(plain, params=plain.params.changed({"true_grid.seed": seed}))
    run(plain, "prepare_true_grid")
    grid, path = TrueGrid.load(plain, setting := Setting.load(plain)), plain.root / f"scada-{seed}.csv"
    table = plant_log(grid, setting, method, days := logged_days(setting, _DAYS))
    table.to_csv(path, float_format="%.7g")
    study = (
        plain
        if shared
        else made(plain.root.with_name(f"log-{seed}"), "--grid", plain.params.feeder, "--log", str(path))
    )
    if not shared:
        run(study)
        write_bytes(plain.learner("alsac").promoted, study.learner("alsac").promoted.read_bytes())
    advice = advise_on(
        study, "alsac", {path.name: path}, LogParams(files=[LogFile(file=path.name)]), path.with_suffix("")
    )

    def on(days: np.ndarray) -> Trace:
        return trace_controller(grid, load_controller(study.learner("alsac").promoted, setting.feeder), days)

    setpoints, positions = np.hsplit(
        table.to_numpy()[:, -setting.feeder.n_devices - len(setting.feeder.steppers) :], [setting.feeder.n_devices]
    )
    logged, advised = Trace.of(grid, days.ravel(), setpoints, position=positions if positions.size else None), on(days)
    found = {
        "true_mwh": STEP_HOURS * (logged.objective_mw - advised.objective_mw).sum(),
        "stated_mwh": advice["saving_mwh"],
    }
    found |= dict(zip(("low_mwh", "high_mwh"), advice["saving_interval_mwh"], strict=True))
    found |= {"true_pu_hours": STEP_HOURS * (logged.violation_pu - advised.violation_pu).sum()}
    found |= dict(zip(("low_pu_hours", "high_pu_hours"), advice["violation_saved_interval_pu_hours"], strict=True))
    found["warnings"] = sum(note.startswith("Warning") for note in advice["notes"])
    if shared:
        return found
    best, ours = trace_optimum(grid, tested := setting.history.days("test")), on(tested)
    scores = ours.scores(best)
    found |= {"gap_percent": scores["gap_percent"], "excess_pu": scores["violation_pu"] - best.violation_pu.mean()}
    return found | {"moves_per_day": scores["moves_per_day"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeder")
    parser.add_argument("--grids", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first true grid's seed")
    parser.add_argument("--method", choices=["droop", "own_controls"], default="droop")
    parser.add_argument("--shared", action="store_true")
    options, rows = parser.parse_args(), list[dict[str, float]]()
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        with redirect_stdout(io.StringIO()):
            run(plain := made(Path(scratch) / "plain", "--grid", options.feeder, "--scenario", "field"), "prepare")
        for seed in range(options.first, options.first + options.grids):
            with redirect_stdout(io.StringIO()):
                rows.append(measured(plain, seed, options.method, options.shared and bool(rows)))
            print(f"grid {seed}:", *(f"{name} {value:.4g}" for name, value in rows[-1].items()), flush=True)
    errors = [100 * abs(row["stated_mwh"] / row["true_mwh"] - 1) for row in rows]
    print(f"The stated saving is off by {np.mean(errors):.1f}% on average, and by {max(errors):.1f}% at most.")
    for unit in ("mwh", "pu_hours"):
        held = sum(row[f"low_{unit}"] <= row[f"true_{unit}"] <= row[f"high_{unit}"] for row in rows)
        print(f"The interval in {unit} holds the truth {held} times in {len(rows)}.")


if __name__ == "__main__":
    main()
