"""Start or join Ray, and run a task on it. Inputs and outputs travel as bytes, so no folder is shared."""

import io
import logging
import os
import secrets
import site
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

from voltvar.config import Params
from voltvar.errors import InputError, VoltvarError
from voltvar.files.stored import code_sha256, write_bytes
from voltvar.runtime.process import ONE_THREAD, prepare_process
from voltvar.runtime.runlog import Recording
from voltvar.study import Study
from voltvar.workflow.stages import STAGES

_NO_RAY = 'Sweeps need Ray. Install it with `pip install -e ".[sweep]"` in the checkout.'
Files = dict[str, bytes]  # by path in the study


def private_environment(scratch: Path) -> dict[str, str]:
    """The variables that keep a Ray on this machine to itself.

    Even with usage statistics off, Ray's head asks the clouds' metadata services where it runs, unless
    it finds a cluster configuration in its home folder. So it gets a home with an empty one.
    """
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    return ONE_THREAD | {
        "HOME": str(scratch),
        "USERPROFILE": str(scratch),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on every system, this makes Ray listen on loopback alone
    }


@contextmanager
def connect(address: str | None, workers: int | None) -> Iterator[Any]:
    """Yields the module `ray`, joined to the cluster at `address` or else to one of its own."""
    quiet = {"log_to_driver": False, "logging_level": logging.ERROR}
    with tempfile.TemporaryDirectory(prefix="voltvar-ray-") as scratch:
        with patch.dict(os.environ, {} if address else private_environment(Path(scratch))):
            try:
                import ray
            except ImportError as error:
                raise InputError(_NO_RAY) from error
            if address:
                _require_reachable(address)
                try:
                    ray.init(address, **quiet)
                except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
                    raise InputError(f"--address {address}: Ray refused: {str(error).splitlines()[0]}") from error
            else:
                ray.init("local", num_cpus=workers, include_dashboard=False, **quiet)
        try:
            yield ray
        finally:
            ray.shutdown()


def _require_reachable(address: str) -> None:
    """Ray itself retries a dead address for many minutes."""
    if address == "auto":
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"--address {address}: no Ray answers there. Give the HOST:PORT that `ray start --head` printed."
        ) from error


@dataclass
class Outcome:
    log: Recording = field(default_factory=Recording)
    files: Files = field(default_factory=dict)
    error: str | None = None


def run_task(stage: str, learner: str | None, params: Params, driver_code_sha256: str, *inputs: Files) -> Outcome:
    """In a scratch study."""
    prepare_process()
    os.environ["VOLTVAR_PROGRESS"] = "0"
    outcome, started = Outcome(), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch, redirect_stdout(io.StringIO()):
        study = Study(Path(scratch), params)
        given = {name: content for files in inputs for name, content in files.items()}
        try:
            if code_sha256() != driver_code_sha256:
                raise VoltvarError("This worker has another voltvar than the driver. Install the same on every node.")
            for name, content in given.items():
                write_bytes(study.root / name, content)
            STAGES[stage].run(study, outcome.log, learner)
        except Exception as error:  # the sweep reports it, and goes on with the other jobs
            outcome.error = str(error) if isinstance(error, VoltvarError) else f"{type(error).__name__}: {error}"
            return outcome
        made = {study.relative(path): path for path in study.root.rglob("*") if path.is_file()}
        outcome.files = {name: path.read_bytes() for name, path in made.items() if name not in given}
    outcome.log.metrics({"seconds": time.monotonic() - started})
    return outcome
