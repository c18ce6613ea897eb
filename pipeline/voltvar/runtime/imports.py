"""Which of the package's files a module uses, read from the source without running it."""

import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


@cache
def _imported(path: Path) -> set[Path]:
    """`from a import b` uses the module a.b if there is one, and else the module or package a."""
    found = set()
    for module, names in re.findall(r"(?m)^ *from voltvar(\S*) import (\([^)]*|.*)", path.read_text(encoding="utf-8")):
        base = PACKAGE.joinpath(*module.split("."))
        for name in re.findall(r"\w+", names.partition("#")[0]):
            found.add(next(filter(Path.is_file, (base / f"{name}.py", base / "__init__.py", base.with_suffix(".py")))))
    return found


def used_files(path: Path) -> list[Path]:
    """The file itself, and all of the package that it imports, directly or not."""
    found, waiting = {path}, [path]
    while waiting:
        waiting += (new := _imported(waiting.pop()) - found)
        found |= new
    return sorted(found, key=Path.as_posix)
