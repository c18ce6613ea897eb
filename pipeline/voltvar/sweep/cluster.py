"""Start or join Ray."""

import logging
import os
import secrets
import site
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from voltvar.errors import InputError
from voltvar.runtime.process import ONE_THREAD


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
            ray = _import_ray()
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


def _import_ray() -> Any:
    try:
        import ray
    except ImportError as error:
        raise InputError('Sweeps need Ray. Install it with `pip install -e ".[sweep]"` in the checkout.') from error
    return ray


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
