"""Arrays with a versioned JSON header and a checksum, in one safetensors file. Nothing is pickled."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save

from voltvar.files.stored import check_format, write_bytes
from voltvar.runtime.types import Array


def write_tensors(path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Equal contents give equal bytes, so that DVC sees no change where there is none."""
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    stamped = {**header, "sha256": _checksum(header, arrays)}
    write_bytes(path, save(arrays, {"voltvar": json.dumps(stamped, sort_keys=True)}))


def read_tensors(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """Call it inside `stored.reading`."""
    with safe_open(path, "numpy") as file:
        header = json.loads((file.metadata() or {}).get("voltvar", "{}"))
        check_format(path, header, kind, newest)
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118, it is no dict
    if header.pop("sha256") != _checksum(header, arrays):
        raise ValueError("its checksum does not match")
    return header, arrays


def under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The arrays named `prefix.name`, by `name`."""
    return {key.removeprefix(f"{prefix}."): array for key, array in arrays.items() if key.startswith(f"{prefix}.")}


def prefixed(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _checksum(header: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].dtype} {arrays[name].shape}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
