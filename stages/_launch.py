"""Imported first by every stage, to run it with this study's own Python and code."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# An unactivated `.venv/bin/dvc` starts stages with whatever `python` is on the PATH.
if find_spec("voltvar") is None:
    home = Path(os.environ.get("DVC_ROOT", ROOT))  # an experiment's copy lacks what git ignores
    python = home / ".venv" / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    if (home / ".python").exists():  # the one that ran `voltvar init`
        python = Path((home / ".python").read_text(encoding="utf-8"))
    if python.exists() and Path(sys.prefix).resolve() != python.parents[1].resolve() and python != Path(sys.executable):
        sys.exit(subprocess.call([python, *sys.argv]))
    sys.exit(f"voltvar: it is not installed for {sys.executable}. Activate its environment.")

# In a copy of the checkout, run the code that DVC hashes and not the original's.
sys.path.insert(0, str(ROOT / "pipeline"))


def run(name: str) -> None:
    # A script of your own may have changed voltvar, or have more to do afterwards.
    is_plain = "voltvar" not in sys.modules and Path(sys.argv[0]).read_bytes().split()[-1] == f'run("{name}")'.encode()
    from voltvar.workflow import run_stage

    run_stage(ROOT, name, *sys.argv[1:], shared=is_plain)
