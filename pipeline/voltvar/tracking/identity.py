"""The id by which an MLflow store that several studies share tells them apart."""

import json
import socket
import uuid
from pathlib import Path

from voltvar.files.stored import check_format, reading, write_json

_FORMAT, _VERSION = "voltvar.study_id", 1
_EXPERIMENTS = Path(".dvc", "tmp", "exps")  # where `dvc exp run --temp` and `--queue` copy a study to


def study_id(folder: Path) -> str:
    """The id that is kept in `folder`, the study's `mlruns/`. A copy gets a new one, and a moved study keeps its own.

    A copy brings the file along, so the file also says where it was written. The folder is still the same one if it
    has the same inode, which a move within one file system keeps, or the same path on the same computer.
    """
    path = folder / ".study.json"
    inode, place = folder.stat().st_ino, f"{socket.gethostname()}:{folder}"
    known, stored = uuid.uuid4().hex[:12], None
    if path.exists():
        with reading(path, "study id", "Delete it. On a shared MLflow server the study then starts a new model."):
            stored = json.loads(path.read_bytes())
            check_format(path, stored, _FORMAT, _VERSION)
            if stored["inode"] == inode or stored["place"] == place:
                known = stored["id"]
    current = {"format": _FORMAT, "format_version": _VERSION, "id": known, "inode": inode, "place": place}
    if current != stored:
        write_json(path, current)
    return known


def workspace_of(root: Path) -> Path | None:
    """The study from which DVC copied this one for an experiment, or `None` if it is no such copy."""
    root = root.resolve()
    return next((folder for folder in root.parents if root.is_relative_to(folder / _EXPERIMENTS)), None)
