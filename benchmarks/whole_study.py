"""The time, memory and disk of a whole study, from `voltvar init` to the report. It needs Linux.

    python benchmarks/whole_study.py j1 --grid Master.dss --scenario utility --objective energy

The options after the folder are those of `voltvar init`. The study stays in the folder, with what it printed in
`output.txt`. Run it on an idle machine, and after any other study, so that Numba has compiled its kernels.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_STAGE_BEGINS = re.compile(r"Running stage '(\w+)")
_WATCHING_PERIOD_S = 3


class Measured(NamedTuple):
    seconds: Counter[str]  # by stage
    peak_mb: float
    output: str


def measured(command: list[str], folder: Path, first_stage: str) -> Measured:
    """Run a module of this Python. Its time counts for `first_stage` until DVC announces another."""
    variables = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"}
    variables |= {"VOLTVAR_PROGRESS": "0", "DVC_NO_ANALYTICS": "1"}
    seconds, lines = Counter[str](), []
    stage, since = first_stage, time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", *command],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        watcher = ThreadPoolExecutor(1).submit(_peak_mb, process)
        for line in process.stdout or ():
            lines.append(line)
            if begun := _STAGE_BEGINS.match(line):
                seconds[stage] += round(time.perf_counter() - since)
                stage, since = begun[1], time.perf_counter()
    seconds[stage] += round(time.perf_counter() - since)
    if process.returncode:
        sys.exit(f"{''.join(lines)}\n`{' '.join(command)}` failed in {folder}, after these seconds: {dict(seconds)}")
    return Measured(seconds, watcher.result(), "".join(lines))


def _peak_mb(process: subprocess.Popen) -> float:
    """Of all the processes of its session together, with what they share counted once."""
    peak_mb = 0.0
    while process.returncode is None:
        total_mb = 0.0
        for each in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                total_mb += each.memory_full_info().pss / 1e6 if os.getsid(each.pid) == process.pid else 0
        peak_mb = max(peak_mb, total_mb)
        time.sleep(_WATCHING_PERIOD_S)
    return peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options, for_init = parser.parse_known_args()
    folder = options.folder

    made = measured(["voltvar", "init", str(folder), *for_init], Path.cwd(), "init")
    params = folder / "params.yaml"
    params.write_text(re.sub(r"(?m)^seed: \d+", f"seed: {options.seed}", params.read_text()))
    run = measured(["dvc", "repro"], folder, "DVC's start")
    (folder / "output.txt").write_text(made.output + run.output)

    seconds = made.seconds + run.seconds
    disk_mb = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6
    print(", ".join(f"{stage} {spent} s" for stage, spent in seconds.items()))
    peak_mb = max(made.peak_mb, run.peak_mb)
    print(f"{seconds.total() / 60:.1f} minutes, {peak_mb:.0f} MB of memory, {disk_mb:.0f} MB on disk")


if __name__ == "__main__":
    main()
