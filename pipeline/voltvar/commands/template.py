"""A new study's files, made from those of the checkout."""

import io
import re
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from voltvar.commands.repository import give_dvc_a_repository
from voltvar.config import Params
from voltvar.errors import InputError
from voltvar.files.stored import atomic, sha256
from voltvar.files.text import listed
from voltvar.workflow.pipeline_files import pipeline_files

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has a copy, which setup.py makes. An editable install reads the checkout.
_ROOT = _PACKAGE / "template" if (_PACKAGE / "template").is_dir() else _PACKAGE.parents[1]
_COPIED = (".dvc/config", ".dvc/.gitignore", "inputs/README.md", "true_grid/README.md")
_IGNORED = "__pycache__/\n/dvc_plots/\n/datasets/\n/models/\n/mlruns/\n/reports/\n/exports/\n/live/\n/.python\n"


def study_files(changes: Mapping[str, Any], notes: Sequence[str], params: Params) -> dict[str, bytes]:
    """`changes` has settings by their dotted names. `notes` head `params.yaml` as comments."""
    files = {path.relative_to(_ROOT).as_posix(): path.read_bytes() for glob in _COPIED for path in _ROOT.glob(glob)}
    return (
        files
        | launcher()
        | {
            **{name: text.encode() for name, text in pipeline_files(False, params).items()},
            "params.yaml": _params_text(changes, notes).encode(),
            ".dvcignore": (_ROOT / ".dvcignore").read_bytes(),
            ".gitignore": _IGNORED.encode(),
            ".python": sys.executable.encode(),
        }
    )


def launcher() -> dict[str, bytes]:
    return {"stages/_launch.py": (_ROOT / "stages" / "_launch.py").read_bytes()}


def _params_text(changes: Mapping[str, Any], notes: Sequence[str]) -> str:
    """The shipped file, with only the lines of the changed settings rewritten."""
    lines = (_ROOT / "params.yaml").read_text(encoding="utf-8").splitlines()
    section = ""
    for number, line in enumerate(lines):
        if found := re.match(r"( *)(\w+):([^#]*?)( #.*)?$", line):
            indent, key, _, comment = found.groups("")
            section = section if indent else key
            if (name := f"{section}.{key}" if indent else key) in changes:
                value = changes[name]
                rows = [f"\n{indent}  - {_flow(row)}" for row in value] if isinstance(value, list) else []
                lines[number] = f"{indent}{key}:" + ("" if rows else f" {_flow(value)}") + comment + "".join(rows)
    if notes:
        printable = ["".join(letter if letter.isprintable() else " " for letter in note) for note in notes]
        wrapped = [textwrap.fill(note, 120, initial_indent="# - ", subsequent_indent="#   ") for note in printable]
        lines[0] = "\n".join(
            ["# docs/parameters.md explains every setting. `voltvar init` understood and assumed:", *wrapped]
        )
    return "\n".join(lines) + "\n"


def _flow(value: Any) -> str:
    yaml, wrapped = YAML(), CommentedMap(value) if isinstance(value, dict) else CommentedSeq([value])
    wrapped.fa.set_flow_style()
    yaml.width = 10**9
    with io.StringIO() as text:
        yaml.dump(wrapped, text)
        written = text.getvalue().strip()
    return "null" if value is None else written if isinstance(value, dict) else written[1:-1]


def write_study(folder: Path, files: Mapping[str, bytes], copies: Mapping[str, Path]) -> None:
    """All of it or nothing, and never over another file. The user's own ignore files stay."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the study.")

    def is_there(name: str) -> bool:
        if name in (".gitignore", ".dvcignore", ".dvc/config", ".dvc/.gitignore") or name.endswith("README.md"):
            return (folder / name).exists()
        path = folder / name
        return path.is_file() and (
            sha256(path) == sha256(copies[name]) if name in copies else path.read_bytes() == files[name]
        )

    new = [name for name in (*copies, *sorted(files, key="params.yaml".__eq__)) if not is_there(name)]
    if taken := [name for name in new if (folder / name).exists() or (folder / name).is_symlink()]:
        raise InputError(f"{folder} already has {listed(taken)}, and init overwrites nothing. Name another folder.")
    try:
        for name in new:
            with atomic(folder / name) as partial:
                shutil.copyfile(copies[name], partial) if name in copies else partial.write_bytes(files[name])
    except BaseException:
        for name in new:
            with suppress(OSError):
                (folder / name).unlink()
        raise
    give_dvc_a_repository(folder, [*files, *copies])
