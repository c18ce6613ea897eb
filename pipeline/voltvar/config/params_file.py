"""Read `params.yaml`, and report all that is wrong with it in one message."""

import codecs
import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML, YAMLError

from voltvar.config.params import Params
from voltvar.errors import InputError

_MAX_BYTES = 1_000_000


def load_params(path: Path) -> Params:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is larger than 1 MB, which is more than any parameters need. Is it the right file?")
    return check_params(parse_yaml(_decode(path), str(path)), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """YAML 1.2, as DVC reads it: `1e-4` is a number, and a repeated key is an error."""
    try:
        return YAML().load(text)
    except (YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(
            f"{source}{f', line {mark.line + 1}' if mark else ''}: this is not valid YAML: {problem[:200]}. "
            "Write each setting once, as `key: value`, and indent with spaces."
        ) from error


def check_params(document: Any, source: str) -> Params:
    if not isinstance(document, Mapping):
        raise InputError(f"{source} holds no settings. It should have lines such as `feeder: case33bw`.")
    try:
        return Params.model_validate(_plain(document))
    except ValidationError as error:
        problems = [_describe(problem, document, source) for problem in error.errors()]
        raise InputError("\n".join(problems)) from error


def _decode(path: Path) -> str:
    content = path.read_bytes()
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        found = "is UTF-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "is not UTF-8"
        raise InputError(
            f"{path}, line {line}: the file {found}, and DVC reads UTF-8 only. Save it as UTF-8."
        ) from error


def _plain(value: Any, depth: int = 0) -> Any:
    """Built-in types in place of the parser's, down to the depth that any setting has."""
    if depth > 6:
        return None
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, depth + 1) for item in value]
    return next((kind(value) for kind in (bool, int, float, str) if isinstance(value, kind)), value)


def _describe(problem: Any, document: Any, source: str) -> str:
    place = problem["loc"]
    name = ".".join(map(str, place))
    where = f"{source}{_line(document, place)}: "
    if problem["type"] == "extra_forbidden":
        return f"{where}`{name}` is no setting. {_suggestion(name)}"
    if problem["type"] == "missing":
        return f"{where}`{name}` is missing. Add it."
    if problem["type"] == "value_error":
        return f"{where}{f'in `{name}`, ' if name else ''}{problem['ctx']['error']}."
    wanted = {"model_type": "should be a section of indented settings"}.get(problem["type"], problem["msg"])
    wanted = wanted.removeprefix("Input ").removeprefix("String ").removeprefix("List ")
    found = "empty" if problem["input"] is None else repr(problem["input"])[:60]
    hint = " (true or false)" if problem["type"] == "bool_type" else ""
    return f"{where}`{name}` is {found}, but {wanted}{hint}."


def _line(document: Any, place: tuple[str | int, ...]) -> str:
    line = ""
    for key in place:
        position = (getattr(getattr(document, "lc", None), "data", None) or {}).get(key)
        if position is None:
            break
        line, document = f", line {position[0] + 1}", document[key]
    return line


def _suggestion(name: str) -> str:
    names = list(setting_names(Params))
    unknown = ".".join(part for part in name.lower().split(".") if not part.isdigit())
    misplaced = [known for known in names if known.rpartition(".")[2] == unknown.rpartition(".")[2]]
    nearest = misplaced or difflib.get_close_matches(unknown, names, 1, cutoff=0.5)
    return (
        f"Did you mean {' or '.join(f'`{name}`' for name in nearest)}?"
        if nearest
        else "Remove it; docs/parameters.md lists the settings."
    )


def setting_names(annotation: Any, prefix: str = "") -> Iterator[str]:
    """The dotted name of every section and setting."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from setting_names(field.annotation, f"{prefix}{name}.")
    for inner in get_args(annotation):
        yield from setting_names(inner, prefix)
