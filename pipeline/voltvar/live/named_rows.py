"""The small tables that users keep for the service, as a text editor or a spreadsheet saves them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from voltvar.errors import InputError
from voltvar.files.text import first_bytes
from voltvar.readers.histories.delimited import TextRows

_MOST_BYTES = 10**7


def named_rows(path: Path, needed: Sequence[str], optional: Sequence[str] = ()) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by their headings. The delimiter is the one that gives the `needed` headings."""
    first_bytes(path, _MOST_BYTES)
    for delimiter in ",;\t":
        headings = None
        for line, cells in TextRows(path, None, delimiter)():
            cells = [cell.strip() for cell in cells]
            if headings is None:
                named = [cell.casefold() for cell in cells]
                headings = named if set(needed) <= set(named) else None
            elif cells and cells[0].startswith("#"):
                continue
            elif any(cells[len(headings) :]):
                raise InputError(f"{path}, line {line} has too many cells. Quote a cell that holds a {delimiter!r}.")
            elif any(cells):
                yield line, dict(zip(headings, cells, strict=False))
        if headings:
            return
    raise InputError(f"{path} has no row of headings. Its first row is {','.join([*needed, *optional])}.")
