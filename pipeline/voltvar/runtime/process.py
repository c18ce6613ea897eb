"""How voltvar's own processes behave: quiet libraries, no telemetry, errors without tracebacks."""

import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from voltvar.errors import VoltvarError
from voltvar.runtime.parent import end_with_dvc
from voltvar.runtime.user_code import SOURCES_RUN

_Item = TypeVar("_Item")
_SWITCHES = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "DVC_NO_ANALYTICS": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
# Products this small gain nothing from threads, and one thread gives the same sums on every run.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def silence_libraries() -> None:
    """Set the libraries' switches, unless the user has."""
    for name, value in _SWITCHES.items():
        os.environ.setdefault(name, value)


def prepare_process() -> None:
    """Call it before NumPy is imported."""
    import atexit
    import gc
    import logging
    import warnings

    end_with_dvc()
    # The libraries make a million lasting objects. Searching them for cycles is a third of a stage's start and end.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(lambda: None if SOURCES_RUN else gc.freeze())  # a frozen module would never close its files
    silence_libraries()
    os.environ.update(ONE_THREAD)
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page cannot spell every unit
            stream.reconfigure(errors="replace")


@contextmanager
def reported_errors() -> Iterator[None]:
    """End the process with one message for an error that the user can mend."""
    try:
        yield
    except VoltvarError as error:
        print(f"voltvar: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        print(f"voltvar: {error}. Check the path, its permissions and the free space.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("voltvar: interrupted. The same command goes on from here.", file=sys.stderr)
        sys.exit(130)


def stop_signal() -> threading.Event:
    """It is set by Ctrl-C, by a service manager's request to stop, and by a terminal that closes."""
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: threading.Thread(target=stop.set).start())
    return stop


def progress(
    items: Iterable[_Item], label: str, total: int | None = None, done: int = 0, if_slow: bool = False
) -> Iterable[_Item]:
    """A bar on a terminal, and a line now and then in a log. `VOLTVAR_PROGRESS=0` turns it off.

    With `if_slow`, it only appears once the loop has taken some seconds.
    """
    from tqdm import tqdm

    return tqdm(
        items,
        label,
        total,
        initial=done,
        delay=5 if if_slow else 0,
        mininterval=0.2 if sys.stderr.isatty() else 15,
        maxinterval=60,
        ncols=90,
        disable=os.environ.get("VOLTVAR_PROGRESS") == "0",
    )
