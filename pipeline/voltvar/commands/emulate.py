"""`voltvar emulate`: the study's true grid or its calibrated model, as field equipment on this machine."""

import argparse

from voltvar.errors import InputError
from voltvar.live.files import LiveFiles, emulator_starting, is_emulated
from voltvar.runtime.process import stop_signal
from voltvar.study import Study


def emulate(study: Study, options: argparse.Namespace) -> None:
    if study.params.true_grid.plant:
        raise InputError("params.yaml: `true_grid.plant` is your own class, and the emulator needs a simulated grid.")
    points = LiveFiles.of(study, options.points).points
    if points.exists() and not is_emulated(points):
        raise InputError(f"{points} is not the emulator's, and it overwrites nothing else. Give another --points.")
    with emulator_starting(study) as starting:
        from voltvar.live.emulator.running import Emulation, run_emulator  # slow, and so behind the lock

        chosen = Emulation(points, options.port, options.speed, options.over, options.start, options.test_days)
        run_emulator(study, chosen, stop_signal(), on_ready=starting.release)
