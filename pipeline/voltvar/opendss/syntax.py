"""The words of an OpenDSS script, split as the engine splits them."""

import re
from collections.abc import Iterable, Iterator, Sequence

_CLOSERS = {'"': '"', "[": "]", "(": ")", "{": "}", "'": "'"}
_WORD_END, _SPACE = re.compile(r"[ \t,=!]|//|\Z"), re.compile(r"[ \t]*")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\x85\xa0\u2028\u2029\ufeff]")
Field = tuple[str, str]  # a name, which is empty for a value by position, and the value


def statements(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, of which those in block comments are empty."""
    in_comment = False
    for number, line in enumerate(lines, 1):
        line = _CONTROL.sub(" ", line.rstrip("\r\n"))
        if in_comment := in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
            line = ""
        yield number, line


def fields(line: str) -> Iterator[Field]:
    """They end at a comment, and as in the engine at an empty value."""
    at = 0
    while True:
        name, (value, at, after) = "", _word(line, at)
        if after == "=":
            name, (value, at, _) = value, _word(line, at)
        if not value:
            return
        yield name, value


def _word(line: str, at: int) -> tuple[str, int, str]:
    """A word, where the next begins, and the sign between them."""
    at = _SPACE.match(line, at).end()  # type: ignore[union-attr]
    if closer := _CLOSERS.get(line[at : at + 1]):
        end = len(line) if (found := line.find(closer, at + 1)) < 0 else found
        word, end = line[at + 1 : end], end + 1
    else:
        word = line[at : (end := _WORD_END.search(line, at).start())]  # type: ignore[union-attr]
    end = _SPACE.match(line, min(end, len(line))).end()  # type: ignore[union-attr]
    if line.startswith(("!", "//"), end):
        return word, len(line), ""
    sign = line[end : end + 1] if line.startswith((",", "="), end) else ""
    return word, end + len(sign), sign


def quoted(value: str) -> str:
    """As one word. Raises `ValueError` if no pair of quotes can hold it."""
    if re.fullmatch(r"[\w.+-]+", value, re.ASCII):
        return value
    for opener, closer in _CLOSERS.items():
        if closer not in value and (opener != '"' or not re.fullmatch(r"[\d\s.,|eE+-]+", value)):
            return opener + value + closer
    raise ValueError("a value has every kind of quote in it")


def command(verb: str, given: Iterable[Field] = ()) -> str:
    return " ".join([verb, *(f"{name}={quoted(value)}" if name else quoted(value) for name, value in given)])


def spelled_out(short: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the first that begins so. `names` are in small letters."""
    short = short.lower()
    return short if short in names else next((name for name in names if short and name.startswith(short)), None)
