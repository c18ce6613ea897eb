"""Atomic writes, hashes, and the version stamp of stored files."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from voltvar.errors import InputError

_RESTORE = "Restore it with `dvc checkout --force`, or delete it and run `dvc repro`."


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block ends without an error.

    Its name is fixed, so the next run overwrites what a killed one left.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def code_sha256() -> str:
    """A hash of the package's code and data, whatever its line endings."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.glob("*/data/*")], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@contextmanager
def reading(path: Path, kind: str, remedy: str = _RESTORE) -> Iterator[None]:
    """Turn whatever a parser raises on a stored file into one message that names the file."""
    if not path.exists():
        raise InputError(f"{path}: this {kind} is missing. Run `dvc repro` to make it.")
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"{path}: this {kind} is damaged or is no voltvar {kind} ({reason}). {remedy}") from error


def check_format(path: Path, header: dict[str, Any], kind: str, newest: int) -> None:
    """Refuse a file of another kind, or one that a later voltvar wrote."""
    if header.get("format") != kind:
        raise ValueError(f"its format is {header.get('format')!r}, not {kind!r}")
    if header["format_version"] > newest:
        raise InputError(
            f"{path}: format version {header['format_version']} is newer than this voltvar reads "
            f"({newest}). Upgrade voltvar."
        )


def check_identity(source: Path | str, stored: dict[str, Any], expected: dict[str, Any]) -> None:
    """Refuse a dataset or checkpoint whose `Feeder.identity` is not the expected one."""
    for key in expected | stored:
        if stored.get(key) != (value := expected.get(key)):
            raise InputError(
                f"{source} was made for another feeder: it has {key} {stored.get(key)}, where this one has {value}. "
                "Run `dvc repro` to make the files again, after `voltvar promote --auto` if you chose a version."
            )
