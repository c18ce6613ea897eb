"""The stages of one `dvc repro` share their imports, which would otherwise take each of them about ten seconds.

The first stage leaves a copy of its process behind. That copy only imports, forks a fresh process for each later
stage, and ends with DVC. A later stage hands over its terminal and its signals, and waits for the exit status.
"""

import atexit
import gc
import hashlib
import json
import os
import select
import signal
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from voltvar.runtime.imports import PACKAGE
from voltvar.runtime.parent import dvc_process
from voltvar.runtime.user_code import SOURCES_RUN

_IDLE_SECONDS, _ECHO_SECONDS = 120, 1.0
_OF_A_STAGE = ("DVC_STAGE", "_", "PWD", "OLDPWD", "SHLVL")  # the variables that may differ


def handed_over(job: list[str]) -> bool:
    """Whether an earlier stage's copy has done it. If it failed there, this process ends as that one did."""
    if status := None if (address := _address()) is None else _status_there(address, job):
        sys.exit(status)
    return status is not None


def run_first(
    job: list[str],
    work: Callable[..., None],
    load: Callable[..., None],
    ahead: Sequence[Callable[[], None]],
) -> None:
    """Do `work(*job)`. Where it can, it leaves the copy behind and then ends the process.

    `load(*job)` imports what a job needs. When the copy has no job, it gets `ahead` with those that are to come.
    """
    if (address := _address()) is None:
        return work(*job)
    load(*job)
    work(*(_left_behind(address, load, list(ahead)) or job))
    _end()


def _end() -> NoReturn:
    """Python would take every library apart, which copies all pages that the processes share: 300 MB, and a second.

    A user's code may count on that to close its files.
    """
    if SOURCES_RUN or sum(not thread.daemon for thread in threading.enumerate()) > 1:
        sys.exit()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)


def _address() -> str | None:
    """It has no file, and changes with anything that imports depend on. Only on Linux is such a fork safe."""
    if sys.platform != "linux" or "DVC_STAGE" not in os.environ or os.environ.get("VOLTVAR_FORK") == "0":
        return None
    code = sorted((str(path), path.stat().st_mtime_ns) for path in PACKAGE.rglob("*.py"))
    variables = sorted(pair for pair in os.environ.items() if pair[0] not in _OF_A_STAGE)
    same = _dvc(), sys.executable, str(Path.cwd()), sys.path, variables, code
    return f"\0voltvar-{hashlib.sha256(json.dumps(same).encode()).hexdigest()[:40]}"


def _dvc() -> int:
    """Its process id."""
    return dvc.pid if (dvc := dvc_process()) else os.getppid()


def _is_ours(connection: socket.socket) -> bool:
    return struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1] == os.getuid()


def _status_there(address: str, job: list[str]) -> int | None:
    """The job's exit status, or `None` if nobody took it."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(address)
            if not _is_ours(connection):
                return None
            own = {name: os.environ[name] for name in _OF_A_STAGE if name in os.environ}
            socket.send_fds(connection, [json.dumps([job, own]).encode()], [0, 1, 2])
            worker = int(connection.recv(20))
        except (OSError, ValueError):
            return None

        def forward(number: int, frame: object) -> None:
            with suppress(OSError):
                os.kill(worker, number)

        before = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
        status = int(connection.recv(20) or -signal.SIGKILL)
        for number, handler in before.items():
            signal.signal(number, handler)
    if status < 0:
        print(f"voltvar: the stage was ended by {signal.Signals(-status).name}. Is memory short?", file=sys.stderr)
    return status if status >= 0 else 128 - status


def _left_behind(address: str, load: Callable[..., None], ahead: list[Callable[[], None]]) -> list[str] | None:
    """It returns `None` in this process, and a job in each process that is forked for one."""
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    try:
        server.bind(address)
        server.listen()
        parent = os.pidfd_open(_dvc())
        sys.stdout.flush()
        gc.freeze()
        if os.fork():
            os.close(parent)
            return None
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            _take_streams([os.open(os.devnull, os.O_RDWR) for _ in range(3)])
            return _served(server, parent, load, ahead)
        except BaseException:  # the next stage then runs on its own
            os._exit(1)
    except (OSError, AttributeError):
        return None
    finally:
        server.close()


def _served(
    server: socket.socket, parent: int, load: Callable[..., None], ahead: list[Callable[[], None]]
) -> list[str]:
    while True:
        ready = select.select([server.fileno(), parent], [], [], 0 if ahead else _IDLE_SECONDS)[0]
        if parent in ready or not (ready or ahead):
            os._exit(0)
        if not ready:
            ahead.pop(0)()
            continue
        with server.accept()[0] as connection:
            if not _is_ours(connection):
                continue
            message, streams, _, _ = socket.recv_fds(connection, 10_000, 3)
            job, variables = json.loads(message)
            load(*job)
            gc.freeze()  # a search for cycles would copy every page that the two share
            if not (worker := os.fork()):
                os.close(parent)
                os.environ.update(variables)
                _take_streams(streams)
                signal.signal(signal.SIGINT, _interrupter())
                return list(job)
            for stream in streams:
                os.close(stream)
            _watch(worker, connection)


def _watch(worker: int, connection: socket.socket) -> None:
    """A stage that is killed takes its worker along."""
    ended = os.pidfd_open(worker)
    with suppress(OSError):
        connection.send(b"%d" % worker)
    if ended not in select.select([ended, connection.fileno()], [], [])[0]:
        os.kill(worker, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1])
    os.close(ended)
    with suppress(OSError):
        connection.send(b"%d" % status)


def _take_streams(streams: list[int]) -> None:
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)


def _interrupter() -> Callable[[int, object], None]:
    """Ctrl-C comes twice: from the terminal, and from the stage that waits."""
    last = -_ECHO_SECONDS

    def interrupt(number: int, frame: object) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    return interrupt
