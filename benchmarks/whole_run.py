"""The default `dvc repro` of this commit beside an earlier one's: time, memory and disk. Needs Linux and psutil.

Each runs alone, in a clean copy and with this Python: first with nothing compiled, and then again from no outputs.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
_OUTPUTS = ("datasets", "models", "mlruns", "reports", ".dvc", "dvc.lock")


def repro(folder: Path) -> tuple[float, float]:
    """Seconds, and the peak MB of all of its processes together, with what they share counted once."""
    variables = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "VOLTVAR_PROGRESS": "0"}
    variables |= {"PYTHONPATH": str(folder / "pipeline"), "PYTHONDONTWRITEBYTECODE": "", "DVC_NO_ANALYTICS": "1"}
    started = time.perf_counter()
    options = {"cwd": folder, "env": os.environ | variables, "stdout": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-m", "dvc", "repro"], **options) as process:  # type: ignore[call-overload]
        watcher = ThreadPoolExecutor(1).submit(_peak_mb, process)
        status, seconds = process.wait(), time.perf_counter() - started
    if status:
        sys.exit(f"`dvc repro` failed in {folder}.")
    return seconds, watcher.result()


def _peak_mb(process: subprocess.Popen) -> float:
    peak_mb = 0.0
    while process.returncode is None:
        total_mb = 0.0
        for each in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                total_mb += each.memory_full_info().pss / 1e6 if os.getsid(each.pid) == process.pid else 0
        peak_mb = max(peak_mb, total_mb)
        time.sleep(1)
    return peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", nargs="?", default="13a307d", help="a commit")
    commits, rows = (parser.parse_args().earlier, "HEAD"), dict[str, list[float]]()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch) / name for name in ("earlier", "now")]
        for folder, commit in zip(folders, commits, strict=True):
            subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
            subprocess.run(["git", "checkout", "--quiet", commit], cwd=folder, check=True)
        for name in ("With nothing compiled", "Compiled"):
            for folder in folders:
                subprocess.run(["git", "clean", "--quiet", "-xdf", *_OUTPUTS], cwd=folder, check=True)
                for unit, value in zip(("s", "peak MB"), repro(folder), strict=True):
                    rows.setdefault(f"{name}, {unit}", []).append(value)
        idle = [[repro(folder)[0] for folder in folders] for _ in range(5)]
        rows["With nothing to do, s"] = [*map(statistics.median, zip(*idle, strict=True))]
        rows["On disk, MB"] = [_size_mb(folder) for folder in folders]
    print(f"| | {commits[0]} | Now | Ratio |\n|---|---|---|---|")
    for name, (earlier, now) in rows.items():
        print(f"| {name} | {earlier:.4g} | {now:.4g} | {now / earlier:.2f} |")


def _size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for name in _OUTPUTS for path in (folder / name).rglob("*") if path.is_file()) / 1e6


if __name__ == "__main__":
    main()
