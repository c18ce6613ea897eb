"""A trained study's test days through the emulator and the service, over real sockets, beside the study's own score.

python benchmarks/live_gap.py STUDY [--over mixed] [--period 900] [--method alsac]
"""

import argparse
import tempfile
import threading
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

from voltvar.evaluation.steps_file import read_held_steps  # noqa: E402
from voltvar.files.stored import write_text  # noqa: E402
from voltvar.live.clock import STEP_S  # noqa: E402
from voltvar.live.commissioned import note_commission  # noqa: E402
from voltvar.live.emulator.bench import Bench  # noqa: E402
from voltvar.live.emulator.servers import NEEDED, serving  # noqa: E402
from voltvar.live.files import LiveFiles  # noqa: E402
from voltvar.live.launch import Options, launched  # noqa: E402
from voltvar.live.points import points_text, read_points  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--over", choices=list(NEEDED), default="mixed")
    parser.add_argument("--period", type=float, default=STEP_S)
    parser.add_argument("--method", default="alsac")
    options = parser.parse_args()

    study = Study.open(options.study)
    setting = Setting.load(study)
    grid, days = TrueGrid.load(study, setting), setting.history.days("test")
    bench = Bench(grid, setting, days)
    with tempfile.TemporaryDirectory() as scratch, serving(bench.equipment, 0, NEEDED[options.over]) as served:
        files = LiveFiles(Path(scratch) / "points.csv", Path(scratch))
        write_text(files.points, points_text(served.rows(options.over)))
        note_commission(files, read_points(files.points, setting.feeder), setting.feeder, passed=True)
        with launched(study, files, Options("control", options.method, options.period), bench) as service:
            service.run(threading.Event(), decisions=round(days.size * STEP_S / options.period) + 1)

    in_study, live = read_held_steps(study.steps, grid), bench.equipment.grid.trace()
    assert live is not None
    for where, trace in (("in the study", in_study[options.method]), (f"over {options.over}", live)):
        scores = trace.scores(in_study["optimum"])
        print(
            f"{options.method} {where}: gap {scores['gap_percent']:.3f}%, out of limits "
            f"{scores['share_out_of_limits']:.2%}, {scores['moves_per_day']:.1f} moves a day"
        )


if __name__ == "__main__":
    main()
