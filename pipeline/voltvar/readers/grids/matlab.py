"""As much of MATLAB as case files use: assignments of numbers, matrices and arithmetic on them. Nothing is executed."""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.runtime.types import Array

_TOKEN = re.compile(
    r"(?P<space>(?:[ \t\xa0]|\.\.\..*\n|[%#].*)+)|(?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?)"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)|(?P<text>(?<![\w\])])'(?:[^'\n]|'')*'|\"[^\"\n]*\")|(?P<sign>\.[*/^]|\n|.)"
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_CONSTANTS = {
    name: number for names in ("PQ PV REF NONE", _BUS, _BRANCH, _GEN) for number, name in enumerate(names.split(), 1)
}
# What MATPOWER's index functions return, in their order.
_INDICES = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    **{"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "abs": np.abs, "exp": np.exp},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
_MAX_CELLS = 10_000_000


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool  # space comes before it


def evaluate(text: str, source: str) -> dict[str, Any]:
    """The variables that a file leaves, such as `mpc.bus`. Numbers are matrices, and a cell array is a list."""
    parser = _Parser(text)
    try:
        with np.errstate(all="ignore"):
            while parser.next.kind != "end of file":
                parser.statement()
    except (ValueError, TypeError, IndexError, RecursionError, AttributeError) as error:
        line = parser.line
        raise InputError(
            f"{source}, line {line}: voltvar does not understand {text.split(chr(10))[line - 1].strip()[:80]!r} "
            f"({str(error)[:100]}). It reads a case file without running it. Write that statement as plain numbers, "
            "or load the case in MATLAB or Octave and save it with savecase."
        ) from error
    return parser.variables


class _Parser:
    def __init__(self, text: str) -> None:
        text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text) + "\n"
        self._tokens, line, spaced = list[_Token](), 1, False
        for found in _TOKEN.finditer(text):
            if found.lastgroup != "space":
                self._tokens.append(_Token(found.lastgroup or "", found[0], line, spaced))
            line, spaced = line + found[0].count("\n"), found.lastgroup == "space"
        self._tokens += [_Token("end of file", "", line - 1, False)] * 2
        self._position, self._ends, self.line = 0, list[int](), 1
        known = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
        self.variables: dict[str, Any] = {name: np.full((1, 1), value, float) for name, value in known.items()}

    @property
    def next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, expected: str | None = None) -> _Token:
        token = self.next
        if token.kind == "end of file" or expected not in (None, token.text):
            raise ValueError(f"{token.text!r} comes where {expected!r} should" if token.text else "the file ends in it")
        self._position, self.line = self._position + 1, token.line
        return token

    def _skip(self, *texts: str) -> bool:
        return self.next.text in texts and bool(self._take())

    def statement(self) -> None:
        if self._skip("\n", ";", ",", "end", "endfunction", "endif"):
            return
        first = self._take()
        if first.text == "function":
            while not self._skip("\n"):
                self._take()
        elif first.text == "return":
            self._position = len(self._tokens) - 1
            return
        elif first.text == "if":
            if not self._sum(False).all():
                self._pass_over_block()
        elif first.text == "define_constants":
            self.variables |= {name: np.full((1, 1), number, float) for name, number in _CONSTANTS.items()}
        elif first.text == "[":
            self._index_names()
        elif first.kind == "name" and self.next.text in ("=", "("):
            self._assign(first.text)
        else:
            raise ValueError("it is no assignment")
        if first.text not in ("function", "if") and self.next.text not in ("\n", ";", ","):
            raise ValueError(f"{self._take().text!r} comes where the statement should end")

    def _pass_over_block(self) -> None:
        blocks, brackets = 1, 0
        while blocks:
            word = self._take().text
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if word in ("else", "elseif") and blocks == 1:
                raise ValueError(f"{word} is not read")
            blocks += (word in ("if", "for", "while", "switch", "try")) - (word in ("end", "endif") and not brackets)

    def _index_names(self) -> None:
        names = []
        while not self._skip("]"):
            names += [] if self._skip(",") else [self._take().text]
        self._take("=")
        if (function := self._take().text) not in _INDICES:
            raise ValueError(f"it calls {function}")
        if self._skip("("):
            self._take(")")
        self.variables |= {name: np.full((1, 1), n, float) for name, n in zip(names, _INDICES[function], strict=False)}

    def _assign(self, name: str) -> None:
        if self._skip("="):
            self.variables[name] = self._range(False)
            return
        target = self._variable(name).copy()
        place = self._subscripts(target)
        self._take("=")
        target[place] = self._range(False)
        self.variables[name] = target

    def _variable(self, name: str) -> Any:
        if name not in self.variables:
            raise ValueError(f"{name} is not defined in the file")
        return self.variables[name]

    def _subscripts(self, matrix: Array) -> tuple[Array, ...]:
        self._take("(")
        axes: list[Array] = []
        for axis, closing in enumerate(",)"):
            self._ends.append(size := matrix.shape[axis])
            chosen = np.arange(1.0, size + 1) if self._skip(":") else self._range(False).ravel()
            if not ((chosen >= 1) & (chosen <= self._ends.pop()) & (chosen % 1 == 0)).all():
                raise ValueError("an index lies outside the matrix")
            axes.append(chosen.astype(int) - 1)
            self._take(closing)
        _check_size(len(axes[0]) * len(axes[1]))
        return np.ix_(*axes)

    def _range(self, listed: bool) -> Any:
        start = self._sum(listed)
        if not self._skip(":"):
            return start
        stop = self._sum(listed).item()
        _check_size(stop - start.item())
        return np.arange(start.item(), stop + 1)[None]

    def _sum(self, listed: bool) -> Any:
        value = self._product(listed)
        while self.next.text in ("+", "-"):
            if listed and self.next.spaced and not self._tokens[self._position + 1].spaced:
                break  # [1 -2] has two elements
            value = _apply(self._take().text, value, self._product(listed))
        return value

    def _product(self, listed: bool) -> Any:
        value = self._signed(listed)
        while self.next.text in ("*", "/", ".*", "./"):
            value = _apply(self._take().text, value, self._signed(listed))
        return value

    def _signed(self, listed: bool, exponent: bool = False) -> Any:
        if self.next.text in ("+", "-"):
            return (-1.0 if self._take().text == "-" else 1.0) * self._signed(listed, exponent)
        value = self._atom(listed)
        while not exponent and self.next.text in ("^", ".^"):
            value = _apply(self._take().text, value, self._signed(listed, True))
        return value

    def _atom(self, listed: bool) -> Any:
        token = self._take()
        called = self.next.text == "(" and not (listed and self.next.spaced)
        if token.kind == "number":
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "text":
            return token.text[1:-1].replace("''", "'")
        if token.text in ("[", "{"):
            return self._list("]" if token.text == "[" else "}")
        if token.text == "(" or (called and token.text in _FUNCTIONS and self._skip("(")):
            value = self._range(False)
            self._take(")")
            return _FUNCTIONS.get(token.text, np.asarray)(value)
        if token.text == "end" and self._ends:
            return np.array([[float(self._ends[-1])]])
        if token.kind != "name":
            raise ValueError(f"{token.text!r} comes where a value should")
        value = self._variable(token.text)
        return value[self._subscripts(value)] if called else value

    def _list(self, closing: str) -> Any:
        rows, row, cells = list[Any](), list[Any](), 0
        while True:
            if self.next.text in (";", "\n", closing):
                if row and closing == "]":
                    rows.append(np.hstack(row))
                    if rows[-1].shape[1] != rows[0].shape[1]:
                        raise ValueError(f"the row has {rows[-1].shape[1]} numbers, and the first {rows[0].shape[1]}")
                rows, row = rows + row if closing == "}" else rows, []
                if self._take().text == closing:
                    return rows if closing == "}" else np.vstack(rows) if rows else np.zeros((0, 0))
            elif not self._skip(","):
                if row and not self.next.spaced and self._tokens[self._position - 1].text != ",":
                    raise ValueError(f"{self._take().text!r} comes where a space should")
                row.append(self._range(True))
                _check_size(cells := cells + np.size(row[-1]) if closing == "]" else 0)


def _apply(sign: str, left: Any, right: Any) -> Array:
    if not isinstance(left, np.ndarray) or not isinstance(right, np.ndarray):
        raise TypeError("it calculates with text")
    by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_element.get(sign, 1 in (left.size, right.size) or left.shape == right.shape):
        raise ValueError(f"{sign} is applied to whole matrices")
    return _OPERATORS[sign[-1]](left, right)


def _check_size(cells: float) -> None:
    if not cells <= _MAX_CELLS:
        raise ValueError("it makes a matrix of more than ten million numbers")
