"""One writer at a time."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from voltvar.errors import InputError
from voltvar.live.files import LiveFiles
from voltvar.live.points import Point


@contextmanager
def sole_service(files: LiveFiles, points: Sequence[Point], writes: bool) -> Iterator[None]:
    """Refuses while another service of this study runs, or if it `writes`, any on this machine with these endpoints.

    The system frees the locks of a process that is killed.
    """
    files.folder.mkdir(parents=True, exist_ok=True)
    locks = {files.folder / ".lock": f"the points of {files.points}"}
    for endpoint in {point.address.endpoint for point in points if writes and point.role.is_written}:
        name = hashlib.sha256(repr((endpoint.host, endpoint.port, endpoint.unit)).encode()).hexdigest()[:16]
        locks[Path(tempfile.gettempdir()) / f"voltvar-{name}.lock"] = str(endpoint)
    with ExitStack() as held:
        for path, what in locks.items():
            try:
                held.enter_context(FileLock(path, blocking=False, mode=0o666))
            except Timeout:
                raise InputError(f"Another voltvar is already running on {what}. Stop that one first.") from None
        yield
