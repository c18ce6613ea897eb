"""What a log is worth, where the truth is known: the scenario `field`, and 60 days of droop on each true grid.

    python benchmarks/advice.py case33bw --grids 10

For each true grid it writes the log, makes a study of it without a plant, and sets that study's advice beside what its
controller saves in closed loop on the true grid on the same days. It also scores that controller on the test days.
With `--shared`, the first true grid's controller serves the others too, and only the calibration is made anew.

    python benchmarks/advice.py case33bw --grids 10 --hidden-errors --study STUDY --days 4 --draws 10

With `--hidden-errors`, four voltage meters of each true grid read 0.5 to 1% high, and its loads are a random mix of
constant power and constant impedance. The study is told neither. `--study` lends all grids the promoted checkpoint of
a study of that feeder in `field`, so that nothing is trained.
"""

import argparse
import copy
import io
import os
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()
os.environ["VOLTVAR_PROGRESS"] = "0"

import numpy as np  # noqa: E402

from voltvar.commands.main import main as voltvar  # noqa: E402
from voltvar.config.inputs import LogFile, LogParams  # noqa: E402
from voltvar.control import load_controller  # noqa: E402
from voltvar.evaluation import advice as advising  # noqa: E402
from voltvar.evaluation.advice import STEP_HOURS  # noqa: E402
from voltvar.evaluation.scada import logged_days, plant_log  # noqa: E402
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum  # noqa: E402
from voltvar.files.stored import write_bytes  # noqa: E402
from voltvar.grid import Feeder  # noqa: E402
from voltvar.runtime.runlog import Recording  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402
from voltvar.workflow.advise import advise_on  # noqa: E402
from voltvar.workflow.stages import stages_of  # noqa: E402

_HIGH_METERS, _HIGH_BY = 4, (0.005, 0.01)
# The intervals that are checked, by the unit in this script's figures.
_INTERVALS = {
    "mwh": "saving_interval_mwh",
    "pu_hours": "violation_saved_interval_pu_hours",
    "hours_saved": "hours_out_of_limits_saved_interval",
    "hours_left": "hours_out_of_limits_interval",
}


@dataclass(frozen=True, eq=False)
class GridWithHighMeters(TrueGrid):
    @cached_property
    def meter_factors(self) -> np.ndarray:
        rng, metering = np.random.default_rng([self.params.seed, 1]), self.feeder.metering
        voltages = np.intersect1d(metering.positions("vm_pu"), self.feeder.meter_set.position)
        factors = np.ones(len(metering))
        factors[rng.choice(voltages, _HIGH_METERS, replace=False)] += rng.uniform(*_HIGH_BY, _HIGH_METERS)
        return factors


def with_hidden_errors(grid: TrueGrid) -> TrueGrid:
    """The loads at devices' buses keep constant power, since the devices would share their law."""
    net = copy.deepcopy(grid.feeder.net)
    responds = ~net.load.bus.isin(net.bus.index[grid.feeder.device_bus])
    percent = np.random.default_rng([grid.params.seed, 2]).uniform(0, 100)
    net.load.loc[responds, ["const_z_p_percent", "const_z_q_percent"]] = percent
    params = grid.params.changed({"meters.voltage_bias": max(_HIGH_BY)})  # so that the plant applies the factors
    return GridWithHighMeters(Feeder.from_net(net), grid.demand, params, history=grid.history)


def made(folder: Path, *options: str) -> Study:
    voltvar(["init", str(folder), *options])
    return Study.open(folder)


def about(options: argparse.Namespace) -> list[str]:
    return ["--grid", options.feeder, "--objective", options.objective]


def run(study: Study, *names: str) -> None:
    for name, stage in stages_of(study.params).items():
        if name in names or not names:
            stage.run(study, Recording(), "alsac" if stage.each else None)


def measured(plain: Study, seed: int, options: argparse.Namespace, shared: bool) -> dict[str, float]:
    plain = replace(plain, params=plain.params.changed({"true_grid.seed": seed}))
    run(plain, "prepare_true_grid")
    grid, path = TrueGrid.load(plain, setting := Setting.load(plain)), plain.root / f"scada-{seed}.csv"
    if options.hidden_errors:
        grid = with_hidden_errors(grid)
    table = plant_log(grid, setting, options.method, days := logged_days(setting, options.days))
    table.to_csv(path, float_format="%.7g")
    study = plain if shared else made(plain.root.with_name(f"log-{seed}"), *about(options), "--log", str(path))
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
    logged, advised = logged.held(grid), advised.held(grid)
    assert logged.held_violation_pu is not None and advised.held_violation_pu is not None
    assert logged.share_out_of_limits is not None and advised.share_out_of_limits is not None
    found = {
        "true_mwh": STEP_HOURS * (logged.objective_mw - advised.objective_mw).sum(),
        "stated_mwh": advice["saving_mwh"],
        "true_pu_hours": STEP_HOURS * (logged.held_violation_pu - advised.held_violation_pu).sum(),
        "true_hours_saved": STEP_HOURS * (logged.share_out_of_limits - advised.share_out_of_limits).sum(),
        "true_hours_left": STEP_HOURS * advised.share_out_of_limits.sum(),
        "stated_hours_left": advice["hours_out_of_limits"],
        "supported": advice["supported"],
    }
    for unit, name in _INTERVALS.items():
        found[f"low_{unit}"], found[f"high_{unit}"] = advice[name]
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
    parser.add_argument("--study", type=Path, help="whose promoted checkpoint serves all grids")
    parser.add_argument("--days", type=int, default=60, help="of each log")
    parser.add_argument("--draws", type=int, default=advising._DRAWS, help="fewer are quicker")
    parser.add_argument("--objective", choices=["loss", "energy"], default="loss")
    parser.add_argument("--hidden-errors", action="store_true")
    options, rows = parser.parse_args(), list[dict[str, float]]()
    advising._DRAWS = options.draws
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        with redirect_stdout(io.StringIO()):
            run(plain := made(Path(scratch) / "plain", *about(options), "--scenario", "field"), "prepare")
        if options.study:
            lent = Study.open(options.study).learner("alsac").promoted
            write_bytes(plain.learner("alsac").promoted, lent.read_bytes())
        for seed in range(options.first, options.first + options.grids):
            with redirect_stdout(io.StringIO()):
                rows.append(measured(plain, seed, options, bool(options.study or (options.shared and rows))))
            print(f"grid {seed}:", *(f"{name} {value:.4g}" for name, value in rows[-1].items()), flush=True)
    errors = [100 * abs(row["stated_mwh"] / row["true_mwh"] - 1) for row in rows]
    print(f"The stated saving is off by {np.mean(errors):.1f}% on average, and by {max(errors):.1f}% at most.")
    for unit in _INTERVALS:
        held = sum(row[f"low_{unit}"] <= row[f"true_{unit}"] <= row[f"high_{unit}"] for row in rows)
        print(f"The interval in {unit} holds the truth {held} times in {len(rows)}.")


if __name__ == "__main__":
    main()
