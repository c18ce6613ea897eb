"""The time of the service's whole cycle over loopback: read, decide, record, write and read back.

    python benchmarks/live_cycle.py STUDY

The emulator answers from the same process, so its time counts too.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from voltvar.files.stored import write_text
from voltvar.live.clock import STEP_S
from voltvar.live.commissioned import note_commission
from voltvar.live.emulator.bench import Bench
from voltvar.live.emulator.servers import serving
from voltvar.live.files import LiveFiles
from voltvar.live.launch import Options, launched
from voltvar.live.points import points_text, read_points
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

CYCLES = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    study = Study.open(parser.parse_args().study)
    setting = Setting.load(study)
    bench = Bench(TrueGrid.load(study, setting), setting, setting.history.days("pretrain"))
    with serving(bench.equipment, 0) as served:
        for over in ("modbus", "opcua", "mixed"):
            with tempfile.TemporaryDirectory() as scratch:
                files = LiveFiles(Path(scratch) / "points.csv", Path(scratch))
                write_text(files.points, points_text(served.rows(over)))
                note_commission(files, points := read_points(files.points, setting.feeder), setting.feeder, passed=True)
                with launched(study, files, Options("control"), bench) as service:
                    times_ms = []
                    for _ in range(CYCLES):
                        started = time.perf_counter()
                        record = service.cycle()
                        times_ms.append(1e3 * (time.perf_counter() - started))
                        bench.wait(STEP_S)
            assert record.in_control, record.reason
            median_ms, worst_ms = np.median(times_ms), max(times_ms[1:])
            print(
                f"{len(points)} points over {over}: {median_ms:.0f} ms, and {worst_ms:.0f} ms at worst after the first"
            )


if __name__ == "__main__":
    main()
