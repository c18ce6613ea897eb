"""When the service says that the model has drifted: on a trained study's own true grid, and on changed ones.

python benchmarks/live_drift.py STUDY [--days 14]
"""

import argparse
import io
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

import numpy as np  # noqa: E402

from voltvar.grid.variants import perturbed  # noqa: E402
from voltvar.history.series import STEPS_PER_DAY  # noqa: E402
from voltvar.live.champions import Champion, own_checkpoint  # noqa: E402
from voltvar.live.clock import STEP_S  # noqa: E402
from voltvar.live.commissioned import note_commission  # noqa: E402
from voltvar.live.emulator.bench import Bench  # noqa: E402
from voltvar.live.files import LiveFiles  # noqa: E402
from voltvar.live.launch import Options, launched  # noqa: E402
from voltvar.live.points import read_points  # noqa: E402
from voltvar.live.watch.drift import DriftWatcher  # noqa: E402
from voltvar.runtime.types import Array  # noqa: E402
from voltvar.simulation.demand import ProfileDemand  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402

SEASONS = {"winter": 10, "spring": 100, "summer": 190}  # the day of the history on which each run begins
CHANGED_DAYS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--days", type=int, default=14, help="in a row on the true grid, in each season")
    options = parser.parse_args()

    study = Study.open(options.study)
    setting = Setting.load(study)
    grid = TrueGrid.load(study, setting)
    year = np.arange(len(setting.history.profiles)).reshape(-1, STEPS_PER_DAY)
    for season, first in SEASONS.items():
        print(f"unchanged, {season}: {watched(study, setting, grid, year[first:][: options.days])}", flush=True)
    for name, changed in changes(grid):
        print(f"{name}: {watched(study, setting, changed, year[SEASONS['winter'] :][:CHANGED_DAYS])}", flush=True)


def changes(grid: TrueGrid) -> Iterator[tuple[str, TrueGrid]]:
    """The loads' changes need a true grid whose loads stray, as in the scenario `utility`."""
    for factor in (0.8, 1.15, 1.25, 1.6):
        yield f"all lines times {factor}", replace(grid, feeder=perturbed(grid.feeder, 0, bias=factor, spread=0.0))
    n_buses, demand = grid.feeder.n_buses, grid.demand
    assert isinstance(demand, ProfileDemand) and demand.load_factor is not None
    last_quarter = np.arange(n_buses) >= 0.75 * n_buses
    for name, is_changed, factor in (
        ("the last quarter of the loads", last_quarter, 1.25),
        ("the last quarter of the loads", last_quarter, 1.5),
        ("all loads", True, 1.3),
    ):
        load_factor = demand.load_factor * np.where(is_changed, factor, 1.0)
        yield f"{name} times {factor}", replace(grid, demand=replace(demand, load_factor=load_factor))


def watched(study: Study, setting: Setting, grid: TrueGrid, days: Array) -> str:
    """The service controls that grid. A second watcher beside its own gives the score."""
    bench, feeder = Bench(grid, setting, days), setting.feeder
    champion = Champion.load(own_checkpoint(study, study.params.learners[0]), feeder)
    scores, has_alarm, has_handed_back = [], [], []
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()):
        files = LiveFiles(Path(scratch) / "points.csv", Path(scratch))
        bench.write_points(files.points)
        note_commission(files, read_points(files.points, feeder), feeder, passed=True)
        watcher = DriftWatcher(feeder, champion, files.journal)
        with launched(study, files, Options("control", watchers=[watcher]), bench, bench.open_link) as service:
            for _ in range(days.size):
                record = service.cycle()
                bench.wait(STEP_S)
                scores.append((watcher.drift and watcher.drift.score) or 0.0)
                has_alarm.append(any("has drifted" in alarm for alarm in record.alarms))
                has_handed_back.append(not record.in_control)
    return f"highest score {max(scores):.2f}, alarm {when(has_alarm)}, handed back {when(has_handed_back)}"


def when(happened: list[bool]) -> str:
    return f"after {happened.index(True) / STEPS_PER_DAY:.1f} days" if any(happened) else "never"


if __name__ == "__main__":
    main()
