"""Users' text: files in whichever encoding they were saved, and lists and tables for messages."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from voltvar.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("voltvar.western", _as_western)


def first_bytes(path: Path, max_bytes: int) -> bytes:
    """The start of a file, once it is known to be there, within the limit and no pickle."""
    if not path.is_file():
        raise InputError(f"{path} is {'no regular file' if path.exists() else 'missing'}. Check the path.")
    if (size := path.stat().st_size) > max_bytes:
        raise InputError(
            f"{path} has {size / 1e9:.3g} GB, and the limit for such a file is {max_bytes / 1e9:.3g} GB. "
            "Export a smaller part."
        )
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError(f"{path} is empty. Export it again.")
    if path.suffix.lower() in _PICKLE_SUFFIXES or (start[0] == 0x80 and start[1:2] in (b"\2", b"\3", b"\4", b"\5")):
        raise InputError(
            f"{path} is a pickle, which can run code when it is opened, so voltvar does not. "
            "Save a grid with pandapower.to_json, and a history as CSV or Parquet."
        )
    return start


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """A byte-order mark decides first. Without one or an `encoding`, what is not UTF-8 is read as Windows-1252."""
    with path.open("rb") as file:
        start = file.read(4096)
    found = next((name for mark, name in _MARKS.items() if start.startswith(mark)), encoding)
    if found is None and start.count(0) > len(start) / 4:
        found = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    errors = "voltvar.western" if found in (None, "utf-8-sig") else "replace"
    return path.open(encoding=found or "utf-8", errors=errors, newline="")


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read().replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def listed(items: list, most: int = 5) -> str:
    """The first few, quoted, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(repr(item[:60] if isinstance(item, str) else item) for item in items[:most]) + more


def aligned(cells: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )
