"""Write the reference of parameters from their schema, and the reference of commands from their parser.

`make docs` runs this. The two pages are committed, and `tests/test_docs.py` fails if they are out of date.
"""

import argparse
import ast
import inspect
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

from voltvar.commands.main import _parser
from voltvar.config import Params
from voltvar.config.schema import Section

DOCS = Path(__file__).resolve().parents[1] / "docs"

_USAGE_WIDTH = 80
_KINDS = {
    "boolean": "boolean",
    "integer": "integer",
    "null": "`null`",
    "number": "number",
    "object": "mapping",
    "string": "text",
}
_COMMANDS_INTRODUCTION = (
    "This page lists the commands of the program `voltvar`, with their options. `voltvar COMMAND --help` prints the "
    "same for one command, and `voltvar --version` prints the version.",
    "Run all commands but `sample`, `init` and `inspect` in the folder of a study. Training is not among them: "
    "`dvc repro` runs the study's [pipeline](pipeline.md). The exit status is 2 if an input is refused, and 1 after "
    "any other error.",
)


class UndescribedError(Exception):
    """A section, a parameter or an option has no description."""


def main() -> None:
    for name, text in pages().items():
        (DOCS / name).write_text(text, encoding="utf-8", newline="\n")


def pages() -> dict[str, str]:
    """The text of each page, by its name in `docs/`."""
    return {"parameters.md": parameters_page(Params), "commands.md": commands_page(_parser())}


# Parameters


def parameters_page(schema: type[Section]) -> str:
    return _page("Parameters", "pipeline/voltvar/config/", _section_blocks(schema, ()))


def _section_blocks(section: type[Section], path: tuple[str, ...]) -> Iterator[str]:
    """The heading, the introduction and the table of a section, and then those of the sections within it."""
    if not section.__doc__:
        raise UndescribedError(f"The section {section.__name__} has no docstring. Write one.")
    if path:
        yield f"{'#' * (len(path) + 1)} `{'.'.join(path)}`"
    for paragraph in inspect.cleandoc(section.__doc__).split("\n\n"):
        yield _one_line(paragraph)
    yield _table(["Parameter", "Default", "Values", "Meaning"], _parameter_rows(section, path))
    for name, field in section.model_fields.items():
        if inner := _section_within(field.annotation):
            yield from _section_blocks(inner, (*path, name))


def _parameter_rows(section: type[Section], path: tuple[str, ...]) -> Iterator[list[str]]:
    schemas = section.model_json_schema()["properties"]
    descriptions = _descriptions(section)
    for name, field in section.model_fields.items():
        label = f"`{name}`"
        if _section_within(field.annotation):
            label = f"[{label}](#{''.join(path)}{name})"
        yield [label, _default(schemas[name]), _values(schemas[name]), descriptions[name]]


def _section_within(annotation: Any) -> type[Section] | None:
    """The section that a field holds, whether alone, in a list or as one alternative."""
    if inspect.isclass(annotation) and issubclass(annotation, Section):
        return annotation
    candidates = map(_section_within, get_args(annotation))
    return next(filter(None, candidates), None)


def _descriptions(section: type[Section]) -> dict[str, str]:
    """Each field's docstring. A field that only changes an inherited default keeps the inherited docstring."""
    descriptions: dict[str, str] = {}
    for owner in reversed(section.__mro__):
        if issubclass(owner, Section):
            descriptions |= _field_docstrings(owner)
    for name in section.model_fields:
        if not descriptions.get(name):
            raise UndescribedError(f"The parameter {section.__name__}.{name} has no docstring. Write one below it.")
    return descriptions


def _field_docstrings(section: type[Section]) -> dict[str, str]:
    """Python does not keep the string that follows a field, so it is read from the source."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    assert isinstance(definition, ast.ClassDef)
    docstrings: dict[str, str] = {}
    for statements in pairwise(definition.body):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docstrings[name] = _one_line(text)
    return docstrings


def _default(schema: dict[str, Any]) -> str:
    if "$ref" in schema:  # a section, whose own table has the defaults
        return ""
    if "default" not in schema:
        return "required"
    return f"`{_as_yaml(schema['default'])}`"


def _values(schema: dict[str, Any]) -> str:
    """What a JSON schema allows, in words."""
    if "anyOf" in schema:
        return " or ".join(map(_values, schema["anyOf"]))
    if "$ref" in schema:
        return "section"
    if "const" in schema:
        return f"`{schema['const']}`"
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    if schema["type"] == "array":
        return "list" if "$ref" in schema["items"] else f"list (each: {_values(schema['items'])})"
    return f"{_KINDS[schema['type']]} {_range(schema)}".rstrip()


def _range(schema: dict[str, Any]) -> str:
    """A number's bounds, such as `in (0, 1]` or `≥ 1`."""
    low = schema.get("minimum", schema.get("exclusiveMinimum"))
    high = schema.get("maximum", schema.get("exclusiveMaximum"))
    if low is not None and high is not None:
        opening = "[" if "minimum" in schema else "("
        closing = "]" if "maximum" in schema else ")"
        return f"in {opening}{_as_yaml(low)}, {_as_yaml(high)}{closing}"
    if low is not None:
        return f"{'≥' if 'minimum' in schema else '>'} {_as_yaml(low)}"
    if high is not None:
        return f"{'≤' if 'maximum' in schema else '<'} {_as_yaml(high)}"
    return ""


def _as_yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_yaml, value))}]"
    if isinstance(value, str) and value:
        return value
    if isinstance(value, float):
        return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.10g}")  # 2.5e-05 becomes 2.5e-5
    return json.dumps(value)


# Commands. argparse has no public way to list what a parser holds, so this reads its private attributes.


def commands_page(parser: argparse.ArgumentParser) -> str:
    (subparsers,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    commands: dict[str, argparse.ArgumentParser] = subparsers.choices
    overview = [[f"[`{name}`](#voltvar-{name})", _summary(command)] for name, command in commands.items()]
    blocks = [*_COMMANDS_INTRODUCTION, _table(["Command", "What it does"], overview)]
    for name, command in commands.items():
        blocks.extend(_command_blocks(f"voltvar {name}", command))
    return _page("Commands", "pipeline/voltvar/commands/main.py", blocks)


def _command_blocks(title: str, command: argparse.ArgumentParser) -> Iterator[str]:
    epilog = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", command.epilog or "")
    yield f"## `{title}`"
    yield f"{_summary(command)} {epilog}".rstrip()
    yield f"```text\n{_usage(title, command)}\n```"
    positionals, options, *further_groups = command._action_groups
    if arguments := _without_help([*positionals._group_actions, *options._group_actions]):
        yield _options_table(title, arguments)
    for group in further_groups:
        yield f"**{_sentence(group.title or '')}** {group.description or ''}".rstrip()
        yield _options_table(title, group._group_actions)


def _summary(command: argparse.ArgumentParser) -> str:
    if not command.description:
        raise UndescribedError(f"The command `{command.prog}` has no description. Give it one.")
    return _sentence(command.description)


def _options_table(title: str, actions: Iterable[argparse.Action]) -> str:
    rows = []
    for action in actions:
        if not action.help:
            raise UndescribedError(f"The option {_invocation(action)} of `{title}` has no `help`. Give it one.")
        rows.append([f"`{_invocation(action)}`", _sentence(action.help % vars(action))])
    return _table(["Option", "Meaning"], rows)


def _usage(title: str, command: argparse.ArgumentParser) -> str:
    """argparse's own usage changes with the terminal's width and with the version of Python."""
    lines = [title]
    for term in _usage_terms(command):
        if len(f"{lines[-1]} {term}") > _USAGE_WIDTH:
            lines.append(" " * len(title))
        lines[-1] += f" {term}"
    return "\n".join(lines)


def _usage_terms(command: argparse.ArgumentParser) -> list[str]:
    """Positional arguments come first, and options that exclude each other share one pair of brackets."""
    exclusive = [group._group_actions for group in command._mutually_exclusive_groups]
    actions = sorted(_without_help(command._actions), key=lambda action: bool(action.option_strings))
    terms = []
    for action in actions:
        alternatives = next((group for group in exclusive if action in group), [action])
        if action is alternatives[0]:
            term = " | ".join(map(_invocation, alternatives))
            terms.append(term if action.required else f"[{term}]")
    return terms


def _invocation(action: argparse.Action) -> str:
    """How an argument is typed, such as `--seeds SEED ...`."""
    words = list(action.option_strings)
    if action.choices:
        words.append("{" + ",".join(map(str, action.choices)) + "}")
    elif action.nargs != 0:
        words.append(str(action.metavar or action.dest.upper()))
    if action.nargs in ("+", "*"):
        words.append("...")
    return " ".join(words)


def _without_help(actions: Iterable[argparse.Action]) -> list[argparse.Action]:
    return [action for action in actions if action.dest != "help"]


# Markdown


def _page(title: str, source: str, blocks: Iterable[str]) -> str:
    notice = f"<!-- `make docs` writes this page from {source}. Make changes there. -->"
    return "\n\n".join([f"# {title}", notice, *blocks]) + "\n"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = "|" + "---|" * len(headings)
    return "\n".join([_row(headings), rule, *map(_row, rows)])


def _row(cells: Sequence[str]) -> str:
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


def _sentence(phrase: str) -> str:
    return f"{phrase[:1].upper()}{phrase[1:]}."


def _one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    main()
