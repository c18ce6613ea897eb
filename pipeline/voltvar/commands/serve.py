"""`voltvar serve`: the live service."""

import argparse
import signal
import threading

from voltvar.live.clock import Clock
from voltvar.live.files import LiveFiles
from voltvar.live.launch import Options, launched
from voltvar.live.watch.site import DEFAULT_PORT
from voltvar.study import Study


def serve(study: Study, options: argparse.Namespace) -> None:
    is_named = options.port is not None
    port = options.port if is_named else DEFAULT_PORT
    chosen = Options(
        options.mode, options.method, options.period, port, options.reset, may_take_another_port=not is_named
    )
    files = LiveFiles.of(study, options.points)
    with launched(study, files, chosen, Clock()) as service:
        print(f"Mode {options.mode}, with a decision every {options.period:g} s. {files.folder} has the records.")
        service.run(stop_signal(), options.decisions)


def stop_signal() -> threading.Event:
    """It is set by Ctrl-C, by a service manager's request to stop, and by a terminal that closes."""
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: threading.Thread(target=stop.set).start())
    return stop
