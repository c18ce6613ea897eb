"""How often the interval of `voltvar verify` holds the true saving, over seeded emulations of a trained study.

python benchmarks/live_verify.py STUDY [--seeds 10] [--days 14]

Each seed has its own true lines, deviations of the loads, meter errors, schedule and part of the year. The truth is
what the true grid takes on the same days when all are off, less what it takes when all are on.
"""

import argparse
import contextlib
import io
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

import numpy as np  # noqa: E402

from voltvar.grid import Feeder, perturb  # noqa: E402
from voltvar.history.series import STEPS_PER_DAY  # noqa: E402
from voltvar.live.clock import STEP_S  # noqa: E402
from voltvar.live.commissioned import note_commission  # noqa: E402
from voltvar.live.emulator.bench import Bench  # noqa: E402
from voltvar.live.files import LiveFiles  # noqa: E402
from voltvar.live.launch import Options, launched  # noqa: E402
from voltvar.live.points import read_points  # noqa: E402
from voltvar.live.verification.days import read_days  # noqa: E402
from voltvar.live.verification.findings import Findings, findings_of  # noqa: E402
from voltvar.live.verification.schedule import Schedule, balanced_schedule, write_schedule  # noqa: E402
from voltvar.runtime.types import Array  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402

KW_PER_MW = 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--days", type=int, default=14)
    options = parser.parse_args()

    # The champion has learned on the study's own true grid. Without a plant, the service takes that of stage one.
    study = with_true_grid(Study.open(options.study), enabled=False)
    setting = Setting.load(study)
    all_days = np.arange(len(setting.history.profiles)).reshape(-1, STEPS_PER_DAY)
    firsts = np.linspace(0, len(all_days) - options.days, options.seeds).astype(int)
    n_holding, n_shown, half_widths_kw = 0, 0, []
    for seed, first in enumerate(firsts, 1):
        findings, true_mw = trial(study, setting, all_days[first : first + options.days], seed)
        assert findings.saving_mw, findings.verdict
        measured_kw, low_kw, high_kw = KW_PER_MW * np.array(findings.saving_mw)
        holds = low_kw <= KW_PER_MW * true_mw <= high_kw
        n_holding += holds
        n_shown += findings.verdict == "saving"
        half_widths_kw.append((high_kw - low_kw) / 2)
        print(
            f"Seed {seed}, from {findings.first_day}: {KW_PER_MW * true_mw:.1f} kW of {findings.quantity} saved, "
            f"measured as {measured_kw:.1f} kW ({low_kw:.1f} to {high_kw:.1f}), which {'holds' if holds else 'misses'}."
            f" {findings.days_to_show(true_mw)} days would show it.",
            flush=True,
        )
    print(
        f"The interval holds the truth in {n_holding} of {options.seeds} trials of {options.days} days, and lies above "
        f"zero in {n_shown}. Its median half-width is {np.median(half_widths_kw):.1f} kW."
    )


def with_true_grid(study: Study, **changes: object) -> Study:
    true_grid = study.params.true_grid.model_copy(update=changes)
    return replace(study, params=study.params.model_copy(update={"true_grid": true_grid}))


def trial(study: Study, setting: Setting, days: Array, seed: int) -> tuple[Findings, float]:
    """What `verify` finds, and the true saving in MW."""
    params = study.params.true_grid
    true_feeder = Feeder.from_net(perturb(setting.feeder.net, seed=seed, bias=params.bias, spread=params.spread))
    grid = replace(TrueGrid.load(with_true_grid(study, seed=seed), setting), feeder=true_feeder)
    start = setting.history.times(days[0])[0].date()
    schedule = balanced_schedule(start, len(days), np.random.default_rng(seed))

    with tempfile.TemporaryDirectory() as scratch:
        files = serve(study, Bench(grid, setting, days), schedule, Path(scratch) / "trial")
        findings = findings_of(read_days(files.journal, setting.feeder), setting.feeder)
        all_on, all_off = Bench(grid, setting, days), Bench(grid, setting, days)
        serve(study, all_on, dict.fromkeys(schedule, True), Path(scratch) / "on")
        all_off.wait(days.size * STEP_S)

    def true_mw(bench: Bench) -> float:
        trace = bench.equipment.grid.trace()
        assert trace is not None and trace.energy_mw is not None
        return float(np.nanmean(trace.loss_mw if findings.quantity == "loss" else trace.energy_mw))

    return findings, true_mw(all_off) - true_mw(all_on)


def serve(study: Study, bench: Bench, schedule: Schedule, folder: Path) -> LiveFiles:
    files, feeder = LiveFiles(folder / "points.csv", folder), bench.equipment.feeder
    bench.write_points(files.points)
    write_schedule(files.schedule, schedule)
    note_commission(files, read_points(files.points, feeder), feeder, passed=True)
    with (
        contextlib.redirect_stdout(io.StringIO()),
        launched(study, files, Options("control"), bench, bench.open_link) as service,
    ):
        service.run(threading.Event(), decisions=len(schedule) * STEPS_PER_DAY + 1)
    return files


if __name__ == "__main__":
    main()
