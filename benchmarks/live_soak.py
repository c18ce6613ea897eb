"""Many decisions of `voltvar serve` against the emulator, over Modbus, with faults and kills on the way.

    python benchmarks/live_soak.py STUDY [--decisions 35000]

The kills come in the first half, so that one process makes the whole second half and shows whether its memory grows.
"""

import argparse
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from voltvar.files.stored import write_text
from voltvar.live.clock import STEP_S
from voltvar.live.commissioned import note_commission
from voltvar.live.emulator.equipment import Equipment, Fault
from voltvar.live.emulator.moving_grid import MovingGrid
from voltvar.live.emulator.servers import serving
from voltvar.live.files import LiveFiles
from voltvar.live.points import points_text, read_points
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

PERIOD_S, KILLS = 0.005, 5
SPEED = STEP_S / 10 / PERIOD_S  # up to ten decisions in a step
FAULT_CHANCE = 0.2  # at each look, of which there are two a second


def decisions_made(files: LiveFiles) -> int:
    if not files.log.exists():
        return 0
    with closing(sqlite3.connect(files.journal)) as journal:
        return int(journal.execute("SELECT coalesce(max(id), 0) FROM decisions").fetchone()[0])


def run_until(count: int, study: Study, files: LiveFiles, equipment: Equipment, rng: np.random.Generator) -> pd.Series:
    """One life of the service, which ends with a kill. Returns its memory in MB by the number of decisions."""
    options = ["--mode", "control", "--period", str(PERIOD_S), "--port", "0", "--reset"]
    service = subprocess.Popen(
        [sys.executable, "-m", "voltvar", "serve", *options], cwd=study.root, stdout=subprocess.DEVNULL
    )
    memory_mb, stations = {}, [None, *range(len(equipment.grid.controls))]
    try:
        while (made := decisions_made(files)) < count:
            if service.poll() is not None:
                sys.exit("The service has ended by itself.")
            memory_mb[made] = psutil.Process(service.pid).memory_info().rss / 1e6
            station, fault = stations[rng.integers(len(stations))], list(Fault)[rng.integers(len(Fault))]
            equipment.set_faults({station: fault} if rng.random() < FAULT_CHANCE else {})
            time.sleep(0.5)
    finally:
        service.kill()
        service.wait()
    return pd.Series(memory_mb)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--decisions", type=int, default=35_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        leave_out = shutil.ignore_patterns("live", "points.csv", "mlruns", ".git", ".dvc", ".venv")
        study = Study.open(shutil.copytree(options.study, Path(scratch) / "study", ignore=leave_out))
        setting, files, rng = Setting.load(study), LiveFiles.of(study), np.random.default_rng(0)
        grid = MovingGrid(TrueGrid.load(study, setting), setting, setting.history.days("pretrain"))
        equipment = Equipment(setting.feeder, grid, time.monotonic, SPEED)
        with serving(equipment, 0, ["modbus"]) as served:
            write_text(files.points, points_text(served.rows("modbus")))
            note_commission(files, read_points(files.points, setting.feeder), setting.feeder, passed=True)
            for count in (*np.linspace(0, options.decisions / 2, KILLS + 1)[1:], options.decisions):
                memory_mb = run_until(int(count), study, files, equipment, rng)
        with closing(sqlite3.connect(files.journal)) as journal:
            decisions = pd.read_sql("SELECT time, in_control FROM decisions", journal)
        logged = pd.read_csv(files.log).time
    print(f"{len(decisions):,} decisions, {decisions.in_control.mean():.1%} of them in control, and {KILLS + 1} kills.")
    print(f"{equipment.commands_out_of_range} of {equipment.writes:,} writes were commands out of range.")
    # The last kill may have come between the journal and the log. The next start would add that row.
    print(
        f"The log has the journal's rows: {logged.tolist() in (decisions.time.tolist(), decisions.time.tolist()[:-1])}."
    )
    settled = memory_mb.iloc[len(memory_mb) // 4 :]
    print(
        f"Memory: {settled.iloc[0]:.1f} MB at decision {settled.index[0]:,}, and {settled.iloc[-1]:.1f} MB at "
        f"{settled.index[-1]:,}."
    )


if __name__ == "__main__":
    main()
