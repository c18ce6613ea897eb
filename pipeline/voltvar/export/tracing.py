"""From a compiled function's source to ONNX, so that an export has no definition of its own.

The source is run on a graph's `Value`s. What does not depend on them is worked out now, and the rest becomes nodes.
It may use `=`, `if`, `for`, `break`, `return`, other compiled functions, and what `graph` knows of NumPy.
A loop over `every` position may not branch on its values, and only its sums and the entries that it assigns outlive it.
An array that gets an entry assigned must have no second name, since here the assignment makes a copy.
"""

import ast
import inspect
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from voltvar.export.graph import Graph, Value, example
from voltvar.runtime.arrays import IN_NUMPY

_Scope = dict[str, Any]


def trace(graph: Graph, function: Any, *arguments: Any) -> Any:
    source = getattr(function, "py_func", function)
    scope = {k: partial(trace, graph, v) if hasattr(v, "py_func") else v for k, v in source.__globals__.items()}
    scope |= {"min": np.minimum, "max": np.maximum, "_pick": _pick, "_Indexed": partial(_Indexed, graph)}
    scope |= IN_NUMPY | {"with_row": graph.scatter}
    scope["range"] = lambda *ends: ends[0] if isinstance(ends[0], Value) else range(*ends)
    scope |= zip(inspect.signature(source).parameters, arguments, strict=True)
    (definition,) = ast.fix_missing_locations(_Rewriter().visit(ast.parse(inspect.getsource(source)))).body
    with np.errstate(all="ignore"):
        _run(graph, definition.body, scope)
    return scope["return"]


def traced(graph: Graph, kernel: Any, value: tuple) -> Callable[..., Any]:
    """In place of a `Bound` kernel."""
    return lambda *arguments: trace(graph, kernel, *arguments, SimpleNamespace(value=value))


class _Rewriter(ast.NodeTransformer):
    """Python lets no `Value` take part in `array[value]` or `a if value else b`, so those become calls."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            node.value = ast.Call(ast.Name("_Indexed", ast.Load()), [node.value], [])
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        return ast.Call(ast.Name("_pick", ast.Load()), [node.test, node.body, node.orelse], [])


class _Indexed:
    def __init__(self, graph: Graph, array: Any) -> None:
        self._graph, self._array = graph, array

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return _Indexed(self._graph, self[index[0]])[index[1]]
        if _is_whole(self._array, index):
            return self._array
        is_traced = isinstance(self._array, Value) or isinstance(index, Value)
        return self._graph.gather(self._array, index) if is_traced else self._array[index]


def _is_whole(array: Any, index: Any) -> bool:
    return isinstance(index, np.ndarray) and np.array_equal(index, np.arange(len(array)))


def _pick(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no) if isinstance(test, Value | np.ndarray) else yes if test else no  # type: ignore[arg-type]


def _run(graph: Graph, statements: list[ast.stmt], scope: _Scope) -> None:
    def value(node: Any) -> Any:
        return eval(compile(ast.Expression(node), "<traced>", "eval"), scope)

    for position, statement in enumerate(statements, 1):
        match statement:
            case ast.Return() | ast.Break():
                scope.update(
                    {"return": value(statement.value)} if isinstance(statement, ast.Return) else {"go on": False}
                )
                return
            case ast.If(test, yes, no):
                rest = statements[position:] if _has(statement, ast.Return, ast.Break) else []
                _branch(graph, value(test), yes + rest, no + rest, scope)
                if rest:
                    return
            case ast.For(ast.Name(name), ast.Call(ast.Name("every"), [count]), body):
                if len(positions := np.arange(value(count))):
                    _run(graph, body, inner := scope | {name: positions})
                    scope.update({name: inner[name] for name in _changed(body, ast.Subscript, ast.AugAssign)})
            case ast.AugAssign(ast.Name(name), ast.Add(), terms):
                scope[name] = scope[name] + np.sum(value(terms))
            case ast.For(ast.Name(name), turns, body):
                if isinstance(turns := value(turns), Value) or _has(statement, ast.Break):
                    _loop(graph, name, turns if isinstance(turns, Value) else len(turns), body, scope)
                    continue
                for scope[name] in turns:
                    _run(graph, body, scope)
            case ast.Assign([ast.Subscript(ast.Name(name), index)], entry):
                scope[name] = _assigned(graph, scope[name], value(index), value(entry))
            case _:
                exec(compile(ast.Module([statement], []), "<traced>", "exec"), scope)


def _assigned(graph: Graph, array: Any, index: Any, entries: Any) -> Any:
    if isinstance(index, np.ndarray) and (np.shape(example(entries)), example(entries).dtype) != (index.shape, float):
        entries = entries + np.zeros(index.shape)
    return entries if _is_whole(array, index) else graph.scatter(array, index, entries)


def _changed(body: list[ast.stmt], *kinds: type) -> set[str]:
    """The names that nodes of these kinds store to, or into."""
    found = (node for each in body for node in ast.walk(each) if isinstance(node, kinds))
    nodes: list[Any] = [getattr(node, "target", node) for node in found]
    return {getattr(node, "value", node).id for node in nodes if isinstance(node.ctx, ast.Store)}


def _has(statement: ast.stmt, *kinds: type) -> bool:
    return any(isinstance(node, kinds) for node in ast.walk(statement))


def _branch(graph: Graph, test: Any, yes: list[ast.stmt], no: list[ast.stmt], scope: _Scope) -> None:
    if not isinstance(test, Value):
        return _run(graph, yes if test else no, scope)
    scopes, nodes = (dict(scope), dict(scope)), (list[Any](), list[Any]())
    for statements, own, own_nodes in zip((yes, no), scopes, nodes, strict=True):
        with graph.inside(own_nodes):
            _run(graph, statements, own)
    names = [name for name in scopes[0] if name in scopes[1] and scopes[0][name] is not scopes[1][name]]
    outputs = [[own[name] for name in names] for own in scopes]
    first, second = (graph.body(own_nodes, [], own) for own_nodes, own in zip(nodes, outputs, strict=True))
    scope.update(zip(names, graph.node("If", [test], outputs[0], then_branch=first, else_branch=second), strict=True))


def _loop(graph: Graph, counter: str, turns: Any, body: list[ast.stmt], scope: _Scope) -> None:
    carried = sorted(_changed(body, ast.Name, ast.Subscript) & scope.keys())
    start, nodes = [scope[name] for name in carried], list[Any]()
    inputs = [graph.new(like) for like in (0, True, *start)]
    inner = scope | dict(zip([counter, "go on", *carried], inputs, strict=True))
    with graph.inside(nodes):
        _run(graph, body, inner)
    turn = graph.body(nodes, inputs, [inner[name] for name in ("go on", *carried)])
    scope.update(zip(carried, graph.node("Loop", [turns, True, *start], start, body=turn), strict=True))
