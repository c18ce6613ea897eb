"""The emulator in real time, from its start to its score."""

import threading
import time
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.errors import InputError
from voltvar.files.stored import write_text
from voltvar.live.emulator.equipment import Equipment
from voltvar.live.emulator.faults_file import read_faults
from voltvar.live.emulator.moving_grid import MovingGrid
from voltvar.live.emulator.servers import NEEDED, serving
from voltvar.live.files import EMULATED_MARK, LiveFiles
from voltvar.live.points import points_text
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

_TICK_S = 0.1


class Emulation(NamedTuple):
    points: Path  # the file to write
    port: int
    speed: float
    over: str  # the protocols that the points use
    start: date | None
    test_days: bool


def run_emulator(study: Study, options: Emulation, stop: threading.Event, on_ready: Callable[[], None]) -> None:
    """Until `stop` is set, or the days have ended. A study without a true grid is emulated on its calibrated model."""
    points = options.points
    if study.params.true_grid.enabled:
        name, setting = "The true grid", Setting.load(study)
        emulated = TrueGrid.load(study, setting)
    else:
        name, setting = "The study's own model", Setting.load_calibrated(study)
        emulated = TrueGrid.as_calibrated(setting)
    grid = MovingGrid(emulated, setting, _days(setting, options))
    equipment = Equipment(setting.feeder, grid, time.monotonic, options.speed)
    with serving(equipment, options.port, NEEDED[options.over]) as served:
        write_text(points, f"{EMULATED_MARK}\n{points_text(served.rows(options.over))}")
        faults = _FaultsFile(LiveFiles.of(study, points).folder / "faults.txt", equipment)
        print(f"{name} runs at {options.speed:g} times real time, and {points} has its points.")
        print(f"A line in {faults.path}, such as `meters dead`, brings about a fault.", flush=True)
        on_ready()
        while not (grid.has_ended or stop.wait(_TICK_S)):
            faults.follow()
            equipment.tick()
    _print_score(equipment)


def _days(setting: Setting, options: Emulation) -> Array:
    """In the calendar's order. The validation and test days are left out, so that nothing learns on them."""
    history = setting.history
    days = np.sort(np.vstack([history.days("pretrain"), history.days("finetune")]), axis=0)
    days = history.days("test") if options.test_days else days
    if options.start:
        days = days[pd.Index(history.times(days[:, 0]).date) >= options.start]
    if not len(days):
        raise InputError(f"--start is {options.start}, and the history has no day to emulate from then on.")
    return days


class _FaultsFile:
    def __init__(self, path: Path, equipment: Equipment) -> None:
        self.path, self._equipment = path, equipment
        self._content: bytes | None = None
        path.parent.mkdir(parents=True, exist_ok=True)

    def follow(self) -> None:
        """A mistake in the file is reported, and leaves the faults as they were."""
        try:
            if (content := self.path.read_bytes() if self.path.exists() else b"") != self._content:
                self._content = content
                self._equipment.set_faults(read_faults(self.path, self._equipment.feeder))
        except (InputError, OSError) as error:
            print(error, flush=True)


def _print_score(equipment: Equipment) -> None:
    print(f"It took {equipment.writes:,} writes, and {equipment.commands_out_of_range} were commands out of range.")
    if trace := equipment.grid.trace():
        scores = trace.scores(trace)
        print(
            f"In {len(trace.step):,} steps: {scores['loss_mw']:.5g} MW of loss and {scores['energy_mw']:.5g} MW of "
            f"energy, {scores['share_out_of_limits']:.2%} of the time out of limits, {scores['moves_per_day']:.1f} "
            "moves a day."
        )
