"""One writer at a time."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from voltvar.errors import InputError
from voltvar.live.files import LiveFiles
from voltvar.live.meanings import Role
from voltvar.live.points import Point

_MOST_LOCKS = 100  # of a kind, since each takes one of the process's open files


@contextmanager
def sole_service(files: LiveFiles, points: Sequence[Point], writes: bool) -> Iterator[None]:
    """Refuses while another service of this study runs, or if it `writes`, any on this machine with these points.

    The system frees the locks of a process that is killed.
    """
    files.folder.mkdir(parents=True, exist_ok=True)
    locks = {files.folder / ".lock": f"the points of {files.points}"}
    for role in (Role.HEARTBEAT, Role.COMMAND) if writes else ():
        for address in sorted(str(point.address) for point in points if point.role is role)[:_MOST_LOCKS]:
            name = hashlib.sha256(address.encode()).hexdigest()[:16]
            locks[Path(tempfile.gettempdir()) / f"voltvar-{name}.lock"] = address
    with ExitStack() as held:
        for path, what in locks.items():
            try:
                held.enter_context(FileLock(path, blocking=False, mode=0o666))
            except Timeout:
                raise InputError(f"Another voltvar is already running on {what}. Stop that one first.") from None
        yield
